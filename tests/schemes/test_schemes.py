import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from helpers import solve

import jpos
from jpos._equation.dynamics import make_dynamics
from jpos._equation.state import Layout

X = jnp.array([0.4, -0.3])


def drift(t, x, args):
    return jnp.sin(x[::-1] + t) - x


DIFFUSIONS = {
    "diagonal": lambda t, x, args: jnp.cos(x[::-1] - t) + x / 2,
    "scalar": lambda t, x, args: jnp.cos(x[::-1] - t) + x / 2,
    "matrix": lambda t, x, args: jnp.array(
        [[1 + t, jnp.sin(x[1])], [x[0] * x[1], jnp.cos(x[0])]]
    ),
    "complex": lambda t, z, args: jnp.cos(z.conj()) + 1j * t,
}


def probe(x):
    return jnp.sin(x[0] + 2 * x[1]) + x[0] ** 2 * x[1]


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("noise", DIFFUSIONS)
def test_one_step_agrees_with_the_generator_to_its_order(noise, calculus):
    is_complex = noise == "complex"
    own = (lambda t, z, args: (1j - t) * z * z) if is_complex else drift
    sde = jpos.SDE(own, DIFFUSIONS[noise], noise=noise, calculus=calculus)
    dynamics = make_dynamics(
        sde, Layout.of(jnp.array(0j) if is_complex else X, X.dtype), None
    )

    # The equation in real matrix form, written without the library.
    def real_drift(t, x):
        if not is_complex:
            return own(t, x, None)
        value = own(t, x[0] + 1j * x[1], None)
        return jnp.array([value.real, value.imag])

    def matrix(t, x):
        b = DIFFUSIONS[noise](t, x[0] + 1j * x[1] if is_complex else x, None)
        if is_complex:
            return jnp.array([[b.real, -b.imag], [b.imag, b.real]])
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
    first, second = jax.jit(lambda: (once(0.2, X), generator(once)(0.2, X)))()
    count = dynamics.num_noises
    points, masses = scipy.special.roots_hermitenorm(6)
    grid = np.array(list(itertools.product(range(6), repeat=2 * count)))
    nodes, weights = points[grid], np.prod(masses[grid] / masses.sum(), axis=1)

    @functools.partial(jax.jit, static_argnums=0)
    def error(scheme, dt):
        def step(node):
            auxiliary = node[count : count + scheme.num_auxiliary(dynamics)]
            return probe(
                scheme.step(dynamics, jnp.array(0.2), dt, X, node[:count], auxiliary)
            )

        return weights @ jax.vmap(step)(nodes) - (
            probe(X) + dt * first + dt**2 / 2 * second
        )

    for scheme in (jpos.Euler(), jpos.WeakOrder2()):
        local_order = np.log2(error(scheme, 4e-4) / error(scheme, 2e-4))
        assert local_order == pytest.approx(scheme.order + 1, abs=0.1)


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
