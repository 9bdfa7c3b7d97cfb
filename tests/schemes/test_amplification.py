"""What one step of `Implicit` multiplies a mode by, over the complex plane."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from helpers import assert_close, solve

import jpos

ONE_PATH = {"scheme": jpos.Implicit(), "method": jpos.Independent(), "num_samples": 1}
MODE = jpos.SDE(lambda t, x, z: z * x, lambda t, x, z: 0.0)


@jax.jit
@jax.vmap
def one_step(z):
    solution = solve(MODE, jpos.Point(1 + 0j), args=z, num_steps=1, throw=False, **ONE_PATH)
    return solution.mean[-1], solution.result == jpos.RESULTS.successful


def test_the_factor_is_right_or_stable_or_a_failure():
    radii, angles = np.geomspace(1e-2, 1e6, 97), np.linspace(0, np.pi, 49)
    z = np.outer(radii, np.exp(1j * angles)).ravel()
    factor, is_solved = map(np.asarray, one_step(z))
    resolved, decays = np.abs(z) < 0.99, z.real < 1e-9
    assert np.all(is_solved[resolved | decays])
    assert np.all(np.abs(factor[decays]) <= 1 + 1e-12)
    grows = is_solved & (z.real > 2e-3)
    assert_close(factor[resolved | grows], np.exp(z[resolved | grows]), rtol=5e-3)
    assert np.all(np.isnan(factor[~is_solved]))

    negative = decays & (np.abs(z.imag) < 1e-9)
    assert np.all(factor[negative].real > 0)
    assert_close(factor[negative], np.exp(z[negative]), atol=0.035)


@pytest.mark.parametrize(("dt", "exact"), [(0.3, 403.43), (0.45, 8103.1)])
def test_growth_with_noise(dt, exact):
    sde = jpos.SDE(lambda t, x, args: x, lambda t, x, args: 0.1)
    settings = {"scheme": jpos.Implicit(), "observables": jpos.Moments(1), "num_steps": 20}
    assert_close(
        solve(sde, jpos.Point(1.0), t1=20 * dt, **settings).mean[-1], exact, rtol=2e-3
    )


def test_a_switch_has_no_resting_place_of_the_schemes_own():
    def drift(t, x, args):
        return 0.025 + (6.734 * x) ** 3 / (1 + (6.734 * x) ** 3) - x

    sde = jpos.SDE(drift, lambda t, x, args: 0.001 * jnp.sqrt(x))
    for dt in (0.1, 0.15, 0.2, 0.3, 0.4):
        sizes = {"t1": 200 * dt, "num_steps": 200, "num_samples": 256}
        solution = solve(sde, jpos.Point(0.025), **ONE_PATH | sizes)
        assert_close(solution.mean[-1], 1.0219, atol=2e-4)


def test_growing_modes_among_stiff_ones():
    """A determinant does not show a pair of them, nor a diagonal turned ones."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    sde = jpos.SDE(lambda t, x, matrix: matrix @ x, MODE.diffusion)

    def run(block):
        matrix = axes @ scipy.linalg.block_diag(block, -1e5, -1e3, -0.1) @ axes.T
        sizes = {"t1": 10.0, "num_steps": 10, "throw": False}
        solution = solve(sde, jpos.Point(np.ones(5)), args=matrix, **sizes, **ONE_PATH)
        return solution, scipy.linalg.expm(10 * matrix).sum(axis=1)

    solution, exact = run([[0.5, 0.6], [-0.6, 0.5]])
    assert_close(solution.mean[-1], exact, atol=0.01 * np.abs(exact).max())
    for block in ([[0.05, 4], [-4, 0.05]], [[3, 0], [0, 4]]):
        assert run(block)[0].result == jpos.RESULTS.step_not_solved


def test_a_leap_over_a_transient_is_a_failure():
    sde = jpos.SDE(lambda t, x, args: 3 * x * (1 - x), MODE.diffusion)
    with pytest.raises(RuntimeError, match="grows too fast"):
        solve(sde, jpos.Point(1e-6), t1=3.0, num_steps=3, **ONE_PATH)


@pytest.mark.parametrize("k", [1e-2, 1e-3, 1e-6])
def test_a_saturating_decay_does_not_pass_its_pole(k):
    """Michaelis-Menten kinetics, which use up as much as the whole start in one step."""
    sde = jpos.SDE(lambda t, x, p: -p[0] * x / (p[1] + x), MODE.diffusion)
    settings = {"num_steps": 10, "ts": np.linspace(0, 1, 11), **ONE_PATH}
    for speed in np.linspace(1.1, 12, 100):
        path = solve(sde, jpos.Point(1.0), args=np.array([speed, k]), **settings).mean
        exact = k * scipy.special.wrightomega((1 - speed * settings["ts"]) / k - np.log(k))
        assert np.all(path > 0)
        assert_close(path, exact, atol=0.07)
