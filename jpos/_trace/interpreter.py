"""An interpreter for jaxprs, and queries about which variables depend on which.

Every analysis of a jaxpr is a `Rule` that `walk` applies to each equation in turn. An
*atom* is a variable or a literal, and a *closed* jaxpr carries the values of its constants.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.extend.core as core

Value = TypeVar("Value")
# A rule maps an equation and the values of its inputs to the values of its outputs.
Rule = Callable[[Any, list[Value]], Sequence[Value]]


def variables(atoms: Sequence[Any]) -> set[Any]:
    """Return the atoms that are not literals."""
    return {atom for atom in atoms if not isinstance(atom, core.Literal)}


def makers_of(jaxpr: Any) -> dict[Any, Any]:
    """Return a map from each computed variable to the equation that computes it."""
    return {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}


def nested(eqns: Any) -> Iterator[Any]:
    """Yield each equation, followed by those inside its loops, branches and calls."""
    for eqn in eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from nested(inner.eqns)


def leading_to(targets: set[Any], eqns: Sequence[Any]) -> list[Any]:
    """Return the equations needed to compute the variables `targets`, in order."""
    needed, path = set(targets), []
    for eqn in reversed(eqns):
        if needed.intersection(eqn.outvars):
            needed |= variables(eqn.invars)
            path.append(eqn)
    return path[::-1]


def downstream(sources: set[Any], eqns: Sequence[Any]) -> set[Any]:
    """Return the variables `sources`, and all that `eqns` compute from them."""
    reached = set(sources)
    for eqn in eqns:
        if reached & variables(eqn.invars):
            reached.update(eqn.outvars)
    return reached


def between(jaxpr: Any, argument: int) -> list[Any] | None:
    """Return the equations on the paths from argument number `argument` to the outputs.

    The result is `None` if no output depends on that argument.
    """
    reached = downstream({jaxpr.invars[argument]}, jaxpr.eqns)
    eqns = [eqn for eqn in jaxpr.eqns if reached.intersection(eqn.outvars)]
    outputs = reached & variables(jaxpr.outvars)
    return leading_to(outputs, eqns) if outputs else None


def carried(eqn: Any, body: Any) -> slice:
    """Return the slice of a `scan` equation's inputs that holds the carry.

    The inputs are the constants, the carry and the scanned sequences, in that order. The
    parts are told apart by rank, because in every version of JAX a sequence has one axis
    fewer inside the `body`.
    """

    def num_unsliced(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    end = num_unsliced(eqn.invars, body.invars)
    return slice(end - num_unsliced(eqn.outvars, body.outvars), end)


def expanded(eqn: Any) -> Any:
    """Return the closed jaxpr that a high-level primitive of newer JAX stands for."""
    (primitive,) = eqn.params.values()
    shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in eqn.invars]
    return jax.make_jaxpr(primitive.expand)(*primitive.in_tree.unflatten(shapes))


def varying(jaxpr: Any) -> set[Any]:
    """Return the arguments, and the variables on the paths from them to the outputs."""
    paths = (between(jaxpr, argument) or [] for argument in range(len(jaxpr.invars)))
    return {*jaxpr.invars, *(var for path in paths for eqn in path for var in eqn.outvars)}


def bind(eqn: Any, inputs: Sequence[Any]) -> Sequence[Any]:
    """Apply an equation's primitive to `inputs`, and return a sequence of outputs."""
    primitive = eqn.primitive
    result = primitive.bind(*inputs, **primitive.get_bind_params(eqn.params))
    return result if primitive.multiple_results else [result]


def interpret(
    closed: Any,
    args: Sequence[Value],
    wrap: Callable[[Any], Value] = lambda value: value,
    rule: Rule[Value] = bind,
    targets: Sequence[Any] | None = None,
) -> list[Value]:
    """Evaluate a closed jaxpr, with `rule` in place of each equation's primitive.

    `wrap` turns a constant or a literal into the kind of value that the rule works on. If
    `targets` is given, the result holds those atoms in place of the outputs, and only the
    equations that they need are evaluated.
    """
    inputs = [*map(wrap, closed.consts), *args]
    return walk(closed.jaxpr, inputs, lambda literal: wrap(literal.val), rule, targets)


def propagate(
    jaxpr: Any, facts: Sequence[Value], of_constants: Value, rule: Rule[Value]
) -> list[Value]:
    """Carry a fact, such as a polynomial degree, from the arguments to the outputs.

    `facts` has one entry for each argument. Every constant and literal has the fact
    `of_constants`.
    """
    inputs = [of_constants] * len(jaxpr.constvars) + list(facts)
    return walk(jaxpr, inputs, lambda _: of_constants, rule)


def walk(
    jaxpr: Any,
    inputs: Sequence[Value],
    of_literal: Callable[[Any], Value],
    rule: Rule[Value],
    targets: Sequence[Any] | None = None,
) -> list[Value]:
    """Apply `rule` to each equation in turn, and return the outputs or the `targets`.

    `inputs` holds the values of the jaxpr's constants, and then those of its arguments.
    `of_literal` gives the value of a literal.
    """
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Value:
        return values[atom] if variables([atom]) else of_literal(atom)

    eqns = jaxpr.eqns if targets is None else leading_to(variables(targets), jaxpr.eqns)
    for eqn in eqns:
        values.update(zip(eqn.outvars, rule(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars if targets is None else targets))


def value_of(target: Any, closed: Any) -> Callable[..., Any]:
    """Return the function from a jaxpr's arguments to the value of its atom `target`.

    The equations after `target` are left out, since they may have no derivative.
    """
    return lambda *args: interpret(closed, args, targets=[target])[0]


def constant(makers: dict[Any, Any], atom: Any) -> Any:
    """Return the value of an atom that is computed from literals alone, or else `None`.

    `makers` is the result of `makers_of` for the atom's jaxpr.
    """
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
    """Return whether JAX can trace `function` at `args`.

    Tracing fails, for example, for a derivative through a callback.
    """
    try:
        jax.eval_shape(function, *args)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True
