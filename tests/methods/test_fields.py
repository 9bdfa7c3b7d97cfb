import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import KEY, assert_close, last, over_keys, rms, solve, solve_model

import jpos
from jpos._trace.interpreter import nested

WAVES = {"dirichlet": np.sin, "neumann": np.cos}


def nothing(t, x, args):
    return 0.0


def waves_of(grid):
    """The orthonormal real modes in rows, written out."""
    wave = WAVES.get(grid.boundary)
    factors = [np.outer(k, x) for k, x in zip(grid.k, grid.x, strict=True)]
    if wave is None:
        phases = np.add.outer(*factors) if len(factors) == 2 else factors[0]
        rows = np.cos(phases) + np.sin(phases)
    else:
        rows = (
            np.multiply.outer(*map(wave, factors))
            if len(factors) == 2
            else wave(factors[0])
        )
    rows = rows.transpose(0, 2, 1, 3) if len(factors) == 2 else rows
    rows = rows.reshape(grid.k2.size, -1)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet", "neumann"])
@pytest.mark.parametrize("points", [(96,), (8, 9)], ids=["line", "plane"])
def test_the_steady_spectrum_is_exact_with_fewer_samples_than_points(boundary, points):
    grid = jpos.Grid(points, (3.0, 2.0)[: len(points)], boundary)
    sde = jpos.SDE(
        nothing, lambda t, u, args: grid.white, linear=grid.operator(-grid.k2 - 1)
    )
    waves = waves_of(grid)
    solution = solve(
        sde,
        jpos.Point(np.zeros(points)),
        t1=15.0,
        num_steps=5,
        num_samples=64,
        measure=lambda t, u, args: grid.cell * (waves @ u.ravel()) ** 2,
    )
    assert_close(solution.mean[-1], 0.5 / (grid.k2.ravel() + 1), rtol=1e-9)


def test_diffraction_of_white_noise():
    """One of xSPDE's checks."""
    grid, ts = jpos.Grid((35, 35), (5.0, 5.0)), np.linspace(0, 1, 5)
    size = grid.white / 2**0.5
    sde = jpos.SDE(
        nothing,
        lambda t, a, args: size,
        noise="complex",
        linear=grid.operator(-0.5j * grid.k2),
    )
    solution = solve(
        sde,
        jpos.Normal(np.zeros(grid.points, complex), size),
        num_steps=8,
        num_samples=64,
        ts=ts,
        measure=lambda t, a, args: grid.cell * jnp.sum(abs(a) ** 2),
    )
    assert_close(solution.mean, 1225 * (1 + ts), rtol=1e-4)


def test_several_fields_in_three_dimensions_beside_a_number():
    grid = jpos.Grid((4, 5, 6), (1.0, 2.0, 3.0))
    rates = np.stack([grid.k2 + 1, 2 * grid.k2 + 3])
    linear = {"u": grid.operator(-rates), "a": grid.operator(-1 + 1j * grid.k2), "q": -2.0}
    sde = jpos.SDE(nothing, lambda t, s, args: 1.0, linear=linear)
    start = jpos.Point({"u": np.zeros(rates.shape), "a": np.zeros(grid.points), "q": 0.0})

    def power(t, s, args):
        return jax.tree.map(lambda leaf: jnp.sum(abs(leaf) ** 2), s)

    solution = solve(sde, start, t1=12.0, num_steps=1, num_samples=32, measure=power)
    expected = {"u": np.sum(0.5 / rates), "a": 60.0, "q": 0.25}
    assert_close(last(solution.mean), expected, rtol=1e-3)
    assert solution.samples["u"].dtype == np.float64


def test_noise_that_varies_in_space_gives_each_mode_its_variance():
    grid = jpos.Grid(12, 1.0, "dirichlet")
    waves, size = waves_of(grid), 1 + 3 * grid.x[0]
    sde = jpos.SDE(nothing, lambda t, u, args: size, linear=grid.operator(-grid.k2))
    solution = solve(
        sde,
        jpos.Point(np.zeros(12)),
        t1=2.0,
        num_steps=2,
        observables=jpos.Moments(2),
        measure=lambda t, u, args: (waves @ u) ** 2,
    )
    assert_close(solution.mean[-1], waves**2 @ size**2 / (2 * grid.k2), rtol=1e-7)


@pytest.mark.slow
def test_multiplicative_white_noise_against_its_moment_equations():
    grid = jpos.Grid(8, 4.0)
    sde = jpos.SDE(
        nothing, lambda t, u, args: u / 2 * grid.white, linear=grid.operator(-grid.k2)
    )
    waves = waves_of(grid)
    laplacian = waves.T @ np.diag(-grid.k2) @ waves
    flow = np.kron(laplacian, np.eye(8)) + np.kron(np.eye(8), laplacian)
    flow += np.diag(np.eye(8).ravel()) / (4 * grid.cell)
    start = 1 + np.sin(np.pi * grid.x[0] / 2) / 2
    exact = (scipy.linalg.expm(flow) @ np.outer(start, start).ravel())[::9].mean()
    solution = solve(
        sde, jpos.Point(start), num_samples=4096, measure=lambda t, u, args: jnp.mean(u**2)
    )
    assert_close(solution.mean[-1], exact, atol=2e-3)


@pytest.mark.slow
def test_a_nonlinear_spectrum_gains_with_as_many_samples_as_points():
    model = jpos.models.ginzburg_landau()
    sizes = {"t1": 2.0, "num_steps": 40, "num_samples": 256}

    def power(t, u, args):
        return abs(jnp.fft.fft(u, norm="forward")) ** 2

    ours, plain = (
        over_keys(8, solve_model, model, measure=power, method=method, **sizes)
        for method in (jpos.Combined(), jpos.Independent())
    )
    assert 100 * ours.var(axis=0).sum() < plain.var(axis=0).sum()


@pytest.mark.slow
def test_a_steady_nonlinear_field_against_its_transfer_matrix():
    """With second differences the field is a chain, whose Gibbs measure is known."""
    grid = jpos.Grid(128, 16.0)
    symbol = -((2 * np.sin(grid.k[0] * grid.cell / 2) / grid.cell) ** 2) - 1
    sde = jpos.SDE(
        lambda t, u, args: -(u**3),
        lambda t, u, args: 2**0.5 * grid.white,
        linear=grid.operator(symbol),
    )
    u = np.linspace(-4, 4, 401)
    weights = np.exp(-grid.cell * (u**2 / 2 + u**4 / 4) / 2)
    bonds = np.exp(-(np.subtract.outer(u, u) ** 2) / (2 * grid.cell))
    exact = np.linalg.eigh(np.outer(weights, weights) * bonds)[1][:, -1] ** 2 @ u**2
    sizes = {"t1": 3.0, "num_steps": 200, "num_samples": 512}
    solution = solve(sde, jpos.Point(np.zeros(128)), measure=lambda t, u, a: u**2, **sizes)
    assert_close(solution.mean.mean(), exact, atol=8e-4)
    # Plain Monte Carlo's error at a point would be 0.02.
    assert rms(solution.mean[-1] - exact) < 0.01


@pytest.mark.parametrize("num_samples", [16, 4096])
def test_no_array_has_an_entry_for_each_pair_of_points(num_samples):
    model = jpos.models.ginzburg_landau(points=211)
    start = jpos.Normal(np.zeros(211), 1.0)

    def run(key):
        return solve(
            model.sde, start, args=model.args, num_samples=num_samples, key=key
        ).mean

    eqns = nested(jax.make_jaxpr(run)(KEY).eqns)
    assert all(var.aval.shape.count(211) < 2 for eqn in eqns for var in eqn.outvars)


@pytest.mark.slow
def test_derivatives_by_the_symbol_and_the_length():
    def found(stiffness, length):
        grid = jpos.Grid(16, length)
        linear = grid.operator(-stiffness * grid.k2 - 1)
        sde = jpos.SDE(nothing, lambda t, u, args: grid.white, linear=linear)
        settings = {"t1": 15.0, "num_steps": 3, "num_samples": 32}
        measure = {"measure": lambda t, u, args: u**2}
        return solve(sde, jpos.Point(np.zeros(16)), **settings, **measure).mean.mean()

    def exact(stiffness, length):
        k = 2 * np.pi * np.arange(-8, 8) / length
        return jnp.sum(0.5 / (stiffness * k**2 + 1)) / length

    assert_close(*(jax.grad(f, (0, 1))(0.7, 5.0) for f in (found, exact)), rtol=1e-7)


@pytest.mark.slow
def test_a_mesh_and_single_precision_give_the_same_field():
    model = jpos.models.ginzburg_landau(points=32)
    sizes = {"num_steps": 10, "num_samples": 64}
    one = solve_model(model, **sizes)
    mesh = jax.sharding.Mesh(jax.devices(), ("samples",))
    assert_close(solve_model(model, mesh=mesh, **sizes).mean, one.mean, rtol=1e-5)
    with jax.enable_x64(False):
        single = solve_model(jpos.models.ginzburg_landau(points=32), **sizes)
    assert single.samples.dtype == np.float32
    assert_close(single.mean, one.mean, rtol=1e-4)


def test_a_sum_over_the_field_is_as_exact_as_its_spectrum():
    grid = jpos.Grid(128, 1.0, "dirichlet")
    sde = jpos.SDE(nothing, lambda t, u, args: grid.white, linear=grid.operator(-grid.k2))
    sizes = {"t1": 0.1, "num_steps": 10, "num_samples": 512}
    solution = solve(
        sde, jpos.Point(np.zeros(128)), measure=lambda t, u, a: grid.cell * u @ u, **sizes
    )
    exact = np.sum(-np.expm1(-0.2 * grid.k2) / (2 * grid.k2))
    assert_close(solution.mean[-1], exact, rtol=1e-10)
