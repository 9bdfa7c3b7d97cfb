"""The form of a jaxpr: its operations, with the numbers taken out.

Two jaxprs with equal forms compute the same function of their arguments and their numbers,
so they can share a compiled program. Calls are inlined, and the numbers inside branches and
loops are taken out too. Values that show structure, such as indices and whole exponents,
stay in the form as *constants*.

Each value is named by its *place*, an integer that is assigned in the order of the jaxpr.
"""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.core
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import lax

from .fingerprints import content, fingerprint
from .interpreter import bind, carried, expanded, walk

Places = tuple[int, ...]


class _Operation(NamedTuple):
    """A jaxpr equation, with places instead of variables.

    Attributes:
        eqn: The equation, for its primitive and parameters.
        inputs: The places that the equation reads.
        outputs: The places that the equation defines.
        bodies: The inner jaxprs of a branch, a loop or a checkpoint; otherwise empty.
    """

    eqn: Any
    inputs: Places
    outputs: Places
    bodies: tuple["_Body", ...]


class _Body(NamedTuple):
    """A jaxpr, with places instead of variables and with its calls inlined.

    Attributes:
        parameters: The places of the arguments.
        operations: The equations, in order.
        results: The places of the outputs.
    """

    parameters: Places
    operations: tuple[_Operation, ...]
    results: Places


@dataclass(frozen=True)
class Form:
    """The operations of a function, which can be called with its arguments and numbers.

    Attributes:
        key: A hashable description of the operations, the constants, and the shapes and
            dtypes of the arguments and numbers. Forms are equal if their keys are.
        body: The operations.
        constants: The values that are part of the form, by their places.
        slots: The places of the numbers.
        held: The slots of the concrete numbers that the function holds itself, by which no
            derivative can be asked for.
    """

    key: Hashable
    body: _Body = field(compare=False)
    constants: dict[int, Any] = field(compare=False)
    slots: Places = field(compare=False)
    held: frozenset[int] = field(compare=False)

    def reads(self, argument: int) -> bool:
        """Return whether the function uses its argument at the position `argument`."""
        place = self.body.parameters[argument]
        return place in self.body.results or any(place in used for used in _uses(self.body))

    def __call__(self, arguments: Sequence[Any], numbers: Sequence[Any]) -> list[Any]:
        values = dict(self.constants)
        for slot, number in zip(self.slots, numbers, strict=True):
            values[slot] = lax.stop_gradient(number) if slot in self.held else number
        return _evaluate(self.body, values, arguments)


def form_of(closed: Any, leading: Sequence[Any]) -> tuple[Form, list[Any]]:
    """Split a closed jaxpr into its form and its numbers.

    The jaxpr's first arguments have the values `leading`. They count as numbers, so the
    form takes only the remaining arguments. Unused numbers are dropped.
    """
    reader = _FormReader()
    first = tuple(reader.number(value) for value in leading)
    body = reader.body(closed, first)
    reader.fix_exponents(body)
    used = {*body.results}.union(*_uses(body))
    numbers = {slot: value for slot, value in reader.numbers.items() if slot in used}
    held = frozenset(reader.held & numbers.keys())
    key = (
        tuple((aval.shape, str(aval.dtype)) for aval in closed.in_avals[len(leading) :]),
        _key(body),
        tuple((place, content(value)) for place, value in sorted(reader.constants.items())),
        tuple((slot, a.shape, str(a.dtype), slot in held) for slot, a in numbers.items()),
    )
    return Form(key, body, reader.constants, tuple(numbers), held), list(numbers.values())


class _FormReader:
    """Assigns places to a jaxpr's values, and sorts its data into numbers and constants."""

    def __init__(self) -> None:
        self.places = itertools.count()
        self.numbers: dict[int, Any] = {}
        self.constants: dict[int, Any] = {}
        self.held: set[int] = set()

    def number(self, value: Any, aval: Any = None) -> int:
        """Record `value` as a number, and return its new place.

        `aval` is given for a constant or a literal of the jaxpr. A NumPy array is copied,
        since its owner may edit it in place.
        """
        place = next(self.places)
        if aval is not None and not isinstance(value, jax.core.Tracer):
            self.held.add(place)
        is_jax = isinstance(value, jax.Array)
        self.numbers[place] = value if is_jax else np.array(value, aval and aval.dtype)
        return place

    def body(self, closed: Any, first: Places = ()) -> _Body:
        """Read a closed jaxpr whose first arguments already have the places `first`."""
        parameters = self._new(len(closed.jaxpr.invars) - len(first))
        operations: list[_Operation] = []
        results = self._read(closed, first + parameters, operations, is_call=False)
        return _Body(parameters, tuple(operations), results)

    def fix_exponents(self, body: _Body) -> None:
        """Turn the numbers that make up whole and half exponents into constants.

        Such powers are computed by products and roots, and the whole ones show a
        polynomial.
        """
        sources = {place: {place} for place in (*self.held, *self.constants)}
        for eqn, inputs, outputs, bodies in _operations(body):
            if eqn.primitive.name == "pow":
                for place in sources.get(inputs[1], set()) & self.numbers.keys():
                    if _is_whole_or_half(self.numbers[place]):
                        self.constants[place] = np.array(self.numbers.pop(place))
            if not bodies and all(place in sources for place in inputs):
                union = set().union(*(sources[place] for place in inputs))
                sources |= dict.fromkeys(outputs, union)

    def _read(
        self, closed: Any, arguments: Places, operations: list[_Operation], is_call: bool
    ) -> Places:
        """Append a jaxpr's equations to `operations`, and return its outputs' places.

        `is_call` says whether the jaxpr is that of a call which is being inlined.
        """
        jaxpr = closed.jaxpr
        pairs = zip(closed.consts, jaxpr.constvars, strict=True)
        held = [self.number(value, var.aval) for value, var in pairs]

        def place_of(atom: Any, is_result: bool = False) -> int:
            if isinstance(atom, int):
                return atom
            # The plan reads structure from two kinds of literal, so they stay constants:
            # integers, which index and count, and zeros in calls such as `jnp.diag`.
            is_real = jnp.issubdtype(atom.aval.dtype, jnp.inexact)
            if (is_real or is_result) and (np.any(atom.val) or not is_call):
                return self.number(atom.val, atom.aval)
            self.constants[place := next(self.places)] = atom.val
            return place

        def rule(eqn: Any, atoms: list[Any]) -> Places:
            inputs = tuple(map(place_of, atoms))
            if (called := _called_trace(eqn)) is not None:
                return self._read(called, inputs, operations, is_call=True)
            bodies = tuple(map(self.body, _inner_traces(eqn)))
            outputs = self._new(len(eqn.outvars))
            operations.append(_Operation(eqn, inputs, outputs, bodies))
            return outputs

        # A literal gets its place where it is used.
        results = walk(jaxpr, [*held, *arguments], lambda literal: literal, rule)
        return tuple(place_of(atom, is_result=True) for atom in results)

    def _new(self, count: int) -> Places:
        return tuple(itertools.islice(self.places, count))


def _is_whole_or_half(number: Any) -> bool:
    if not any(jnp.issubdtype(number.dtype, kind) for kind in (jnp.integer, jnp.floating)):
        return False
    doubled = 2 * np.asarray(number)
    return bool(np.all(doubled == np.round(doubled)))


def _called_trace(eqn: Any) -> Any:
    """Return the jaxpr to inline if an equation is only a call, or else `None`.

    Newer versions of JAX keep `searchsorted` as one high-level primitive, which would hide
    its comparisons. A high-level primitive with a floating-point result is not inlined,
    because it may have a custom derivative.
    """
    if eqn.primitive.name == "jit":
        return eqn.params["jaxpr"]
    if eqn.primitive.name != "call_hi_primitive" or any(
        jnp.issubdtype(var.aval.dtype, jnp.inexact) for var in eqn.outvars
    ):
        return None
    return expanded(eqn)


def _inner_traces(eqn: Any) -> Sequence[Any]:
    """Return the inner jaxprs of a branch, a loop or a checkpoint.

    `_run_control_flow` can run these with other numbers. Any other inner jaxpr keeps its
    numbers, which become part of the form's key.
    """
    match eqn.primitive.name:
        case "cond" if not eqn.params.get("branches_platforms"):
            return eqn.params["branches"]
        case "scan":
            return [eqn.params["jaxpr"]]
        case "remat2":
            return [core.ClosedJaxpr(eqn.params["jaxpr"], ())]
        case "while":
            return [eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]]
        case _:
            return []


def _operations(body: _Body) -> Iterator[_Operation]:
    """Yield all operations of `body`, each after those nested inside it."""
    for operation in body.operations:
        for inner in operation.bodies:
            yield from _operations(inner)
        yield operation


def _uses(body: _Body) -> Iterator[Places]:
    """Yield the places read by each operation, and those returned by each inner body."""
    for operation in _operations(body):
        yield operation.inputs
        yield from (inner.results for inner in operation.bodies)


def _key(body: _Body) -> Hashable:
    operations = tuple(
        (fingerprint(eqn, with_traces=not bodies), inputs, outputs, *map(_key, bodies))
        for eqn, inputs, outputs, bodies in body.operations
    )
    return body.parameters, operations, body.results


def _evaluate(body: _Body, outer: dict[int, Any], arguments: Sequence[Any]) -> list[Any]:
    """Run `body` on `arguments`. `outer` maps the places defined outside it to values."""
    by_place = outer | dict(zip(body.parameters, arguments, strict=True))
    for eqn, inputs, outputs, bodies in body.operations:
        values = [by_place[place] for place in inputs]
        inner = [
            lambda *args, body=body: _evaluate(body, by_place, args) for body in bodies
        ]
        results = _run_control_flow(eqn, inner, values) if bodies else bind(eqn, values)
        by_place.update(zip(outputs, results, strict=True))
    return [by_place[place] for place in body.results]


def _run_control_flow(eqn: Any, bodies: list[Callable[..., Any]], inputs: list[Any]) -> Any:
    """Run a `cond`, checkpoint, `while` or `scan` equation with `bodies` for its jaxprs."""
    params = eqn.params
    if eqn.primitive.name == "cond":
        return lax.switch(inputs[0], bodies, *inputs[1:])
    if eqn.primitive.name == "remat2":
        return jax.checkpoint(bodies[0], policy=params["policy"])(*inputs)
    if eqn.primitive.name == "while":
        cond_end, body_end = (
            params["cond_nconsts"],
            params["cond_nconsts"] + params["body_nconsts"],
        )
        return lax.while_loop(
            lambda carry: bodies[0](*inputs[:cond_end], *carry)[0],
            lambda carry: bodies[1](*inputs[cond_end:body_end], *carry),
            inputs[body_end:],
        )
    carry_slice = carried(eqn, params["jaxpr"].jaxpr)

    def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = bodies[0](*inputs[: carry_slice.start], *carry, *rows)
        return outputs[: len(carry)], outputs[len(carry) :]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, rows = lax.scan(step, inputs[carry_slice], inputs[carry_slice.stop :], **options)
    return [*carry, *rows]
