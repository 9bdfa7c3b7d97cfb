"""The families with resets, updates or a manifold."""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special

import jpos

from . import answers
from .families import case_of, decades, gaussian, point_or_wide


def _placed(rng, p, nodes, chances):
    """With the measures in units of this distribution, and their means."""
    centre = float(chances @ nodes)
    width = float(np.sqrt(chances @ (nodes - centre) ** 2))
    cell = np.clip(np.searchsorted(np.cumsum(chances), rng.uniform(0.1, 0.9)), 1, None)
    p = p | {
        "centre": centre,
        "width": width,
        "level": float(nodes[cell - 1 : cell + 1].mean()),
    }
    return p, answers.with_squares(nodes, p) @ chances


_FIRING = jpos.SDE(
    lambda t, x, p: p["f"] - p["g"] * x,
    lambda t, x, p: p["b"],
    boundary=jpos.Resetting(lambda t, x, p: 1 - x, lambda t, x, p: 0.0),
)


def resets(rng):
    """From rarely reaching the threshold to several spikes, by the forward equation on a
    grid whose cells have the reset at a centre."""
    p = {"f": decades(rng, 0.3, 5), "g": rng.uniform(0, 3), "b": decades(rng, 0.4, 1.5)}
    h = 1 / 160
    x = np.arange(-int(5 * p["b"] / h), 160) * h
    spread, push = p["b"] ** 2 / (2 * h * h), (p["f"] - p["g"] * x) / (2 * h)
    flows = np.diag((spread + push)[:-1], 1) + np.diag((spread - push)[1:], -1)
    origin = np.argmin(np.abs(x))
    flows[-1, origin] += spread + push[-1]
    chances = scipy.linalg.expm(flows - np.diag(flows.sum(axis=1)))[origin]
    p, moments = _placed(rng, p, x, chances)
    return case_of(_FIRING, (0.0, 0.0), p, moments)


_DATES = np.array([0.0, 0.113, 0.3, 0.52, 0.777, 0.96])
_DOSED = jpos.SDE(
    lambda t, x, p: -p["g"] * x,
    lambda t, x, p: p["b"],
    updates=jpos.Update(_DATES, lambda t, x, p: p["factor"] * x + p["dose"]),
)


def doses(rng):
    """The state is scaled and shifted, by up to many times its width."""
    p = {"g": decades(rng, 0.1, 5), "b": decades(rng, 0.1, 3), "factor": rng.uniform(-1, 2)}
    p["dose"] = rng.normal() * decades(rng, 0.1, 10)
    start = (rng.normal(), point_or_wide(rng, 0.03, 3))
    mean, variance = start[0], start[1] ** 2
    for fade in np.exp(-p["g"] * np.diff([*_DATES, 1])):
        mean, variance = (
            fade * (p["factor"] * mean + p["dose"]),
            (fade * p["factor"]) ** 2 * variance,
        )
        variance += p["b"] ** 2 * (1 - fade**2) / (2 * p["g"])
    return gaussian(rng, _DOSED, start, p, mean, variance)


_FIXINGS = np.arange(1, 8) / 7
_AVERAGED = jpos.SDE(
    lambda t, s, p: jnp.stack([0.0, p["r"] * s[1]]),
    lambda t, s, p: jnp.stack([0.0, p["b"] * s[1]]),
    noise="scalar",
    updates=jpos.Update(_FIXINGS, lambda t, s, p: s.at[0].add(jnp.log(s[1]) / 7)),
)


def fixings(rng):
    """The mean of the logarithm of a price, which is normal."""
    p = {"r": rng.normal() / 2, "b": decades(rng, 0.05, 1)}
    mean = (p["r"] - p["b"] ** 2 / 2) * _FIXINGS.mean()
    variance = p["b"] ** 2 * np.minimum.outer(_FIXINGS, _FIXINGS).mean()
    return gaussian(rng, _AVERAGED, (np.array([0.0, 1]), np.zeros(2)), p, mean, variance)


_ON_SPHERE = jpos.SDE(
    lambda t, x, p: p["force"] * jnp.eye(len(x))[0] + p["spin"] * _turned(x),
    lambda t, x, p: p["b"],
    manifold=lambda t, x, p: x @ x - 1,
)


def _turned(x):
    return jnp.zeros_like(x).at[1].set(-x[2]).at[2].set(x[1])


def spheres(rng, size):
    """With a force along the first axis and a spin about it. The height is then a diffusion
    of its own, whose law is found in Gegenbauer's polynomials."""
    p = {"b": decades(rng, 0.3, 1.5) * (2 / (size - 1)) ** 0.5, "spin": 2 * rng.normal()}
    p["force"] = rng.normal()
    first, degrees, weight = rng.uniform(-0.9, 0.9), np.arange(60), size / 2 - 1
    z, weights = scipy.special.roots_gegenbauer(80, weight)
    norms = np.sqrt(
        scipy.special.eval_gegenbauer(degrees[:, None], weight, z) ** 2 @ weights
    )

    def basis(z, shift=0):
        values = scipy.special.eval_gegenbauer(degrees[:, None] - shift, weight + shift, z)
        return values / norms[:, None]

    slopes = 2 * weight * basis(z, 1) * (1 - z * z) * weights
    decay = p["b"] ** 2 / 2 * degrees * (degrees + size - 2)
    flow = scipy.linalg.expm(p["force"] * slopes @ basis(z).T - np.diag(decay))
    angles = (np.arange(8000)[::-1] + 0.5) * np.pi / 8000
    density = (
        (flow @ basis(first)[:, 0]) @ basis(np.cos(angles)) * np.sin(angles) ** (size - 2)
    )
    p, moments = _placed(rng, p, np.cos(angles), density / density.sum())
    start = np.pad([first, (1 - first**2) ** 0.5], (0, size - 2))
    return case_of(_ON_SPHERE, (start, np.zeros(size)), p, moments)
