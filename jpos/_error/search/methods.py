"""The methods that `estimate` can sample with, their ensemble sizes and their prices.

A *price* is the time that a sampler takes to compile. Unless the user names a method, the
search may go from `Independent` to `Sobol` to `Combined` (POS), and then to larger
ensembles.
"""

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
# The net gain that Sobol points, POS and larger ensembles are each assumed to have over the
# sampler before, until it is measured. The last is under one, which handicaps larger
# ensembles, since their first trials are expensive.
_SOBOL_GAIN, _POS_GAIN, _LARGER_GAIN = 4, 12, 0.5
# POS gets ensembles whose first round takes these shares of its price, or of the time left.
_FIRST_OF_PRICE, _FIRST_OF_LEFT = 0.2, 0.1
# Ensembles without constraints are sized for a step to take this long, which makes a call
# worth its overhead, but stay within these sizes.
_STEP_SECONDS, _PLAIN_SIZES = 1e-3, (32, 2048)
# The fewest paths of an ensemble with constraints, and the most numbers in its states.
FIRST_SAMPLES, _MAX_NUMBERS = 1024, 2**24
# The most paths that are drawn in the mere hope of covering a heavy tail.
MAX_SAMPLES_FOR_TAIL = 2**20
# The range of factors by which the small ensembles that show the bias are smaller, and
# their fewest paths.
_MIN_SHRINKAGE, _MAX_SHRINKAGE, _MIN_SMALL = 4, 16, 128


class CandidateSampler(NamedTuple):
    """A sampler that has not been compiled yet, and what it promises.

    Attributes:
        sampler: The sampler.
        price: The seconds that it takes to compile.
        gain: The factor by which it is assumed to lower the variance of a path, compared
            with the latest sampler.
    """

    sampler: Sampler
    price: float
    gain: float


class Methods(NamedTuple):
    """The factory of the samplers of one search.

    Attributes:
        problem: The problem to sample.
        outline: The outline of its program without constraints.
        given: The user's method, which is then the only one used, or `None`.
        context: What all the samplers share.
    """

    problem: Problem
    outline: Outline
    given: AbstractMethod | None
    context: Context

    def first(self, schedule: Schedule, number: int = 0) -> Sampler:
        """Return the sampler to begin with. Each `number` gives independent noise."""
        method = self.given or Independent()
        if method.has_constraints:
            size = self._fitting(2 * FIRST_SAMPLES) or FIRST_SAMPLES
        else:
            size = np.clip(_STEP_SECONDS / self.outline.cost.per_path, *_PLAIN_SIZES)
            size = 2 ** int(math.log2(size))
        return self._sampler(method, size, schedule, number)

    def candidates(
        self, samplers: Sequence[Sampler], mean: Term, seconds_left: float
    ) -> list[CandidateSampler]:
        """Return the samplers that could follow the compiled `samplers` for the `mean`.

        `seconds_left` is the time that the search is forecast to need without them.
        """
        latest = samplers[-1]

        def following(method: AbstractMethod, size: int) -> Sampler:
            return self._sampler(method, size, latest.schedule, latest.number + 1)

        if latest.outline.is_biased:
            sizes = (self._fitting(growth * latest.size) for growth in (4, 16))
            return [
                CandidateSampler(following(latest.method, n), _POS_SECONDS, _LARGER_GAIN)
                for n in sizes
                if n
            ]
        if self.given or latest.method.has_constraints:
            return []
        if latest.method.has_independent_paths:
            return [
                CandidateSampler(
                    following(Sobol(), latest.size), _SOBOL_SECONDS, _SOBOL_GAIN
                )
            ]
        # The small ensembles of POS take as long as its large ones.
        per_ensemble = 2 * following(Combined(), FIRST_SAMPLES).seconds(mean)

        def affordable(seconds: float) -> int:
            growth = np.clip(seconds / (FEWEST_GROUPS * per_ensemble), 1, 2**20)
            return FIRST_SAMPLES << int(math.log2(growth))

        # In a long run, it pays to measure the bias in ensembles that are much smaller.
        for_bias = min(
            affordable(_FIRST_OF_LEFT * seconds_left), _MAX_SHRINKAGE * self._small
        )
        size = max(affordable(_FIRST_OF_PRICE * _POS_SECONDS), for_bias)
        size = self._fitting(size) or FIRST_SAMPLES
        cost = self.outline.cost
        gain = _POS_GAIN * cost.optimized(self.outline.size).per_path / cost.per_path
        return [CandidateSampler(following(Combined(), size), _POS_SECONDS, gain)]

    @staticmethod
    def compile_seconds(samplers: Sequence[Sampler]) -> float:
        """Return the modelled time that compiling `samplers` has taken."""
        return FIRST_SECONDS + _POS_SECONDS * sum(
            sampler.method.has_constraints for sampler in samplers
        )

    def _fitting(self, num_samples: int) -> int | None:
        """Return a size of at least `num_samples` for ensembles with constraints.

        The size is raised until the small ensembles, which measure the bias, can meet all
        the constraints of the large ones. Return `None` if it is then too large.
        """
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
        """The rows that the joint stage orthogonalises: a constant, states and noises."""
        return 1 + self.outline.size + self.outline.num_noises


def compiled_for(
    problem: Problem, method: AbstractMethod, user_method: AbstractMethod | None
) -> Problem:
    """Return the problem whose program takes the steps of `method`.

    Unless `user_method` is a method without constraints, plain Monte Carlo runs in the
    program of `Sobol`, so that a change to Sobol points compiles no steps again.
    """
    if not method.has_constraints:
        is_given = user_method is not None and not user_method.has_constraints
        return dataclasses.replace(problem, method=user_method if is_given else Sobol())
    if method == Combined() or problem.has_events:
        return dataclasses.replace(problem, method=Combined(), is_extrapolated=True)
    return dataclasses.replace(problem, method=method)
