"""The paper's combined method."""

from typing import ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp

from .. import _checks
from .._ensemble import each
from .._fusion import stored
from .._observables.base import States
from .._observables.basis import Basis
from .._projection.noise import Diagnostics, project
from .._projection.screening import Safeguards
from .._sde import Noise, State
from .base import AbstractMethod, Step
from .cubature import conditional_means
from .generator import generator_targets, max_rate


class Combined(AbstractMethod):
    """Take a step, then move it until the observables have their ideal means.

    Attributes:
        targets: Where the ideal means come from. `"generator"` expands them by Itô's
            formula to the order of the scheme; with `Euler` these are the paper's
            targets. `"cubature"` averages the scheme's own step over the noise, which
            is right for any observable. `"auto"` takes the generator unless an
            observable has a kink or depends on the time.
    """

    targets: Literal["auto", "generator", "cubature"] = eqx.field(
        static=True, default="auto", kw_only=True
    )
    default_budget: ClassVar[int] = 40

    def __check_init__(self) -> None:
        _checks.choice("targets", self.targets, ("auto", "generator", "cubature"))

    def advance(self, step: Step, basis: Basis) -> tuple[States, Diagnostics]:
        if self.targets == "generator" and not basis.expandable:
            raise ValueError(
                '`targets="generator"` needs observables that are smooth and do not '
                "depend on the time: autodiff misses the curvature at a kink such as "
                'that of `abs` or `maximum`. Use `targets="auto"`.'
            )
        dynamics, ensemble = step.dynamics, step.ensemble
        proposal = stored(step.take(step.noise))
        constraints = basis.fit(step.t + step.dt, proposal, ensemble, step.states)
        # On heavy tails, a few trajectories can carry a steep constraint. Meeting it step
        # after step would drive them outwards, at the cost of all the others.
        fragile = step.has_heavy_tails() & basis.steep if basis.steep.any() else None
        if basis.expandable and self.targets != "cubature":
            foreign = any(block.output is not None for block in basis.blocks)
            targets, usable = generator_targets(step, constraints, proposal, foreign)
            safeguards = Safeguards(usable, fragile, max_rate(step))
        else:
            targets = ensemble.means(conditional_means(step, constraints.values))
            safeguards = Safeguards(fragile=fragile)

        # A diffusion that ignores the state is cheaper to evaluate than to store.
        def diffusion(x: State) -> list:
            return [jnp.sqrt(step.dt) * leaf for leaf in dynamics.diffusion(step.t, x)]

        kept = None if dynamics.additive else each(diffusion)(step.states)

        def moved(shift: Noise, data: tuple) -> State:
            y, b = data
            return y + dynamics.apply(diffusion(y) if b is None else b, shift)

        shift, diagnostics = project(
            constraints.space,
            lambda shift, data: constraints.features(moved(shift, data)),
            (proposal, kept),
            dynamics.num_noises,
            targets,
            safeguards,
            ensemble,
            basis.affine,
        )
        return each(moved)(shift, (proposal, kept)), diagnostics
