"""The noise that `estimate` gives to the grids of a term."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BROWNIAN, KEY, assert_close

import jpos
from jpos._error.search.context import Context
from jpos._error.search.goal import Deadline
from jpos._error.search.ladder import Ladder
from jpos._error.search.schedule import Schedule
from jpos._error.search.terms import Term, TermKind
from jpos._run.loop.monitor import Monitor
from jpos._run.plan.outline import outline_of
from jpos._run.setup.arguments import make_problem

# A Brownian motion, and its integral.
INTEGRATED = jpos.SDE(
    lambda t, x, _: jnp.stack([0.0, x[0]]),
    lambda t, x, _: jnp.array([1.0, 0.0]),
    noise="scalar",
)


def first(t, x, args):
    return x[0]


@pytest.mark.parametrize("method", [jpos.Independent(), jpos.Sobol()], ids=str)
@pytest.mark.parametrize("level", [2, 6], ids=["5 steps", "95 steps"])
def test_the_grids_of_a_difference_share_a_path_with_opposite_bridges(method, level):
    problem = make_problem(
        INTEGRATED, jpos.Point(np.zeros(2)), t0=0.0, t1=1.0, num_samples=8, measure=first
    )
    problem = dataclasses.replace(problem, method=jpos.Sobol())
    context = Context((0,), Deadline(600.0, lambda _: None), None)
    ladder = Ladder(problem, outline_of(problem, shares_noise=True), None, context)
    schedule, term = Schedule.of(np.zeros(0), 1.0, 0.0), Term(TermKind.difference, level)
    sampler = ladder.sampler(method, 2048, schedule, 0)
    batches = sampler._batches(term, 0, [sampler._grids(term, 0)])
    kernel = sampler.kernel(term)
    ends = [kernel.launched(batch, Monitor()).states for batch in batches]
    fine, coarse, opposite = kernel.each_on_host(ends)[0]

    for states in (fine, opposite):
        assert_close(states[0], coarse[0], atol=1e-12)
        assert_close(np.cov(states), np.array([[1, 1 / 2], [1 / 2, 1 / 3]]), rtol=0.1)
    # The trapezoidal rule with `n` steps misses the bridges, whose variance is this. On
    # the finer grid it misses half as much in size.
    left = 1 / (12 * schedule.num_steps(level - 1) ** 2)
    assert 0.5 < np.std(fine[1] - opposite[1]) / 2 / left**0.5 < 1.5
    assert np.var((fine[1] + opposite[1]) / 2 - coarse[1]) < 0.05 * left


@pytest.mark.slow
def test_sobol_points_follow_a_kink_across_many_noises():
    weights = np.cos(np.arange(20))
    found = jpos.estimate(
        BROWNIAN,
        jpos.Point(np.zeros(20)),
        t1=1.0,
        measure=lambda t, x, _: jnp.maximum(weights @ x, 0),
        method=jpos.Sobol(),
        tol=3e-4,
        key=KEY,
    )
    assert abs(found.value - np.linalg.norm(weights) / np.sqrt(2 * np.pi)) <= found.error
    # Along the given axes it takes millions.
    assert found.result == jpos.RESULTS.successful
    assert found.num_samples * found.num_replicas < 500_000
