import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

from jpos._trace.batching import each_in_place

RANDOM = np.random.default_rng(0)
STATES, MATRIX = jnp.asarray(RANDOM.normal(size=(6, 5))), RANDOM.normal(size=(6, 6))


def lattice(x):
    grid = x.reshape(2, 3)
    return (jnp.roll(grid, 1, 1) - grid.mean() * MATRIX[:2, :3]).ravel()


FUNCTIONS = {
    "lattice": lattice,
    "stack": lambda x: jnp.stack([x[0] * x[1], 2.0, jnp.clip(x[2], -0.3, x[3] ** 2)]),
    "products": lambda x: jnp.tanh(x @ MATRIX) + MATRIX @ x + jnp.outer(x, x).T[1],
    "indices": lambda x: x[np.array([3, 1, 1])].at[jnp.argmax(x) % 3].add(x[0]),
    "complex": lambda x: jnp.abs(jnp.fft.fft(x) * (x + 1j)),
    "choices": lambda x: (
        jnp.where(x[0] > 0, 1.0, jax.nn.relu(x)) * jnp.where(x[1] > 0, 2, 3)
    ),
    "branch": lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.sort, x),
    "loop": lambda x: jax.lax.scan(lambda a, b: (a * b + 1, a), 0.5, x)[1],
    "constants": lambda x: {"one": 1.0, "row": MATRIX[0], "sum": x.sum()},
    "random": lambda x: x * jax.random.normal(jax.random.key((x[0] > 0).astype(int)), (6,)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives_are_those_of_vmap(name):
    def both(mapped):
        def size(states):
            return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(mapped(states)))

        return jax.jit(lambda states: (mapped(states), jax.grad(size)(states)))(STATES)

    expected = both(jax.vmap(FUNCTIONS[name], -1, -1))
    assert_close(both(each_in_place(FUNCTIONS[name])), expected, atol=1e-12)


def test_a_lattice_is_never_transposed():
    assert "transpose" in str(jax.make_jaxpr(jax.vmap(lattice, -1, -1))(STATES))
    assert "transpose" not in str(jax.make_jaxpr(each_in_place(lattice))(STATES))
