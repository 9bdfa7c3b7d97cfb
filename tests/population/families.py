"""The families of plain diffusions, and how a member of each is drawn."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jpos

from . import answers


class Case(NamedTuple):
    """A problem on the times 0 to `t1`, with the mean and variance of each measure."""

    family: str
    sde: jpos.SDE
    start: tuple[Any, Any]  # The mean and the standard deviation.
    args: dict[str, Any]
    measure: Callable[..., Any]
    kinds: tuple[str, ...]
    exact: np.ndarray
    variance: np.ndarray
    float64: bool = True
    scheme: Any = None  # One that the equation needs.
    t1: float = 1.0  # Only `estimate` takes another.


def decades(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def point_or_wide(rng, low, high):
    return 0.0 if rng.random() < 0.5 else decades(rng, low, high)


def of_first(t, x, p):
    return answers.measures(jnp.ravel(x)[0], p, jnp)


def square_sum(t, x, p):
    return jnp.sum(x**2)[None]


def case_of(sde, start, args, moments, measure=of_first, kinds=answers.KINDS):
    exact, squares = np.split(moments, 2)
    return Case("", sde, start, args, measure, kinds, exact, squares - exact**2)


def gaussian(rng, sde, start, p, mean, variance):
    width, level = float(np.sqrt(variance)), rng.uniform(-2, 2)
    p = p | {"centre": float(mean), "width": width, "level": float(mean + level * width)}
    return case_of(sde, start, p, answers.of_normal(lambda z: mean + width * z, level, p))


def _forced(rng, force, noise, p, corners=()):
    """`dx = (force(t) - g x) dt + noise(t) dW`, whose solution is normal."""
    g, start = p["g"], (rng.normal(), point_or_wide(rng, 0.03, 3))
    mean = start[0] * np.exp(-g) + answers.filtered(
        lambda t: force(t, p, np), g, 1, corners
    )
    variance = (start[1] * np.exp(-g)) ** 2
    variance += answers.filtered(lambda t: noise(t, p, np) ** 2, 2 * g, 1, corners)
    return gaussian(rng, _forced_sde(force, noise), start, p, mean, variance)


@functools.cache
def _forced_sde(force, noise):
    return jpos.SDE(
        lambda t, x, p: force(t, p, jnp) - p["g"] * x, lambda t, x, p: noise(t, p, jnp)
    )


def _steady_force(t, p, xp):
    return p["f"]


def _steady_noise(t, p, xp):
    return p["b"]


def transport(rng):
    b = decades(rng, 0.1, 3)
    p = {"f": b * decades(rng, 0.1, 300), "g": decades(rng, 0.03, 40), "b": b}
    return _forced(rng, _steady_force, _steady_noise, p)


def _waves(t, p, xp):
    return p["f"] * xp.cos(p["omega"] * t) + p["rise"] * xp.tanh((t - p["at"]) / p["over"])


def _breathing(t, p, xp):
    return p["b"] * (1 + xp.sin(p["omega"] * t / 2) / 2)


def periodic(rng):
    # Whole numbers of periods and round times are what grids alias and share.
    periods, at = 2.0 ** rng.integers(0, 7), rng.choice([0.5, rng.uniform(0.1, 0.9)])
    p = {"f": decades(rng, 0.3, 30), "omega": 2 * np.pi * periods, "at": float(at)}
    p |= {"rise": decades(rng, 0.1, 10), "over": decades(rng, 1e-4, 0.1)}
    p |= {"g": decades(rng, 0.1, 10), "b": decades(rng, 0.1, 1)}
    corners = at + p["over"] * np.arange(-20, 21, 2)
    return _forced(rng, _waves, _breathing, p, corners)


def _pulse(t, p, xp):
    return xp.where((t > p["on"]) & (t < p["off"]), p["f"], 0)


def _switch(t, p, xp):
    return xp.where(t < p["at"], p["b"], p["later"])


def pulses(rng):
    on, length = rng.uniform(0.05, 0.7), decades(rng, 1e-3, 0.25)
    p = {"on": on, "off": on + length, "f": decades(rng, 0.1, 3) / length}
    p |= {"at": rng.uniform(0.1, 0.95), "g": decades(rng, 0.1, 5)}
    p |= {"b": decades(rng, 0.05, 1), "later": decades(rng, 0.05, 1)}
    return _forced(rng, _pulse, _switch, p, (p["on"], p["off"], p["at"]))


_LINEAR = jpos.SDE(
    lambda t, x, p: p["matrix"] @ x, lambda t, x, p: p["noise"], noise="matrix"
)


def _linear(rng, matrix, noise, measure):
    size = len(matrix)
    scale = np.abs(noise).max()
    start = (scale * decades(rng, 0.3, 30) * rng.normal(size=size), np.zeros(size))
    start[1][:] = scale * point_or_wide(rng, 0.03, 3)
    mean, covariance = answers.linear_moments(
        matrix, noise, start[0], np.diag(start[1] ** 2), 1
    )
    p = {"matrix": matrix, "noise": noise}
    if measure is of_first:
        return gaussian(rng, _LINEAR, start, p, mean[0], covariance[0, 0])
    exact = mean @ mean + np.trace(covariance)
    variance = 2 * np.sum(covariance**2) + 4 * mean @ covariance @ mean
    moments = np.array([exact, variance + exact**2])
    return case_of(_LINEAR, start, p, moments, square_sum, ("smooth",))


def oscillator(rng, measure):
    """A position without noise of its own, and a velocity."""
    omega, gamma = decades(rng, 0.3, 20), decades(rng, 0.01, 10)
    matrix = np.array([[0, omega], [-omega, -gamma]])
    return _linear(rng, matrix, np.array([[0], [decades(rng, 0.1, 3)]]), measure)


def chain(rng, measure, size=6):
    """Components that turn into each other, driven by mixed noises that are one fewer."""
    turn = rng.normal(size=(size, size)) * decades(rng, 0.1, 4) * (6 / size) ** 0.5
    matrix = turn - turn.T - np.diag([decades(rng, 0.1, 30) for _ in range(size)])
    noise = np.eye(size, size - 1, k=-rng.integers(2))
    noise += 0.2 * rng.normal(size=noise.shape) * (6 / size) ** 0.5
    return _linear(rng, matrix, noise, measure)


_GEOMETRIC = jpos.SDE(lambda t, x, p: p["mu"] * x, lambda t, x, p: p["sigma"] * x)


def geometric(rng):
    mu, sigma, level = rng.normal(), decades(rng, 0.1, 3), rng.uniform(-2, 2.5)

    def transform(z):
        return 100 * np.exp(mu - sigma**2 / 2 + sigma * z)

    p = {"mu": mu, "sigma": sigma, "level": float(transform(level))}
    p |= {"centre": float(transform(0)), "width": float(transform(1) - transform(0))}
    return case_of(_GEOMETRIC, (100.0, 0.0), p, answers.of_normal(transform, level, p))


@functools.cache
def _nonlinear_sde(drift, diffusion):
    return jpos.SDE(lambda t, x, p: drift(x, p, jnp), lambda t, x, p: diffusion(x, p, jnp))


def _on_grid(rng, drift, diffusion, p, fine, reach):
    start = (rng.uniform(-1, 1), point_or_wide(rng, 0.03, 0.6))
    backward = answers.Backward(
        lambda x: drift(x, p, np), lambda x: diffusion(x, p, np), 1, *start, fine, reach
    )
    mean, square = backward.means(lambda x: np.stack([x, x * x]))
    width = min(float(np.sqrt(square - mean**2)), 1.0)
    level = backward.node_near(mean + width * rng.uniform(-1.2, 1.2))
    p = p | {"centre": float(mean), "width": width, "level": level}
    return case_of(_nonlinear_sde(drift, diffusion), start, p, backward.of_measures(p))


def _well(x, p, xp):
    return p["rate"] * (p["a"] * x - x**3 - p["pull"] * xp.tanh(x / p["over"]))


def _even_noise(x, p, xp):
    return p["b"]


def wells(rng):
    """Smooth, but with a central force that may switch within a thousandth."""
    rate = decades(rng, 0.3, 5)
    p = {"rate": rate, "a": rng.uniform(-1, 2), "pull": decades(rng, 0.01, 1)}
    p |= {"over": decades(rng, 1e-3, 1), "b": decades(rng, 0.2, 1.2) * rate**0.5}
    return _on_grid(rng, _well, _even_noise, p, fine=min(3 * p["over"], 0.3), reach=6)


def _friction(x, p, xp):
    return -p["pull"] * xp.sign(x) - p["g"] * x


def _cone(x, p, xp):
    return p["b"] * (1 + p["slope"] * xp.minimum(xp.abs(x), 2))


def kinks(rng):
    b = decades(rng, 0.3, 2)
    p = {"pull": b * decades(rng, 0.1, 4), "g": decades(rng, 0.1, 5), "b": b}
    p["slope"] = decades(rng, 0.02, 1)
    return _on_grid(rng, _friction, _cone, p, fine=0.2, reach=60)


def _relaxation(x, p, xp):
    return -p["g"] * x


def _student_noise(x, p, xp):
    return xp.sqrt(p["b"] ** 2 + (p["sigma"] * x) ** 2)


def heavy_tails(rng):
    """Student's distribution in the long run, with 2 to 20 degrees of freedom."""
    sigma = decades(rng, 0.3, 1.5)
    p = {"sigma": sigma, "g": sigma**2 * decades(rng, 0.5, 10), "b": decades(rng, 0.2, 1)}
    return _on_grid(rng, _relaxation, _student_noise, p, fine=0.2, reach=1e12)


def over_sites(t, x, p):
    return jnp.mean(answers.measures(x, p, jnp), axis=1)


def sites(rng, family, measure):
    """Fifty copies of an equation. Their mean has little sampling error to hide a bias."""
    case = family(rng)
    start = tuple(np.full(50, part) for part in case.start)
    variance = case.variance / (50 if measure is over_sites else 1)
    return case._replace(start=start, measure=measure, variance=variance)


def _centre_of_mass(t, x, p):
    return jnp.mean((x - p["centre"]) / p["width"])[None]


def centre_of_wells(rng):
    """The first measure alone. It is linear, so paths may be run in antithetic pairs."""
    case = sites(rng, wells, over_sites)
    first = {name: getattr(case, name)[:1] for name in ("kinds", "exact", "variance")}
    return case._replace(measure=_centre_of_mass, **first)


@functools.cache
def _turned_sde(sde):
    def drift(t, x, p):
        return p["axes"].T @ sde.drift(t, p["axes"] @ x, p)

    return jpos.SDE(drift, sde.diffusion)


def _of_first_axis(t, x, p):
    return of_first(t, p["axes"][0] @ x, p)


def turned(rng):
    """Fifty wells along random axes, so that each component is coupled to all others."""
    case = sites(rng, wells, _of_first_axis)
    axes = np.linalg.qr(rng.normal(size=(50, 50)))[0]
    start, args = (axes.T @ case.start[0], case.start[1]), case.args | {"axes": axes}
    return case._replace(sde=_turned_sde(case.sde), start=start, args=args)
