"""The search for *split times*: the times at which a coefficient turns or switches.

The coefficients are smooth and slow between two split times. The grids of
`estimate` all pass through the split times.

No comparison of grids can see a pulse that all of them miss. But the coefficients are cheap
to evaluate at a few fixed states, so they are scanned far more finely than any run steps.
The interval is then cut into the longest pieces on which a polynomial of low degree fits
them. That puts a split time on each jump and kink, crowds split times into a steep rise,
and gives an oscillation about two split times for each period.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from jpos._base.programs import program
from jpos._base.state import State, Time
from jpos._run.plan.equation import dynamics_of
from jpos._run.plan.events import events_of
from jpos._run.setup.fields import in_probing_field
from jpos._run.setup.problem import Problem

Times = Float[np.ndarray, " times"]

# The number of scanned times. A pulse shorter than two of their intervals may go unseen.
_NUM_SCANNED = 2**15
MAX_SPLIT_TIMES = 4096
# The degree of the polynomial on each piece, and the nodes at which it is fitted.
_DEGREE = 8
_NODES = chebyshev.chebpts2(4 * _DEGREE)
# A piece fits if the polynomial misses by at most `_TOLERANCE`, relative to the largest
# value of a coefficient. Bisection stops at a piece that misses by at most `_LEEWAY` times
# as much.
_TOLERANCE, _LEEWAY = 1e-7, 30


def rounding_of(problem: Problem, dtype: Any) -> float:
    """Return the distance below which two times differ only by rounding."""
    return float(jax.device_get(problem.timeline).rounding(dtype))


def find_split_times(
    problem: Problem,
    states: Float[np.ndarray, "count dim"],
    edges: Times,
    check_time: Callable[[], None],
) -> Any:
    """Return the times between the sorted `edges` at which a coefficient turns or switches.

    The coefficients are evaluated at `states`. Return `None` if there are more than
    `MAX_SPLIT_TIMES` such times. `check_time` is called after each split time, and may
    raise.
    """
    scan = _Scan(problem, states)
    scanned = (
        split_time
        for pair in itertools.pairwise(edges)
        for split_time in scan.split_times(*pair)
    )
    split_times = []
    for split_time in itertools.islice(scanned, MAX_SPLIT_TIMES + 1):
        check_time()
        split_times.append(split_time)
    return np.array(split_times) if len(split_times) <= MAX_SPLIT_TIMES else None


class _Scan:
    """A fine scan of the coefficients over the time.

    All coefficients at all `states` are scaled by their largest values, and mixed with
    random weights into two signals whose size is about one. Only the signals are fitted.
    """

    def __init__(self, problem: Problem, states: np.ndarray):
        self._problem, self._states = problem, states
        self._margin = rounding_of(problem, states.dtype)
        self._tolerance = max(_TOLERANCE, 64 * float(np.finfo(states.dtype).eps))
        # Uneven times cannot fall in step with any period.
        rng, (t0, t1) = np.random.default_rng(0), map(float, (problem.t0, problem.t1))
        places = (np.arange(_NUM_SCANNED) + rng.random(_NUM_SCANNED)) / _NUM_SCANNED
        self._times = (t0 + (t1 - t0) * places).astype(states.dtype)

        (size,) = jax.eval_shape(
            lambda: _coefficients(problem)(*map(jnp.asarray, (self._times[0], states[0])))
        ).shape
        self._weights = np.zeros((2, size * len(states)), states.dtype)
        largest = np.asarray(self._evaluate(self._times)[1])
        mixture = rng.normal(size=self._weights.shape) / len(largest) ** 0.5
        self._weights[:] = mixture / np.where(largest > 0, largest, np.inf)
        self._signals = np.asarray(self._evaluate(self._times)[0])

    def split_times(self, start: float, end: float) -> Iterator[float]:
        """Yield the split times that cut `[start, end]` into the longest pieces that
        fit."""
        end -= self._margin
        while (start := self._longest_piece(start + self._margin, end)) < end:
            yield start

    def _longest_piece(self, start: float, end: float) -> float:
        """Return the end of the longest piece from `start` that fits, by bisection.

        A piece that ends at a jump does so to within rounding.
        """
        if end - start <= self._margin:
            return end
        fits, fails, misfit = start, end, self._misfit(start, end)
        while misfit > _LEEWAY and fails - fits > self._margin / 2:
            middle = (fits + fails) / 2
            if (trial_misfit := self._misfit(start, middle)) <= 1:
                fits = middle
            else:
                fails, misfit = middle, trial_misfit
        return fails

    def _misfit(self, start: float, end: float) -> float:
        """Return how far the signals are from a polynomial, in units of the tolerance.

        The polynomial is fitted at Chebyshev nodes between `start` and `end`. Unless it
        already misses those by far, it is also tested at the scanned times.
        """
        centre, radius = (start + end) / 2, (end - start) / 2
        times = (centre + radius * _NODES).astype(self._times.dtype)
        signals = np.asarray(self._evaluate(times)[0], float)
        fit = np.linalg.lstsq(chebyshev.chebvander(_NODES, _DEGREE), signals)[0]
        # A steep signal also shows the rounding of the time.
        allowed = self._tolerance + np.ptp(signals) * self._margin / radius

        def misfit(places: np.ndarray, signals: np.ndarray) -> float:
            misses = chebyshev.chebvander(places, _DEGREE) @ fit - signals
            return float(np.max(np.abs(misses), initial=0) / allowed)

        if (coarse := misfit(_NODES, signals)) > _LEEWAY:
            return coarse
        inside = slice(*np.searchsorted(self._times, times[[0, -1]]))
        places = (self._times[inside].astype(float) - centre) / radius
        return max(coarse, misfit(places, self._signals[inside]))

    def _evaluate(self, times: np.ndarray) -> tuple[Array, Array]:
        return _mix(self._problem, self._states, times, self._weights)


def _coefficients(problem: Problem) -> Callable[[Time, State], Array]:
    """Return a function that lists the drift, the diffusion and the events' signals."""
    dynamics = dynamics_of(problem)
    events = events_of(problem, dynamics)

    def at(t: Time, x: State) -> Array:
        by_noise = dynamics.diffusion.probed(t, x)
        of_events = [events.signals(t, x)] if events else []
        return jnp.concatenate([dynamics.drift(t, x), by_noise, *of_events])

    return at


@program
def _mix(problem: Problem, states: Any, times: Any, weights: Any) -> tuple[Array, Array]:
    """Return the weighted sums of the coefficients at `times`, and the peak of each."""
    at = _coefficients(in_probing_field(problem, problem.t1, states.T))

    def batch(largest: Array, times: Array) -> tuple[Array, Array]:
        values = jax.vmap(jax.vmap(at, (None, 0)), (0, None))(times, states)
        values = jnp.where(jnp.isfinite(values), values, 0).reshape(len(times), -1)
        sums = jnp.matmul(values, weights.T, precision="highest")
        return jnp.maximum(largest, jnp.max(jnp.abs(values), axis=0)), sums

    batches = times.reshape(-1, min(len(times), 256))
    largest, sums = jax.lax.scan(batch, jnp.zeros_like(weights[0]), batches)
    return sums.reshape(len(times), -1), largest
