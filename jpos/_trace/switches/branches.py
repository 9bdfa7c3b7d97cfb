"""The operations with a step or a kink, each as a choice between two smooth branches."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


class Branches(NamedTuple):
    """The result is `above` where the `gap` is just above zero, and else `below`."""

    gap: Array
    above: Any
    below: Any


def _stairs(x: Array, level: Callable[[Array], Array], offset: float = 0.0) -> Branches:
    """For a `level` that changes at the whole numbers plus `offset`."""
    edge = lax.stop_gradient(jnp.round(x - offset) + offset)
    return Branches(x - edge, level(edge + 0.25), level(edge - 0.25))


def _remainder(a: Array, b: Array) -> Branches:
    gap, above, below = _stairs(a / b, jnp.trunc)
    return Branches(gap, a - b * above, a - b * below)


def _angle(y: Array, x: Array) -> Branches:
    angle = jnp.arctan2(y, x)
    return Branches(y, *(jnp.where(x < 0, s * jnp.abs(angle), angle) for s in (1, -1)))


STEPS: dict[str, Callable[..., Branches]] = {
    **dict.fromkeys(("gt", "ge"), lambda a, b: Branches(a - b, True, False)),
    **dict.fromkeys(
        ("lt", "le", "lt_to", "le_to"), lambda a, b: Branches(a - b, False, True)
    ),
    "sign": lambda x: Branches(x, 1, -1),
    "floor": lambda x: _stairs(x, jnp.floor),
    "ceil": lambda x: _stairs(x, jnp.ceil),
    "round": lambda x: _stairs(x, jnp.round, 0.5),
    "convert_element_type": lambda x: _stairs(x, jnp.trunc),
    "rem": _remainder,
    "atan2": _angle,
}
STAIRS = frozenset(("floor", "ceil", "round", "convert_element_type", "rem"))
KINKS: dict[str, Callable[..., Branches]] = {
    "max": lambda a, b: Branches(a - b, a, b),
    "min": lambda a, b: Branches(a - b, b, a),
    "abs": lambda x: Branches(x, x, -x),
}
# The other primitives that are known. Equality and `is_finite` have no gap, and a call or a
# loop is judged by what it holds.
CONTINUOUS = frozenset((
    "acos", "acosh", "add", "add_any", "asin", "asinh", "atan", "atanh", "bcoo_dot_general",
    "bcoo_extract", "bcoo_todense", "bcsr_dot_general", "bessel_i0e", "bessel_i1e",
    "broadcast_in_dim", "cbrt", "cholesky", "closed_call", "complex", "concatenate", "cond",
    "conj", "conv_general_dilated", "copy", "cos", "cosh", "cumlogsumexp", "cumprod",
    "cumsum", "custom_jvp_call", "custom_linear_solve", "custom_vjp_call", "debug_callback",
    "debug_print", "device_put", "digamma", "div", "dot_general", "dynamic_slice",
    "dynamic_update_slice", "eig", "eigh", "eq", "eq_to", "erf", "erf_inv", "erfc", "exp",
    "exp2", "expm1", "fft", "gather", "hessenberg", "householder_product", "igamma",
    "igammac", "imag", "integer_pow", "is_finite", "jit", "lgamma", "log", "log1p", "log2",
    "logistic", "lu", "mul", "name", "ne", "neg", "optimization_barrier", "ormqr", "pad",
    "polygamma", "pow", "pure_callback", "pvary", "qr", "random_gamma", "real", "reduce",
    "reduce_prod", "reduce_sum", "reduce_window", "reduce_window_sum",
    "regularized_incomplete_beta", "remat2", "reshape", "reshard", "rev", "rsqrt", "scan",
    "scatter", "scatter-add", "scatter-max", "scatter-min", "scatter-mul", "scatter-sub",
    "schur", "select_n", "sharding_constraint", "sin", "sinh", "slice", "split", "sqrt",
    "square", "squeeze", "stack", "stage", "stop_gradient", "sub", "svd", "tan", "tanh",
    "tile", "transpose", "triangular_solve", "tridiagonal", "tridiagonal_solve", "unstack",
    "while", "zeta",
))  # fmt: skip


def is_on_reals(eqn: Any) -> bool:
    """Whether it takes real numbers and, if it converts them, makes them whole."""
    if eqn.primitive.name == "convert_element_type" and not jnp.issubdtype(
        eqn.params["new_dtype"], jnp.integer
    ):
        return False
    return jnp.issubdtype(eqn.invars[0].aval.dtype, jnp.floating)


def is_switch(eqn: Any) -> bool:
    name = eqn.primitive.name
    return (name in STEPS or name in KINKS) and is_on_reals(eqn)


def branches_of(eqn: Any, inputs: list[Any]) -> Branches:
    """Shaped like the result."""
    result = eqn.outvars[0].aval
    gap, *sides = (STEPS | KINKS)[eqn.primitive.name](*map(jnp.asarray, inputs))
    sides = (jnp.asarray(side).astype(result.dtype) for side in sides)
    return Branches(*(jnp.broadcast_to(part, result.shape) for part in (gap, *sides)))
