"""The paper's combined method."""

from typing import ClassVar, Literal

import equinox as eqx
import jax

from .. import _checks, _safeguards
from .._ensemble.fusion import stored
from .._ensemble.sums import MAX_UNROLLED_NOISES, each
from .._equation.dynamics import Noise
from .._equation.state import State
from .._equation.structure import can_trace
from .._observables.base import States
from .._observables.basis import Basis, Constraints
from .._projection.diagnostics import Diagnostics
from .._projection.screening import Targets
from .._projection.shift import project
from .._safeguards import Safeguards
from .base import AbstractMethod, Step
from .cubature import cubature_targets
from .generator import generator_targets, smooth_generator_targets
from .mirror import mirror_targets


class Combined(AbstractMethod):
    """Take a step, then move it until the observables have their ideal means.

    Attributes:
        targets: Where the ideal means come from. `"cubature"` averages the scheme's own
            step over the noise, which is right for any equation and observable.
            `"generator"` expands them by Itô's formula to the order of the scheme; with
            `Euler` these are the paper's targets. They have no step error in a smooth
            steady state, but can be far off elsewhere, and nothing checks them.
            `"auto"` takes the scheme's mean, and the generator's in those steps where
            the two are too close for the difference to do harm.
    """

    targets: Literal["auto", "generator", "cubature"] = eqx.field(
        static=True, default="auto", kw_only=True
    )
    default_budget: ClassVar[int] = 40

    def __check_init__(self) -> None:
        _checks.choice("targets", self.targets, ("auto", "generator", "cubature"))

    @property
    def names_targets(self) -> bool:
        return self.targets != "auto"

    def advance(self, step: Step, basis: Basis) -> tuple[States, Diagnostics]:
        dynamics, ensemble = step.dynamics, step.ensemble
        proposal = stored(step.take(step.noise))
        constraints = basis.fit(step.t + step.dt, proposal, ensemble, step.states)
        targets, safeguards = self._targets(step, basis, constraints, proposal)

        # A diffusion that ignores the state is cheaper to evaluate than to store.
        is_cheap = dynamics.additive and not step.scheme.is_implicit
        kept = None if is_cheap else each(step.response)(step.states)

        def moved(shift: Noise, data: tuple) -> State:
            end, response = data
            response = step.response(end) if response is None else response
            return end + step.scheme.kick(dynamics, response, shift)

        shift, diagnostics = project(
            constraints.space,
            lambda shift, data: constraints.features(moved(shift, data)),
            (proposal, kept),
            dynamics.num_noises,
            targets,
            safeguards._replace(fragile=basis.fragile(step.states, ensemble)),
            ensemble,
            basis.affine,
        )
        return each(moved)(shift, (proposal, kept)), diagnostics

    def _targets(
        self, step: Step, basis: Basis, constraints: Constraints, proposal: States
    ) -> tuple[Targets, Safeguards]:
        max_rate = _safeguards.max_rate(step.number, step.dt.dtype)
        if self.targets == "generator":
            _check_expandable(step, basis)
            means, resolved = generator_targets(step, constraints, proposal)
            unchecked = _safeguards.UNCHECKED_MOVE
            return Targets(means), Safeguards(resolved, None, max_rate, unchecked)
        if self.targets == "cubature" or not basis.expandable:
            return Targets(cubature_targets(step, constraints)), Safeguards()
        if step.dynamics.num_noises > MAX_UNROLLED_NOISES:
            means, resolved = mirror_targets(step, constraints, proposal)
            return Targets(means), Safeguards(resolved, max_rate=max_rate)
        safe = cubature_targets(step, constraints)
        if not self._offers_generator(step):
            return Targets(safe), Safeguards()
        preferred = smooth_generator_targets(step, constraints, proposal, safe)
        allowance = _safeguards.allowance(basis.named)
        return Targets(safe, preferred, allowance), Safeguards(max_rate=max_rate)

    def _offers_generator(self, step: Step) -> bool:
        return step.scheme.is_explicit and _has_derivatives(step)


class SchemeMeans(Combined):
    """`Combined` without the generator, so that the step error is the scheme's alone."""

    def _offers_generator(self, step: Step) -> bool:
        return False


def _check_expandable(step: Step, basis: Basis) -> None:
    if not step.scheme.is_explicit:
        raise ValueError(
            '`targets="generator"` is an explicit step, so it cannot go with `linear` or '
            '`Implicit`. Use `targets="auto"`.'
        )
    if not basis.expandable:
        raise ValueError(
            '`targets="generator"` needs observables that are smooth and do not '
            "depend on the time: autodiff misses the curvature at a kink such as "
            'that of `abs` or `maximum`. Use `targets="auto"`.'
        )
    if not _has_derivatives(step):
        raise ValueError(
            '`targets="generator"` needs forward derivatives of `drift` and `diffusion`, '
            'which a callback or `custom_vjp` does not have. Use `targets="auto"`.'
        )


def _has_derivatives(step: Step) -> bool:
    """Beyond first order, the generator differentiates the coefficients."""
    dynamics = step.dynamics
    slopes = jax.jacfwd(lambda *at: (dynamics.drift(*at), dynamics.diffusion(*at)), (0, 1))
    is_known = step.scheme.order == 1 or dynamics.kinkless
    return is_known or can_trace(slopes, *dynamics.layout.example())
