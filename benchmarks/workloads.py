"""The equations of the gain benchmark, each for jpos and written out for its rivals."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jpos
from jpos import models
from tests import reference

from . import rivals
from .common import W1, W2, Workload
from .rivals import Equation


class Case(NamedTuple):
    title: str
    workload: Workload
    equation: Equation


def _neighbours(x: Any) -> Any:
    return jnp.roll(x, 1, 0) + jnp.roll(x, -1, 0)


def _column(values: Any, like: Any) -> Any:
    """A constant for each component, shaped for one trajectory or for all."""
    return np.reshape(values, (-1,) + (1,) * (like.ndim - 1))


def _case(
    title: str,
    drift: Any,
    diffusion: Any,
    measure: Any,
    start: tuple[Any, float],
    t1: float,
    num_steps: int,
    num_samples: int = 2048,
) -> Case:
    """Diagonal noise, from functions that take the components on their first axis."""
    mean, std = start
    model = models.Model(
        jpos.SDE(lambda t, x, args: drift(x), lambda t, x, args: diffusion(x)),
        jpos.Normal(mean, std) if std else jpos.Point(mean),
        lambda t, x, args: measure(x),
    )
    equation = Equation(
        lambda z: _column(mean, z) + std * z,
        drift,
        lambda x, w: diffusion(x) * w,
        measure,
        len(mean),
        random_start=bool(std),
    )
    return Case(title, Workload(model, t1, None, num_steps, num_samples), equation)


def linear() -> Case:
    matrix = 0.1 * np.random.default_rng(1).normal(size=(50, 50)) - np.eye(50)
    functions = (lambda x: matrix @ x, lambda x: 1.0, jnp.square)
    return _case("linear system, 50 components", *functions, (np.ones(50), 0), 1.0, 30)


def cavities(chi: Any = 0.05) -> Case:
    def drift(a: Any) -> Any:
        re, im = a
        drive = _column(4.0 * (np.arange(16) == 0), re)
        kerr = chi * (re**2 + im**2 - 1)
        return (
            -re / 2 + kerr * im - _neighbours(im),
            -im / 2 - kerr * re + _neighbours(re) - drive,
        )

    def vacuum(z: Any) -> Any:
        return 0.5 * z[:16], 0.5 * z[16:]

    equation = Equation(
        vacuum, drift, lambda a, w: vacuum(w), lambda a: a[0] ** 2 + a[1] ** 2, 32
    )
    workload = Workload(models.kerr_ring(chi=chi), 3.0, None, 100, 2048)
    return Case("16 coupled optical cavities", workload, equation)


def weather() -> Case:
    model = models.lorenz96()
    equation = Equation(
        lambda z: _column(model.initial.mean, z) + 0.3 * z,
        lambda x: (jnp.roll(x, -1, 0) - jnp.roll(x, 2, 0)) * jnp.roll(x, 1, 0) - x + 8,
        lambda x, w: 0.5 * w,
        lambda x: jnp.concatenate([x, x**2]),
        40,
    )
    return Case(
        "chaotic Lorenz-96, 40 sites", Workload(model, 0.5, None, 50, 2048), equation
    )


def ring(sites: int, num_samples: int) -> Case:
    def drift(x: Any) -> Any:
        return _column(np.linspace(-0.3, 0.3, sites), x) - x**3 + _neighbours(x) / 2

    title, start = f"ring of {sites:,} double wells", (np.zeros(sites), 0)
    return _case(title, drift, lambda x: 1.0, jnp.square, start, 2.0, 50, num_samples)


def phases() -> Case:
    frequencies = np.random.default_rng(5).normal(0, 0.5, 50)

    def drift(x: Any) -> Any:
        cos, sin = jnp.cos(x), jnp.sin(x)
        return _column(frequencies, x) + 2 * (sin.mean(0) * cos - cos.mean(0) * sin)

    def order(x: Any) -> Any:
        return jnp.cos(x).mean(0) ** 2 + jnp.sin(x).mean(0) ** 2

    start = (np.zeros(50), 1.0)
    return _case("50 Kuramoto oscillators", drift, lambda x: 0.7, order, start, 3.0, 60)


def basket() -> Case:
    sigma = np.linspace(0.15, 0.35, 20)
    variances, axes = np.linalg.eigh(np.outer(sigma, sigma) * (0.4 + 0.6 * np.eye(20)))
    # The largest principal component comes first, where Sobol points are most even.
    root = (axes * np.sqrt(variances))[:, ::-1]
    equation = Equation(
        lambda z: jnp.full_like(z, 100),
        lambda x: 0.03 * x,
        lambda x, w: x * (root @ w),
        lambda x: jnp.maximum(x.mean(0) - np.arange(80, 121, 5)[:, None], 0),
        20,
        random_start=False,
    )
    workload = Workload(models.basket(), 1.0, None, 20, 2048)
    return Case("calls on a basket of 20 assets", workload, equation)


def spins() -> Case:
    upper = np.triu(np.random.default_rng(7).choice([-0.05, 0.05], (32, 32)), 1)
    couplings = upper + upper.T
    return _case(
        "32 soft spins",
        lambda x: (0.2 - x**2) * x + couplings @ x,
        lambda x: 0.2 * jnp.sqrt(x**2 + 0.5),
        lambda x: jnp.sum(x * (couplings @ x), axis=0),
        (np.zeros(32), 0),
        4.0,
        50,
    )


def asian(num_samples: int = 2048) -> Case:
    def payoff(x: Any) -> Any:
        return np.exp(-0.05) * jnp.maximum(x[1] - 2, 0)

    sde = jpos.SDE(
        lambda t, x, args: jnp.stack([0.05 * x[0], x[0]]),
        lambda t, x, args: jnp.stack([0.5 * x[0], 0.0]),
        noise="scalar",
    )
    model = models.Model(sde, jpos.Point([2.0, 0.0]), lambda t, x, args: payoff(x))
    # Euler's sum of left ends would give the last noise no effect.
    equation = Equation(
        lambda z: (jnp.full_like(z[0], 2), jnp.zeros_like(z[0])),
        lambda x: (0.05 * x[0], x[0]),
        lambda x, w: (0.5 * x[0] * w[0], x[0] * w[0] / 128),
        payoff,
        1,
        random_start=False,
    )
    # The value is Linetsky's (2004).
    return Case(
        "Asian option", Workload(model, 1.0, 0.2464156905, 32, num_samples), equation
    )


def heston() -> Case:
    def kick(x: Any, w: Any) -> Any:
        root = jnp.sqrt(jnp.maximum(x[1], 0))
        return root * w[0], 0.3 * root * (-0.7 * w[0] + 0.51**0.5 * w[1])

    equation = Equation(
        lambda z: (jnp.full_like(z[0], np.log(100)), jnp.full_like(z[0], 0.09)),
        lambda x: (-jnp.maximum(x[1], 0) / 2, 2 * (0.09 - x[1])),
        kick,
        lambda x: jnp.maximum(jnp.exp(x[0]) - 100, 0),
        2,
        random_start=False,
    )
    return Case(
        "Heston call", Workload(models.heston(), 1.0, 11.591555, 50, 8192), equation
    )


def one_dimensional(
    drift: Any, diffusion: Any, measure: Any, t1: float, mean: float, std: float
) -> Workload:
    value = reference.expectation(
        drift, diffusion, measure, t1=t1, mean=mean, std=std, bounds=(-9, 9), size=300
    )
    model = models.Model(
        jpos.SDE(lambda t, x, args: drift(x), lambda t, x, args: diffusion(x)),
        jpos.Normal(mean, std) if std else jpos.Point(mean),
        lambda t, x, args: measure(x),
    )
    return W1._replace(model=model, t1=t1, value=value)


def multiplicative() -> dict[str, Workload]:
    return {
        "`(1 - x - 0.3 x^3) dt + 0.6 sqrt(1 + x^2/2) dW`, `x^2` at t = 2": one_dimensional(
            lambda x: 1 - x - 0.3 * x**3,
            lambda x: 0.6 * (1 + x * x / 2) ** 0.5,
            lambda x: x**2,
            2.0,
            -1.0,
            0.3,
        ),
        "`(2x/(1 + x^2) - x) dt + (1 + 1/(1 + x^2))/2 dW`, `x^4` at t = 3": one_dimensional(
            lambda x: -x + 2 * x / (1 + x * x),
            lambda x: 0.5 + 0.5 / (1 + x * x),
            lambda x: x**4,
            3.0,
            0.3,
            0.4,
        ),
    }


CASES = {
    "M1": linear(),
    "M2": cavities(),
    "M3": weather(),
    "M4": ring(64, 2048),
    "M5": phases(),
    "M6": basket(),
    "M7": spins(),
    "M8": asian(),
    "M8+": asian(16384),
    "M9": ring(2000, 256),
    "W1": Case("one double well", W1, rivals.double_well()),
    "W2": Case("laser", W2, rivals.LASER),
    "W3": heston(),
}
