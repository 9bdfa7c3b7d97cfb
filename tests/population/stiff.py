"""The families with a linear part, or for `Implicit`."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np

import jpos

from . import answers
from .families import case_of, decades, gaussian, point_or_wide, wells

_FREE = jpos.SDE(lambda t, x, p: 0.0, lambda t, x, p: p["noise"])


def stiff_chain(rng):
    """Five components that decay over five decades, each fed by the others."""
    rates = np.array([decades(rng, 0.3, 3e4) for _ in range(5)])
    turn = rng.normal(size=(5, 5)) * np.sqrt(np.outer(rates, rates)) / 4
    matrix, noise = turn - turn.T - np.diag(rates), np.sqrt(rates) * rng.uniform(0.3, 3, 5)
    start = (rng.normal(size=5), np.full(5, point_or_wide(rng, 0.03, 3)))
    mean, covariance = answers.linear_moments(
        matrix, np.diag(noise), start[0], np.diag(start[1] ** 2), 1
    )
    sde = dataclasses.replace(_FREE, linear=matrix)
    return gaussian(rng, sde, start, {"noise": noise}, mean[0], covariance[0, 0])


_DRIVEN = jpos.SDE(lambda t, a, p: p["f"] - p["g"] * a, _FREE.diffusion, noise="complex")


def _of_real_part(t, a, p):
    return answers.measures(a.real, p, jnp)


def detuned(rng):
    """A driven mode that turns by up to 40 radians in a step, with a loss in the drift."""
    omega, g, noise = decades(rng, 3, 2000), decades(rng, 0.1, 3), decades(rng, 0.3, 3)
    p = {"f": omega * rng.normal(), "g": g, "noise": noise}
    rate, first = -g - 1j * omega, rng.normal() + 0j
    mean = first * np.exp(rate) + p["f"] * np.expm1(rate) / rate
    variance = noise**2 * -np.expm1(-2 * g) / (2 * g)
    sde = dataclasses.replace(_DRIVEN, linear=-1j * omega)
    case = gaussian(rng, sde, (first, 0.0), p, mean.real, variance)
    return case._replace(measure=_of_real_part)


def field(rng):
    """One of 32 points of a field that diffuses and decays under white noise."""
    grid, decay = jpos.Grid(32, decades(rng, 1, 30)), decades(rng, 0.1, 10)
    rates, first = grid.k2 + decay, rng.normal(size=32)
    mean = np.fft.ifft(np.exp(-rates) * np.fft.fft(first)).real[0]
    variance = grid.white**2 * np.mean(-np.expm1(-2 * rates) / (2 * rates))
    sde = dataclasses.replace(_FREE, linear=grid.operator(-rates))
    return gaussian(rng, sde, (first, np.zeros(32)), {"noise": grid.white}, mean, variance)


_SHOTS = dataclasses.replace(
    _FREE, jumps=jpos.Jumps(lambda t, x, p: p["rate"], lambda t, x, p, mark: 1.0)
)


def _two_powers(t, x, p):
    return jnp.stack([x, x * x])


def shot_noise(rng):
    """Unit jumps that decay up to 60 times within a step. Campbell's theorem gives the
    cumulants."""
    decay, orders = decades(rng, 1, 3000), np.arange(1, 5)
    p = {"rate": decades(rng, 3, 100), "noise": decay**0.5 * decades(rng, 0.01, 1)}
    integrals = -np.expm1(-orders * decay) / (orders * decay)
    a, b, c, d = integrals * (p["rate"] + (orders == 2) * p["noise"] ** 2)
    fourth = d + 4 * c * a + 3 * b**2 + 6 * b * a**2 + a**4
    moments = np.array([a, b + a**2, b + a**2, fourth])
    sde = dataclasses.replace(_SHOTS, linear=-decay)
    return case_of(sde, (0.0, 0.0), p, moments, _two_powers, ("mean", "smooth"))


@functools.cache
def _slaved_sde(sde):
    def drift(t, s, p):
        return jnp.stack([s[1], p["fast"] * (sde.drift(t, s[0], p) - s[1])])

    return jpos.SDE(drift, lambda t, s, p: jnp.array([p["b"], 0]), noise="scalar")


def slaved(rng):
    """A double well whose force is a second component, which follows it at once."""
    case = wells(rng)
    return case._replace(
        sde=_slaved_sde(case.sde),
        start=tuple(np.array([part, 0]) for part in case.start),
        args=case.args | {"fast": decades(rng, 1e5, 1e8)},
        scheme=jpos.Implicit(),
    )


_GROWING = jpos.SDE(lambda t, x, p: p["rate"] * x, _FREE.diffusion)


def growth(rng):
    """By a factor of up to two in a step."""
    p = {"rate": decades(rng, 0.3, 35), "noise": decades(rng, 0.1, 3)}
    start, gain = (rng.normal(), point_or_wide(rng, 0.03, 3)), np.exp(p["rate"])
    variance = (start[1] * gain) ** 2 + p["noise"] ** 2 * (gain**2 - 1) / (2 * p["rate"])
    case = gaussian(rng, _GROWING, start, p, start[0] * gain, variance)
    return case._replace(scheme=jpos.Implicit())
