"""Trace a user's function once, repair its derivatives and learn its structure."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PyTree

# Operations whose derivatives autodiff gets right everywhere. It misses the delta
# function in the second derivative of `abs` or `max`, so whatever is not listed here
# counts as having a kink.
_SMOOTH = frozenset((
    "add", "add_any", "atan", "broadcast_in_dim", "complex", "concatenate", "conj",
    "convert_element_type", "copy", "cos", "cosh", "cumsum", "div", "dot_general",
    "dynamic_slice", "erf", "erfc", "exp", "exp2", "expm1", "gather", "imag",
    "integer_pow", "log", "log1p", "logistic", "mul", "neg", "pad", "real",
    "reduce_prod", "reduce_sum", "reshape", "rev", "scatter", "scatter-add", "sin",
    "sinh", "slice", "split", "square", "squeeze", "stack", "sub", "tanh", "tile",
    "transpose", "unstack",
))  # fmt: skip
_MAX_UNROLLED_POWERS = 64


class Traced(NamedTuple):
    """A function `f(t, x)` and what its trace shows."""

    function: Callable[[Array, Array], PyTree]
    output: PyTree[jax.ShapeDtypeStruct]
    uses_time: bool
    uses_state: bool
    smooth: bool


def trace(function: Callable[[Array, Array], PyTree], t: Any, x: Any) -> Traced:
    """Trace `function` at arguments shaped like `t` and `x`.

    The result has the same values. Its roots have a zero derivative at zero instead
    of an infinite one, and `abs(z)**2` and constant whole powers are polynomials.
    """
    raw, output = jax.make_jaxpr(function, return_shape=True)(t, x)
    repaired = jax.make_jaxpr(lambda *args: _evaluate(raw, args))(t, x)
    evaluate = core.jaxpr_as_fun(repaired)
    structure = jax.tree.structure(output)
    on_time, on_state = (_between(repaired.jaxpr, i) for i in range(2))
    return Traced(
        lambda t, x: jax.tree.unflatten(structure, evaluate(t, x)),
        output,
        uses_time=on_time is not None,
        uses_state=on_state is not None,
        smooth=all(_is_smooth(eqn) for eqn in on_state or ()),
    )


def safe_sqrt(x: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """The square root, with all derivatives zero at zero."""
    zero = x == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def _safe_power(base: Array, exponent: Array) -> Array:
    singular = (base == 0) & (exponent != jnp.round(exponent))
    at_zero = jnp.where(jnp.real(exponent) > 0, 0.0, jnp.inf).astype(base.dtype)
    return jnp.where(singular, at_zero, jnp.where(singular, 1, base) ** exponent)


def _whole_powers(base: Array, exponents: np.ndarray, shape: Sequence[int]) -> Array:
    """`base ** exponents` by multiplication, tens of times faster than `pow`."""
    if exponents.ndim == 0:
        return base ** int(exponents)
    bases = jnp.broadcast_to(base, shape).ravel()
    whole = np.broadcast_to(exponents, shape).ravel()
    return jnp.stack([bases[i] ** int(n) for i, n in enumerate(whole)]).reshape(shape)


def _evaluate(closed: Any, args: Sequence[Any]) -> list[Any]:
    """Evaluate a jaxpr with nested `jit`s inlined and the repairs applied."""
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    values.update(zip(jaxpr.invars, args, strict=True))
    source = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}

    def read(var: Any) -> Any:
        return var.val if isinstance(var, core.Literal) else values[var]

    def constant(var: Any) -> np.ndarray | None:
        """The value of `var`, if no input and no traced array has a part in it."""
        if isinstance(var, core.Literal) or var not in source:
            value = read(var)
            return None if isinstance(value, jax.core.Tracer) else np.asarray(value)
        eqn = source[var]
        inputs = [constant(operand) for operand in eqn.invars]
        if any(value is None for value in inputs):
            return None
        with jax.ensure_compile_time_eval():
            return np.asarray(_bind(eqn, inputs)[eqn.outvars.index(var)])

    def power(eqn: Any, base: Any, exponent: Array | int) -> Array:
        operand, shape = eqn.invars[0], eqn.outvars[0].aval.shape
        known = constant(eqn.invars[1]) if eqn.invars[1:] else np.asarray(exponent)
        base = jnp.asarray(base)
        if (
            known is None
            or np.iscomplexobj(known)
            or np.any(known % 1 != 0)
            or (known.ndim > 0 and np.prod(shape) > _MAX_UNROLLED_POWERS)
        ):
            return _safe_power(base, jnp.asarray(exponent))
        inner = None if isinstance(operand, core.Literal) else source.get(operand)
        if inner and inner.primitive.name == "abs" and np.all(known % 2 == 0):
            z = read(inner.invars[0])
            square = z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2
            return _whole_powers(square, known // 2, shape)
        return _whole_powers(base, known, shape)

    for eqn in jaxpr.eqns:
        inputs = [read(var) for var in eqn.invars]
        match eqn.primitive.name:
            case "jit":
                outputs = _evaluate(eqn.params["jaxpr"], inputs)
            case "sqrt":
                outputs = [safe_sqrt(inputs[0])]
            case "pow":
                outputs = [power(eqn, *inputs)]
            case "integer_pow":
                outputs = [power(eqn, inputs[0], eqn.params["y"])]
            case "square":
                outputs = [power(eqn, inputs[0], 2)]
            case _:
                outputs = _bind(eqn, inputs)
        values.update(zip(eqn.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _bind(eqn: Any, inputs: Sequence[Any]) -> Sequence[Any]:
    primitive = eqn.primitive
    result = primitive.bind(*inputs, **primitive.get_bind_params(eqn.params))
    return result if primitive.multiple_results else [result]


def _between(jaxpr: Any, argument: int) -> list[Any] | None:
    """The equations that lead from an argument to the outputs; `None` if no path."""

    def variables(atoms: Sequence[Any]) -> set[Any]:
        return {atom for atom in atoms if not isinstance(atom, core.Literal)}

    reached, downstream = {jaxpr.invars[argument]}, []
    for eqn in jaxpr.eqns:
        if reached & variables(eqn.invars):
            reached.update(eqn.outvars)
            downstream.append(eqn)
    needed, path = reached & variables(jaxpr.outvars), []
    if not needed:
        return None
    for eqn in reversed(downstream):
        if needed.intersection(eqn.outvars):
            needed |= variables(eqn.invars)
            path.append(eqn)
    return path


def _is_smooth(eqn: Any) -> bool:
    return eqn.primitive.name in _SMOOTH and all(
        jnp.issubdtype(var.aval.dtype, jnp.inexact) for var in eqn.outvars
    )
