import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.linalg
from helpers import KEY, assert_close, last, solve, square

import jpos
from jpos._step.schemes.matrices import covariance_root, phi_matrices


def nothing(t, x, args):
    return 0.0


def two_moments(t, x, args):
    x = jnp.concatenate([x.real, x.imag]) if jnp.iscomplexobj(x) else x
    return x, jnp.outer(x, x)


def exact_moments(matrix, spread, x0, t):
    flow = scipy.linalg.expm(t * matrix)
    steady = scipy.linalg.solve_continuous_lyapunov(matrix, -spread @ spread.T)
    return flow @ x0, steady + flow @ (np.outer(x0, x0) - steady) @ flow.T


def as_real(matrix):
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


RATES = np.array([-0.5, -30.0, -1e5])
SPINNING = np.array([-0.5 + 40j, -300 - 7j])
SHEAR = np.array([[-1.0, 500.0, 0.0], [0.0, -2e3, 1e3], [0.0, 0.0, -2e3]])
SPRING = np.array([[0.0, 1.0], [-2500.0, -0.4]])
SIZES = np.array([1.0, 2.0, 3.0])
# The linear part, the kind of noise, the diffusion, and those two as real matrices.
CASES = {
    "rates": (RATES, "diagonal", SIZES, np.diag(RATES), np.diag(SIZES)),
    "rates, one noise": (RATES, "scalar", SIZES, np.diag(RATES), SIZES[:, None]),
    "complex": (SPINNING, "complex", 1.0, as_real(np.diag(SPINNING)), np.eye(4)),
    "complex, real noise": (
        SPINNING,
        "diagonal",
        1.0,
        as_real(np.diag(SPINNING)),
        np.eye(4, 2),
    ),
    "not normal": (SHEAR, "diagonal", SIZES, SHEAR, np.diag(SIZES)),
    "one silent component": (SPRING, "matrix", np.eye(2)[:, 1:], SPRING, np.eye(2)[:, 1:]),
}


@pytest.mark.parametrize("case", CASES)
def test_a_linear_equation_is_exact_at_any_step(case):
    linear, noise, diffusion, matrix, spread = CASES[case]
    sde = jpos.SDE(nothing, lambda t, x, args: diffusion, noise=noise, linear=linear)
    solution = solve(
        sde,
        jpos.Point(np.ones(len(linear))),
        num_steps=2,
        ts=[0.01, 1.0],
        measure=two_moments,
        observables=jpos.Moments(2),
    )
    x0 = 1.0 * (np.arange(len(matrix)) < len(linear))
    for i, t in enumerate(solution.ts):
        found = jax.tree.map(lambda leaf, i=i: leaf[i], solution.mean)
        assert_close(found, exact_moments(matrix, spread, x0, t), rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e4])
def test_matrix_functions_agree_with_scipy(scale, dtype):
    z = scale * np.array([[-1e-4, 2.0, 0.0], [0.0, -1.0, 3.0], [0.0, -3.0, -1.0]])
    block = np.block([[z, np.eye(3, 6)], [np.zeros((6, 3)), np.eye(6, k=3)]])
    expected = np.split(scipy.linalg.expm(block)[:3], 3, axis=1)
    found = jax.jit(phi_matrices)(z.astype(dtype))
    assert_close(list(found), expected, atol=1000 * np.finfo(dtype).eps)
    if scale >= 1:
        root = jax.jit(covariance_root)(z.astype(dtype), np.eye(3, 1, -2, dtype))
        _, covariance = exact_moments(z, np.eye(3, 1, -2), np.zeros(3), 1.0)
        tolerance = np.finfo(dtype).eps ** 0.55 * covariance.max()
        assert_close(root @ root.T, covariance, atol=tolerance)


def test_a_stiff_matrix_with_multiplicative_noise():
    """From SciML's stiff benchmarks."""
    matrix = 1e4 * (np.eye(100, k=1) + np.eye(100, k=-1) - 2 * np.eye(100))
    sde = jpos.SDE(nothing, lambda t, u, args: u, noise="scalar", linear=matrix)
    settings = {"ts": [0.1, 1.0], "num_samples": 4096}
    solution = solve(sde, jpos.Point(np.ones(100)), measure=two_moments, **settings)
    means = np.array([scipy.linalg.expm(t * matrix).sum(axis=1) for t in solution.ts])
    assert_close(solution.mean[0], means, rtol=1e-3)
    assert_close(solution.mean[1][0], np.exp(0.1) * np.outer(means[0], means[0]), rtol=2e-3)

    # Later a few paths carry the second moments. So each path is held against the one of
    # `dx = x dW` with the same noise, which it is a multiple of.
    settings = {"method": jpos.Independent(), "num_samples": 64}
    alone = solve(jpos.SDE(nothing, sde.diffusion), jpos.Point(1.0), **settings)
    paths = solve(sde, jpos.Point(np.ones(100)), **settings)
    assert_close(paths.samples[0], np.outer(alone.samples[0], means[1]), rtol=1e-3)


def test_a_nonlinear_equation_with_a_rate_of_1000_a_step():
    """The fast component follows the square of a double well, and keeps its own noise."""
    rate = 1000 * 50
    sde = jpos.SDE(
        lambda t, s, args: {"x": s["x"] - s["x"] ** 3, "y": rate * s["x"] ** 2},
        lambda t, s, args: {"x": 1.0, "y": 0.1 * (2 * rate) ** 0.5},
        linear={"x": None, "y": -rate},
    )
    solution = solve(
        sde,
        jpos.Normal({"x": 0.5, "y": 0.0}, 0.5),
        num_samples=8192,
        measure=lambda t, s, args: (s["y"], (s["y"] - s["x"] ** 2) ** 2),
    )
    slow = reference.expectation(
        lambda x: x - x**3,
        np.ones_like,
        np.square,
        t1=1.0,
        mean=0.5,
        std=0.5,
        bounds=(-6, 6),
    )
    assert_close(last(solution.mean), (slow, 0.01), atol=1e-3)


def test_a_slow_drift_acts_on_a_mode_that_turns_many_times_in_a_step():
    sde = jpos.SDE(
        lambda t, a, args: -a, lambda t, a, args: 1.0, noise="complex", linear=-4e3j
    )
    solution = solve(sde, jpos.Point(2.0), measure=lambda t, a, args: (a, abs(a) ** 2))
    assert_close(
        last(solution.mean), (2 * np.exp(-1 - 4e3j), 1 + 3 * np.exp(-2)), atol=3e-4
    )


def test_a_constant_drive_acts_on_a_mode_that_turns_too_fast_for_the_step():
    rate = -1 - 170j
    sde = jpos.SDE(lambda t, a, args: 100 - 0.01j * abs(a) ** 2 * a, nothing, linear=rate)
    found = solve(sde, jpos.Point(0j), t1=10.0, num_steps=500, num_samples=1).mean[-1]
    assert_close(found, -100 / (rate - 0.01j * abs(100 / rate) ** 2), rtol=5e-3)


@pytest.mark.parametrize("shape", [(), (1, 1)], ids=["rate", "matrix"])
def test_noise_that_depends_on_the_state_gives_a_fast_mode_its_variance(shape):
    sde = jpos.SDE(
        nothing, lambda t, x, args: jnp.sqrt(1e5 + x**2), linear=np.full(shape, -5e4)
    )
    solution = solve(sde, jpos.Point([2.0]), measure=square, observables=jpos.Moments(2))
    assert_close(solution.mean[-1], 1e5 / (1e5 - 1), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), (1, 1)], ids=["rate", "matrix"])
def test_derivatives_by_the_rate_and_the_times(shape):
    def found(rate, t1, t):
        sde = jpos.SDE(nothing, lambda t, x, args: 1.0, linear=jnp.full(shape, -rate))
        settings = {"t1": t1, "num_steps": 4, "observables": jpos.Moments(2)}
        end, middle = (
            solve(
                sde, jpos.Point(jnp.ones(1)), measure=square, ts=ts, **settings
            ).mean.sum()
            for ts in (None, t[None])
        )
        return end + middle

    def exact(rate, *times):
        return sum(
            jnp.exp(-2 * rate * t) - jnp.expm1(-2 * rate * t) / (2 * rate) for t in times
        )

    point = jnp.array([3.0, 1.0, 0.5])
    assert_close(*(jax.grad(f, (0, 1, 2))(*point) for f in (found, exact)), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.long_running
def test_estimate_covers_a_stiff_equation():
    sde = jpos.SDE(lambda t, x, args: -(x**3), lambda t, x, args: 40**0.5, linear=-20.0)
    found = jpos.estimate(sde, jpos.Point(1.0), t1=2.0, measure=square, tol=1e-3, key=KEY)
    x = np.linspace(-8, 8, 2001)
    exact = np.average(x**2, weights=np.exp(-(x**2) / 2 - x**4 / 80))
    assert found.result == jpos.RESULTS.successful
    assert abs(found.value - exact) <= found.error


def test_an_explicit_blow_up_names_both_remedies():
    sde = jpos.SDE(lambda t, x, args: -1e9 * x, lambda t, x, args: 1.0)
    with pytest.raises(RuntimeError, match=r"linear=.*Implicit"):
        solve(sde, jpos.Point(1.0), method=jpos.Independent())


def test_generator_targets_are_refused():
    sde = jpos.SDE(nothing, lambda t, x, args: 1.0, linear=-1.0)
    with pytest.raises(ValueError, match=r"`targets.*`linear`"):
        solve(sde, jpos.Point(1.0), method=jpos.Combined(targets="generator"))
