"""The user's equation in real Itô form, with the cheapest diffusion that fits its jaxpr."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from jpos._base.state import Layout, State, StateFunction, Time
from jpos._problem.linear import LinearPart
from jpos._problem.shapes import level_function, like_state, state_map
from jpos._problem.updates import functions_of
from jpos._run.setup.problem import Problem
from jpos._step.diffusion.base import Coefficients, Diffusion
from jpos._step.diffusion.kinds import (
    Additive,
    Constant,
    Dense,
    Diagonal,
    LocalDense,
    LocalDiagonal,
    LocalScaledRows,
    ScaledRows,
    SharedDense,
    SingleNoise,
)
from jpos._step.dynamics import Dynamics
from jpos._step.manifold import Surface, on_surface
from jpos._trace.interpreter import can_trace
from jpos._trace.structure.degrees import Structure
from jpos._trace.structure.mixing import factor_diffusion
from jpos._trace.structure.reach import is_local
from jpos._trace.switches.flattening import has_steps
from jpos._trace.trace import Traced, trace

# The most noises for which a real diffusion matrix is taken column by column. With more,
# it pays to look for structure in its rows.
_MAX_COLUMNS = 3


class Equation(NamedTuple):
    """An equation, and what the jaxprs of its functions prove about it.

    Such knowledge may save work or variance, but a step must have the same law if the
    structure is missed.

    Attributes:
        dynamics: The equation in real Itô form, for a flat state.
        drift: The structure of the user's drift, or of its projection on a manifold.
        diffusion: The same for the diffusion.
        traces: The traced drift and diffusion, and the function of any manifold.
        updates: The traced functions of the updates.
        update_degree: The highest polynomial degree among the updates.
    """

    dynamics: Dynamics
    drift: Structure
    diffusion: Structure
    traces: tuple[Traced, ...]
    updates: Sequence[Traced]
    update_degree: float

    @classmethod
    def of(cls, sde: Any, layout: Layout) -> "Equation":
        """Trace and analyse an `sde` that `sde_snapshot` has returned."""
        linear = None if sde.linear is None else LinearPart.of(sde.linear, layout)

        def traced(name: str, function: StateFunction, is_matrix: bool) -> Traced:
            def leaves(t: Time, x: State) -> list[Array]:
                return like_state(name, function(t, x), layout, is_matrix)

            return trace(leaves, *layout.example())

        a = traced("drift", sde.drift, False)
        b = traced("diffusion", sde.diffusion, sde.noise == "matrix")
        structure = Structure.of(b)
        diffusion = _diffusion(sde.noise, layout, b, structure)
        dynamics = Dynamics(
            lambda t, x: layout.flatten(a.function(t, x)), diffusion, linear
        )
        traces, structures = (a, b), [Structure.of(a), structure]
        if sde.manifold is not None:
            g = level_function("manifold", sde.manifold, layout)
            dynamics = on_surface(dynamics, Surface(g.function), sde.calculus == "ito")
            traces, structures = (a, b, g), [_projected([*structures, Structure.of(g)])] * 2
        if sde.calculus == "stratonovich" and structures[1].uses_state:
            dynamics = _in_ito_form(dynamics)
        updates = [state_map(apply, layout) for apply in functions_of(sde.updates)]
        degree = max((Structure.of(update).degree for update in updates), default=0)
        return cls(dynamics, structures[0], structures[1], traces, updates, degree)

    @property
    def is_additive(self) -> bool:
        return not self.diffusion.uses_state

    @property
    def is_affine(self) -> bool:
        """Whether the noise is additive, and the drift and the updates are affine."""
        return self.is_additive and self.degree <= 1

    @property
    def degree(self) -> float:
        """The highest polynomial degree of the drift and the updates."""
        return max(self.drift.degree, self.update_degree)

    @property
    def is_kinkless(self) -> bool:
        return self.drift.kinkless and self.diffusion.kinkless

    @property
    def updates_switch(self) -> bool:
        """Whether an update may have a step or a kink."""
        return not all(Structure.of(update).kinkless for update in self.updates)

    @property
    def has_steps(self) -> bool:
        """Whether the drift or the diffusion holds a comparison or the like."""
        return any(has_steps(traced.closed.eqns) for traced in self.traces)

    @property
    def uses_time(self) -> bool:
        return self.drift.uses_time or self.diffusion.uses_time


def equation_of(problem: Problem) -> Equation:
    """Return the problem's equation, but refuse a manifold with a stiff scheme."""
    is_stiff = problem.sde.linear is not None or problem.scheme.is_implicit
    if problem.sde.manifold is not None and is_stiff:
        raise ValueError(
            "`manifold` cannot go with `linear` or `Implicit`: a step is projected on it, "
            "which is right only if that step resolves all motion. Move `linear` into "
            "`drift`, leave `scheme` out, and take shorter steps."
        )
    return Equation.of(problem.sde, problem.layout)


def dynamics_of(problem: Problem) -> Dynamics:
    return equation_of(problem).dynamics


def _projected(parts: Sequence[Structure]) -> Structure:
    """Return the structure of a coefficient that is projected on a manifold.

    The `parts` are the structures of the functions that the projection combines.
    """
    return Structure(
        uses_time=any(part.uses_time for part in parts),
        uses_state=True,
        smooth=False,
        total=False,
        kinkless=all(part.kinkless for part in parts),
        degree=math.inf,
    )


def _diffusion(noise: str, layout: Layout, b: Traced, structure: Structure) -> Diffusion:
    """Choose the class of diffusion for the traced coefficient `b` and this `noise`."""
    sites = sum(map(math.prod, layout.shapes))
    if noise == "scalar":
        form = SingleNoise(layout, 1, b.function)
    elif noise == "matrix":
        form = _matrix(layout, b, structure.uses_state)
    else:
        kind = LocalDiagonal if sites > 1 and is_local(b, layout, False) else Diagonal
        is_complex = noise == "complex"
        form = kind(layout, sites * (1 + is_complex), b.function, is_complex)
    if structure.uses_state:
        return form
    return (Additive if structure.uses_time else Constant).of(form)


def _matrix(layout: Layout, b: Traced, uses_state: bool) -> Diffusion:
    """Choose how the traced diffusion matrix `b` is stored and differenced.

    A matrix that ignores the state is shared by all paths. A real one with many columns is
    searched for rows that see only their own component, and for a constant factor.
    """
    num_noises = b.output[0].shape[-1]
    if not uses_state:
        return SharedDense(layout, num_noises, b.function)
    if num_noises <= _MAX_COLUMNS or any(layout.is_complex):
        return Dense(layout, num_noises, b.function)
    has_local_rows = is_local(b, layout, True)
    if (factors := factor_diffusion(b)) is None:
        return (LocalDense if has_local_rows else Dense)(layout, num_noises, b.function)
    scale, mixing = factors
    kind = LocalScaledRows if has_local_rows else ScaledRows
    return kind(layout, num_noises, lambda t, x: [scale(t, x)], mixing)


def _in_ito_form(dynamics: Dynamics) -> Dynamics:
    """Return a Stratonovich equation with the Itô correction added to its drift."""
    diffusion = dynamics.diffusion

    def slope(t: Time, x: State) -> Coefficients:
        return jax.jvp(lambda x: diffusion(t, x), (x,), (x,))[1]

    if not can_trace(slope, *dynamics.layout.example()):
        raise ValueError(
            "A Stratonovich `diffusion` needs forward derivatives, which a callback or "
            "`custom_vjp` does not have. Give it a `custom_jvp`, or write the equation in "
            "Itô form."
        )
    return replace(
        dynamics, drift=lambda t, x: dynamics.drift(t, x) + diffusion.ito_correction(t, x)
    )
