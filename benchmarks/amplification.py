"""What one step of `Implicit` multiplies the state by, for `dx = z x dt` and `dt = 1`."""

from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jpos

from .common import table
from .figures import IMAGES

MODE = jpos.SDE(lambda t, x, z: z * x, lambda t, x, z: 0.0)


@jax.jit
@jax.vmap
def factor(z: Any) -> Any:
    """NaN where the step fails."""
    settings: dict[str, Any] = {"scheme": jpos.Implicit(), "method": jpos.Independent()}
    settings |= {"t1": 1.0, "num_steps": 1, "num_samples": 1, "throw": False}
    return jpos.solve(
        MODE, jpos.Point(1 + 0j), args=z, key=jax.random.key(0), **settings
    ).mean


def over_plane(left: float, right: float, top: float) -> tuple[np.ndarray, np.ndarray]:
    z = np.linspace(left, right, 200)[None] + 1j * np.linspace(-top, top, 200)[:, None]
    return z, np.asarray(factor(z.ravel())).reshape(z.shape)


def main() -> None:
    (far, wide), (near, close) = over_plane(-20, 4, 12), over_plane(-4, 2, 3)
    figure = Figure(figsize=(9.2, 3.9), layout="constrained")
    panels = [
        (far, np.abs(wide), np.linspace(0, 1, 11), "max", "modulus of the factor"),
        (
            near,
            np.log10(np.abs(close - np.exp(near))),
            range(-7, 1),
            "min",
            "log10 of its error",
        ),
    ]
    for ax, (z, values, levels, extend, name) in zip(
        figure.subplots(1, 2), panels, strict=True
    ):
        figure.colorbar(
            ax.contourf(z.real, z.imag, values, levels, extend=extend), label=name
        )
        ax.set(xlabel="Re z", ylabel="Im z", facecolor="lightgrey", aspect="equal")
    figure.suptitle(
        "One step of Implicit, against exp(z). Where it is grey, the step fails."
    )
    figure.savefig(IMAGES / "implicit.png", dpi=80)

    error = np.abs(close / np.exp(near) - 1)
    rows = [
        ("largest modulus for Re z < 0", float(np.max(np.abs(wide[far.real < 0])))),
        (
            "largest relative error for abs(z) < 1",
            float(np.max(error[np.abs(near) < 0.99])),
        ),
        ("the same for any growth that succeeds", float(np.nanmax(error[near.real > 0]))),
    ]
    table("Amplification", ["", ""], rows)


if __name__ == "__main__":
    main()
