"""The paper's combined method: take the step, then move its ends to meet the targets.

The end `y` of a path becomes `y + B s`, where `B` is how noise moves that path and the
shift `s` is a combination of the constraints' gradients.
"""

from dataclasses import dataclass

from .._derivatives.gates import Gate, Shifted, opened
from .._ensemble.fusion import materialised
from .._ensemble.sums import each
from .._observables.basis import Basis
from .._projection.shift import project
from .._state import Noise, Noises, State
from .._step import Step, Taken
from .targets import TargetRule


@dataclass(frozen=True)
class ShiftEnds:
    """Unless it `keeps_response`, that is evaluated at a path's end. This is cheaper if it
    ignores the state, and on a manifold it is tangent there."""

    basis: Basis
    targets: TargetRule
    keeps_response: bool
    gate: Gate = opened

    def __call__(self, step: Step, noise: Noises) -> Taken:
        dynamics, ensemble, basis = step.dynamics, step.ensemble, self.basis
        proposal, residue = materialised(step.take_compensated(noise))
        kept = each(step.response)(step.states) if self.keeps_response else None

        def moved(shift: Noise, data: tuple) -> State:
            end, response = data
            response = step.response(end) if response is None else response
            return end + step.scheme.increment(dynamics, response, shift)

        def projected() -> Shifted:
            constraints = basis.fit(step.t + step.dt, proposal, ensemble, step.states)
            targets, safeguards = self.targets(step, noise, constraints, proposal)
            return project(
                constraints.space,
                lambda shift, data: constraints.features(moved(shift, data)),
                (proposal, kept),
                dynamics.num_noises,
                targets,
                safeguards._replace(fragile=basis.fragile(step.states, ensemble)),
                ensemble,
                basis.affine,
            )

        shift, diagnostics = self.gate(projected, proposal, ensemble)
        ends = step.retracted(each(moved)(shift, (proposal, kept)))
        return Taken(ends, residue, diagnostics)
