"""Models from physics: oscillators, lattices and fields."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from jpos._base import checks
from jpos._problem.grid import Grid
from jpos._problem.initial import Normal, Point
from jpos._problem.sde import SDE

from ._base import Model, intensity, noise_strength, parameters, size, two_moments


def _squares(t: Any, x: dict[str, Array], args: Any) -> dict[str, Array]:
    return {"x^2": x["x"] ** 2, "v^2": x["v"] ** 2}


def _first_square(t: Any, x: Array, args: Any) -> Array:
    return x[0] ** 2


def _mean_square(t: Any, u: Array, args: Any) -> dict[str, Array]:
    return {"u^2": jnp.mean(u**2)}


def _ring_drift(t: Any, x: Array, args: dict[str, Array]) -> Array:
    return x - x**3 + args["coupling"] * (jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x)


def _kerr_drift(t: Any, a: Array, args: dict[str, Array]) -> Array:
    drive = args["drive"] * (np.arange(len(a)) == 0)
    hopping = args["hopping"] * (jnp.roll(a, 1) + jnp.roll(a, -1))
    return -a / 2 - 1j * (args["chi"] * (jnp.abs(a) ** 2 - 1) * a - hopping + drive)


def _lorenz_drift(t: Any, x: Array, args: dict[str, Array]) -> Array:
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + args["forcing"]


_KUBO = SDE(
    lambda t, z, p: 1j * p["omega"] * z,
    lambda t, z, p: 1j * p["b"] * z,
    calculus="stratonovich",
)
_LANGEVIN = SDE(
    lambda t, s, p: {"x": s["v"], "v": -p["gamma"] * s["v"] - p["omega"] ** 2 * s["x"]},
    lambda t, s, p: {"x": 0.0, "v": jnp.sqrt(2 * p["gamma"] * p["temperature"])},
    noise="scalar",
)
_RING = SDE(_ring_drift, noise_strength)
_KERR = SDE(_kerr_drift, lambda t, a, p: 0.5, noise="complex")
_LORENZ = SDE(_lorenz_drift, noise_strength)
_FIELD = SDE(lambda t, u, p: -p["g"] * u**3, noise_strength)


def kubo_oscillator(*, omega: float = 0.0, b: float = 1.0) -> Model:
    """`dz = i omega z dt + i b z o dW` (Stratonovich) from `z = 1`. Measures `z`."""
    return Model(
        _KUBO,
        Point(1 + 0j),
        args=parameters(omega=omega, b=b),
        exact=lambda t: np.exp((1j * omega - b**2 / 2) * t),
    )


def underdamped_langevin(
    *, omega: float = 1.0, gamma: float = 0.5, temperature: float = 1.0, x0: float = 1.0
) -> Model:
    """A damped oscillator in a heat bath, with the state `{"x": ..., "v": ...}`.

    The oscillator starts at rest at `x0`. Measures the mean squares of `x` and `v`.
    """

    def exact(t: float) -> dict[str, float]:
        flow = scipy.linalg.expm(t * np.array([[0, 1], [-(omega**2), -gamma]]))
        thermal = temperature * np.diag([1 / omega**2, 1])
        second = thermal + flow @ (np.diag([x0**2, 0]) - thermal) @ flow.T
        return {"x^2": second[0, 0], "v^2": second[1, 1]}

    args = parameters(omega=omega, gamma=gamma, temperature=temperature)
    return Model(_LANGEVIN, Point({"x": x0, "v": 0.0}), _squares, args, exact)


def ring_lattice(*, sites: int = 10, coupling: float = 0.5, b: float = 1.0) -> Model:
    """Double wells on a ring, each coupled to its neighbours, all starting at zero.

    Measures the square of the first site. No exact value is known.
    """
    start = Point(jnp.zeros(size("sites", sites)))
    return Model(_RING, start, _first_square, parameters(coupling=coupling, b=b))


def kerr_ring(
    *, modes: int = 16, chi: float = 0.05, hopping: float = 1.0, drive: float = 4.0
) -> Model:
    """A ring of lossy Kerr cavities in the truncated Wigner picture, from the vacuum.

    `da = (-a/2 - i (chi (abs(a)**2 - 1) a - hopping (a_left + a_right) + F)) dt` plus
    vacuum noise, where `F` is `drive` in the first mode and zero in the others. Measures
    each `abs(a)**2`, which is the photon number plus a half.
    """
    start = Normal(jnp.zeros(size("modes", modes)) * 1j, 0.5)
    return Model(_KERR, start, intensity, parameters(chi=chi, hopping=hopping, drive=drive))


def lorenz96(
    *, sites: int = 40, forcing: float = 8.0, b: float = 0.5, std: float = 0.3
) -> Model:
    """Lorenz's chaotic ring, started within `std` of a fixed irregular state.

    `dx[i] = ((x[i+1] - x[i-2]) x[i-1] - x[i] + forcing) dt + b dW[i]`. Measures two moments
    of each site.
    """
    centre = np.random.RandomState(0).normal(2, 3, size("sites", sites))
    return Model(
        _LORENZ, Normal(centre, std), two_moments, parameters(forcing=forcing, b=b)
    )


def ginzburg_landau(
    *,
    points: int = 256,
    dimensions: int = 1,
    length: float = 32.0,
    r: float = 1.0,
    g: float = 1.0,
    temperature: float = 1.0,
) -> Model:
    """A real field in a periodic box with `points` along each axis, starting from zero.

    `du = (laplacian(u) - r u - g u**3) dt + sqrt(2 temperature) dW`, with noise that is
    white in space and time. Measures the mean of `u**2` over the box.
    """
    if (count := checks.count("dimensions", dimensions)) > 3:
        raise ValueError(f"`dimensions` must be 1, 2 or 3, but is {dimensions!r}.")
    grid = Grid((points,) * count, (length,) * count)
    sde = dataclasses.replace(_FIELD, linear=grid.operator(-grid.k2 - r))
    args = parameters(g=g, b=jnp.sqrt(2.0 * temperature) * grid.white)
    return Model(sde, Point(jnp.zeros(grid.points)), _mean_square, args)
