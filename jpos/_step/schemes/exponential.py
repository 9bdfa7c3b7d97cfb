"""The explicit schemes for an equation with a linear part `L`, which is propagated exactly.

With `z = L dt` and the functions `phi` of `weights`, a step is

    y = exp(z) x + phi1(z) a(t, x) dt + noise(z) b(t, x) dW
    x' = y + phi2(z) (a(t + dt, y) - a(t, x)) dt + the diffusion's terms of second order.

Without noise that is ETD2RK (Cox and Matthews, 2002), and `y` alone is of first order. The
step works on the amplitudes of the modes of `L`.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jpos._base.ensemble import add, matmul
from jpos._base.state import Layout, Noise, State, Time
from jpos._base.types import Scalar
from jpos._base.xla import materialised
from jpos._problem.linear import LeafOperator, LinearPart, Modal
from jpos._problem.modes import Amplitudes
from jpos._step.diffusion.base import Coefficients, Stages
from jpos._step.dynamics import Dynamics

from .averaging import Averaging
from .base import AbstractScheme
from .covariance import ByFactors, Covariance, is_flat
from .rotation import Unrotated, unrotated
from .weights import Weights, flowed, phi, weights_of


class _Propagator(NamedTuple):
    """For a step from `t`."""

    t: Time
    dt: Time
    weights: list[Weights]
    covariance: Covariance
    averaging: Averaging | None


class Exponential(AbstractScheme):
    """The step `x'`, which stands in for `WeakOrder2`.

    Attributes:
        passage: How the noise passes through the linear part.
        is_steady: Whether all steps of one length give it the same covariance.
        mode_noise: The layout of the noise if it belongs to a grid's modes, not its points.
        averages: Whether the drift sees fast modes by their average over the step.
    """

    passage: ByFactors
    is_steady: bool
    mode_noise: Layout | None
    averages: bool
    propagator: _Propagator | None = None

    order: ClassVar[int] = 2

    @property
    def linear(self) -> LinearPart:
        return self.passage.linear

    @property
    def can_compensate(self) -> bool:
        return not (self.linear.has_grid or self.linear.has_complex_rates)

    def slow_components(self, dynamics: Dynamics, dt: Time) -> Bool[Array, " dim"]:
        """A fast mode forgets its rounding, and may decay by many digits in one step."""
        return dt * jnp.abs(self.linear.own_rates()[0]) < 0.1

    def prepared(self, dynamics: Dynamics, t: Time, dt: Time) -> "Exponential":
        def with_covariance(known: _Propagator) -> _Propagator:
            scheme = dataclasses.replace(self, propagator=known)
            increment = functools.partial(scheme.increment, dynamics)
            return known._replace(covariance=self.passage.covariance(increment, t, dt))

        # Reverse mode would otherwise set aside room for every doubling of a matrix.
        @jax.checkpoint
        def fresh() -> _Propagator:
            weights = self.linear.map(
                lambda b: weights_of(b, dt, self.passage.uses_weights)
            )
            is_exact = not self.passage.uses_weights
            averaging = Averaging.of(self.linear, dt, is_exact) if self.averages else None
            bare = _Propagator(t, dt, weights, Covariance(), averaging)
            return with_covariance(bare) if self.is_steady else bare

        if (known := self.propagator) is None:
            known = materialised(fresh())
        else:
            # Equal steps differ by the rounding of the time.
            rounding = 8 * jnp.finfo(dt.dtype).eps * (jnp.abs(t - known.t) + dt)
            usual = known if self.is_steady else known._replace(covariance=Covariance())
            known = lax.cond(jnp.abs(dt - known.dt) <= rounding, lambda: usual, fresh)
        known = known if self.is_steady else with_covariance(known)
        return dataclasses.replace(self, propagator=known)

    def num_auxiliary(self, dynamics: Dynamics) -> int:
        return super().num_auxiliary(dynamics) + self.passage.num_auxiliary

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
        diffusion, start, first = dynamics.diffusion, forward(x), x
        still = self._unrotated(dynamics, t, dt, start)
        if self.linear.has_complex_rates:
            start = self._rotated(_less(start, still.start))
            x = inverse(_sum(start, still.start))
        b = self.response(dynamics, t, dt, x)
        by_noise = self._by_noise(dynamics, b, noise)
        areas, others = jnp.split(auxiliary, [super().num_auxiliary(dynamics)])

        def predicted(drift: State) -> Modal:
            by_drift = self._times("drift", _less(forward(drift), still.first))
            return _sum(self._times("decay", start), by_drift)

        def with_averages(
            t: Time, x: State, value: State, drift: State, end: State
        ) -> State:
            """For the `value` of the drift at one end `x` of the step, which the `drift` is
            predicted to take to `end`."""
            if (averaging := self._prepared.averaging) is None:
                return value
            average = self._average(dynamics, first, drift, b, noise, others)
            at = functools.partial(dynamics.drift, t)
            return value + averaging.correction(at, x, value, average, end - first)

        drift = dynamics.drift(t, x)
        if self.averages:
            guess = inverse(_sum(predicted(drift), by_noise, still.predicted))
            drift = with_averages(t, x, drift, drift, guess)
        predictor = predicted(drift)
        at_end = self._at_end(dynamics, t, dt, inverse(_sum(predictor, still.predicted)))
        exact, end_exact = self._made_exact(dynamics, b, at_end, noise, others)
        end = _sum(predictor, by_noise, exact)
        if self.order == 1:
            return inverse(_sum(self._rotated(end), still.predicted))
        y = inverse(_sum(end, still.predicted))
        change = with_averages(t + dt, y, dynamics.drift(t + dt, y), drift, y) - drift
        change = _less(_sum(forward(change), still.first), still.last)
        end = _sum(end, self._times("drift_change", change), end_exact)
        stages = Stages(b, at_end, self._on_points(noise), areas)
        for change in diffusion.changes(stages):
            end = _sum(
                end, self._times("noise_change", self._applied(dynamics, change, noise))
            )
        for term in diffusion.milstein_terms(stages):
            end = _sum(end, self._times("decay", forward(term)))
        return inverse(_sum(self._rotated(end), still.end))

    def flow(
        self, dynamics: Dynamics, t: Time, dt: Time, share: Scalar, x: State, drift: State
    ) -> State:
        linear = self.linear
        parts = linear.forward(x), linear.forward(drift)
        return linear.inverse(
            linear.map(lambda b, *own: flowed(b, dt, share, *own), *parts)
        )

    def fastest_rate(self, dynamics: Dynamics, t: Time, x: State) -> Scalar:
        def bound(block: LeafOperator) -> Scalar:
            sizes = jnp.abs(block.values)
            return jnp.max(jnp.sum(sizes, axis=1) if block.is_matrix else sizes)

        return jnp.max(jnp.stack(self.linear.map(bound)))

    def increment(self, dynamics: Dynamics, response: Coefficients, noise: Noise) -> State:
        return self.linear.inverse(self._rotated(self._by_noise(dynamics, response, noise)))

    def overlap(self, dynamics: Dynamics, t: Time, dt: Time, x: State) -> Noise:
        carried = self._times("decay", self._rotated(self.linear.forward(x)))
        by_noise = functools.partial(
            self._by_noise, dynamics, self.response(dynamics, t, dt, x)
        )
        noise = jax.ShapeDtypeStruct((dynamics.num_noises,), x.dtype)
        return jax.linear_transpose(by_noise, noise)([leaf.conj() for leaf in carried])[0]

    def _unrotated(self, dynamics: Dynamics, t: Time, dt: Time, start: Modal) -> Unrotated:
        linear = self.linear
        if not linear.has_complex_rates:
            return Unrotated([], [], [], [], [])

        def drift(t: Time, amplitudes: Modal) -> Modal:
            return linear.forward(dynamics.drift(t, linear.inverse(amplitudes)))

        return unrotated(linear, self._prepared.weights, drift, (t, t + dt), start)

    def _at_end(
        self, dynamics: Dynamics, t: Time, dt: Time, predictor: State
    ) -> Callable[[State | float], Coefficients]:
        """The diffusion's end stage. Its terms of second order integrate what the noise has
        moved so far in the step, of which a fast component keeps the share `2 phi2(z)`."""
        at_end = dynamics.diffusion.at_end(t, dt, predictor)
        if self.linear.has_grid:
            return at_end
        z = jnp.minimum(dt * self.linear.own_rates()[0], 0)
        # The step multiplies those terms by the decay that all components have in common.
        kept = 2 * phi(z - jnp.max(z))[2]
        return lambda shift: at_end(kept * shift)

    def _average(
        self,
        dynamics: Dynamics,
        x: State,
        drift: State,
        b: Coefficients,
        noise: Noise,
        others: Float[Array, " others"],
    ) -> State:
        """The state's average over the step from `x`, with a constant `drift`."""
        linear, (_, dt, weights, covariance, _) = self.linear, self._prepared

        def times(name: str, amplitudes: Modal) -> State:
            factors = [getattr(own.unsplit or own, name) for own in weights]
            return linear.inverse(linear.map(LeafOperator.times, factors, amplitudes))

        if covariance.average is None:
            by_noise = times("noise_mean", self._applied(dynamics, b, noise))
        else:
            by_noise = matmul(covariance.average, jnp.concatenate([noise, others]))
        by_start = times("drift", linear.forward(x)) / dt
        return by_start + times("drift_change", linear.forward(drift)) + by_noise

    def _by_noise(self, dynamics: Dynamics, b: Coefficients, noise: Noise) -> Modal:
        """What the noise adds, before the second half of the rotation."""
        if (root := self._prepared.covariance.root) is not None:
            return self._rotated(self.linear.forward(matmul(root, noise)), back=True)
        return self._times("noise", self._applied(dynamics, b, noise))

    def _made_exact(
        self,
        dynamics: Dynamics,
        b: Coefficients,
        at_end: Callable[[float], Coefficients],
        noise: Noise,
        others: Float[Array, " others"],
    ) -> tuple[Modal, Modal]:
        """What makes both stages of the noise exact, for the diffusion of the origin."""
        if (origin := self._prepared.covariance.origin) is None:
            return [], []
        applies = is_flat(b + at_end(0.0), origin.start + origin.end)
        noise, others = (jnp.where(applies, part, 0) for part in (noise, others))
        exact = matmul(origin.change, jnp.concatenate([noise, others]))
        change = list(map(operator.sub, origin.start, origin.end))
        return (
            self._rotated(self.linear.forward(exact), back=True),
            self._times("noise_change", self._applied(dynamics, change, noise)),
        )

    def _applied(self, dynamics: Dynamics, b: Coefficients, noise: Noise) -> Modal:
        """The product `b noise`, in modes. A uniform diffusion needs no transform."""
        if self.mode_noise is None or any(leaf.ndim for leaf in b):
            return self.linear.forward(dynamics.diffusion.apply(b, self._on_points(noise)))

        def white(
            block: LeafOperator, size: Array, part: Array, is_complex: bool
        ) -> Amplitudes:
            amplitudes = size * block.modes.of_white(part)
            return amplitudes + 0j if is_complex else amplitudes

        parts = self.mode_noise.unflatten(noise)
        return self.linear.map(white, b, parts, dynamics.layout.is_complex)

    def _on_points(self, noise: Noise) -> Noise:
        return (
            noise if self.mode_noise is None else self.linear.white(self.mode_noise, noise)
        )

    def _times(self, name: str, amplitudes: Modal) -> Modal:
        factors = [getattr(weights, name) for weights in self._prepared.weights]
        return self.linear.map(LeafOperator.times, factors, amplitudes)

    def _rotated(self, amplitudes: Modal, back: bool = False) -> Modal:
        halves = [weights.half_rotation for weights in self._prepared.weights]
        return [
            leaf if half is None else leaf * (half.conj() if back else half)
            for half, leaf in zip(halves, amplitudes, strict=True)
        ]

    @property
    def _prepared(self) -> _Propagator:
        assert self.propagator is not None
        return self.propagator


class ExponentialEuler(Exponential):
    """The step `y`, which stands in for `Euler`."""

    order: ClassVar[int] = 1


def _sum(*terms: Modal) -> Modal:
    """An empty list stands for zero."""
    return list(map(add, zip(*filter(None, terms), strict=True)))


def _less(first: Modal, second: Modal) -> Modal:
    return _sum(first, [-leaf for leaf in second])
