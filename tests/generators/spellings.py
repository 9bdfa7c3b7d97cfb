"""One equation, written in ways that hide its structure from a trace.

Each way must give the same step error and the same doubts as the plain one.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jpos


@jax.custom_jvp
def _opaque(x):
    return x


_opaque.defjvp(lambda primals, tangents: (primals[0], tangents[0]))


def _size(x):
    return jnp.sum(jnp.abs(x))


# Each turns `f(t, x)` into a function with the same values.
SPELLINGS = {
    "a switch in time": lambda f, t, x: jnp.where(t < 99, f(t, x), 0),
    "a guard on the state": lambda f, t, x: jnp.where(_size(x) < 1e9, f(t, x), 0),
    "zero times abs": lambda f, t, x: f(t, x) + 0 * _size(x),
    "a negligible root": lambda f, t, x: f(t, x) * (1 + 1e-14 * jnp.sqrt(1 + _size(x))),
    "a branch": lambda f, t, x: lax.cond(t < 99, f, lambda t, x: 2 * f(t, x), t, x),
    "a custom rule": lambda f, t, x: f(t, _opaque(x)),
    "a loop": lambda f, t, x: f(t, lax.fori_loop(0, 2, lambda _, y: -y, x)),
    "a convolution": lambda f, t, x: f(t, jnp.convolve(x, np.ones(1), "same")),
}


def _wells(rng):
    """Near its steady state, the generator's targets remove the step error."""
    a, b = rng.uniform(0.5, 1.5, 2)
    sde = jpos.SDE(lambda t, x, p: a * x - x**3, lambda t, x, p: b)
    return sde, jpos.Normal([0.5], 0.5), {"t1": 4.0, "num_steps": 200, "method": None}


def _detuned(rng):
    omega, loss = rng.uniform(50, 400), rng.uniform(0.2, 1)
    sde = jpos.SDE(
        lambda t, a, p: omega - loss * a,
        lambda t, a, p: 0.1,
        noise="complex",
        linear=-1j * omega,
    )
    return sde, jpos.Point([1j]), {}


def _forced(rng):
    omega, slow = rng.uniform(50, 400), rng.uniform(1, 5)
    sde = jpos.SDE(
        lambda t, a, p: omega * jnp.cos(slow * t),
        lambda t, a, p: 0.5,
        linear=-1 - 1j * omega,
    )
    return sde, jpos.Point([0j]), {"num_samples": 2**15}


def _sheared(rng):
    matrix = np.array([[-1, rng.uniform(50, 200)], [0, -rng.uniform(50, 200)]])
    sde = jpos.SDE(lambda t, x, p: -x / 2, lambda t, x, p: 1 + t, linear=matrix)
    return sde, jpos.Point([1.0, 0.0]), {"num_samples": 2**15}


def _shared_noise(rng):
    rates = -np.array([1, rng.uniform(100, 1000)])
    sde = jpos.SDE(lambda t, x, p: 1.0, lambda t, x, p: 1.0, noise="scalar", linear=rates)
    return sde, jpos.Point([1.0, 0.0]), {"num_samples": 2**15}


def _walled(rng, boundary):
    rate = rng.uniform(1, 4)
    sde = jpos.SDE(
        lambda t, x, p: 1 - rate * x, lambda t, x, p: 1 + x / 2, boundary=boundary
    )
    return sde, jpos.Point([0.2]), {}


def _stratonovich(rng, shape):
    size = rng.uniform(0.3, 0.6)
    sde = jpos.SDE(
        lambda t, x, p: -x, lambda t, x, p: 1.5 + size * shape(x), calculus="stratonovich"
    )
    return sde, jpos.Point([0.1]), {}


def _correlated(rng):
    mixing = rng.normal(size=(3, 5)) / 6
    sde = jpos.SDE(
        lambda t, x, p: -x, lambda t, x, p: (1 + x)[:, None] * mixing, noise="matrix"
    )
    return sde, jpos.Point(np.ones(3)), {}


def _stiff(rng):
    rate = 10 ** rng.uniform(2, 5)
    sde = jpos.SDE(
        lambda t, x, p: jnp.stack([x[0] - x[1], rate * (x[0] ** 3 - x[1])]),
        lambda t, x, p: np.array([0.5, 0]),
    )
    return sde, jpos.Point([0.5, 0.125]), {"scheme": jpos.Implicit()}


def _shots(rng):
    decay = rng.uniform(100, 1000)
    jumps = jpos.Jumps(lambda t, x, p: 20.0, lambda t, x, p, mark: 1.0)
    sde = jpos.SDE(lambda t, x, p: decay, lambda t, x, p: 1.0, linear=-decay, jumps=jumps)
    return sde, jpos.Point([0.0]), {}


EQUATIONS = {
    "wells": _wells,
    "detuned": _detuned,
    "forced": _forced,
    "sheared": _sheared,
    "shared noise": _shared_noise,
    "reflected": functools.partial(_walled, boundary=jpos.Reflecting(-1, 1)),
    "absorbed": functools.partial(
        _walled, boundary=jpos.Absorbing(lambda t, x, p: 1 - x**2)
    ),
    "smooth Stratonovich": functools.partial(_stratonovich, shape=jnp.sin),
    "jumpy Stratonovich": functools.partial(
        _stratonovich, shape=lambda x: x / (x * x) ** 0.5
    ),
    "correlated": _correlated,
    "stiff": _stiff,
    "shots": _shots,
}


class Run(NamedTuple):
    replica_means: np.ndarray
    doubts: str


def _moments(t, x, args):
    y = jnp.concatenate([x.real, x.imag, jnp.ones(1)])
    return jnp.outer(y, y)


def _respelled(function, spelling):
    def plain(t, x):
        return jnp.asarray(function(t, x, None))

    return lambda t, x, args: SPELLINGS[spelling](plain, t, x)


@functools.cache
def run(equation, seed, spelling=None):
    rng = np.random.default_rng([seed, *equation.encode()])
    sde, start, own = EQUATIONS[equation](rng)
    if spelling is not None:
        drift, diffusion = (_respelled(f, spelling) for f in (sde.drift, sde.diffusion))
        sde = dataclasses.replace(sde, drift=drift, diffusion=diffusion)
    settings = {
        "t1": 1.0,
        "num_steps": 16,
        "num_samples": 1024,
        "method": jpos.Independent(),
    }
    solution = jpos.solve(
        sde,
        start,
        measure=_moments,
        num_replicas=8,
        key=jax.random.key(seed),
        total_error=False,
        throw=False,
        **settings | own,
    )
    return Run(np.asarray(solution.replica_means[-1]), solution.settings.get("reason", ""))


def miss(equation, seed, spelling):
    """The change in the moments over what chance explains; infinite if the doubts differ.

    Where both ways draw the same noise, chance explains only rounding.
    """
    plain, other = run(equation, seed), run(equation, seed, spelling)
    if plain.doubts != other.doubts:
        return np.inf
    changes = other.replica_means - plain.replica_means
    chance = 5 * changes.std(axis=0, ddof=1) / len(changes) ** 0.5
    return float(np.max(np.abs(changes.mean(axis=0)) / (chance + 1e-9)))
