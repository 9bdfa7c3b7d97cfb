"""The defaults are never much worse than plain Monte Carlo."""

import jax.numpy as jnp
import numpy as np
import population
import pytest
from helpers import BROWNIAN, DOUBLE_WELL, KEY, START, assert_close, solve, square

import jpos

pytestmark = pytest.mark.slow

ORIGIN = jpos.Point(0.0)
GEOMETRIC = jpos.SDE(lambda t, x, sigma: 0.0, lambda t, x, sigma: sigma * x)


def with_unit_noise(drift):
    return jpos.SDE(drift, lambda t, x, args: 1.0)


def test_fast_transport():
    solution = solve(
        with_unit_noise(lambda t, x, args: 30.0),
        ORIGIN,
        num_steps=100,
        num_replicas=8,
        measure=lambda t, x, args: x > 31,
    )
    assert_close(solution.mean[-1], 0.158655, atol=4e-3)
    assert solution.stats["generator_rejected"] > 90


def test_fast_rotation():
    sde = jpos.SDE(
        lambda t, s, args: jnp.stack([s[1], -s[0] - 0.005 * s[1]]),
        lambda t, s, args: jnp.array([0.0, 0.1]),
    )
    solution = solve(
        sde,
        jpos.Point([3.0, 0.0]),
        t1=200.0,
        num_steps=2000,
        measure=lambda t, s, args: jnp.sum(s**2),
    )
    # The true value is 4.568143. Heun's steps add to it, as they do for plain Monte Carlo.
    flow = 0.1 * np.array([[0, 1], [-1, -0.005]])
    step, kick = np.eye(2) + flow + flow @ flow / 2, (np.eye(2) + flow / 2)[:, 1] * 0.1**1.5
    second = np.diag([9.0, 0.0])
    for _ in range(2000):
        second = step @ second @ step.T + np.outer(kick, kick)
    assert_close(solution.mean[-1], np.trace(second), atol=0.01)  # Monte Carlo: 0.1.
    assert_close(solution.mean[-1], 4.568143, rtol=0.05)


@pytest.mark.parametrize(
    "force", [jnp.sign, lambda x: jnp.tanh(x / 0.001)], ids=["kink", "steep"]
)
def test_dry_friction(force):
    sde = with_unit_noise(lambda t, x, args: -force(x))
    solution = solve(sde, ORIGIN, t1=20.0, num_steps=1000, num_replicas=4, measure=square)
    assert_close(solution.mean[-1], 0.5, atol=3e-3)  # Monte Carlo: 2e-2.


def test_a_steep_change_in_time():
    sde = with_unit_noise(lambda t, x, args: jnp.tanh((t - 0.5) / 0.001))
    solution = solve(sde, ORIGIN, num_steps=200)
    assert_close(solution.mean[-1], 0.0, atol=1e-5)  # Monte Carlo: 3e-2.
    # The tails of the `tanh` are above rounding for four steps on each side.
    assert 0 < solution.stats["generator_rejected"] <= 12


def test_local_volatility_from_a_table():
    strikes = jnp.array([60.0, 80, 90, 100, 110, 120, 150])
    volatilities = jnp.array([0.45, 0.32, 0.25, 0.18, 0.2, 0.24, 0.3])
    solution = solve(
        jpos.SDE(
            lambda t, x, args: 0.0,
            lambda t, x, args: jnp.interp(x, strikes, volatilities) * x,
        ),
        jpos.Point(100.0),
        num_steps=52,
        num_samples=4096,
        num_replicas=8,
        measure=lambda t, x, args: jnp.maximum(x - 100, 0),
    )
    assert_close(solution.mean[-1], 8.2235, atol=0.02)  # Monte Carlo: 0.08.


def test_a_mean_in_a_tail_that_the_ensemble_lacks():
    solution = solve(
        GEOMETRIC,
        jpos.Point(100.0),
        args=0.3,
        t1=100.0,
        num_steps=600,
        num_replicas=8,
        measure=lambda t, x, args: (x > 100, jnp.maximum(100 - x, 0)),
    )
    assert_close(solution.mean[0][-1], 0.066807, atol=5e-3)
    assert_close(solution.mean[1][-1], 86.63856, atol=0.5)
    assert solution.stats["dropped_tail"] > 400


def test_the_individual_method_on_a_heavy_tail():
    solution = solve(
        GEOMETRIC,
        jpos.Point(1.0),
        args=2.0,
        num_steps=200,
        num_replicas=8,
        method=jpos.Individual(),
        # A put, with the same price as the call but a far smaller variance.
        measure=lambda t, x, args: (jnp.maximum(1 - x, 0), jnp.maximum(x - 1, 0)),
    )
    assert_close(solution.mean[0][-1], 0.6827, atol=5e-3)
    assert_close(solution.mean[1][-1], 0.6827, atol=3 * float(solution.stderr[1][-1]))
    assert solution.stats["dropped_tail"] > 100


def test_the_generator_earns_its_place_in_a_steady_state():
    def run(targets):
        sizes = {"t1": 12.0, "num_steps": 600, "num_samples": 4096}
        method = jpos.Combined(targets=targets)
        return solve(DOUBLE_WELL, START, measure=square, method=method, **sizes)

    auto, scheme = run("auto"), run("cubature")
    assert_close(auto.mean[-1], 0.89346497, atol=1e-5)
    assert abs(scheme.mean[-1] - 0.89346497) > 5e-5
    assert auto.stats["generator_steps"] > 570
    assert scheme.stats["generator_steps"] == scheme.stats["generator_rejected"] == 0


@pytest.mark.parametrize(
    ("reason", "observables"),
    [
        ("degenerate", lambda t, x, args: x[1]),
        ("sharp", lambda t, x, args: jnp.sin(300 * x[0])),
        ("distant", lambda t, x, args: 1e-4 * x[0] + x[1]),
    ],
)
def test_stats_say_what_was_given_up(reason, observables):
    sde = jpos.SDE(
        lambda t, x, args: jnp.stack([0.0, x[0]]), lambda t, x, args: jnp.array([1.0, 0.0])
    )
    stats = solve(sde, jpos.Point([0.0, 0.0]), observables=observables).stats
    dropped = {name: int(count) for name, count in stats.items() if "dropped" in name}
    assert max(dropped, key=dropped.get) == f"dropped_{reason}"
    assert 25 < stats["unmatched_steps"] <= sum(dropped.values())


def test_many_noises_keep_the_mean_of_the_step():
    solution = solve(
        BROWNIAN, jpos.Point(jnp.ones(6)), observables=jpos.Moments(2), measure=square
    )
    assert_close(solution.mean[-1], 2.0, atol=1e-10)


@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("transport, float32", jpos.Combined()),
        ("periodic", jpos.Combined()),
        ("oscillator's energy", jpos.Combined()),
        ("chain", jpos.Combined()),
        ("geometric", jpos.Combined()),
        ("geometric", jpos.Individual()),
        ("absorbed", jpos.Combined()),
        ("jump diffusions", jpos.Combined()),
        ("stiff chain", jpos.Combined()),
    ],
    ids=lambda part: part if isinstance(part, str) else type(part).__name__,
)
@pytest.mark.long_running
def test_a_sample_of_the_population(family, method):
    cases = [population.draw(family, 11, number) for number in range(4)]
    ratios = [
        population.error_ratios(case, method, jpos.WeakOrder2(), KEY) for case in cases
    ]
    assert np.max(ratios) < 1.5
    # The geometric mean. A ratio is near one where the step error dominates.
    assert np.exp(np.mean(np.log(ratios))) < 0.5
