"""The methods that `estimate` can sample with, their ensemble sizes and their prices."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jpos._run.plan.outline import Outline
from jpos._run.setup.problem import Problem
from jpos._sampling.methods import (
    AbstractMethod,
    Combined,
    Independent,
    Sobol,
)

from .sampler import FEWEST_GROUPS, Context, Sampler, Term
from .schedule import Schedule

# The seconds that it takes to compile the first program, Sobol points for it, and POS.
FIRST_SECONDS, _SOBOL_SECONDS, _POS_SECONDS = 2.5, 0.8, 7.0
# The net gain that each is taken to have over the one before, until that is measured.
# Larger ensembles must be better by a margin, since their first trials are dear.
_SOBOL_GAIN, _POS_GAIN, _LARGER_GAIN = 4, 12, 0.5
# POS gets ensembles whose first round takes these shares of its price, or of the time left.
_FIRST_OF_PRICE, _FIRST_OF_LEFT = 0.2, 0.1
# Other ensembles make a call worth its overhead if a step takes so long, within these
# sizes.
_STEP_SECONDS, _PLAIN_SIZES = 1e-3, (32, 2048)
# Ensembles with constraints have at least so many paths, and at most so many numbers.
FIRST_SAMPLES, _MAX_NUMBERS = 1024, 2**24
# So many paths are drawn in the mere hope of taming a tail.
MAX_SAMPLES_FOR_TAIL = 2**20
# The small ensembles that show the bias have so many times fewer paths, but no fewer than
# this.
_MIN_SHRINKAGE, _MAX_SHRINKAGE, _MIN_SMALL = 4, 16, 128


class Offer(NamedTuple):
    """A `sampler`, the seconds that it compiles for, and how many times less variance it
    may `gain` than the one before."""

    sampler: Sampler
    price: float
    gain: float


class Methods(NamedTuple):
    """For a `problem` whose program without constraints has this `outline`. Only the
    `given` one, if there is one."""

    problem: Problem
    outline: Outline
    given: AbstractMethod | None
    context: Context

    def first(self, schedule: Schedule, number: int = 0) -> Sampler:
        """Each `number` has noise of its own."""
        method = self.given or Independent()
        if method.has_constraints:
            size = self._fitting(2 * FIRST_SAMPLES) or FIRST_SAMPLES
        else:
            size = np.clip(_STEP_SECONDS / self.outline.cost.per_path, *_PLAIN_SIZES)
            size = 2 ** int(math.log2(size))
        return self._sampler(method, size, schedule, number)

    def offers(self, samplers: Sequence[Sampler], mean: Term, left: float) -> list[Offer]:
        """What could follow these `samplers` for the `mean`, with `left` seconds to go."""
        latest = samplers[-1]

        def following(method: AbstractMethod, size: int) -> Sampler:
            return self._sampler(method, size, latest.schedule, latest.number + 1)

        if latest.outline.is_biased:
            sizes = (self._fitting(growth * latest.size) for growth in (4, 16))
            return [
                Offer(following(latest.method, n), _POS_SECONDS, _LARGER_GAIN)
                for n in sizes
                if n
            ]
        if self.given or latest.method.has_constraints:
            return []
        if latest.method.has_independent_paths:
            return [Offer(following(Sobol(), latest.size), _SOBOL_SECONDS, _SOBOL_GAIN)]
        # Its small ensembles take as long.
        once = 2 * following(Combined(), FIRST_SAMPLES).seconds(mean)

        def affordable(seconds: float) -> int:
            growth = np.clip(seconds / (FEWEST_GROUPS * once), 1, 2**20)
            return FIRST_SAMPLES << int(math.log2(growth))

        # In a long run, it pays to measure the bias in ensembles that are much smaller.
        for_bias = min(affordable(_FIRST_OF_LEFT * left), _MAX_SHRINKAGE * self._small)
        size = max(affordable(_FIRST_OF_PRICE * _POS_SECONDS), for_bias)
        size = self._fitting(size) or FIRST_SAMPLES
        cost = self.outline.cost
        gain = _POS_GAIN * cost.optimized(self.outline.size).per_path / cost.per_path
        return [Offer(following(Combined(), size), _POS_SECONDS, gain)]

    @staticmethod
    def compile_seconds(samplers: Sequence[Sampler]) -> float:
        return FIRST_SECONDS + _POS_SECONDS * sum(
            one.method.has_constraints for one in samplers
        )

    def _fitting(self, num_samples: int) -> int | None:
        """A size for constraints of at least `num_samples`, unless that is too large. Small
        ensembles must have room for all the constraints of large ones."""
        if num_samples >= self._rows:
            num_samples = max(num_samples, _MIN_SHRINKAGE * self._small)
        most = min(_MAX_NUMBERS // self.outline.size, MAX_SAMPLES_FOR_TAIL)
        return num_samples if num_samples <= max(FIRST_SAMPLES, most) else None

    def _sampler(
        self, method: AbstractMethod, size: int, schedule: Schedule, number: int
    ) -> Sampler:
        compiled = compiled_for(self.problem, method, self.given)
        problem = dataclasses.replace(compiled, num_samples=size)
        small = self._small if size >= self._rows else _MIN_SMALL
        shrinkage = min(max(size // small, _MIN_SHRINKAGE), _MAX_SHRINKAGE)
        return Sampler(
            problem, method, self.outline, shrinkage, schedule, number, self.context
        )

    @property
    def _small(self) -> int:
        """The least power of two for a small ensemble that has the joint stage."""
        return max(_MIN_SMALL, 1 << (2 * self._rows - 1).bit_length())

    @property
    def _rows(self) -> int:
        """How many the joint stage makes orthogonal, if it has the paths for that."""
        return 1 + self.outline.size + self.outline.num_noises


def compiled_for(
    problem: Problem, method: AbstractMethod, given: AbstractMethod | None
) -> Problem:
    """Return the problem whose program takes the steps of `method`.

    Unless the user has `given` a method without constraints, plain Monte Carlo runs in the
    program of `Sobol`, so that a change to Sobol points compiles no steps again.
    """
    if not method.has_constraints:
        is_given = given is not None and not given.has_constraints
        return dataclasses.replace(problem, method=given if is_given else Sobol())
    if method == Combined() or problem.has_events:
        return dataclasses.replace(problem, method=Combined(), is_extrapolated=True)
    return dataclasses.replace(problem, method=method)
