"""Other ways to compute the workloads, each written for speed and without jpos."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.special
import scipy.stats.qmc
from jax import lax


class Equation(NamedTuple):
    """An equation for a whole ensemble, with the trajectories on the last axis."""

    start: Callable[[Any], Any]  # From normal numbers, `(noises, samples)`.
    drift: Callable[[Any], Any]
    kick: Callable[[Any, Any], Any]  # From the state and the Wiener increments.
    measure: Callable[[Any], Any]
    num_noises: int
    random_start: bool = True
    step: Any = None  # From the state, the length and the increments, in place of Heun's.


def double_well(theta: Any = 1.0) -> Equation:
    return Equation(
        lambda z: 0.5 + 0.5 * z[0],
        lambda x: theta * x - x**3,
        lambda x, w: w[0],
        jnp.square,
        1,
    )


def _laser_drift(x: Any) -> Any:
    gain = 1 - x[0] ** 2 - x[1] ** 2
    return gain * x[0], gain * x[1]


LASER = Equation(
    lambda z: tuple(0.5**0.5 * z),
    _laser_drift,
    lambda x, w: tuple(0.32 * w),
    lambda x: x[0] ** 2 + x[1] ** 2,
    2,
)


def _step(equation: Equation, x: Any, dt: float, normals: Any) -> Any:
    kick = equation.kick(x, dt**0.5 * normals)
    return jax.tree.map(lambda x, a, b: x + dt * a + b, x, equation.drift(x), kick)


def euler_values(
    equation: Equation, t1: float, steps: int, size: int, key: Any, antithetic: bool = False
) -> Any:
    """The measure on each trajectory of a hand-written Euler scan."""

    def normals(key: Any) -> Any:
        draws = jax.random.normal(key, (equation.num_noises, size // (1 + antithetic)))
        return jnp.concatenate([draws, -draws], axis=1) if antithetic else draws

    keys = jax.random.split(key, steps + 1)
    start = equation.start(normals(keys[0]))
    end, _ = lax.scan(
        lambda x, k: (_step(equation, x, t1 / steps, normals(k)), None), start, keys[1:]
    )
    return equation.measure(end)


def euler(
    equation: Equation, t1: float, steps: int, size: int, antithetic: bool = False
) -> Any:
    return jax.jit(
        lambda key: euler_values(equation, t1, steps, size, key, antithetic).mean(-1)
    )


class _Increments(diffrax.AbstractPath):
    """Fresh normal numbers for each step: diffrax's fastest noise with a reverse mode."""

    key: Any
    dt: float
    shape: tuple[int, int]
    t0: float = -np.inf
    t1: float = np.inf

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, **_: Any) -> Any:
        index = jnp.round(lax.stop_gradient(t0) / self.dt).astype(int)
        return self.dt**0.5 * jax.random.normal(
            jax.random.fold_in(self.key, index), self.shape
        )


class _NoiseTerm(diffrax.AbstractTerm):
    """Applies the diffusion without forming its matrix."""

    kick: Callable[[Any, Any], Any]
    path: _Increments

    def vf(self, t: Any, y: Any, args: Any) -> Any:
        return y

    def contr(self, t0: Any, t1: Any, **_: Any) -> Any:
        return self.path.evaluate(t0, t1)

    def prod(self, vf: Any, control: Any) -> Any:
        return self.kick(vf, control)


def diffrax_mean(equation: Equation, t1: float, steps: int, size: int, key: Any) -> Any:
    """Euler in diffrax, with the whole ensemble as one state."""
    first, second = jax.random.split(key)
    shape = (equation.num_noises, size)
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, x, args: equation.drift(x)),
        _NoiseTerm(equation.kick, _Increments(second, t1 / steps, shape)),
    )
    start = equation.start(jax.random.normal(first, shape))
    solution = diffrax.diffeqsolve(
        terms, diffrax.Euler(), 0, t1, t1 / steps, start, max_steps=steps + 1
    )
    return equation.measure(jax.tree.map(lambda leaf: leaf[-1], solution.ys)).mean(-1)


def diffrax_euler(equation: Equation, t1: float, steps: int, size: int) -> Any:
    return jax.jit(lambda key: diffrax_mean(equation, t1, steps, size, key))


def sobol_uniforms(dim: int, size: int) -> Callable[[Any], Any]:
    """From a key to `(dim, size)` numbers: points that were scrambled once, outside of the
    timing, with a random digital shift."""
    points = scipy.stats.qmc.Sobol(dim, bits=32, seed=0).random(size)
    words = jnp.asarray((points.T * 2**32).astype(np.uint32, order="C"))

    def shifted(key: Any) -> Any:
        shifts = jax.random.bits(key, (dim, 1), jnp.uint32)
        return (((words ^ shifts) >> 9).astype(jnp.float32) + 0.5) * 2**-23

    return shifted


def sobol_normals(
    steps: int, count: int, size: int, extra: int = 0
) -> Callable[[Any], Any]:
    """From a key to `extra` rows, and the noise of `count` Brownian motions, which are
    built from their principal components. Their increments are cosines."""
    uniforms = sobol_uniforms(extra + steps * count, size)
    cosines = scipy.fft.dct(np.eye(steps, dtype=np.float32), 4, norm="ortho")

    def normals(key: Any) -> Any:
        z = lax.erf_inv(2 * uniforms(key) - 1) * 2**0.5
        return z[:extra], (cosines @ z[extra:].reshape(steps, -1)).reshape(
            steps, count, size
        )

    return normals


def sobol(equation: Equation, t1: float, steps: int, size: int) -> Any:
    count = equation.num_noises
    normals = sobol_normals(steps, count, size, count * equation.random_start)

    @jax.jit
    def run(key: Any) -> Any:
        first, noise = normals(key)
        start = equation.start(
            first.astype(float) if len(first) else jnp.zeros((count, size))
        )
        end, _ = lax.scan(
            lambda x, z: (_step(equation, x, t1 / steps, z.astype(float)), None),
            start,
            noise,
        )
        return equation.measure(end).mean(-1)

    return run


def array_rqmc(equation: Equation, t1: float, steps: int, size: int) -> Any:
    """In one dimension: sort the states, then drive them by a shifted, folded lattice."""
    lattice = np.arange(size) * (round(size * (5**0.5 - 1) / 2) | 1) % size / size

    def estimate(key: Any) -> Any:
        shifts = np.asarray(jax.random.uniform(key, (steps + 1,)))

        def normals(shift: float) -> Any:
            return scipy.special.ndtri(1 - np.abs(2 * ((lattice + shift) % 1) - 1))[None]

        # NumPy's sort is many times faster than XLA's on a CPU.
        x = equation.start(scipy.special.ndtri((np.arange(size) + shifts[0]) / size)[None])
        for shift in shifts[1:]:
            x = np.sort(np.asarray(step(x, normals(shift))))
        return equation.measure(x).mean()

    step = jax.jit(lambda x, normals: _step(equation, x, t1 / steps, normals))
    return estimate
