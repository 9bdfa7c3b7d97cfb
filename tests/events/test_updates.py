"""Changes of the state at known times."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import BROWNIAN, KEY, assert_close, last, rms, solve, square

import jpos

PLAIN = {"method": jpos.Independent(), "num_samples": 4, "num_steps": 7}
FIXINGS = np.arange(1, 11) / 10


def decaying(*updates, noise=0.0):
    return jpos.SDE(lambda t, x, p: -x, lambda t, x, p: noise, updates=list(updates))


def dose(t, x, args):
    return x + 1


def double(t, x, args):
    return 2 * x


def still(t, x, args):
    return 0.0


def counter(*updates):
    return jpos.SDE(still, still, updates=list(updates))


def asian(times):
    """The state is the price, and the mean of its logarithm at the fixings."""
    return jpos.SDE(
        lambda t, s, p: jnp.stack([0.03 * s[0], 0.0]),
        lambda t, s, p: jnp.stack([0.2 * s[0], 0.0]),
        noise="scalar",
        updates=jpos.Update(times, lambda t, s, p: s.at[1].add(jnp.log(s[0]) / 10)),
    )


def asian_call(t, s, args):
    return np.exp(-0.06) * jnp.maximum(jnp.exp(s[1]) - 100, 0)


def asian_value(s0):
    mean = jnp.log(s0 / 100) + 0.01 * FIXINGS.mean()
    std, cdf = (
        0.2 * np.minimum.outer(FIXINGS, FIXINGS).mean() ** 0.5,
        jax.scipy.special.ndtr,
    )
    above = jnp.exp(mean + std**2 / 2) * cdf(mean / std + std) - cdf(mean / std)
    return 100 * np.exp(-0.06) * above


def test_a_geometric_asian_call_on_ten_fixings():
    assert_close(asian_value(100.0), 5.3426, atol=1e-4)  # As in QuantLib's tests.
    sizes = {"num_steps": 10, "num_samples": 4096, "num_replicas": 8}
    found = solve(asian(FIXINGS), jpos.Point([100.0, 0.0]), measure=asian_call, **sizes)
    assert rms(found.replica_means[-1] - 5.3426) < 4e-3  # Monte Carlo: 0.12.
    assert "10 updates" in found.plan


def test_each_is_made_once_and_a_save_sees_it():
    times = [0.5, 1.0, 0.0, -1.0, 0.5, 0.123, 1.5]
    ts = np.array([0.0, 0.1, 0.123, 0.499, 0.5, 0.5, 1.0])
    found = solve(counter(jpos.Update(times, dose)), jpos.Point(0.0), ts=ts, **PLAIN)
    assert found.mean.tolist() == [1, 1, 2, 2, 4, 4, 5]
    assert np.all(found.samples == 5)


def test_the_list_gives_the_order_at_one_time():
    for first, second, value in ((dose, double, 2), (double, dose, 1)):
        sde = counter(jpos.Update(0.1 * 3, first), jpos.Update([0.3], second))
        assert solve(sde, jpos.Point(0.0), **PLAIN).mean[-1] == value


def test_apply_can_look_up_its_time():
    times, amounts = np.linspace(0.1, 0.9, 9), np.arange(9.0)

    def listed(t, x, args):
        return x + jnp.sum(jnp.where(t == times, amounts, 0))

    sde = counter(jpos.Update(times, listed))
    assert solve(sde, jpos.Point(0.0), t0=0.03, **PLAIN).mean[-1] == amounts.sum()


@pytest.mark.parametrize("is_wide", [True, False], ids=["float64", "float32"])
def test_the_seam_between_two_runs(is_wide, tmp_path):
    def run(times, start, t1, **others):
        return solve(counter(jpos.Update(times, dose)), start, t1=t1, **PLAIN | others)

    with jax.enable_x64(is_wide):
        zero, eps = jpos.Point(0.0), np.finfo(jnp.result_type(float)).eps
        # Each run has its own idea of what differs only by rounding.
        for offset in (0, -1, 1, 3, -6, 6, 20, 100):
            times = [0.0, 0.3 * (1 + offset * eps), 0.7]
            assert run(times, run(times, zero, 0.3), 1.0).mean[-1] == 3
        jpos.save(tmp_path / "first.npz", first := run([0.0, 0.3, 0.7], zero, 0.3))
        assert run([0.0, 0.3, 0.7], jpos.load(tmp_path / "first.npz"), 1.0).mean[-1] == 3
        # The first run knew of none there, and the second may set the clock back.
        assert run([0.0, 0.3, 0.7], run([0.1, 0.2, 9.0], zero, 0.3), 1.0).mean[-1] == 4
        assert run([0.0, 0.3, 0.7], first, 0.3, t0=0.0).mean[-1] == 4


def test_samples_cannot_tell_if_they_were_updated():
    sde, start = counter(jpos.Update(0.5, dose)), jpos.Samples(np.ones(4))
    with pytest.warns(RuntimeWarning, match=r"`t0`.*`Solution`"):
        assert solve(sde, start, t0=0.5, **PLAIN).mean[-1] == 2


@pytest.mark.parametrize(
    ("scheme", "linear", "order"),
    [(jpos.Euler(), None, 1), (None, None, 2), (jpos.Implicit(), None, 2), (None, -1.0, 2)],
    ids=["Euler", "WeakOrder2", "Implicit", "linear"],
)
@pytest.mark.slow
def test_the_scheme_keeps_its_order(scheme, linear, order):
    times = np.array([0.23, 0.61])
    sde = decaying(jpos.Update(times, lambda t, x, p: 2 * x + 1), noise=1.0)
    sde = dataclasses.replace(sde, linear=linear)
    rate, mean, variance = 1 - (linear or 0), 1.0, 0.0
    for number, dt in enumerate(np.diff([0, *times, 1])):
        mean, variance = (2 * mean + 1, 4 * variance) if number else (mean, variance)
        fade = np.exp(-rate * dt)
        mean, variance = fade * mean, fade**2 * variance + (1 - fade**2) / (2 * rate)

    own = {"observables": jpos.Moments(2), "method": jpos.Combined(targets="cubature")}
    coarse, fine = (
        solve(sde, jpos.Point(1.0), num_steps=n, measure=square, scheme=scheme, **own).mean[
            -1
        ]
        - (mean**2 + variance)
        for n in (10, 40)
    )
    assert abs(coarse) > 0.7 * 4**order * abs(fine)


def test_traced_times_and_the_size_of_the_program():
    def mean(times):
        sde = decaying(jpos.Update(times, dose))
        return solve(sde, jpos.Point(0.0), **PLAIN | {"num_steps": 200}).mean[-1]

    few, many = np.array([0.25, 0.6123]), np.linspace(0.001, 0.999, 250)
    sizes = [
        len(jax.jit(mean).lower(times).as_text().splitlines()) for times in (few, many)
    ]
    assert sizes[1] <= 1.01 * sizes[0]
    value, slopes = jax.value_and_grad(mean)(few)
    assert_close((value, slopes), (np.exp(few - 1).sum(), np.exp(few - 1)), rtol=1e-4)


@pytest.mark.slow
def test_immigration_and_death_with_a_reset():
    """Case 002-09 of SBML's discrete stochastic test suite."""
    jumps = [
        jpos.Jumps(lambda t, n, p: 1.0, lambda t, n, p, mark: 1),
        jpos.Jumps(lambda t, n, p: 0.1 * n, lambda t, n, p, mark: -1),
    ]
    sde = jpos.SDE(still, still, jumps=jumps, updates=jpos.Update(25, lambda t, n, p: 50))
    found = solve(sde, jpos.Point(0), t1=50, ts=[25, 50], num_steps=25, num_replicas=4)
    assert_close(found.mean, np.array([50, 13.283]), atol=0.03)  # Monte Carlo: 0.06.


@pytest.mark.slow
def test_a_dose_that_is_absorbed_within_a_step():
    doses = jpos.Update([0.13, 0.57], lambda t, x, p: x.at[0].add(1))
    rates, exact = np.array([1e3, 1]), (np.exp(-0.87) + np.exp(-0.43)) / 0.999
    flow, start = np.array([[0, 0], [1e3, 0]]), jpos.Point([0.0, 0.0])

    def mean(drift, linear, **others):
        sde = jpos.SDE(lambda t, x, p: drift @ x, still, linear=linear, updates=doses)
        return solve(sde, start, **PLAIN | others).mean[-1, 1]

    assert_close(mean(0 * flow, flow - np.diag(rates)), exact, rtol=1e-9)
    assert_close(mean(flow, -rates, scheme=jpos.Implicit(), num_steps=20), exact, rtol=0.01)
    # The dose seems to arrive in the middle of a step, which is an error of first order.
    assert_close(mean(flow, -rates), exact, rtol=0.02)


@pytest.mark.slow
def test_the_derivative_by_the_date_of_a_dividend():
    def mean(date):
        sde = jpos.SDE(
            lambda t, s, p: 0.05 * s,
            lambda t, s, p: 0.2 * s,
            updates=jpos.Update(date, lambda t, s, p: s - 3),
        )
        return solve(sde, jpos.Point(100.0), num_steps=10, num_samples=4096).mean[-1]

    slope = jax.jit(jax.grad(mean))
    for date in (0.33, 0.5):  # Monte Carlo: 1.
        assert_close(slope(date), 0.15 * np.exp(0.05 * (1 - date)), rtol=0.01)


def test_a_wall_stops_what_an_update_moves_across_it():
    sde = dataclasses.replace(
        counter(jpos.Update([0.25, 0.5, 0.75], dose)),
        boundary=jpos.Absorbing(lambda t, x, p: 2.5 - x),
    )
    found = solve(sde, jpos.Samples(np.array([-2.0, 0.0, 1.0, 2.0])), **PLAIN)
    assert found.samples[0].tolist() == [1, 3, 3, 3]


@pytest.mark.slow
def test_the_greeks_of_the_asian_call():
    def value(s0):
        start, sizes = (
            jpos.Point(jnp.stack([s0, 0])),
            {"num_steps": 10, "num_samples": 4096},
        )
        return solve(asian(FIXINGS), start, measure=asian_call, **sizes).mean[-1]

    found, exact = (jax.value_and_grad(jax.grad(f))(100.0) for f in (value, asian_value))
    assert_close(found, exact, rtol=0.01)


@pytest.mark.slow
def test_a_derivative_by_the_noise_that_only_an_update_turns_into_a_mean():
    def mean(b):
        sde = jpos.SDE(still, lambda t, x, p: b * x, updates=jpos.Update(0.5, square))
        return solve(sde, jpos.Point(1.0), num_steps=10, num_samples=4096).mean[-1]

    assert_close(jax.grad(mean)(0.3), 0.3 * np.exp(0.3**2 / 2), rtol=0.02)


@pytest.mark.slow
@pytest.mark.long_running
def test_estimate_and_total_error():
    """The running maximum of three fixings, by Spitzer's identity."""
    record = jpos.Update([1 / 3, 2 / 3, 1], lambda t, s, p: s.at[1].max(s[0]))
    sde = jpos.SDE(still, lambda t, s, p: jnp.array([1.0, 0]), updates=record)
    exact = sum(scipy.stats.norm.pdf(0) * (k / 3) ** 0.5 / k for k in (1, 2, 3))
    problem = {"t1": 1.0, "measure": lambda t, s, p: s[1], "key": KEY}
    found = jpos.estimate(sde, jpos.Point([0.0, 0.0]), tol=1e-3, **problem)
    assert abs(found.value - exact) <= found.error <= 1e-3
    sizes = {"num_steps": 8, "num_replicas": 8, "method": jpos.Sobol(), "total_error": True}
    found = solve(sde, jpos.Point([0.0, 0.0]), **problem, **sizes)
    assert abs(found.mean[-1] - exact) <= last(found.total_error) <= 0.03


def test_bad_updates():
    for times in ([[0.5]], [np.nan], "soon", None):
        with pytest.raises(ValueError, match="`times`"):
            jpos.Update(times, dose)
    with pytest.raises(TypeError, match="`apply`"):
        jpos.Update([0.5], 1.0)
    with pytest.raises(TypeError, match="`updates`"):
        dataclasses.replace(BROWNIAN, updates=dose)
    for apply, message in (
        (lambda t, x, p: jnp.ones(2), "shape"),
        (lambda *_: 1j, "complex"),
    ):
        with pytest.raises(ValueError, match=f"`apply`.*{message}"):
            solve(counter(jpos.Update(0.5, apply)), jpos.Point(0.0))
    with pytest.raises(ValueError, match=r"`learn_observables`.*`updates`"):
        sde, sizes = counter(jpos.Update(0.5, dose)), {"t1": 1.0, "num_steps": 4}
        jpos.learn_observables(sde, jpos.Point(0.0), measure=square, key=KEY, **sizes)


@pytest.mark.slow
def test_the_derivative_by_a_date_between_given_steps_with_a_linear_part():
    def second_moment(date):
        halve = jpos.Update(date, lambda t, x, p: x / 2)
        sde = jpos.SDE(still, lambda t, x, p: 1.0, linear=-1.0, updates=halve)
        steps = {"step_ts": np.linspace(0, 1, 9) ** 2, "num_steps": 8}
        sizes = steps | {"num_samples": 4096, "num_replicas": 16, "method": jpos.Sobol()}
        return solve(sde, jpos.Point(0.0), measure=lambda t, x, p: x**2, **sizes).mean[-1]

    # The second moment is 1/2 - e^(2 date - 2) 3/8 - e^-2 / 8.
    assert_close(jax.jacfwd(second_moment)(0.45), -0.75 * np.exp(-1.1), rtol=0.03)
