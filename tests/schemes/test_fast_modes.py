"""Modes that turn or decay within a step: right, or else refused."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import KEY, assert_close, solve, square

import jpos

PLAIN = {"method": jpos.Independent(), "num_samples": 64}
SPIN = np.array([[0, 170.0], [-170, 0]])


def nothing(t, x, args):
    return 0.0


@pytest.mark.parametrize(
    ("drift", "diffusion"),
    [
        (lambda t, a, p: 100 - 0.5 * a, lambda t, a, p: 1e-6 * abs(a)),
        (
            lambda t, a, p: jnp.where(t < 99, 100 - 0.5 * a, -0.5 * a),
            lambda t, a, p: 1e-6 * a,
        ),
        (lambda t, a, p: 100 - 0.5 * a - 1e-9 / abs(a), nothing),
    ],
    ids=["abs", "where", "singular"],
)
def test_a_drive_on_a_turning_mode_however_it_is_written(drift, diffusion):
    sde = jpos.SDE(drift, diffusion, linear=-1 - 170j)
    # The second step is nearly a whole turn.
    for t1 in (10.0, 18.45):
        found = solve(sde, jpos.Point(1e-3), t1=t1, num_steps=500, **PLAIN).mean[-1]
        assert_close(abs(found), 0.58821, rtol=1e-3)


def test_a_slow_component_drives_a_turning_one():
    sde = jpos.SDE(
        lambda t, s, p: {"a": 100 * s["pump"] - s["a"], "pump": -s["pump"]},
        nothing,
        linear={"a": -170j, "pump": None},
    )
    found = solve(sde, jpos.Point({"a": 1.0, "pump": 1.0}), **PLAIN).mean["a"][-1]
    exact = scipy.linalg.expm(np.array([[-1 - 170j, 100], [0, -1]]))[0].sum()
    assert_close(found, exact, atol=2e-3)


def test_a_friction_that_turns_with_the_mode_is_no_drive():
    sde = jpos.SDE(lambda t, a, p: -0.5 * a / abs(a), nothing, linear=-170j)
    assert_close(
        solve(sde, jpos.Point(1.0), **PLAIN).mean[-1], np.exp(-170j) / 2, atol=1e-3
    )


def test_a_coupling_off_resonance_is_right_or_doubted():
    """Two modes, with or without the terms that turn against them."""
    swap = -5j * np.array([[0, 1], [1, 0]])

    def power(frequencies, against, **settings):
        rates = -1j * np.array(frequencies)
        sde = jpos.SDE(coupled, nothing, linear=rates)
        args, own = np.stack([swap, against * swap]), np.diag(rates) + swap
        whole = np.block([[own, args[1]], [args[1].conj(), own.conj()]])
        found = solve(sde, jpos.Point([1j, 0]), args=args, **PLAIN | settings).mean[-1]
        exact = scipy.linalg.expm(whole)[0] @ [1j, 0, -1j, 0]
        return abs(found[0]) ** 2, abs(exact) ** 2

    def coupled(t, a, couplings):
        return couplings[0] @ a + couplings[1] @ a.conj()

    assert_close(*power([314, 314], 0), atol=5e-3)
    assert_close(*power([314, 0], 0, num_steps=2000), atol=5e-3)
    for frequencies, against in [([314, 0], 0), ([5000, 0], 0), ([170, 170], 1)]:
        with pytest.raises(RuntimeError, match=r"`linear` turn.*rotating frame"):
            power(frequencies, against)
        found, exact = power(frequencies, against, throw=False)
        assert abs(found - exact) > 0.1


def feeding(power):
    """The equation, and the slow component's value at the time one."""
    sde = jpos.SDE(
        lambda t, x, p: jnp.array([0, 1e3]) * x[0] ** power,
        nothing,
        linear=np.array([-1e3, -1]),
    )
    return sde, 1e3 / (1e3 * power - 1) / np.e


def test_a_transient_that_feeds_a_slow_component_is_followed_if_it_does_so_linearly():
    sde, exact = feeding(1)
    found = solve(sde, jpos.Point([1.0, 0.0]), num_steps=20, **PLAIN)
    assert_close(found.mean[-1, 1], exact, rtol=0.03)


def test_and_is_doubted_otherwise():
    sde, exact = feeding(2)
    with pytest.raises(RuntimeError, match=r"the start.*excites.*more steps") as caught:
        solve(sde, jpos.Point([1.0, 0.0]), num_steps=20, **PLAIN)
    found = caught.value.result
    assert found.result == jpos.RESULTS.unreliable and found.mean[-1, 1] > 2 * exact
    # The same error is too small to matter beside a large start.
    found = solve(sde, jpos.Point([1.0, 1e4]), num_steps=20, **PLAIN)
    assert_close(found.mean[-1, 1], 1e4 / np.e + exact, rtol=0.01)
    found = solve(sde, jpos.Point([1.0, 0.0]), num_steps=5000, **PLAIN)
    assert_close(found.mean[-1, 1], exact, rtol=0.02)


def test_a_drive_that_turns_too_fast_is_doubted_but_an_announced_pulse_is_not():
    def drift(t, a, frequency):
        return jnp.where(abs(t - 0.503) < 2e-3, 250, 0) + jnp.exp(-1j * frequency * t)

    sde = jpos.SDE(drift, nothing, linear=-170j, breakpoints=[0.501, 0.505])
    with pytest.raises(RuntimeError, match="oscillates in time"):
        solve(sde, jpos.Point(0j), args=170.0, **PLAIN)
    turns = np.exp(-170j * np.array([0, 1, 0.495, 0.499]))
    exact = turns @ [1, -1, 250, -250] / 170j
    assert_close(solve(sde, jpos.Point(0j), args=0.0, **PLAIN).mean[-1], exact, atol=1e-9)


def test_implicit_doubts_a_damped_variance_only_where_it_is_measured():
    sde = jpos.SDE(lambda t, x, p: 1000 * (1 - x), lambda t, x, p: 1000**0.5)
    settings = PLAIN | {"scheme": jpos.Implicit()}
    with pytest.raises(
        RuntimeError, match=r"`Implicit` damps the noise.*`linear`"
    ) as caught:
        solve(sde, jpos.Point(0.0), measure=square, **settings)
    solution = caught.value.result
    assert solution.result == jpos.RESULTS.unreliable
    assert "damps the noise" in repr(solution)
    assert_close(solve(sde, jpos.Point(0.0), **settings).mean[-1], 1, atol=0.1)


def test_implicit_doubts_a_rotation_that_it_damps():
    sde, settings = (
        jpos.SDE(nothing, nothing, linear=170j),
        PLAIN | {"scheme": jpos.Implicit()},
    )
    with pytest.raises(RuntimeError, match="`linear` turns too fast"):
        solve(sde, jpos.Point(1.0), **settings)
    found = solve(sde, jpos.Point(1.0), t1=0.2, **settings).mean[-1]
    assert_close(found, np.exp(34j), atol=0.02)


def test_a_drift_beside_a_turning_matrix_is_doubted():
    sde = jpos.SDE(lambda t, x, loss: 50 - loss * x, nothing, linear=SPIN)
    start = jpos.Point([1.0, 0.0])
    with pytest.raises(RuntimeError, match="matrix in `linear` turns"):
        solve(sde, start, args=1.0, **PLAIN)
    exact = scipy.linalg.expm(np.block([[SPIN, np.full((2, 1), 50)], [np.zeros(3)]]))
    assert_close(
        solve(sde, start, args=0.0, **PLAIN).mean[-1], exact[:2] @ [1, 0, 1], atol=1e-9
    )


@pytest.mark.slow
def test_estimate_refines_until_a_rotation_is_resolved():
    sde = jpos.SDE(lambda t, x, args: -x, lambda t, x, args: 0.01, linear=SPIN)
    found = jpos.estimate(
        sde,
        jpos.Point([1.0, 0.0]),
        t1=1.0,
        measure=lambda t, x, args: x,
        observables=jpos.Moments(1),
        tol=0.02,
        key=KEY,
    )
    assert np.all(
        abs(found.value - scipy.linalg.expm(SPIN - np.eye(2))[:, 0]) <= found.error
    )
    assert found.result == jpos.RESULTS.successful


@pytest.mark.parametrize("noise", ["scalar", "diagonal"])
def test_noise_at_one_point_of_a_grid_is_right_or_doubted(noise):
    grid = jpos.Grid(128, 8.0)
    source, rates = np.eye(128)[0], np.asarray(grid.k2).ravel() + 1
    linear = grid.operator(-rates)
    sde = jpos.SDE(nothing, lambda t, u, p: source, noise=noise, linear=linear)
    settings = PLAIN | {"t1": 0.5, "measure": lambda t, u, p: u[0] ** 2}
    sums = rates[:, None] + rates[None]
    exact = np.mean(-np.expm1(-0.5 * sums) / sums)
    with pytest.raises(RuntimeError, match="share a noise") as caught:
        solve(sde, jpos.Point(0 * source), num_steps=2, **settings)
    found = caught.value.result.mean[-1]
    assert found > 1.15 * exact
    sizes = {"num_steps": 200, "num_samples": 1024}
    found = solve(sde, jpos.Point(0 * source), **settings | sizes).mean[-1]
    assert_close(found, exact, rtol=0.12)


def test_a_shared_noise_that_depends_on_the_state_is_doubted():
    rates = np.array([-100.0, -1e4])
    sde = jpos.SDE(
        lambda t, x, slope: -rates,
        lambda t, x, slope: (-rates) ** 0.5 * (2 + slope * x),
        noise="scalar",
        linear=rates,
    )
    settings = PLAIN | {"num_samples": 2**14, "num_steps": 5}
    settings["measure"] = lambda t, x, slope: (x[0] - 1) * (x[1] - 1)
    with pytest.raises(RuntimeError, match="share a noise"):
        solve(sde, jpos.Point([1.0, 1.0]), args=0.1, **settings)
    found = solve(sde, jpos.Point([1.0, 1.0]), args=0.0, **settings).mean[-1]
    assert_close(found, 4 * 1e3 / 10100, atol=0.05)  # With a factor for each mode, 2.


@pytest.mark.slow
def test_a_variance_that_a_turning_matrix_loses_step_by_step_is_doubted():
    def power(omega):
        sde = jpos.SDE(
            lambda t, x, p: 0.0,
            lambda t, x, p: 0.5 + 0.01 * x,
            noise="scalar",
            linear=np.array([[-1, omega], [-omega, -1]]),
        )
        # A large entry beside it must not hide the loss.
        own = {"measure": lambda t, x, p: jnp.stack([x @ x, 100.0]), "num_steps": 200}
        return solve(sde, jpos.Point([0.0, 0.0]), **own).mean[-1, 0]

    assert_close(power(5.0), 0.25 * (1 - np.exp(-2)), rtol=0.01)
    with pytest.raises(RuntimeError, match="a matrix turns it") as caught:
        power(700.0)
    assert caught.value.result.mean[-1, 0] < 0.15
