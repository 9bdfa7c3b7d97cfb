"""What is read from a trace: degrees, indexes, and the structure of a diffusion."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

import jpos
from jpos._base.state import Layout
from jpos._problem.snapshots import sde_snapshot, snapshot_of
from jpos._run.plan.equation import Equation
from jpos._step.diffusion.kinds import ScaledRows
from jpos._trace.structure.degrees import Structure
from jpos._trace.structure.indexes import indexes_of
from jpos._trace.trace import trace

X = jnp.array([0.3, -1.0, 2.0, 0.5, 0.9])
LAYOUT, MIXING = Layout.of(X, X.dtype), np.tri(5) + 1


def traced(function):
    return trace(
        snapshot_of("measure", lambda t, x, args: function(x), LAYOUT, None),
        *LAYOUT.example(),
    )


@pytest.mark.parametrize(
    ("function", "degree"),
    [
        (lambda x: 2.0, 0),
        (lambda x: MIXING @ jnp.roll(x, 1) / 3 + x.mean(), 1),
        (lambda x: jnp.abs(x + 1j) ** 2, 2),
        (lambda x: x @ x * x, 3),
        (lambda x: jnp.convolve(x, jnp.array([1, -2, 1.0]), "same"), 1),
        (lambda x: jnp.convolve(x, x), 2),
        (lambda x: jnp.where(np.arange(5) > 1, x, 0) + jnp.diag(jnp.diag(x) @ MIXING), 1),
        (lambda x: jax.lax.dynamic_update_slice(x, x[3:], (1,)).at[0].multiply(2.0), 1),
        (lambda x: jnp.tril(jnp.outer(x, x)).trace(), 2),
        (lambda x: jnp.linalg.solve(MIXING + np.eye(5), jnp.gradient(x)), 1),
        (lambda x: jax.lax.cond(MIXING[0, 0] > 0, jnp.flip, jnp.negative, x), 1),
        (lambda x: jax.lax.fori_loop(0, 3, lambda _, y: jnp.roll(y, 1) + x, x), 1),
        (lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * x, x), math.inf),
        (lambda x: jnp.where(x > 0, x, 0), math.inf),
        (lambda x: jnp.linalg.solve(jnp.diag(x), np.ones(5)), math.inf),
        (jax.nn.relu, math.inf),
        (lambda x: 1 / x, math.inf),
        (lambda x: x[jnp.argmax(x)], math.inf),
        (lambda x: x.astype(int) * 1.0, math.inf),
    ],
)
def test_degrees(function, degree):
    assert Structure.of(traced(function)).degree == degree


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        (lambda x: jnp.maximum(x.mean() - jnp.arange(9), 0), [X.sum()]),
        (lambda x: (x[1] > 0, x[1] ** 3, jnp.abs(x[1]), jnp.sin(x[1])), [X[1]]),
        (lambda x: jnp.exp(-x[0]) * jnp.maximum(x[2] - 1, 0), [X[0], X[2]]),
        (lambda x: jnp.max(x) > 1, [2.0]),
        (lambda x: jnp.cos(x).sum() ** 2 + x @ x, [jnp.cos(X).sum() ** 2 + X @ X]),
        (lambda x: x**2, []),
    ],
)
def test_indexes(measure, expected):
    indexes = indexes_of(traced(measure), LAYOUT)
    assert_close(
        [index.function(jnp.array(0.0), X) for index in indexes], expected, rtol=1e-14
    )


@pytest.mark.parametrize(
    ("diffusion", "local"),
    [
        (lambda x: jnp.sqrt(jnp.maximum(x, 0)) * jax.nn.softplus(x), True),
        (lambda x: x[::-1][::-1], True),
        (lambda x: jnp.stack([x[i] ** i for i in range(5)]), True),
        (lambda x: x[:, None] * MIXING, True),
        (lambda x: jnp.diag(x) @ MIXING, True),
        (lambda x: x[::-1], False),
        (lambda x: x[0], False),
        (lambda x: x * x.mean(), False),
        (lambda x: jnp.cumsum(x), False),
        (lambda x: x[None] * MIXING, False),
        (lambda x: MIXING @ jnp.diag(x), False),
        (lambda x: jnp.where(x[0] > 0, x, 1.0), False),
        (lambda x: jax.lax.cond(x[4] > 0, jnp.sin, jnp.cos, x), False),
    ],
)
def test_local_rows(diffusion, local):
    noise = "matrix" if jnp.ndim(diffusion(X)) == 2 else "diagonal"
    sde = jpos.SDE(lambda t, x, args: 0.0, lambda t, x, args: diffusion(x), noise=noise)
    kind = type(Equation.of(*sde_snapshot(sde, LAYOUT, None)).dynamics.diffusion)
    assert kind.__name__.startswith("Local") == local


@pytest.mark.parametrize(
    ("diffusion", "mixed"),
    [
        (lambda t, x, c: x[:, None] * c, True),
        (lambda t, x, c: c * jnp.exp(t) * (x * x.mean())[:, None] / c[:1], True),
        (lambda t, x, c: jnp.diag(jnp.abs(x) ** 0.5) @ c[:, :4] @ c[:4], True),
        (lambda t, x, c: jnp.outer(x, c[2]), True),
        (lambda t, x, c: jnp.diag(x), True),
        (lambda t, x, c: jnp.full((5, 4), x[1]), True),
        (lambda t, x, c: x[:, None] * c.at[2].set(0), True),
        (lambda t, x, c: x[None] * c, False),
        (lambda t, x, c: c @ jnp.diag(x), False),
        (lambda t, x, c: jnp.diag(x[1:], 1), False),
        (lambda t, x, c: jnp.where(np.eye(5) > 0, x, 1.0), False),
        (lambda t, x, c: jnp.tril(jnp.broadcast_to(x, (5, 5))), False),
        (lambda t, x, c: x[:, None] * c + 1, False),
        (lambda t, x, c: x[:, None] * jnp.cos(t * c), False),
    ],
)
def test_a_constant_matrix_with_scaled_rows(diffusion, mixed):
    sde, t = jpos.SDE(lambda t, x, c: 0.0, diffusion, noise="matrix"), jnp.array(0.7)

    @jax.jit
    def columns(c):
        own = Equation.of(*sde_snapshot(sde, LAYOUT, c)).dynamics.diffusion
        assert isinstance(own, ScaledRows) == mixed
        return own.as_matrix(own(t, X))

    c = jnp.asarray(MIXING)
    assert_close(columns(c), diffusion(t, X, c), rtol=1e-14)
