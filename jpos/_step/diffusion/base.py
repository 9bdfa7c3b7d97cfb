"""What every diffusion `b(t, x)` provides. The formulas here hold for any of them.

With `b_j` the column of noise `j` and `z` the standard normal noise of a step, the Itô
correction is `sum_j (b_j . grad) b_j / 2`. A step of weak order 2 takes the mean of
`b z sqrt(dt)` and of the end stage

    B(0) z + sum_j [B(+b_j) (z + d_j) / 2 + B(-b_j) (z - d_j) / 2 - B(0) z],

where `B(v) = b(t + dt, predictor + v sqrt(dt)) sqrt(dt)` and `d_j` holds twice the double
Wiener integrals. This is a variant of Platen's derivative-free scheme (Kloeden and Platen,
1992). A subclass that knows more of `b` gets the same law with less work.
"""

import abc
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jpos._base.ensemble import MAX_UNROLLED_NOISES, add
from jpos._base.state import Layout, Noise, State, Time

# The values of a diffusion, in a compact form that only the diffusion itself reads.
Coefficients = list[Array]
Coefficient = Callable[[Time, State], PyTree[Array]]
# For each noise, the value of the one in a group that can change its amplitude.
Member = Callable[[Noise], Array]


class Stages(NamedTuple):
    """What a step knows of the diffusion, times `sqrt(dt)`.

    Attributes:
        start: Its value at the start of the step.
        end: `B`, as a function of a shift from the predictor.
        auxiliary: Further normal numbers, which stand in for Lévy areas.
    """

    start: Coefficients
    end: Callable[[State | float], Coefficients]
    noise: Noise
    auxiliary: Noise


@dataclass(frozen=True)
class Diffusion(abc.ABC):
    """The term `b(t, x) dW` of a real state, for `num_noises` real Wiener processes."""

    layout: Layout
    num_noises: int
    coefficients: Callable[[Time, State], Coefficients]

    def __call__(self, t: Time, x: State) -> Coefficients:
        return self.coefficients(t, x)

    @abc.abstractmethod
    def apply(self, b: Coefficients, noise: Noise) -> State:
        """The product `b noise`."""

    def widths(self, b: Coefficients) -> State:
        """The length of each row of `b`, for a state without complex leaves."""
        return jnp.abs(self.layout.flatten(b))

    @property
    def noise_layout(self) -> Layout | None:
        """The noise shaped like the state, if each component has its own."""
        return None

    def as_matrix(self, b: Coefficients) -> Float[Array, "dim noises"]:
        units = jnp.eye(self.num_noises, dtype=self.layout.dtype)
        return jax.vmap(lambda unit: self.apply(b, unit), out_axes=1)(units)

    def increment(self, t: Time, dt: Time, x: State) -> Callable[[Noise], State]:
        """What standard normal noise adds to `x` in the time `dt`, to first order."""
        b = self(t, x)
        return lambda noise: self.apply(b, jnp.sqrt(dt) * noise)

    def transposed(self, increment: Callable[[Noise], State], slope: State) -> Noise:
        """From a gradient by the state to one by the noise that makes `increment`."""
        noise = jax.ShapeDtypeStruct((self.num_noises,), slope.dtype)
        return jax.linear_transpose(increment, noise)(slope)[0]

    def extended(self, extend: Callable[[Coefficient], Coefficient]) -> Self:
        """This diffusion with its values at some states replaced."""
        return replace(self, coefficients=extend(self.coefficients))

    def ito_correction(self, t: Time, x: State) -> State:
        def term(members: Noise, _: Member) -> State:
            def column(x: State) -> State:
                return self.apply(self(t, x), members)

            return jax.jvp(column, (x,), (column(x),))[1]

        return self.sum_over_groups(term) / 2

    def at_end(
        self, t: Time, dt: Time, predictor: State
    ) -> Callable[[State | float], Coefficients]:
        """`Stages.end` for the step from `t`."""
        return lambda shift: [jnp.sqrt(dt) * b for b in self(t + dt, predictor + shift)]

    @property
    def num_auxiliary(self) -> int:
        return 0 if self.num_groups == 1 else self.num_noises

    def end_increment(self, stages: Stages) -> State:
        """The end stage."""
        start, end, noise, auxiliary = stages
        middle = self.apply(end(0.0), noise)

        def curvature_and_slope(members: Noise, member: Member) -> State:
            # The antisymmetric part stands in for the Lévy area, of which only the variance
            # matters at this order.
            double = member(noise) * noise - members
            if auxiliary.size:
                double += (member(noise) * auxiliary - member(auxiliary) * noise) / 2**0.5
            column = self.apply(start, members)
            above = self.apply(end(column), (noise + double) / 2)
            return above + self.apply(end(-column), (noise - double) / 2)

        total, extra = self.sum_over_groups(curvature_and_slope), self.num_groups - 1
        return total - extra * middle if extra else total

    def changes(self, stages: Stages) -> list[Coefficients]:
        """What the time and the drift change of `b` in a step. Empty for nothing."""
        return [list(map(operator.sub, stages.end(0.0), stages.start))]

    def milstein_terms(self, stages: Stages) -> list[State]:
        """What the noise's own change of `b` adds to a step. Empty for nothing."""
        middle = self.apply(stages.end(0.0), stages.noise)
        return [(self.end_increment(stages) - middle) / 2]

    @property
    def num_groups(self) -> int:
        """Into how many groups the noises fall, such that no two in one meet at any row."""
        return self.num_noises

    def sum_over_groups(self, function: Callable[[Noise, Member], State]) -> State:
        """Add up `function(members, member)`, where `members` is one on the group and zero
        elsewhere."""
        return self.sum_over_noises(lambda u: function(u, lambda v: jnp.sum(u * v)))

    def sum_over_noises(self, function: Callable[[Noise], PyTree]) -> PyTree:
        """Add up `function(unit)` over the unit vectors of the noise."""
        count, dtype = self.num_noises, self.layout.dtype
        if count <= MAX_UNROLLED_NOISES:
            # Under `jit`, one trace serves for all.
            once = jax.jit(function) if count > 1 else function
            terms = map(once, jnp.eye(count, dtype=dtype))
            return jax.tree.map(lambda *leaves: add(leaves), *terms)

        def term(index: Any) -> PyTree:
            return function(jax.nn.one_hot(index, count, dtype=dtype))

        def accumulate(total: PyTree, index: Array) -> tuple[PyTree, None]:
            return jax.tree.map(jnp.add, total, term(index)), None

        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, 0))
        return jax.lax.scan(accumulate, zero, jnp.arange(count))[0]
