"""The sine and the cosine for the user's functions, in a form that is fast on a CPU.

XLA's CPU back end calls the C library for each single number, and does so again for each
use of the result. A polynomial is vectorised instead, and is eight times faster. Its result
is computed once into memory. `wave` is a primitive of its own, so that the analyses of a
jaxpr see a smooth function, and not the rounding and clipping inside of it.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Inexact

from jpos._base.xla import materialised

# For each precision: three numbers that sum to pi, of which the first two are so short that
# their products with a count of half turns are exact (Cody and Waite, 1980), and the number
# of terms of the sine's Taylor series that reach rounding within a quarter turn.
_SERIES = {
    np.dtype(np.float32): ((3.140625, 9.675025939941406e-4, 1.5099580252808664e-7), 7),
    np.dtype(np.float64): (
        (3.1415926218032837, 3.178650942459171e-8, 1.2246467991473532e-16),
        11,
    ),
}


_WAVE = Primitive("jpos_wave")


def wave(x: Inexact[Array, "*shape"], quarters: int) -> Inexact[Array, "*shape"]:
    """Return `sin(x + quarters * pi / 2)`.

    On a CPU the result is right to rounding within thousands of turns. Beyond, its error
    is at most that which the rounding of `x` itself causes.
    """
    value = _WAVE.bind(x, quarters=quarters % 2)
    return -value if quarters % 4 > 1 else value


def _native(x: Array, quarters: int) -> Array:
    return jnp.cos(x) if quarters else jnp.sin(x)


def _on_cpu(x: Array, quarters: int) -> Array:
    evaluate = _by_series if x.dtype in _SERIES else _native
    return materialised(evaluate(materialised(x), quarters))


def _by_series(x: Float[Array, "*shape"], quarters: int) -> Float[Array, "*shape"]:
    """Return the sine, or with `quarters=1` the cosine, from the nearest of its zeros."""
    parts, num_terms = _SERIES[x.dtype]
    half_turns = jnp.round(x / math.pi + quarters / 2)
    for part in parts:
        x -= (half_turns - quarters / 2) * part
    # An argument so large that it has no digit of a turn must still give a bounded value.
    x = jnp.clip(x, -2, 2)
    series = 0.0
    for n in range(num_terms - 1, 0, -1):
        series = (series + (-1) ** n / math.factorial(2 * n + 1)) * (x * x)
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2))
    return jnp.clip(sign * (x + x * series), -1, 1)


_WAVE.def_impl(_native)
_WAVE.def_abstract_eval(lambda x, quarters: x)
ad.defjvp(_WAVE, lambda tangent, x, quarters: tangent * wave(x, quarters + 1))
batching.defvectorized(_WAVE)
mlir.register_lowering(_WAVE, mlir.lower_fun(_native, multiple_results=False))
mlir.register_lowering(_WAVE, mlir.lower_fun(_on_cpu, multiple_results=False), "cpu")
