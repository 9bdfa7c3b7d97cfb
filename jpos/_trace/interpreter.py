"""Ways to walk over a trace, which JAX calls a jaxpr."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.extend.core as core

Value = TypeVar("Value")

ELEMENTWISE = frozenset((
    "abs", "acos", "add", "add_any", "and", "asin", "asinh", "atan", "atan2", "atanh",
    "cbrt", "clamp", "complex", "conj", "convert_element_type", "copy", "cos", "cosh",
    "div", "eq", "erf", "erfc", "exp", "exp2", "expm1", "ge", "gt", "imag", "integer_pow",
    "is_finite", "le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg",
    "not", "or", "pow", "real", "round", "rsqrt", "select_n", "sign", "sin", "sinh",
    "sqrt", "square", "stop_gradient", "sub", "tan", "tanh",
))  # fmt: skip


def variables(atoms: Sequence[Any]) -> set[Any]:
    return {atom for atom in atoms if not isinstance(atom, core.Literal)}


def makers_of(jaxpr: Any) -> dict[Any, Any]:
    """The equation that computes each variable."""
    return {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}


def nested(eqns: Any) -> Iterator[Any]:
    """The equations, and those inside their loops, branches and calls."""
    for eqn in eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from nested(inner.eqns)


def leading_to(targets: set[Any], eqns: Sequence[Any]) -> list[Any]:
    """Those of `eqns` that the variables `targets` are computed by, in order."""
    needed, path = set(targets), []
    for eqn in reversed(eqns):
        if needed.intersection(eqn.outvars):
            needed |= variables(eqn.invars)
            path.append(eqn)
    return path[::-1]


def downstream(sources: set[Any], eqns: Sequence[Any]) -> set[Any]:
    """The variables `sources`, and all that `eqns` compute from them."""
    reached = set(sources)
    for eqn in eqns:
        if reached & variables(eqn.invars):
            reached.update(eqn.outvars)
    return reached


def between(jaxpr: Any, argument: int) -> list[Any] | None:
    """The equations that lead from an argument to the outputs; `None` if no path."""
    reached = downstream({jaxpr.invars[argument]}, jaxpr.eqns)
    eqns = [eqn for eqn in jaxpr.eqns if reached.intersection(eqn.outvars)]
    outputs = reached & variables(jaxpr.outvars)
    return leading_to(outputs, eqns) if outputs else None


def carried(eqn: Any, body: Any) -> slice:
    """Which inputs of a `scan` are carried. Constants come first, and sequences last.
    A sequence loses an axis in the body, in every version of JAX."""

    def num_whole(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    end = num_whole(eqn.invars, body.invars)
    return slice(end - num_whole(eqn.outvars, body.outvars), end)


def expanded(eqn: Any) -> Any:
    """The trace that a high-level primitive of newer versions of JAX stands for."""
    (primitive,) = eqn.params.values()
    shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in eqn.invars]
    return jax.make_jaxpr(primitive.expand)(*primitive.in_tree.unflatten(shapes))


def varying(jaxpr: Any) -> set[Any]:
    """The arguments, and the variables between them and the outputs."""
    paths = (between(jaxpr, argument) or [] for argument in range(len(jaxpr.invars)))
    return {*jaxpr.invars, *(var for path in paths for eqn in path for var in eqn.outvars)}


def bind(eqn: Any, inputs: Sequence[Any]) -> Sequence[Any]:
    primitive = eqn.primitive
    result = primitive.bind(*inputs, **primitive.get_bind_params(eqn.params))
    return result if primitive.multiple_results else [result]


def interpret(
    closed: Any,
    args: Sequence[Value],
    wrap: Callable[[Any], Value],
    rule: Callable[[Any, list[Value]], Sequence[Value]],
    targets: Sequence[Any] | None = None,
) -> list[Value]:
    """The outputs of a trace whose constants are `wrap`ped and whose equations are
    computed by `rule`. With `targets`, only what leads to those is computed."""
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.constvars, map(wrap, closed.consts), strict=True))
    values.update(zip(jaxpr.invars, args, strict=True))

    def read(atom: Any) -> Value:
        return values[atom] if variables([atom]) else wrap(atom.val)

    eqns = jaxpr.eqns if targets is None else leading_to(variables(targets), jaxpr.eqns)
    for eqn in eqns:
        values.update(zip(eqn.outvars, rule(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars if targets is None else targets))


def value_of(target: Any, closed: Any) -> Callable[..., Any]:
    """One variable as a function, without what follows it and may have no derivative."""
    return lambda *args: interpret(closed, args, lambda value: value, bind, [target])[0]


def constant(makers: dict[Any, Any], atom: Any) -> Any:
    """The value of a variable that is made from literals alone; otherwise `None`."""
    if not variables([atom]):
        return atom.val
    if (eqn := makers.get(atom)) is None or eqn.effects:
        return None
    inputs = []
    for var in eqn.invars:
        inputs.append(constant(makers, var))
        if inputs[-1] is None:
            return None
    with jax.ensure_compile_time_eval():
        return bind(eqn, inputs)[eqn.outvars.index(atom)]


def can_trace(function: Callable[..., Any], *args: Any) -> bool:
    """Whether JAX can form `function`, such as a derivative through a callback."""
    try:
        jax.eval_shape(function, *args)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True
