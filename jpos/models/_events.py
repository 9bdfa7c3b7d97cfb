"""Models with events: absorbing, reflecting and resetting walls, and jumps."""

import dataclasses
import math
from typing import Any

import scipy.integrate
import scipy.special
from jaxtyping import Array

from jpos._base import checks
from jpos._problem.boundaries import Absorbing, Reflecting, Resetting
from jpos._problem.initial import Point
from jpos._problem.jumps import Jumps
from jpos._problem.sde import SDE

from ._base import Model, noise_strength, parameters, relaxed, two_moments


def _choice(t: Any, s: dict[str, Array], args: dict[str, Array]) -> dict[str, Array]:
    return {"upper": s["x"] >= args["bound"], "time": s["time"]}


_DECISION = SDE(
    lambda t, s, p: {"x": p["drift"], "time": 1.0},
    lambda t, s, p: {"x": p["b"], "time": 0.0},
    noise="scalar",
    boundary=Absorbing(lambda t, s, p: [p["bound"] - s["x"], p["bound"] + s["x"]]),
)
_SINKING = SDE(lambda t, x, p: -p["speed"], noise_strength)
_NEURON = SDE(
    lambda t, s, p: {"v": p["drive"] - s["v"], "rate": -s["rate"]},
    lambda t, s, p: {"v": p["b"], "rate": 0.0},
    noise="scalar",
    boundary=Resetting(
        lambda t, s, p: 1 - s["v"], lambda t, s, p: {"v": 0.0, "rate": s["rate"] + 1}
    ),
)
_POPULATION = SDE(
    lambda t, n, p: 0.0,
    lambda t, n, p: 0.0,
    jumps=[
        Jumps(lambda t, n, p: p["birth"] * n, lambda t, n, p, mark: 1),
        Jumps(lambda t, n, p: p["death"] * n, lambda t, n, p, mark: -1),
    ],
)


def decision(*, drift: float = 0.4, b: float = 1.0, bound: float = 1.0) -> Model:
    """The drift-diffusion model: `dx = drift dt + b dW` from zero, until `abs(x) = bound`.

    The state is `{"x": ..., "time": ...}`. Measures the chance of the `"upper"` bound, and
    the `"time"` taken.
    """
    start, args = Point({"x": 0.0, "time": 0.0}), parameters(drift=drift, b=b, bound=bound)
    return Model(_DECISION, start, _choice, args, steady=lambda: _decision_means(**args))


def sedimentation(*, speed: float = 1.0, b: float = 1.0, height: float = 2.0) -> Model:
    """`dx = -speed dt + b dW` between reflecting walls at 0 and `height`.

    The particle starts at the top. Measures two moments.
    """
    sde = dataclasses.replace(_SINKING, boundary=Reflecting(0.0, height))

    def steady() -> dict[str, float]:
        return _barometric(2 * speed / b**2, height)

    return Model(
        sde, Point(height), two_moments, parameters(speed=speed, b=b), steady=steady
    )


def neuron(*, drive: float = 0.9, b: float = 0.2) -> Model:
    """Leaky integrate-and-fire: `dv = (drive - v) dt + b dW` from 0, reset to 0 at 1.

    The state is `{"v": ..., "rate": ...}`. Each spike adds 1 to `"rate"`, which decays at
    the rate 1, so its steady mean is the firing rate.
    """
    start, args = Point({"v": 0.0, "rate": 0.0}), parameters(drive=drive, b=b)
    return Model(_NEURON, start, None, args, steady=lambda: _firing(**args))


def birth_death(*, birth: float = 0.1, death: float = 0.11, n0: int = 100) -> Model:
    """A population whose members each divide and die at these rates. Measures two moments.

    The defaults are those of the first case in SBML's discrete stochastic test suite.
    """

    def exact(t: float) -> dict[str, float]:
        mean = n0 * math.exp((birth - death) * t)
        variance = (birth + death) * mean * relaxed(death - birth, t)
        return {"x^1": mean, "x^2": variance + mean**2}

    start = Point(checks.count("n0", n0))
    return Model(
        _POPULATION, start, two_moments, parameters(birth=birth, death=death), exact
    )


def _decision_means(drift: float, b: float, bound: float) -> dict[str, float]:
    """Return the probability of the upper bound and the mean exit time, from `x = 0`."""
    pull = drift * bound / b**2
    shortening = math.tanh(pull) / pull if pull else 1.0
    return {"upper": (1 + math.tanh(pull)) / 2, "time": shortening * (bound / b) ** 2}


def _firing(drive: float, b: float) -> dict[str, float]:
    """Return the neuron's steady means, by Siegert's formula for the firing rate."""
    ends = -drive / abs(b), (1 - drive) / abs(b)
    integral, _ = scipy.integrate.quad(lambda u: scipy.special.erfcx(-u), *ends)
    rate = 1 / (math.sqrt(math.pi) * integral)
    return {"v": drive - rate, "rate": rate}


def _barometric(decay: float, height: float) -> dict[str, float]:
    """Return two moments of the normalised density `exp(-decay * x)` on `[0, height]`."""
    mass, first, second = (
        height**n * scipy.special.hyp1f1(n + 1, n + 2, -decay * height) / (n + 1)
        for n in range(3)
    )
    return {"x^1": first / mass, "x^2": second / mass}
