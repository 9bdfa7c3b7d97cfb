"""Families that are hard on derivatives. Nobody knows their answers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jpos

from . import answers
from .families import Case, decades, point_or_wide


def _network(activation, layers, x):
    for matrix, bias in layers[:-1]:
        x = activation(matrix @ x + bias)
    return layers[-1][0] @ x + layers[-1][1]


def _layers(rng, sizes, last):
    """The weights of the last one are so much smaller, as a training may begin."""
    factors = [1] * (len(sizes) - 2) + [last]
    return [
        (factor * rng.normal(size=(n, m)) / m**0.5, factor * rng.normal(size=n) / 2)
        for m, n, factor in zip(sizes, sizes[1:], factors, strict=False)
    ]


def _of_sum(t, x, p):
    return answers.measures(jnp.sum(x) / len(x) ** 0.5, p, jnp)


def _two_moments(t, x, p):
    return jnp.stack([jnp.sum(x), jnp.sum(x * x), x[0] * x[-1] ** 3])


def _case(rng, sde, size, p, measure):
    start = (rng.normal(size=size) / 2, np.full(size, point_or_wide(rng, 0.03, 0.5)))
    p = p | {"centre": 0.0, "width": 1.0, "level": rng.uniform(-0.5, 0.5)}
    kinds = answers.KINDS if measure is _of_sum else ("sum", "square", "product")
    return Case("", sde, start, p, measure, kinds, None, None)


@functools.cache
def _neural_sde(activation):
    return jpos.SDE(
        lambda t, x, p: _network(activation, p["drift"], jnp.append(x, t)) - x,
        lambda t, x, p: 2 * jax.nn.sigmoid(_network(activation, p["noise"], x)),
    )


def neural(rng, activation, size):
    p = {"drift": _layers(rng, (size + 1, 16, size), decades(rng, 1e-4, 3))}
    p["noise"] = _layers(rng, (size, 16, size), decades(rng, 1e-4, 1))
    # The default scheme evaluates the diffusion several times for each noise.
    scheme = jpos.Euler() if size > 2 else None
    return _case(rng, _neural_sde(activation), size, p, _of_sum)._replace(scheme=scheme)


_FOLLOWING = jpos.SDE(
    lambda t, x, p: p["coupling"] @ x - x - p["cubic"] * x**3,
    lambda t, x, p: p["noise"],
    noise="matrix",
)
_LINEAR = jpos.SDE(
    lambda t, x, p: p["coupling"] @ x - x, _FOLLOWING.diffusion, noise="matrix"
)


def _of_second_degree(t, x, p):
    return _two_moments(t, x, p)[:2]


def dependent(rng, size, is_linear=False):
    """Components that nearly coincide, or of which all but the first hardly move."""
    small = decades(rng, 1e-5, 0.3)
    shared = np.ones(size) if rng.random() < 0.5 else np.eye(size)[0]
    noise = np.column_stack([shared, small * rng.normal(size=(size, size - 1))])
    p = {"coupling": small * rng.normal(size=(size, size)), "noise": noise}
    if is_linear:
        case = _case(rng, _LINEAR, size, p, _of_second_degree)
    else:
        case = _case(
            rng, _FOLLOWING, size, p | {"cubic": decades(rng, 0.01, 1)}, _two_moments
        )
    start = np.full(size, case.start[0][0]), np.zeros(size)
    return case._replace(start=start, kinds=case.kinds[: 3 - is_linear])


_RING = jpos.SDE(
    lambda t, x, p: p["a"] * x - x**3 + p["hop"] * (jnp.roll(x, 1) - x),
    lambda t, x, p: p["b"],
)


def polynomial(rng, size):
    """Those whose constraints are differentiated."""
    p = {"a": rng.uniform(-1, 3), "hop": decades(rng, 0.03, 3), "b": decades(rng, 0.1, 1.2)}
    return _case(rng, _RING, size, p, _two_moments)
