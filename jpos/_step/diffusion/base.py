"""The interface of a diffusion `b(t, x)`, with formulas that hold for any `b`.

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
import numpy as np
from jaxtyping import Array, Float, PyTree

from jpos._base.ensemble import MAX_UNROLLED_NOISES, add
from jpos._base.state import Layout, Noise, State, Time

# The values of a diffusion, in a compact form that only the diffusion itself reads.
Coefficients = list[Array]
Coefficient = Callable[[Time, State], PyTree[Array]]
# Maps a noise vector to, for each noise, the entry of that member of a group which can
# change the noise's amplitude.
Member = Callable[[Noise], Array]


class EndStageInputs(NamedTuple):
    """The inputs of a step's terms of second order in the noise.

    Attributes:
        start: The diffusion at the start of the step, times `sqrt(dt)`.
        end: The diffusion at the end time, times `sqrt(dt)`, as a function of a shift from
            the predictor.
        noise: The step's standard normal noise.
        auxiliary: Further normal numbers, which stand in for Lévy areas.
    """

    start: Coefficients
    end: Callable[[State | float], Coefficients]
    noise: Noise
    auxiliary: Noise


@dataclass(frozen=True)
class Diffusion(abc.ABC):
    """The term `b(t, x) dW` of a real state, for `num_noises` real Wiener processes.

    The class hides how the matrix `b` is stored, be it as a diagonal, a single column or in
    full. A subclass defines `apply`, from which the Itô correction and the terms of second
    order follow, and overrides whatever its structure makes cheaper.

    Attributes:
        layout: The layout of the flat state.
        num_noises: The number of columns of `b`.
        coefficients: Evaluates `b(t, x)`, in the compact form that `apply` reads.
    """

    layout: Layout
    num_noises: int
    coefficients: Callable[[Time, State], Coefficients]

    def __call__(self, t: Time, x: State) -> Coefficients:
        return self.coefficients(t, x)

    @abc.abstractmethod
    def apply(self, b: Coefficients, noise: Noise) -> State:
        """Return the matrix-vector product `b noise`."""

    def widths(self, b: Coefficients) -> State:
        """Return the norm of each row of `b`, for a state without complex leaves."""
        return jnp.abs(self.layout.flatten(b))

    @property
    def noise_layout(self) -> Layout | None:
        """The layout of the noise, if each component of the state has its own noise."""
        return None

    def as_matrix(self, b: Coefficients) -> Float[Array, "dim noises"]:
        units = jnp.eye(self.num_noises, dtype=self.layout.dtype)
        return jax.vmap(lambda unit: self.apply(b, unit), out_axes=1)(units)

    def increment(self, t: Time, dt: Time, x: State) -> Callable[[Noise], State]:
        """Return the map `noise -> b(t, x) sqrt(dt) noise` of an Euler step."""
        b = self(t, x)
        return lambda noise: self.apply(b, jnp.sqrt(dt) * noise)

    def probed(self, t: Time, x: State) -> State:
        """Return `b(t, x)` times a fixed, irregular noise, to which every column adds."""
        noise = np.random.default_rng(0).uniform(1, 2, self.num_noises)
        return self.apply(self(t, x), jnp.asarray(noise, self.layout.dtype))

    def transposed(self, increment: Callable[[Noise], State], slope: State) -> Noise:
        """Apply the transpose of the linear map `increment` to `slope`.

        This turns a gradient by the state into a gradient by the noise.
        """
        noise = jax.ShapeDtypeStruct((self.num_noises,), slope.dtype)
        return jax.linear_transpose(increment, noise)(slope)[0]

    def extended(self, extend: Callable[[Coefficient], Coefficient]) -> Self:
        """Return this diffusion with its coefficient function wrapped by `extend`.

        The wrapper may replace the values at some states, such as those beyond a wall.
        """
        return replace(self, coefficients=extend(self.coefficients))

    def ito_correction(self, t: Time, x: State) -> State:
        """Return `sum_j (b_j . grad) b_j / 2`, the Itô drift less the Stratonovich one."""

        def term(members: Noise, _: Member) -> State:
            def column(x: State) -> State:
                return self.apply(self(t, x), members)

            return jax.jvp(column, (x,), (column(x),))[1]

        return self.sum_over_groups(term) / 2

    def at_end(
        self, t: Time, dt: Time, predictor: State
    ) -> Callable[[State | float], Coefficients]:
        """Return the function `EndStageInputs.end` for the step from `t`."""
        return lambda shift: [jnp.sqrt(dt) * b for b in self(t + dt, predictor + shift)]

    @property
    def num_auxiliary(self) -> int:
        """The number of normal numbers that `end_increment` needs for Lévy areas."""
        return 0 if self.num_groups == 1 else self.num_noises

    def end_increment(self, stages: EndStageInputs) -> State:
        """Return the end stage of a step of weak order 2, as the module defines it."""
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

    def changes(self, stages: EndStageInputs) -> list[Coefficients]:
        """Return the change of `b sqrt(dt)` over a step that the time and the drift cause.

        The list has one entry, or none if `b` is known to be constant.
        """
        return [list(map(operator.sub, stages.end(0.0), stages.start))]

    def milstein_terms(self, stages: EndStageInputs) -> list[State]:
        """Return what a step gains because the noise itself changes `b`.

        The list has one entry, or none for additive noise.
        """
        middle = self.apply(stages.end(0.0), stages.noise)
        return [(self.end_increment(stages) - middle) / 2]

    @property
    def num_groups(self) -> int:
        """The number of groups of noises that can be handled in one evaluation each.

        No two noises of a group meet at any row. In general, each is a group of its own.
        """
        return self.num_noises

    def sum_over_groups(self, function: Callable[[Noise, Member], State]) -> State:
        """Return the sum of `function(members, member)` over the groups of noises.

        The vector `members` is one on the group and zero elsewhere, and `member` is the
        group's `Member` function.
        """
        return self.sum_over_noises(lambda u: function(u, lambda v: jnp.sum(u * v)))

    def sum_over_noises(self, function: Callable[[Noise], PyTree]) -> PyTree:
        """Return the sum of `function(unit)` over the unit vectors of the noise."""
        count, dtype = self.num_noises, self.layout.dtype
        if count <= MAX_UNROLLED_NOISES:
            # Under `jit`, one trace of `function` serves for all noises.
            cached = jax.jit(function) if count > 1 else function
            terms = map(cached, jnp.eye(count, dtype=dtype))
            return jax.tree.map(lambda *leaves: add(leaves), *terms)

        def term(index: Any) -> PyTree:
            return function(jax.nn.one_hot(index, count, dtype=dtype))

        def accumulate(total: PyTree, index: Array) -> tuple[PyTree, None]:
            return jax.tree.map(jnp.add, total, term(index)), None

        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, 0))
        return jax.lax.scan(accumulate, zero, jnp.arange(count))[0]
