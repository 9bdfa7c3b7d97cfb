"""A model's functions as their operations and the numbers that they hold.

That shows a number however a function came by it: from `args`, a closure or a file.
"""

import dataclasses
import enum
import itertools
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._plan.equation import dynamics_of, equation_of
from .._plan.events import events_of
from .._problem.problem import Problem, packing_of
from .._state import UserFunction, as_arrays
from .._tracing.jaxprs import bind, interpret, nested, variables

# An array's type, shape and bytes.
Content = tuple[str, tuple[int, ...], bytes]


@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    """Two traces with one `form` differ at most in the values of their `numbers`."""

    closed: Any
    structure: Any
    form: list[Any]
    numbers: list[Any]

    @classmethod
    def of(cls, function: UserFunction, t: Any, x: PyTree, args: PyTree) -> Self:
        tracer = jax.make_jaxpr(
            lambda t, x: as_arrays(function(t, x, args)), return_shape=True
        )
        closed, output = tracer(t, x)
        structure = jax.tree.structure(output)
        form: list[Any] = [structure, jax.tree.structure(x), closed.in_avals]
        numbers: list[Any] = []

        def number(value: Any) -> Any:
            numbers.append(value)
            return len(numbers), *content(value)[:2]

        def operation(eqn: Any, inputs: list[Any]) -> list[Any]:
            form.append((eqn.primitive, eqn.params, inputs))
            return [(len(form), place) for place in range(len(eqn.outvars))]

        form.append(interpret(closed, range(len(closed.in_avals)), number, operation))
        return cls(closed, structure, form, numbers)

    def contents(self) -> Iterator[Any]:
        """The operations and numbers, also inside calls, as every process sees them."""
        yield from map(content, self.numbers)
        for eqn in nested(self.closed.jaxpr.eqns):
            yield eqn.primitive.name
            yield from (content(atom.val) for atom in eqn.invars if not variables([atom]))
            for leaf in jax.tree.leaves(eqn.params):
                yield from [leaf] if isinstance(leaf, int | float) else []
                yield from map(content, getattr(leaf, "consts", ()))
                outputs = getattr(getattr(leaf, "jaxpr", leaf), "outvars", ())
                yield from (content(atom.val) for atom in outputs if not variables([atom]))

    def wiring(self) -> Iterator[Any]:
        """Which value goes where, and every setting that can be written down."""
        yield str(self.structure), str(self.form[1])
        yield from _wiring(self.closed.jaxpr)


def _wiring(jaxpr: Any) -> Iterator[Any]:
    made = (var for eqn in jaxpr.eqns for var in eqn.outvars)
    numbers = {var: n for n, var in enumerate([*jaxpr.constvars, *jaxpr.invars, *made])}

    def places(atoms: Any) -> list[Any]:
        return [numbers[atom] if variables([atom]) else None for atom in atoms]

    for eqn in jaxpr.eqns:
        types = [(str(var.aval.dtype), var.aval.shape) for var in eqn.outvars]
        yield eqn.primitive.name, places(eqn.invars), types
        # A function's name does not matter, and other objects print their address.
        settings = {key: value for key, value in eqn.params.items() if key != "name"}
        for path, leaf in jax.tree.leaves_with_path(settings):
            if isinstance(leaf, int | float | str | enum.Enum | np.generic):
                yield jax.tree_util.keystr(path), str(leaf)
        for inner in core.jaxprs_in_params(eqn.params):
            yield from _wiring(inner)
    yield places(jaxpr.outvars)


class Replay(eqx.Module):
    """A function `f(t, x, args)` that runs `trace` with other `numbers`, by their place."""

    trace: Trace = eqx.field(static=True)
    numbers: dict[int, Array]

    def __call__(self, t: Any, x: PyTree, args: PyTree) -> PyTree:
        closed, places = self.trace.closed, itertools.count()
        pairs = zip(jax.tree.leaves((t, x)), closed.in_avals, strict=True)
        # An equation that makes its state complex is first tried on a real one.
        inputs = [jnp.asarray(leaf, aval.dtype) for leaf, aval in pairs]
        outputs = interpret(
            closed, inputs, lambda value: self.numbers.get(next(places), value), bind
        )
        return jax.tree.unflatten(self.trace.structure, outputs)


def traces_of(problem: Problem) -> list[Trace]:
    """Those of the drift, the diffusion and the measure."""
    # These two refuse a faulty function by its name.
    layout = dynamics_of(problem).layout
    packing_of(problem, layout)
    t, flat = layout.example()
    x = jax.eval_shape(layout.unflatten, flat)
    functions = (problem.sde.drift, problem.sde.diffusion, problem.measure)
    return [Trace.of(function, t, x, problem.args) for function in functions]


def event_traces(problem: Problem) -> list[Trace]:
    """Those of all that events, updates and a manifold compute, if there are any."""
    equation = equation_of(problem)
    events, layout = events_of(problem, equation.dynamics), equation.dynamics.layout
    functions = [] if events is None else [events.signals]
    functions += [own.function for own in (*equation.updates, *equation.traces[2:])]
    return [
        Trace.of(lambda t, x, _, f=f: f(t, x), *layout.example(), None) for f in functions
    ]


def start_trace(problem: Problem) -> Trace:
    """One of how the start is drawn, which a distribution of the user's computes."""
    key = jax.eval_shape(jax.random.key, 0)
    return Trace.of(lambda _, key, __: problem.initial.sample(key), 0, key, None)


def content(value: Any) -> Content:
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(
        value.dtype, jax.dtypes.prng_key
    )
    array = np.asarray(jax.random.key_data(value) if is_key else value)
    return array.dtype.name, array.shape, array.tobytes()
