"""A plan in plain words, as `print(solution.plan)` shows it."""

import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from jpos._problem.boundaries import Absorbing, Reflecting, Resetting
from jpos._problem.initial import AbstractDistribution, AbstractTransformed
from jpos._problem.jumps import Jumps
from jpos._problem.observables import Block
from jpos._sampling.dense.basis import Basis
from jpos._sampling.dense.combined import ShiftEnds
from jpos._sampling.dense.generator_rule import GeneratorIfHarmless
from jpos._sampling.dense.individual import ShiftNoise
from jpos._sampling.dense.targets import (
    by_antithetic_step,
    by_cubature,
    by_generator,
)
from jpos._sampling.sources.points import Coordinates, FromPoints, PointPaths
from jpos._sampling.start import Start
from jpos._sampling.wide.aimed import Aimed
from jpos._sampling.wide.antithetic import Antithetic
from jpos._sampling.wide.joint import ByMode, Joint
from jpos._sampling.wide.local import Local
from jpos._step.diffusion.base import Diffusion
from jpos._step.diffusion.kinds import (
    Additive,
    Constant,
    LocalDense,
    LocalDiagonal,
    ScaledRows,
)
from jpos._step.events.events import Events
from jpos._step.manifold import TangentialDiffusion
from jpos._step.schemes.exponential import Exponential

from .plan import Plan

_DIFFUSIONS = {
    Constant: "constant",
    Additive: "additive",
    LocalDiagonal: "each component's amplitude depends on that component alone",
    LocalDense: "each row of the matrix depends on its own component alone",
    ScaledRows: "a constant matrix with scaled rows",
    TangentialDiffusion: "projected on the manifold",
    Diffusion: "depending on the state",
}
_PARTS = {
    Antithetic: "antithetic pairs where they pay",
    Local: "each noise against powers of its own component",
    Joint: "all means and covariances of the noises and the state",
    ByMode: "the mean and the variance of each mode",
    Aimed: "powers of an index of the measure",
    ShiftNoise: "met by shifting the noise",
    by_cubature: "with the scheme's own means as targets",
    by_antithetic_step: "with targets from antithetic steps",
    by_generator: "with the generator's targets",
    GeneratorIfHarmless: "with the generator's targets where they are harmless",
    Absorbing: "an absorbing boundary",
    Reflecting: "reflecting walls",
    Resetting: "a resetting boundary",
    Jumps: "jumps by exact stochastic simulation",
}


@dataclass(frozen=True)
class Description:
    """The text of a plan, with the number of steps left open.

    Attributes:
        parts: The text of each line, by its title.
        kind_of_step: The noun by which the steps are counted.
        coordinates: What the point of a path holds, if `PointPaths` gives the noise. How
            many of those coordinates are used depends on the number of steps.
    """

    parts: dict[str, str]
    kind_of_step: str
    coordinates: Coordinates | None

    @classmethod
    def of(cls, plan: Plan) -> Self:
        problem, sde, source = plan.problem, plan.problem.sde, plan.source
        events = list(dict.fromkeys(map(_phrase, (*sde._boundaries, *sde.jumps))))
        events += ["steps that stay in the support"] * (sde.support is not None)
        if num_updates := sum(len(update.times) for update in sde.updates):
            events.append(_counted(num_updates, "update"))
        events += ["a mean field"] * (sde.mean_field is not None)
        exact = ", with `linear` integrated exactly" * isinstance(plan.scheme, Exponential)
        parts = {
            "Equation": _equation(plan),
            "Steps": type(problem.scheme).__name__ + exact,
            "Events": ", and ".join(events),
            "Start": _start(plan.start, problem.initial),
            "Noise": _noise(plan),
            "Constraints": "; ".join(_constraints(plan)) or "none",
        }
        kind = "equal step" if problem.step_ts is None else "given step"
        coordinates = source.coordinates if isinstance(source, PointPaths) else None
        return cls(parts, kind, coordinates)

    def text(self, num_steps: int) -> str:
        """Return the text, with the steps and the points' blocks filled in for
        `num_steps`.
        """
        steps = f"{_counted(num_steps, self.kind_of_step)} of {self.parts['Steps']}"
        parts = self.parts | {"Steps": steps}
        if self.coordinates is not None:
            length, count = self.coordinates.blocks_for(num_steps)
            within = f", bridged within blocks of {length} steps" * (length > 1)
            parts["Noise"] = _points(replace(self.coordinates, num_blocks=count)) + within
        return as_lines(parts)


def as_lines(parts: dict[str, str]) -> str:
    return "\n".join(f"{title}: {text}." for title, text in parts.items() if text)


def _phrase(part: Any, table: Mapping[Any, str] = _PARTS) -> str:
    """Return the phrase in `table` for a function, or for an object's nearest class.

    An object without an entry is called by the name of its class.
    """
    kinds = [part] if inspect.isfunction(part) else type(part).__mro__
    return next((table[kind] for kind in kinds if kind in table), type(part).__name__)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _equation(plan: Plan) -> str:
    equation, layout = plan.equation, plan.layout
    degree, diffusion = equation.drift.degree, equation.dynamics.diffusion
    drift = "linear" if degree <= 1 else f"a polynomial of degree {degree}"
    return (
        f"{_counted(layout.size, 'real component')} in {layout.dtype}"
        + (", found linear" if equation.is_affine else "")
        + (
            f"; the drift is {drift}"
            if degree < math.inf and not equation.is_affine
            else ""
        )
        + f"; {_counted(diffusion.num_noises, 'noise')} ({_phrase(diffusion, _DIFFUSIONS)})"
    )


def _start(start: Start, initial: AbstractDistribution) -> str:
    if not isinstance(initial, AbstractTransformed):
        return ""
    parts = ["exact low moments"] * (start.optimized is not None)
    parts += [f"exact means of {_basis(start.basis)}"] if start.basis.blocks else []
    return ", then ".join(parts)


def _points(coordinates: Coordinates) -> str:
    return f"{coordinates.point_set.label} in {_counted(coordinates.size, 'coordinate')}"


def _noise(plan: Plan) -> str:
    if isinstance(source := plan.source, FromPoints) and source.coordinates.num_blocks:
        return _points(source.coordinates)
    if plan.splitter is not None:
        score = (
            "the given score" if plan.splitter.score else "the way to walls and thresholds"
        )
        return f"stratified over weighted paths, which are split and merged by {score}"
    is_ranked = isinstance(plan.events, Events) and plan.events.ranking is not None
    return "stratified by the paths' ranks" if is_ranked else "pseudo-random"


def _constraints(plan: Plan) -> list[str]:
    parts = [
        part
        for transform in plan.transforms
        for part in getattr(transform, "stages", [transform])
    ]
    phrases = list(dict.fromkeys(map(_phrase, parts)))
    if isinstance(dense := plan.projection, ShiftEnds | ShiftNoise):
        how = _phrase(dense.targets if isinstance(dense, ShiftEnds) else dense)
        phrases.append(f"{_basis(dense.basis)}, {how}")
    return phrases


def _basis(basis: Basis) -> str:
    def phrase(block: Block) -> str:
        if block.is_moments:
            return f"moments up to degree {block.degree}"
        if block.bounded:
            of = "the state" if block.output is None else "the measure"
            return f"bounded polynomials of {of} up to degree {block.degree}"
        return _counted(block.count, "observable") if basis.named else block.name

    names = list(map(phrase, basis.blocks))
    return " and ".join(names if len(names) <= 3 else [_counted(basis.count, "observable")])
