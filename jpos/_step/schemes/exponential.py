"""Exponential integrators, which propagate the linear part `L` of an equation exactly.

With `z = L dt` and the functions of `z` from `weights`, a step is

    y = exp(z) x + phi1(z) a(t, x) dt + noise(z) b(t, x) dW
    x' = y + phi2(z) (a(t + dt, y) - a(t, x)) dt + the diffusion's terms of second order.

Without noise that is ETD2RK (Cox and Matthews, 2002), and `y` alone is of first order. The
step works on the amplitudes of the modes of `L`. Three refinements enter where the equation
needs them: the exact `covariance` of mixed noise, the `averaging` of fast modes, and a
`rotation` that is split off from complex rates.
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
from jpos._step.diffusion.base import Coefficients, EndStageInputs
from jpos._step.dynamics import Dynamics

from .averaging import Averaging
from .base import AbstractScheme
from .covariance import ByFactors, Covariance, is_flat
from .rotation import Unrotated, unrotated
from .weights import Weights, flowed, phi, weights_of


class _Propagator(NamedTuple):
    """What all trajectories share in one step.

    Attributes:
        t: The start of the step that this was computed for.
        dt: The length of that step.
        weights: The functions of `L dt`, for each leaf of the state.
        covariance: The matrices that give the noise its exact covariance, if any.
        averaging: How the drift sees fast modes, if they are averaged.
    """

    t: Time
    dt: Time
    weights: list[Weights]
    covariance: Covariance
    averaging: Averaging | None


class Exponential(AbstractScheme):
    """The stochastic exponential Runge-Kutta scheme of weak order 2.

    It stands in for `WeakOrder2` if the equation has a linear part, and takes the step `x'`
    of the module's formula. That costs two evaluations of the drift, and more with
    averaging or complex rates. The scheme must be `prepared` before it takes a step.

    Attributes:
        passage: How the noise passes through the linear part.
        is_steady: Whether all steps of one length give the noise the same covariance.
        mode_noise: The layout of the noise if it belongs to a grid's modes, not its points.
        averages: Whether the drift sees fast modes by their average over the step.
        propagator: What `prepared` has computed for the current step.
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
        """Return which components change little in a step under the linear part.

        A fast mode forgets its rounding, and may decay by many digits in one step.
        """
        return dt * jnp.abs(self.linear.diagonal_rates()[0]) < 0.1

    def prepared(self, dynamics: Dynamics, t: Time, dt: Time) -> "Exponential":
        """Return this scheme with a propagator for the step from `t`.

        An existing propagator is reused if its step has the same length, and then only a
        covariance that changes with the time is computed again.
        """

        def with_covariance(shared: _Propagator) -> _Propagator:
            scheme = dataclasses.replace(self, propagator=shared)
            increment = functools.partial(scheme.increment, dynamics)
            return shared._replace(covariance=self.passage.covariance(increment, t, dt))

        # Reverse mode would otherwise set aside memory for every doubling of a matrix.
        @jax.checkpoint
        def fresh() -> _Propagator:
            weights = self.linear.map(
                lambda b: weights_of(b, dt, self.passage.uses_weights)
            )
            is_exact = not self.passage.uses_weights
            averaging = Averaging.of(self.linear, dt, is_exact) if self.averages else None
            bare = _Propagator(t, dt, weights, Covariance(), averaging)
            return with_covariance(bare) if self.is_steady else bare

        if (shared := self.propagator) is None:
            shared = materialised(fresh())
        else:
            # Equal steps differ by the rounding of the time.
            rounding = 8 * jnp.finfo(dt.dtype).eps * (jnp.abs(t - shared.t) + dt)
            reused = shared if self.is_steady else shared._replace(covariance=Covariance())
            shared = lax.cond(jnp.abs(dt - shared.dt) <= rounding, lambda: reused, fresh)
        shared = shared if self.is_steady else with_covariance(shared)
        return dataclasses.replace(self, propagator=shared)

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
        diffusion, start, initial = dynamics.diffusion, forward(x), x
        # With complex rates, only the state less this path is turned.
        driven = self._unrotated(dynamics, t, dt, start)
        if self.linear.has_complex_rates:
            start = self._rotated(_minus(start, driven.start))
            x = inverse(_sum(start, driven.start))
        b = self.response(dynamics, t, dt, x)
        by_noise = self._by_noise(dynamics, b, noise)
        areas, extra = jnp.split(auxiliary, [super().num_auxiliary(dynamics)])

        def predicted(drift: State) -> Modal:
            by_drift = self._times("drift", _minus(forward(drift), driven.first))
            return _sum(self._times("decay", start), by_drift)

        def with_averages(
            t: Time, x: State, value: State, drift: State, end: State
        ) -> State:
            """Correct the `value` of the drift at `x`, one end of the step, for fast modes.

            The `drift` is predicted to take the step to `end`.
            """
            if (averaging := self._prepared.averaging) is None:
                return value
            average = self._average(dynamics, initial, drift, b, noise, extra)
            at = functools.partial(dynamics.drift, t)
            return value + averaging.correction(at, x, value, average, end - initial)

        # The stage of first order, `y`.
        drift = dynamics.drift(t, x)
        if self.averages:
            guess = inverse(_sum(predicted(drift), by_noise, driven.predicted))
            drift = with_averages(t, x, drift, drift, guess)
        predictor = predicted(drift)
        at_end = self._at_end(dynamics, t, dt, inverse(_sum(predictor, driven.predicted)))
        exact, end_exact = self._made_exact(dynamics, b, at_end, noise, extra)
        end = _sum(predictor, by_noise, exact)
        if self.order == 1:
            return inverse(_sum(self._rotated(end), driven.predicted))
        y = inverse(_sum(end, driven.predicted))

        # The terms of second order: of the drift, and then of the diffusion.
        change = with_averages(t + dt, y, dynamics.drift(t + dt, y), drift, y) - drift
        change = _minus(_sum(forward(change), driven.first), driven.last)
        end = _sum(end, self._times("drift_change", change), end_exact)
        stages = EndStageInputs(b, at_end, self._on_points(noise), areas)
        for change in diffusion.changes(stages):
            end = _sum(
                end, self._times("noise_change", self._applied(dynamics, change, noise))
            )
        for term in diffusion.milstein_terms(stages):
            end = _sum(end, self._times("decay", forward(term)))
        return inverse(_sum(self._rotated(end), driven.end))

    def flow(
        self, dynamics: Dynamics, t: Time, dt: Time, share: Scalar, x: State, drift: State
    ) -> State:
        linear = self.linear
        parts = linear.forward(x), linear.forward(drift)
        return linear.inverse(
            linear.map(lambda block, *leaves: flowed(block, dt, share, *leaves), *parts)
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
        """Return the path that does not turn with complex rates, or zero without any."""
        linear = self.linear
        if not linear.has_complex_rates:
            return Unrotated([], [], [], [], [])

        def drift(t: Time, amplitudes: Modal) -> Modal:
            return linear.forward(dynamics.drift(t, linear.inverse(amplitudes)))

        return unrotated(linear, self._prepared.weights, drift, (t, t + dt), start)

    def _at_end(
        self, dynamics: Dynamics, t: Time, dt: Time, predictor: State
    ) -> Callable[[State | float], Coefficients]:
        """Return `EndStageInputs.end`, with the shifts of fast components damped.

        The terms of second order integrate what the noise has moved so far in the step, of
        which a fast component keeps the fraction `2 phi2(z)`.
        """
        at_end = dynamics.diffusion.at_end(t, dt, predictor)
        if self.linear.has_grid:
            return at_end
        z = jnp.minimum(dt * self.linear.diagonal_rates()[0], 0)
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
        extra: Float[Array, " others"],
    ) -> State:
        """Return the state's average over the step from `x`, for a constant `drift`."""
        linear, (_, dt, weights, covariance, _) = self.linear, self._prepared

        def times(name: str, amplitudes: Modal) -> State:
            factors = [getattr(leaf.unsplit or leaf, name) for leaf in weights]
            return linear.inverse(linear.map(LeafOperator.times, factors, amplitudes))

        if covariance.average is None:
            by_noise = times("noise_mean", self._applied(dynamics, b, noise))
        else:
            by_noise = matmul(covariance.average, jnp.concatenate([noise, extra]))
        by_start = times("drift", linear.forward(x)) / dt
        return by_start + times("drift_change", linear.forward(drift)) + by_noise

    def _by_noise(self, dynamics: Dynamics, b: Coefficients, noise: Noise) -> Modal:
        """Return what the noise adds to the modes, before the last half rotation."""
        if (root := self._prepared.covariance.root) is not None:
            return self._rotated(self.linear.forward(matmul(root, noise)), back=True)
        return self._times("noise", self._applied(dynamics, b, noise))

    def _made_exact(
        self,
        dynamics: Dynamics,
        b: Coefficients,
        at_end: Callable[[float], Coefficients],
        noise: Noise,
        extra: Float[Array, " others"],
    ) -> tuple[Modal, Modal]:
        """Return the corrections that give the noise its exact covariance.

        The first is added to `y`. The second cancels the term of `x'` for the change of
        `b`, which the first already covers. Both are zero unless the path's diffusion is
        that of the state zero: see `ExactAtOrigin`.
        """
        if (origin := self._prepared.covariance.origin) is None:
            return [], []
        applies = is_flat(b + at_end(0.0), origin.start + origin.end)
        noise, extra = (jnp.where(applies, part, 0) for part in (noise, extra))
        exact = matmul(origin.change, jnp.concatenate([noise, extra]))
        change = list(map(operator.sub, origin.start, origin.end))
        return (
            self._rotated(self.linear.forward(exact), back=True),
            self._times("noise_change", self._applied(dynamics, change, noise)),
        )

    def _applied(self, dynamics: Dynamics, b: Coefficients, noise: Noise) -> Modal:
        """Return the modes of `b noise`. A uniform diffusion needs no transform."""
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
        """Return the noise on a grid's points, if it was drawn for the modes."""
        return (
            noise if self.mode_noise is None else self.linear.white(self.mode_noise, noise)
        )

    def _times(self, name: str, amplitudes: Modal) -> Modal:
        """Multiply each leaf's amplitudes by the field `name` of its `Weights`."""
        factors = [getattr(weights, name) for weights in self._prepared.weights]
        return self.linear.map(LeafOperator.times, factors, amplitudes)

    def _rotated(self, amplitudes: Modal, back: bool = False) -> Modal:
        """Turn the amplitudes by half of the split-off rotation, or `back` by as much."""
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
    """The exponential Euler scheme, of weak order 1.

    It stands in for `Euler` if the equation has a linear part, and takes the step `y` of
    the module's formula.
    """

    order: ClassVar[int] = 1


def _sum(*terms: Modal) -> Modal:
    """Add states leaf by leaf. An empty list stands for zero."""
    return list(map(add, zip(*filter(None, terms), strict=True)))


def _minus(first: Modal, second: Modal) -> Modal:
    return _sum(first, [-leaf for leaf in second])
