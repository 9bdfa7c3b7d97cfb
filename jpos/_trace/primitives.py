"""The table of JAX's primitives, with all that jpos assumes of each.

A primitive that is not in the table has no property, which is the worst case for every
analysis: it may mix all entries, has no polynomial degree, and may hide a step.
"""

import enum
from typing import Any


class Property(enum.Flag):
    """What an analysis may assume of a primitive.

    Attributes:
        elementwise: Each entry of the result depends only on that entry of the inputs.
        moves: The result only rearranges or repeats the entries of the inputs.
        linear: The result is linear in all floating-point inputs together.
        bilinear: The result is linear in each of two inputs.
        smooth: Autodiff gives the true derivatives, of every order and everywhere.
        root: The primitive is smooth, except where its first input is zero.
        continuous: The primitive has no step or kink of its own. A call or a loop is judged
            by its body, and a test of equality has no threshold that a path could cross.
        step: The result jumps where an input crosses a threshold.
        stairs: The result jumps again whenever the input has changed by one period.
        kink: The result is continuous, but its slope jumps.
        call: The primitive runs one inner jaxpr once, on its own inputs.
    """

    elementwise = enum.auto()
    moves = enum.auto()
    linear = enum.auto()
    bilinear = enum.auto()
    smooth = enum.auto()
    root = enum.auto()
    continuous = enum.auto()
    step = enum.auto()
    stairs = enum.auto()
    kink = enum.auto()
    call = enum.auto()


_EACH, _CONTINUOUS = Property.elementwise, Property.continuous
_SMOOTH = Property.smooth | _CONTINUOUS
_LINEAR, _BILINEAR = Property.linear | _SMOOTH, Property.bilinear | _SMOOTH
_STAIRS = Property.stairs | Property.step

_NAMES = {
    _LINEAR | _EACH: "add add_any complex conj copy imag neg real select_n sub",
    _LINEAR | Property.moves: (
        "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile "
        "transpose unstack"
    ),
    _LINEAR: (
        "cumsum dynamic_slice dynamic_update_slice fft gather reduce_sum reduce_window_sum "
        "scatter scatter-add scatter-sub"
    ),
    _BILINEAR | _EACH: "mul",
    _BILINEAR: "conv_general_dilated dot_general",
    _SMOOTH | _EACH: (
        "atan cos cosh div erf erfc exp exp2 expm1 integer_pow jpos_wave log log1p "
        "logistic sin sinh square tanh"
    ),
    _SMOOTH: "reduce_prod",
    _CONTINUOUS | _EACH | Property.root: "pow sqrt",
    _CONTINUOUS | _EACH: (
        "acos and asin asinh atanh cbrt eq is_finite ne not or rsqrt stop_gradient tan"
    ),
    _CONTINUOUS | Property.call: "closed_call custom_jvp_call custom_vjp_call jit remat2",
    _CONTINUOUS: (
        "acosh bcoo_dot_general bcoo_extract bcoo_todense bcsr_dot_general bessel_i0e "
        "bessel_i1e cholesky cond cumlogsumexp cumprod custom_linear_solve debug_callback "
        "debug_print device_put digamma eig eigh eq_to erf_inv hessenberg "
        "householder_product igamma igammac lgamma log2 lu name optimization_barrier ormqr "
        "polygamma pure_callback pvary qr random_gamma reduce reduce_window "
        "regularized_incomplete_beta reshard scan scatter-max scatter-min scatter-mul "
        "schur sharding_constraint stage svd triangular_solve tridiagonal "
        "tridiagonal_solve while zeta"
    ),
    Property.step | _EACH: "atan2 ge gt le lt sign",
    Property.step: "argmax argmin bitcast_convert_type le_to lt_to",
    _STAIRS | _EACH: "round",
    _STAIRS: "ceil floor rem",
    # A cast is linear if its result is a floating-point number, and has stairs otherwise.
    _STAIRS | _LINEAR | _EACH: "convert_element_type",
    Property.kink | _EACH: "abs clamp max min",
    Property.kink: (
        "cummax cummin reduce_max reduce_min reduce_window_max reduce_window_min sort top_k"
    ),
}
_TABLE = {name: flags for flags, names in _NAMES.items() for name in names.split()}


def has(eqn: Any, wanted: Property) -> bool:
    """Return whether the primitive of an equation has any of the `wanted` properties."""
    return bool(_TABLE.get(eqn.primitive.name, Property(0)) & wanted)


def is_known(eqn: Any) -> bool:
    return eqn.primitive.name in _TABLE
