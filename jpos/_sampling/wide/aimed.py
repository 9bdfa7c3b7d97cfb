"""The aimed stage, which constrains the combination of noises that moves an index.

An index is a number through which the measure depends on the state, such as a basket's
value. With `fit` the least-squares fit on powers of the index, the combination `e` becomes
in turn `e - fit(e**3 - 3 e) (e**2 - 1) / 6`, `e - fit(e)`, `e / sqrt(1 + fit(e**2 - 1))`
and `e - fit(e)`.

`by_matrices` and `by_steps` predict the index at the end of the run from the present state,
and `at_present` does without. The drift matters to that prediction: noise reaches the
running integral `A` of `S` only through the drift, and what it moves is `A + (t1 - t) S`.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jpos._base.ensemble import dot, finite, matmul, safe_sqrt, where
from jpos._base.scaling import Values, normalised, reciprocal, squeezed, standardised
from jpos._base.state import Noises, State, States, Time
from jpos._base.types import Scalar
from jpos._base.xla import materialised
from jpos._problem.observables import Block
from jpos._sampling import safeguards
from jpos._sampling.dense.undefined import zero_where_undefined
from jpos._step.step import Step

from .fit import Fit
from .transform import Stage

Matrix = Float[Array, "size size"]
Index = Callable[[Time, State], Scalar]
# The index of each trajectory, up to a constant, and its gradient.
ValueAndSlope = tuple[Float[Array, " samples"], States]

# Where the squeezing of the index sets in, in mean absolute deviations, and that of the
# noise's amplitude, in units of its mean. An early bend lets few powers resolve a kink in
# the bulk.
_BEND, _AMPLITUDE_BEND = 1.3, 4.0
# The most squarings of the matrix exponential, and the number of steps of `by_steps`.
_SQUARINGS, _NUM_STEPS = 12, 32
# The linear flow is followed until it has grown or shrunk by about this factor.
_MAX_CHANGE = 30


@dataclass(frozen=True)
class Aimed(Stage):
    """A stage that removes the noise terms up to third order from polynomials in an index.

    The polynomials are in the index squeezed into (-1, 1), so they follow a kink or a step
    of the measure closely.

    Attributes:
        index: Returns each trajectory's index, and its gradient by the state.
        powers: The number of powers, from the zeroth, for the term of first order. The
            second order gets two fewer, and the third five fewer.
    """

    index: Callable[[Step], ValueAndSlope]
    powers: int

    def __call__(self, step: Step, z: States, noise: Noises) -> tuple[Noises, Values]:
        ensemble = step.ensemble
        value, slope = self.index(step)
        # Derivatives can overflow where values do not, as in float32 and SI units.
        value = finite(value)
        slope = finite(step.each(step.pull)(step.states, slope))
        slope = materialised(slope if step.moving is None else where(step.moving, slope, 0))
        size = jnp.sum(ensemble.mean(jnp.abs(slope)))
        slope = materialised((slope * reciprocal(size)).astype(z.dtype))
        length = materialised(safe_sqrt(dot(slope, slope)))
        u = squeezed(standardised(value, ensemble), _BEND).astype(z.dtype)
        u, amplitude = materialised((u, normalised(length, ensemble)))
        linear = Fit.of(u, [(amplitude, self.powers)], ensemble)

        # The lower orders matter more, so they come later. Rescaling gives back the
        # variance that the first order takes, which is why that is removed twice.
        aimed = drawn = materialised(dot(slope, noise) * reciprocal(length))
        if self.powers > 2:
            weight = squeezed(amplitude, _AMPLITUDE_BEND) ** 2
            # A fit of the same size as `linear` shares its compiled kernels.
            quadratic = Fit.of(u, [(weight, self.powers)], ensemble).first(self.powers - 2)
            if self.powers > 5:
                skew = quadratic.first(self.powers - 5)(aimed * (aimed**2 - 3))
                aimed = materialised(aimed - safeguards.limited(skew) * (aimed**2 - 1) / 6)
            aimed = materialised(aimed - linear(aimed))
            aimed = materialised(
                aimed * lax.rsqrt(1 + safeguards.limited(quadratic(aimed**2 - 1)))
            )
        aimed = aimed - linear(aimed)
        shift = materialised((aimed - drawn) * reciprocal(length))
        return materialised(noise + slope * shift[None]), linear.trust


def by_matrices(index: Index, is_linear: bool, step: Step) -> ValueAndSlope:
    """Predict an index of degree up to 2 at `t1`, and its gradient by the present state.

    The states are carried to `t1` by the flow of the drift, linearised at their mean.
    """
    function = functools.partial(index, step.t1)
    drift = functools.partial(step.dynamics.drift, step.t)
    centre = step.ensemble.mean(step.states)
    rates = jnp.column_stack([jax.jacfwd(drift)(centre), drift(centre)])
    flow = _flow(jnp.pad(rates, [(0, 1), (0, 0)]) * _time_left(step))
    linear, end = flow[:-1, :-1], centre + flow[:-1, -1]
    deviations = step.states - centre[:, None]
    value, slope = _linear(matmul(jax.grad(function)(end), linear), step.states)
    if is_linear:
        return value, slope
    hessian = matmul(linear.T, matmul(jax.hessian(function)(end), linear))
    change = matmul(hessian, deviations)
    return value + dot(change, deviations) / 2, slope + change


def by_steps(index: Index, step: Step) -> ValueAndSlope:
    """Predict a linear index at `t1`, at a cost that is linear in the dimension.

    Euler steps of the adjoint of the linearised drift carry the index's gradient back to
    the present. Steps longer than the scheme's might be unstable, so the prediction may not
    reach all the way to `t1`.
    """
    centre = step.ensemble.mean(step.states)
    pull = jax.vjp(functools.partial(step.dynamics.drift, step.t), centre)[1]
    dt = jnp.minimum(_time_left(step) / _NUM_STEPS, step.dt)

    def back(_: Array, gradient: State) -> State:
        (rate,) = pull(gradient)
        return gradient + dt * finite(rate)

    final = jax.grad(index, 1)(step.t1, centre)
    return _linear(lax.fori_loop(0, _NUM_STEPS, back, final), step.states)


def _time_left(step: Step) -> Time:
    """Return the time from the middle of the step to the end of the run."""
    return step.t1 - step.t - step.dt / 2


def _linear(gradient: State, states: States) -> ValueAndSlope:
    """Return the values and gradients of the linear index `gradient . x`."""
    return matmul(gradient, states), jnp.broadcast_to(gradient[:, None], states.shape)


def at_present(index: Index, is_total: bool, step: Step) -> ValueAndSlope:
    """Return the index of the present states and its gradient, without looking ahead.

    Unless the index `is_total`, it may be undefined at some states, and is guarded there.
    """
    value_and_slope = jax.value_and_grad(functools.partial(index, step.t1))
    if is_total:
        return step.each(value_and_slope)(step.states)

    def both(x: Array) -> Array:
        value, slope = value_and_slope(x)
        return jnp.concatenate([slope, value[None]])

    block = Block(lambda *_: both, len(step.states) + 1, total=False)
    guarded = zero_where_undefined(block).features(step.t1, step.states, step.ensemble)
    rows = jnp.asarray(step.each(guarded)(step.states))
    return rows[-1], rows[:-1]


def _flow(exponent: Matrix) -> Matrix:
    """Return the matrix exponential of `exponent`, by scaling and squaring.

    The squaring stops early once the flow has grown or shrunk by about `_MAX_CHANGE`,
    beyond which a linearisation is not believable. The last row and column belong to the
    constant term of an affine flow.
    """
    small = finite(exponent) / 2**_SQUARINGS
    first = jnp.eye(len(small), dtype=small.dtype) + small + matmul(small, small) / 2

    def square(_: Array, flow: Matrix) -> Matrix:
        # This size does not depend on the units of the components.
        size = jnp.sum(jnp.abs(flow * flow.T)[:-1, :-1])
        goes_on = (size > 1 / _MAX_CHANGE) & (size < _MAX_CHANGE * len(flow))
        return jnp.where(goes_on, matmul(flow, flow), flow)

    return lax.fori_loop(0, _SQUARINGS, square, first)
