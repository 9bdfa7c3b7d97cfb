"""The paper's combined method: take the step, then move its ends to meet the targets.

The end `y` of a path becomes `y + B s`, where `B` is how noise moves that path and the
shift `s` is a combination of the constraints' gradients.
"""

from dataclasses import dataclass

from jpos._base.ensemble import each
from jpos._base.state import Noise, Noises, State
from jpos._base.xla import materialised
from jpos._sampling.gates import Gate, Shifted, opened
from jpos._sampling.projection.shift import project
from jpos._step.step import Step, Taken

from .basis import Basis
from .targets import TargetRule


@dataclass(frozen=True)
class ShiftEnds:
    """The projection of the combined method, which moves the ends of a step.

    Attributes:
        basis: The observables.
        targets: The rule that gives their target means.
        keeps_response: Whether the response `B` is evaluated at the start of the step and
            kept. Otherwise it is evaluated at a path's end, which is cheaper if `B` ignores
            the state, and on a manifold is tangent there.
        gate: Decides whether derivatives pass through the shift.
    """

    basis: Basis
    targets: TargetRule
    keeps_response: bool
    gate: Gate = opened

    def __call__(self, step: Step, noise: Noises) -> Taken:
        dynamics, ensemble, basis = step.dynamics, step.ensemble, self.basis
        proposal, residue = materialised(step.take_compensated(noise))
        responses = each(step.response)(step.states) if self.keeps_response else None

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
                (proposal, responses),
                dynamics.num_noises,
                targets,
                safeguards._replace(fragile=basis.fragile(step.states, ensemble)),
                ensemble,
                basis.affine,
            )

        shift, diagnostics = self.gate(projected, proposal, ensemble)
        ends = step.retracted(each(moved)(shift, (proposal, responses)))
        return Taken(ends, residue, diagnostics)
