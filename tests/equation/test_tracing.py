import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jpos._trace.structure.degrees import Structure
from jpos._trace.trace import trace

X = jnp.array([0.3, 1.7])


@pytest.mark.parametrize(
    ("function", "smooth"),
    [
        (lambda x: x[0] ** jnp.arange(-2, 5), True),
        (lambda x: x ** jnp.array([2.0, 3.0]), True),
        (lambda x: jnp.abs(x[0] + 1j * x[1]) ** 4, True),
        (lambda x: jnp.square(jnp.abs(x)), True),
        (lambda x: jnp.exp(jnp.roll(x, 1)) / jnp.sum(x), True),
        (lambda x: jnp.abs(x) ** 3, False),
        (lambda x: x**0.7 + 2.0**x, False),
        (lambda x: jnp.linalg.norm(x), False),
        (lambda x: jnp.where(x > 1, x, 0), False),
        (lambda x: jax.nn.relu(x), False),
        (lambda x: x.astype(int) * x, False),
    ],
)
def test_tracing_keeps_values_and_derivatives_and_finds_kinks(function, smooth):
    traced = trace(lambda t, x: function(x), 0.0, X)
    structure = Structure.of(traced)
    assert structure.smooth == smooth
    assert structure.uses_state
    assert not structure.uses_time
    np.testing.assert_allclose(traced.function(0.0, X), function(X), rtol=1e-14)
    np.testing.assert_allclose(
        jax.jacfwd(traced.function, 1)(0.0, X), jax.jacfwd(function)(X), rtol=1e-13
    )


@pytest.mark.parametrize("root", [jnp.sqrt, lambda v: v**0.5, lambda v: v**0.75])
@pytest.mark.parametrize("v", [-1.0, 0.0])
def test_roots_are_flat_at_zero(root, v):
    v = jnp.asarray(v)
    function = trace(lambda t, v: root(jnp.maximum(v, 0)), 0.0, v).function
    assert function(0.0, v) == jax.grad(function, 1)(0.0, v) == 0
    assert jax.hessian(function, 1)(0.0, v) == 0


def test_the_square_of_abs_is_curved_at_zero():
    function = trace(lambda t, x: jnp.abs(x[0] + 1j * x[1]) ** 2, 0.0, X).function
    np.testing.assert_allclose(jax.hessian(function, 1)(0.0, jnp.zeros(2)), 2 * np.eye(2))


@pytest.mark.parametrize("name", ["safe_sqrt", "safe_power", "jpos_wave"])
def test_a_function_with_the_name_of_a_repair_is_read_like_any_other(name):
    def kinked(x):
        return jnp.abs(x)

    kinked.__name__ = name
    assert not Structure.of(trace(lambda t, x: jax.jit(kinked)(x), 0.0, X)).kinkless


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sines_and_cosines_are_right_to_rounding(name, dtype):
    sizes, eps = np.geomspace(1e-20, 1e30, 5001).astype(dtype), np.finfo(dtype).eps
    x = np.concatenate([sizes, -sizes, np.arange(-50, 50, dtype=dtype) * dtype(np.pi / 2)])
    function = trace(lambda t, x: getattr(jnp, name)(x), 0.0, x).function
    values, slopes = jax.jit(lambda x: jax.jvp(function, (0.0, x), (0.0, 0 * x + 1)))(x)
    values = np.asarray(values)
    right = getattr(np, name)(x.astype(np.longdouble))
    slope = np.cos(x.astype(float)) if name == "sin" else -np.sin(x.astype(float))
    is_near = abs(x) < 1e3
    allowed = eps * np.where(is_near, 2 * abs(right) + 1e-5 * abs(x), 2 * abs(x))
    assert np.all(abs(values - right) <= allowed) and np.all(abs(values) <= 1)
    np.testing.assert_allclose(slopes[is_near], slope[is_near], atol=2 * eps)
    assert np.isnan(jax.jit(function)(0.0, np.full_like(x, np.inf))).all()
    assert Structure.of(trace(function, 0.0, x)).total
