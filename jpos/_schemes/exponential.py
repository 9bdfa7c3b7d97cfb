"""The explicit schemes for an equation with a linear part, which they propagate exactly.

A step works on the amplitudes of the linear part's modes. The drift and the diffusion are
taken at both ends, as without a linear part, and `Weights` carries them through it.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._ensemble.fusion import stored
from .._ensemble.sums import add, matmul
from .._equation.dynamics import Diffusion, Dynamics, Noise
from .._equation.linear import Block, LinearPart, Modal
from .._equation.modes import Amplitudes
from .._equation.state import State, Time
from .._types import Scalar
from . import platen
from .base import AbstractScheme
from .covariance import AtOrigin, Spread, exact_root, is_flat, needs_covariance, spread_of
from .rotation import Unturned, unturned
from .weights import Weights, flowed, weights_of


class _Covariance(NamedTuple):
    """A `root` turns the noises into the whole kick. Without one, the kick is exact only
    for the diffusion at the `origin`."""

    root: Float[Array, "dim dim"] | None = None
    origin: AtOrigin | None = None


class _Propagator(NamedTuple):
    """For a step from `t`."""

    t: Time
    dt: Time
    weights: list[Weights]
    covariance: _Covariance


class Exponential(AbstractScheme):
    """`WeakOrder2` for an equation with this `linear` part.

    Attributes:
        spread: If the noise is additive and its covariance after a step is computed whole,
            the diffusion at a time as one real matrix. There is then a noise for each
            component, because the linear part spreads a Wiener process over all.
    """

    linear: LinearPart
    spread: Callable[[Time], Spread] | None
    propagator: _Propagator | None = None
    order: ClassVar[int] = 2
    is_explicit: ClassVar[bool] = False
    num_flow_steps: ClassVar[int] = 1

    @classmethod
    def in_place_of(
        cls, scheme: AbstractScheme, dynamics: Dynamics
    ) -> tuple[AbstractScheme, Dynamics]:
        """What `scheme.fitted` returns."""
        if (linear := dynamics.linear) is None:
            return scheme, dynamics
        if not (dynamics.additive and needs_covariance(dynamics, linear)):
            return cls(linear, None), dynamics
        dim, dtype = dynamics.layout.size, dynamics.layout.dtype

        def spread(t: Time) -> Spread:
            return spread_of(dynamics, dynamics.diffusion(t, jnp.zeros(dim, dtype)))

        # The root holds the diffusion, so `response` has nothing left to carry.
        redrawn = dataclasses.replace(
            dynamics, noise="matrix", num_noises=dim, diffusion=lambda t, x: []
        )
        return cls(linear, spread), redrawn

    def prepared(self, dynamics: Dynamics, t: Time, dt: Time) -> "Exponential":
        is_steady = dynamics.steady_noise or not dynamics.uses_time

        # Reverse mode would otherwise set aside room for every doubling of a matrix.
        @jax.checkpoint
        def fresh() -> _Propagator:
            weights = self.linear.map(lambda block: weights_of(block, dynamics, dt))
            bare = _Propagator(t, dt, weights, _Covariance())
            return self._with_covariance(dynamics, t, dt, bare) if is_steady else bare

        if (known := self.propagator) is None:
            known = stored(fresh())
        else:
            # Equal steps differ by the rounding of the time.
            rounding = 8 * jnp.finfo(dt.dtype).eps * (jnp.abs(t - known.t) + dt)
            usual = known if is_steady else known._replace(covariance=_Covariance())
            known = lax.cond(jnp.abs(dt - known.dt) <= rounding, lambda: usual, fresh)
        if not is_steady:
            known = self._with_covariance(dynamics, t, dt, known)
        return dataclasses.replace(self, propagator=known)

    def num_auxiliary(self, dynamics: Dynamics) -> int:
        at_origin = self.spread is None and needs_covariance(dynamics, self.linear)
        return self._num_for_areas(dynamics) + at_origin * dynamics.layout.size

    def step(
        self,
        dynamics: Dynamics,
        t: Time,
        dt: Time,
        x: State,
        noise: Noise,
        auxiliary: Float[Array, " auxiliary"],
    ) -> State:
        forward, inverse = self.linear.forward, self.linear.inverse
        start = forward(x)
        still = self._unturned(dynamics, t, dt, start)
        if self.linear.has_complex_rates:
            start = self._turned(_less(start, still.start))
            x = inverse(_sum(start, still.start))
        drift = dynamics.drift(t, x)
        pushed = self._times("push", _less(forward(drift), still.early))
        led = _sum(self._times("decay", start), pushed)

        early = self.response(dynamics, t, dt, x)
        late = platen.late(dynamics, t, dt, inverse(_sum(led, still.predicted)))
        areas, others = jnp.split(auxiliary, [self._num_for_areas(dynamics)])
        exact, late_exact = self._made_exact(dynamics, early, late, noise, others)
        end = _sum(led, self._kicked(dynamics, early, noise), exact)
        if self.order > 1:
            change = dynamics.drift(t + dt, inverse(_sum(end, still.predicted))) - drift
            change = _less(_sum(forward(change), still.early), still.late)
            end = _sum(end, self._times("late_push", change), late_exact)
            if self.spread is None and not dynamics.steady_noise:
                end = _sum(end, *self._late_kicks(dynamics, early, late, noise, areas))
        return inverse(
            _sum(self._turned(end), still.end if self.order > 1 else still.predicted)
        )

    def flow(
        self, dynamics: Dynamics, t: Time, dt: Time, share: Scalar, x: State, drift: State
    ) -> State:
        linear = self.linear
        parts = linear.forward(x), linear.forward(drift)
        return linear.inverse(
            linear.map(lambda b, *own: flowed(b, dt, share, *own), *parts)
        )

    def fastest_rate(self, dynamics: Dynamics, t: Time, x: State) -> Scalar:
        def bound(block: Block) -> Scalar:
            sizes = jnp.abs(block.values)
            return jnp.max(jnp.sum(sizes, axis=1) if block.is_matrix else sizes)

        return jnp.max(jnp.stack(self.linear.map(bound)))

    def kick(self, dynamics: Dynamics, response: Diffusion, noise: Noise) -> State:
        return self.linear.inverse(self._turned(self._kicked(dynamics, response, noise)))

    def overlap(self, dynamics: Dynamics, t: Time, dt: Time, x: State) -> Noise:
        carried = self._times("decay", self._turned(self.linear.forward(x)))
        kick = functools.partial(self._kicked, dynamics, self.response(dynamics, t, dt, x))
        noise = jax.ShapeDtypeStruct((dynamics.num_noises,), x.dtype)
        return jax.linear_transpose(kick, noise)([leaf.conj() for leaf in carried])[0]

    def _num_for_areas(self, dynamics: Dynamics) -> int:
        return platen.num_auxiliary(dynamics) if self.order > 1 else 0

    def _unturned(self, dynamics: Dynamics, t: Time, dt: Time, start: Modal) -> Unturned:
        linear = self.linear
        if not linear.has_complex_rates:
            return Unturned([], [], [], [], [])

        def drift(t: Time, amplitudes: Modal) -> Modal:
            return linear.forward(dynamics.drift(t, linear.inverse(amplitudes)))

        return unturned(linear, self._prepared.weights, drift, (t, t + dt), start)

    def _kicked(self, dynamics: Dynamics, response: Diffusion, noise: Noise) -> Modal:
        """What the noise adds, before the second half of the rotation."""
        if (root := self._prepared.covariance.root) is not None:
            return self._turned(self.linear.forward(matmul(root, noise)), back=True)
        return self._times("kick", self._applied(dynamics, response, noise))

    def _made_exact(
        self,
        dynamics: Dynamics,
        early: Diffusion,
        late: platen.Late,
        noise: Noise,
        others: Float[Array, " others"],
    ) -> tuple[Modal, Modal]:
        """What makes the early and the late kick exact, if the path has the diffusion of
        the origin."""
        if (origin := self._prepared.covariance.origin) is None:
            return [], []
        applies = is_flat(early + late(0.0), origin.early + origin.late)
        noise, others = (jnp.where(applies, part, 0) for part in (noise, others))
        exact = matmul(origin.change, jnp.concatenate([noise, others]))
        change = list(map(operator.sub, origin.early, origin.late))
        return (
            self._turned(self.linear.forward(exact), back=True),
            self._times("late_kick", self._applied(dynamics, change, noise)),
        )

    def _applied(self, dynamics: Dynamics, diffusion: Diffusion, noise: Noise) -> Modal:
        """`dynamics.apply`, in modes. A uniform diffusion needs no transform."""
        if not dynamics.has_noise_by_mode or any(leaf.ndim for leaf in diffusion):
            return self.linear.forward(
                dynamics.apply(diffusion, self._on_points(dynamics, noise))
            )

        def white(block: Block, size: Array, part: Array, is_complex: bool) -> Amplitudes:
            amplitudes = size * block.modes.of_white(part)
            return amplitudes + 0j if is_complex else amplitudes

        parts = dynamics.noise_layout.unflatten(noise)
        return self.linear.map(white, diffusion, parts, dynamics.layout.is_complex)

    def _on_points(self, dynamics: Dynamics, noise: Noise) -> Noise:
        by_mode = dynamics.has_noise_by_mode
        return self.linear.white(dynamics.noise_layout, noise) if by_mode else noise

    def _late_kicks(
        self,
        dynamics: Dynamics,
        early: Diffusion,
        late: platen.Late,
        noise: Noise,
        auxiliary: Noise,
    ) -> list[Modal]:
        """What the diffusion's change adds: that by the drift, and that by the noise."""
        middle = late(0.0)
        change = self._applied(dynamics, list(map(operator.sub, middle, early)), noise)
        if dynamics.additive:
            return [self._times("late_kick", change)]
        noise = self._on_points(dynamics, noise)
        whole = platen.late_kick(dynamics, early, late, noise, auxiliary)
        rest = self.linear.forward((whole - dynamics.apply(middle, noise)) / 2)
        return [self._times("late_kick", change), self._times("decay", rest)]

    def _with_covariance(
        self, dynamics: Dynamics, t: Time, dt: Time, known: _Propagator
    ) -> _Propagator:
        covariance = _Covariance()
        if self.spread is not None:
            root = exact_root(dt * self.linear.as_matrix(), self.spread(t + dt / 2))
            covariance = _Covariance(root=jnp.sqrt(dt) * root)
        elif needs_covariance(dynamics, self.linear):
            kick = functools.partial(
                dataclasses.replace(self, propagator=known).kick, dynamics
            )
            z = dt * self.linear.as_matrix()
            covariance = _Covariance(origin=AtOrigin.of(dynamics, kick, z, t, dt))
        return known._replace(covariance=covariance)

    def _times(self, name: str, amplitudes: Modal) -> Modal:
        factors = [getattr(weights, name) for weights in self._prepared.weights]
        return self.linear.map(Block.times, factors, amplitudes)

    def _turned(self, amplitudes: Modal, back: bool = False) -> Modal:
        turns = [weights.turn for weights in self._prepared.weights]
        return [
            leaf if turn is None else leaf * (turn.conj() if back else turn)
            for turn, leaf in zip(turns, amplitudes, strict=True)
        ]

    @property
    def _prepared(self) -> _Propagator:
        assert self.propagator is not None
        return self.propagator


class ExponentialEuler(Exponential):
    """The same for `Euler`."""

    order: ClassVar[int] = 1


def _sum(*terms: Modal) -> Modal:
    """An empty list stands for zero."""
    return list(map(add, zip(*filter(None, terms), strict=True)))


def _less(first: Modal, second: Modal) -> Modal:
    return _sum(first, [-leaf for leaf in second])
