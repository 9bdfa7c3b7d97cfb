"""The form of a trace: its operations, with the numbers taken out.

Two traces with equal forms compute the same function of their arguments and their numbers,
so they can share a compiled program. Calls are inlined, and the numbers inside branches and
loops are taken out too.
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

# Values are referred to by their places, which are numbered in the order of the trace.
Places = tuple[int, ...]


class _Operation(NamedTuple):
    """An equation of the trace. A branch or a loop has the `bodies` that it runs."""

    eqn: Any
    inputs: Places
    outputs: Places
    bodies: tuple["_Body", ...]


class _Body(NamedTuple):
    parameters: Places
    operations: tuple[_Operation, ...]
    results: Places


@dataclass(frozen=True)
class Form:
    """Forms are equal if their `key`s are.

    Attributes:
        constants: The values that are part of the form, by their places.
        slots: The places of the numbers.
        held: The slots whose numbers the function holds itself, so that no derivative by
            them can be asked for.
    """

    key: Hashable
    body: _Body = field(compare=False)
    constants: dict[int, Any] = field(compare=False)
    slots: Places = field(compare=False)
    held: frozenset[int] = field(compare=False)

    def reads(self, argument: int) -> bool:
        place = self.body.parameters[argument]
        return place in self.body.results or any(place in used for used in _uses(self.body))

    def __call__(self, arguments: Sequence[Any], numbers: Sequence[Any]) -> list[Any]:
        known = dict(self.constants)
        for slot, number in zip(self.slots, numbers, strict=True):
            known[slot] = lax.stop_gradient(number) if slot in self.held else number
        return _evaluate(self.body, known, arguments)


def form_of(closed: Any, given: Sequence[Any]) -> tuple[Form, list[Any]]:
    """The form and the numbers of a trace whose first arguments have the `given` values."""
    reader = _Reader()
    first = tuple(reader.number(value) for value in given)
    body = reader.body(closed, first)
    reader.fix_exponents(body)
    used = {*body.results}.union(*_uses(body))
    numbers = {slot: value for slot, value in reader.numbers.items() if slot in used}
    held = frozenset(reader.held & numbers.keys())
    key = (
        tuple((aval.shape, str(aval.dtype)) for aval in closed.in_avals[len(given) :]),
        _key(body),
        tuple((place, content(value)) for place, value in sorted(reader.constants.items())),
        tuple((slot, a.shape, str(a.dtype), slot in held) for slot, a in numbers.items()),
    )
    return Form(key, body, reader.constants, tuple(numbers), held), list(numbers.values())


class _Reader:
    """Sorts the values that a trace holds into `numbers` and `constants`."""

    def __init__(self) -> None:
        self.places = itertools.count()
        self.numbers: dict[int, Any] = {}
        self.constants: dict[int, Any] = {}
        self.held: set[int] = set()

    def number(self, value: Any, aval: Any = None) -> int:
        """A NumPy array is copied, since its owner may edit it in place."""
        place = next(self.places)
        if aval is not None and not isinstance(value, jax.core.Tracer):
            self.held.add(place)
        is_jax = isinstance(value, jax.Array)
        self.numbers[place] = value if is_jax else np.array(value, aval and aval.dtype)
        return place

    def body(self, closed: Any, first: Places = ()) -> _Body:
        """The `first` arguments of the trace have their places already."""
        parameters = self._new(len(closed.jaxpr.invars) - len(first))
        operations: list[_Operation] = []
        results = self._read(closed, first + parameters, operations, is_call=False)
        return _Body(parameters, tuple(operations), results)

    def fix_exponents(self, body: _Body) -> None:
        """Whole and half exponents become constants, since those powers are computed by
        products and roots, and the whole ones show a polynomial."""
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
        jaxpr = closed.jaxpr
        pairs = zip(closed.consts, jaxpr.constvars, strict=True)
        held = [self.number(value, var.aval) for value, var in pairs]

        def place_of(atom: Any, is_result: bool = False) -> int:
            if isinstance(atom, int):
                return atom
            # Whole numbers index and count, and a zero in a call is that of `jnp.diag` and
            # its like. The plan reads structure from both.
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
    """The trace to inline in place of an equation, if it only stands for one.

    Newer versions of JAX keep `searchsorted` as one high-level primitive, which would hide
    its comparisons. One with a floating-point result may have a derivative of its own.
    """
    if eqn.primitive.name == "jit":
        return eqn.params["jaxpr"]
    if eqn.primitive.name != "call_hi_primitive" or any(
        jnp.issubdtype(var.aval.dtype, jnp.inexact) for var in eqn.outvars
    ):
        return None
    return expanded(eqn)


def _inner_traces(eqn: Any) -> Sequence[Any]:
    """The traces of the branches, the loop or the checkpoint in an equation, which
    `_controlled` runs. Any other inner trace keeps its numbers, as part of the key."""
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
    for operation in body.operations:
        for inner in operation.bodies:
            yield from _operations(inner)
        yield operation


def _uses(body: _Body) -> Iterator[Places]:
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
    known = outer | dict(zip(body.parameters, arguments, strict=True))
    for eqn, inputs, outputs, bodies in body.operations:
        values = [known[place] for place in inputs]
        inner = [lambda *args, body=body: _evaluate(body, known, args) for body in bodies]
        results = _controlled(eqn, inner, values) if bodies else bind(eqn, values)
        known.update(zip(outputs, results, strict=True))
    return [known[place] for place in body.results]


def _controlled(eqn: Any, bodies: list[Callable[..., Any]], inputs: list[Any]) -> Any:
    """The outputs of an equation that runs these `bodies` in place of its own."""
    params = eqn.params
    if eqn.primitive.name == "cond":
        return lax.switch(inputs[0], bodies, *inputs[1:])
    if eqn.primitive.name == "remat2":
        return jax.checkpoint(bodies[0], policy=params["policy"])(*inputs)
    if eqn.primitive.name == "while":
        first, last = (
            params["cond_nconsts"],
            params["cond_nconsts"] + params["body_nconsts"],
        )
        return lax.while_loop(
            lambda carry: bodies[0](*inputs[:first], *carry)[0],
            lambda carry: bodies[1](*inputs[first:last], *carry),
            inputs[last:],
        )
    place = carried(eqn, params["jaxpr"].jaxpr)

    def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = bodies[0](*inputs[: place.start], *carry, *rows)
        return outputs[: len(carry)], outputs[len(carry) :]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, rows = lax.scan(step, inputs[place], inputs[place.stop :], **options)
    return [*carry, *rows]
