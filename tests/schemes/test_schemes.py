import functools
import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from helpers import solve

import jpos
from jpos._base.state import Layout
from jpos._problem.snapshots import sde_snapshot
from jpos._run.plan.equation import Equation
from jpos._run.plan.scheme import fitted as fit


def drift(t, x, args):
    return jnp.sin(x[::-1] + t) - x


MIXING = np.array([[0.7, -0.2, 0.4, 0.1], [0.3, 0.9, -0.5, 0.2]])
DIFFUSIONS = {
    "diagonal": lambda t, x, args: jnp.cos(x[::-1] - t) + x / 2,
    "scalar": lambda t, x, args: jnp.cos(x[::-1] - t) + x / 2,
    "matrix": lambda t, x, args: jnp.array(
        [[1 + t, jnp.sin(x[1])], [x[0] * x[1], jnp.cos(x[0])]]
    ),
    "matrix, scaled rows": lambda t, x, args: jnp.cos(x[::-1] - t)[:, None] * MIXING,
    "complex": lambda t, z, args: jnp.cos(z.conj()) + 1j * t,
    # Each row of these depends on its own component alone.
    "diagonal, local": lambda t, x, args: jnp.cos(x - t) + x / 2,
    "matrix, local": lambda t, x, args: jnp.cos(jnp.outer(x, np.arange(4) - 1.5) + t),
    "matrix, scaled rows, local": lambda t, x, args: jnp.cos(x - t)[:, None] * MIXING,
    "complex, local": lambda t, z, args: jnp.cos(z.conj()) + 1j * t,
    "diagonal, additive, local": lambda t, x, args: jnp.cos(t),
    "scalar, additive": lambda t, x, args: jnp.cos(t * np.array([1.0, 3.0])),
}
# Each linear part, and the same as a matrix.
COUPLING, RATES = np.array([[-0.8, 1.5], [-0.2, 0.3]]), np.array([-1.3, 0.4])
LINEAR_PARTS = {
    "rates": (RATES, np.diag(RATES)),
    "matrix": (COUPLING, COUPLING),
    "grid": (jpos.Grid(2, 1.0).operator([-1, -3]), np.array([[-2, 1], [1, -2]])),
    "complex rates": (RATES * (1 + 2j), np.diag(RATES * (1 + 2j))),
}


def probe(x):
    return jnp.sin(x[0] + 2 * x[-1]) + x[0] ** 2 * x[1]


@pytest.mark.slow
@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("case", DIFFUSIONS)
def test_one_step_agrees_with_the_generator_to_its_order(case, calculus):
    check_orders(case, calculus, [jpos.Euler(), jpos.WeakOrder2(), jpos.Implicit()])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "case", "calculus"),
    [
        ("rates", "diagonal", "ito"),
        ("rates", "diagonal, additive, local", "ito"),
        ("rates", "scalar, additive", "ito"),
        ("rates", "matrix, local", "stratonovich"),
        ("matrix", "scalar", "stratonovich"),
        ("matrix", "matrix", "ito"),
        ("matrix", "scalar, additive", "ito"),
        ("grid", "diagonal, local", "stratonovich"),
        ("grid", "diagonal, additive, local", "ito"),
        ("grid", "scalar, additive", "ito"),
        ("grid", "complex, local", "ito"),
        ("complex rates", "complex, local", "stratonovich"),
    ],
)
def test_a_linear_part_keeps_the_order(part, case, calculus):
    schemes = [jpos.Euler(), jpos.WeakOrder2()] + [jpos.Implicit()] * (part == "matrix")
    check_orders(case, calculus, schemes, *LINEAR_PARTS[part])


def check_orders(case, calculus, schemes, linear=None, as_matrix=None):
    noise, diffusion = case.split(",")[0], DIFFUSIONS[case]
    is_complex = noise == "complex"
    x0 = jnp.array([0.4, -0.3, 0.2, 0.5][: 4 if case == "complex, local" else 2])

    def state(x):
        return x[: len(x) // 2] + 1j * x[len(x) // 2 :] if is_complex else x

    own = (lambda t, z, args: (1j - t) * z * z[::-1]) if is_complex else drift
    sde = jpos.SDE(own, diffusion, noise=noise, calculus=calculus, linear=linear)
    equation = Equation.of(*sde_snapshot(sde, Layout.of(state(x0), x0.dtype), None))
    if case.endswith("local") and not equation.is_additive:
        assert type(equation.dynamics.diffusion).__name__.startswith("Local")

    # The equation in real matrix form, written without the library.
    def real_drift(t, x):
        value = own(t, state(x), None) + (0 if linear is None else as_matrix @ state(x))
        return jnp.concatenate([value.real, value.imag]) if is_complex else value

    def matrix(t, x):
        b = diffusion(t, state(x), None)
        b = jnp.broadcast_to(b, state(x).shape) if b.ndim == 0 else b
        if is_complex:
            b = jnp.diag(b)
            return jnp.block([[b.real, -b.imag], [b.imag, b.real]])
        return (
            b if noise == "matrix" else jnp.diag(b) if noise == "diagonal" else b[:, None]
        )

    def generator(f):
        def image(t, x):
            a, b = real_drift(t, x), matrix(t, x)
            if calculus == "stratonovich":
                a += jnp.einsum("ijk,kj->i", jax.jacfwd(matrix, 1)(t, x), b) / 2
            curvature = jnp.sum(jax.hessian(f, 1)(t, x) * (b @ b.T)) / 2
            return jax.grad(f)(t, x) + a @ jax.grad(f, 1)(t, x) + curvature

        return image

    once = generator(lambda t, x: probe(x))
    first, second = jax.jit(lambda: (once(0.2, x0), generator(once)(0.2, x0)))()

    @functools.partial(jax.jit, static_argnums=0)
    def error(scheme, dt):
        scheme, fitted = fit(SimpleNamespace(scheme=scheme, sde=sde), equation)
        scheme, count = scheme.prepared(fitted, jnp.array(0.2), dt), fitted.num_noises
        sizes = [5] * count + [3] * scheme.num_auxiliary(fitted)
        points, masses = zip(*map(scipy.special.roots_hermitenorm, sizes), strict=True)
        nodes = np.array(list(itertools.product(*points)))
        weights = functools.reduce(np.kron, [own / own.sum() for own in masses])

        def step(node):
            return probe(
                scheme.step(fitted, jnp.array(0.2), dt, x0, *jnp.split(node, [count]))
            )

        return weights @ jax.vmap(step)(nodes) - (
            probe(x0) + dt * first + dt**2 / 2 * second
        )

    for scheme in schemes:
        local_order = np.log2(error(scheme, 4e-4) / error(scheme, 2e-4))
        assert local_order == pytest.approx(scheme.order + 1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [jpos.Euler(), jpos.WeakOrder2()], ids=repr)
def test_global_order_with_noise_that_does_not_commute(scheme):
    a = np.array([[-0.5, 0.8], [-0.3, -0.2]])
    b = np.array([[[0.0, 0.4], [0.1, 0.0]], [[0.3, 0.0], [0.2, -0.3]]])
    sde = jpos.SDE(lambda t, x, args: a @ x, lambda t, x, args: (b @ x).T, noise="matrix")
    flow = np.kron(a, np.eye(2)) + np.kron(np.eye(2), a) + sum(np.kron(c, c) for c in b)
    exact = scipy.linalg.expm(flow) @ np.array([1.045, 0, 0, 0.045])

    def error(num_steps):
        solution = solve(
            sde,
            jpos.Samples(np.array([[1.0, 0.3], [1.0, -0.3], [0.7, 0], [1.3, 0]] * 256)),
            num_steps=num_steps,
            scheme=scheme,
            observables=jpos.Moments(2),
            measure=lambda t, x, args: jnp.outer(x, x).ravel(),
        )
        return np.linalg.norm(solution.mean[-1] - exact)

    assert np.log2(error(20) / error(40)) == pytest.approx(scheme.order, abs=0.1)


def test_each_scheme_has_its_weak_order():
    schemes = [jpos.Euler(), jpos.WeakOrder2(), jpos.Implicit()]
    check_orders("scalar", "stratonovich", schemes)
    check_orders("diagonal, local", "ito", schemes[:2], *LINEAR_PARTS["rates"])


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("noise", ["diagonal", "complex", "matrix"])
def test_a_local_diffusion_needs_no_loop_over_the_noises(noise, calculus):
    def evaluations(dim):
        def diffusion(t, x, args):
            return jnp.diag(jnp.tan(x)) @ np.tri(dim) if noise == "matrix" else jnp.tan(x)

        sde = jpos.SDE(lambda t, x, args: 0.0, diffusion, noise=noise, calculus=calculus)
        layout = Layout.of(jnp.zeros(dim), np.dtype(float))
        dynamics = Equation.of(*sde_snapshot(sde, layout, None)).dynamics
        scheme, (t, x) = jpos.WeakOrder2(), dynamics.layout.example()
        noises = jnp.zeros(dynamics.num_noises), jnp.zeros(scheme.num_auxiliary(dynamics))
        text = str(
            jax.make_jaxpr(functools.partial(scheme.step, dynamics))(t, t, x, *noises)
        )
        assert "scan" not in text
        return text.count(" tan ")

    assert 0 < evaluations(5) == evaluations(40)
