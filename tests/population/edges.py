"""The families with noise that vanishes at a bound, and those of steady states."""

import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.stats

import jpos

from . import answers
from .families import case_of, decades, point_or_wide


def _square_root(support):
    return jpos.SDE(
        lambda t, v, p: p["feed"] - p["g"] * v,
        lambda t, v, p: p["b"] * jnp.sqrt(jnp.maximum(v, 0)),
        support=support,
    )


SUPPORTED, CLIPPED = _square_root((0, np.inf)), _square_root(None)


def square_roots(rng, sde):
    """From far beyond Feller's condition to within it. The law is noncentral chi-square."""
    b, g, freedom = decades(rng, 0.3, 2), decades(rng, 0.1, 4), decades(rng, 0.1, 6)
    start, scale = b**2 * decades(rng, 0.02, 1), -np.expm1(-g) * b**2 / (4 * g)
    law = scipy.stats.ncx2(freedom, start * np.exp(-g) / scale, scale=scale)
    p = {
        "feed": freedom * b**2 / 4,
        "g": g,
        "b": b,
        "centre": law.mean(),
        "width": law.std(),
    }
    p["level"] = float(law.mean() * rng.uniform(0.3, 2))
    power = max(2 / freedom, 1)  # In `v**(1 / power)` the density has no pole.

    def terms(u):
        v = u**power
        return answers.with_squares(np.float64(v), p) * law.pdf(v) * power * v / u

    end, corner = law.isf(1e-15) ** (1 / power), p["level"] ** (1 / power)
    moments, _ = scipy.integrate.quad_vec(terms, 0, end, points=[corner])
    return case_of(sde, (start, 0.0), p, moments)


def _force(x, p):
    return p["rate"] * (p["tilt"] + p["bump"] * x - x**3)


def _noise(x, p):
    return (p["rate"] * p["heat"] * (1 + p["slope"] * x**2 / (1 + x**2))) ** 0.5


_WELLS = jpos.SDE(lambda t, x, p: _force(x, p), lambda t, x, p: _noise(x, p))


def steady_wells(rng):
    """One well or two, on any scale of time. The stationary density is a quadrature."""
    p = {
        "rate": decades(rng, 1e-3, 1e3),
        "tilt": rng.normal() / 10,
        "bump": rng.uniform(-1, 1.2),
    }
    p |= {"heat": decades(rng, 0.25, 2), "slope": rng.uniform(-0.5, 1)}
    x = np.linspace(-7, 7, 140_001)
    slopes = 2 * _force(x, p) / _noise(x, p) ** 2
    exponent = scipy.integrate.cumulative_simpson(slopes, x=x, initial=0)
    density = np.exp(exponent - exponent.max()) / _noise(x, p) ** 2
    centre = np.average(x, weights=density)
    width = np.average((x - centre) ** 2, weights=density) ** 0.5
    # Halfway between two nodes, so that the sum over the nodes has no error at the step.
    level = np.round(centre + width * rng.uniform(-1.5, 1.5), 4) + 5e-5
    p |= {"centre": centre, "width": width, "level": level}
    moments = np.average(answers.with_squares(x, p), axis=1, weights=density)
    start = rng.normal(), point_or_wide(rng, 0.03, 1)
    return case_of(_WELLS, start, p, moments)._replace(t1=np.inf)
