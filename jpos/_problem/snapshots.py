"""The user's functions as snapshots, traced afresh for each call of the library.

In all later parts a function is a `Snapshot` with the signature `f(t, x)`, where `x` is the
flat state. The snapshot holds whatever the function needs of `args`.
"""

import functools
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jpos._base import checks
from jpos._base.state import Layout, State, Time, as_arrays
from jpos._trace.snapshot import Snapshot

from .boundaries import Absorbing, Resetting
from .initial import (
    AbstractDistribution,
    AbstractTransformed,
    ContinuedEnsembles,
    Point,
    Samples,
)
from .jumps import Jumps
from .linear import layout_with
from .mean_field import Coupled, packing_of, placeholder
from .observables import AbstractObservables, as_list
from .sde import SDE
from .shapes import like_state
from .updates import Update


def snapshot_of(
    name: str, function: Any, layout: Layout, args: PyTree, **more: PyTree
) -> Snapshot:
    """Trace the user's `function`, with `args` bound, for a time and a flat state.

    `name` is the user's argument, for error messages. `more` holds an example of each
    further argument, such as the `mark` of a jump or the mean `field`.
    """
    arguments = ", ".join(["t, x, args", *more])

    def flat(data: PyTree, t: Time, x: State, *others: PyTree) -> PyTree:
        function, args = data
        state = layout.unflatten(x)
        value = checks.call(name, function, t, state, args, *others, arguments=arguments)
        return as_arrays(value)

    return Snapshot.of(flat, (function, args), *layout.example(), *more.values())


def sde_snapshot(sde: SDE, layout: Layout, args: PyTree) -> tuple[SDE, Layout]:
    """Return the equation with a snapshot for each function, and the layout of its state.

    The returned layout is `layout`, made complex where the equation needs it.
    """
    if sde.noise == "complex":
        layout = layout.widened([True] * len(layout.shapes))
    layout = layout if sde.linear is None else layout_with(sde.linear, layout)
    take = functools.partial(snapshot_of, layout=layout, args=args)
    mean_field = None if sde.mean_field is None else take("mean_field", sde.mean_field)

    def coefficient(name: str, function: Any) -> Any:
        if mean_field is None:
            return take(name, function)
        field = placeholder(mean_field, layout)
        return Coupled(
            take(name, function, field=packing_of(mean_field, layout).example), field
        )

    drift, diffusion = (
        coefficient("drift", sde.drift),
        coefficient("diffusion", sde.diffusion),
    )

    def is_complex(t: Time, x: State) -> list[bool]:
        a = like_state("drift", drift(t, x), layout)
        b = like_state("diffusion", diffusion(t, x), layout, sde.noise == "matrix")
        return ["c" in (u.dtype.kind, v.dtype.kind) for u, v in zip(a, b, strict=True)]

    wider = layout.widened(eqx.filter_eval_shape(is_complex, *layout.example()))
    if wider != layout:
        return sde_snapshot(sde, wider, args)

    def wall(boundary: Any) -> Any:
        if isinstance(boundary, Absorbing):
            return Absorbing(take("distance", boundary.distance), boundary.start_outside)
        if isinstance(boundary, Resetting):
            return Resetting(
                take("distance", boundary.distance), take("apply", boundary.apply)
            )
        return boundary

    def jump(jumps: Jumps) -> Jumps:
        marks = None if jumps.marks is None else distribution_snapshot(jumps.marks)
        mark = marks and jax.eval_shape(lambda: marks.sample(jax.random.key(0)))
        change = snapshot_of("change", jumps.change, layout, args, mark=mark)
        return Jumps(take("rate", jumps.rate), change, marks)

    functions = {id(update.apply): update.apply for update in sde.updates}
    maps: dict[int, Any] = {
        key: _Numbered(take("apply", apply), number)
        for number, (key, apply) in enumerate(functions.items())
    }
    return SDE(
        drift,
        diffusion,
        noise=sde.noise,
        calculus=sde.calculus,
        breakpoints=sde.breakpoints,
        linear=sde.linear,
        boundary=list(map(wall, sde._boundaries)),
        jumps=list(map(jump, sde.jumps)),
        updates=[Update(update.times, maps[id(update.apply)]) for update in sde.updates],
        manifold=None if sde.manifold is None else take("manifold", sde.manifold),
        support=sde.support,
        mean_field=mean_field,
    ), layout


def observables_snapshot(observables: Any, layout: Layout, args: PyTree) -> list[Any]:
    """Return the `observables` as a list, with a snapshot in place of each function."""
    return [
        item
        if isinstance(item, AbstractObservables)
        else snapshot_of("observables", item, layout, args)
        for item in as_list(observables)
    ]


def distribution_snapshot(distribution: AbstractDistribution) -> AbstractDistribution:
    """Return `distribution` with a snapshot in place of a user's `sample` method.

    The package's distributions hold only arrays, and are returned unchanged.
    """
    if (
        isinstance(distribution, AbstractTransformed | Samples | ContinuedEnsembles)
        or type(distribution) is Point
    ):
        return distribution

    def draw(distribution: AbstractDistribution, key_data: Array) -> PyTree:
        return as_arrays(
            distribution.sample(jax.random.wrap_key_data(key_data, impl="threefry2x32"))
        )

    return _Drawn(Snapshot.of(draw, distribution, jax.ShapeDtypeStruct((2,), "uint32")))


class _Drawn(AbstractDistribution):
    """A user's distribution, as a snapshot of `sample` that takes the raw data of a key."""

    function: Snapshot

    def sample(self, key: PRNGKeyArray) -> PyTree[Array]:
        return self.function(jax.random.key_data(key)[:2])


class _Numbered(eqx.Module):
    """The `apply` of an update, with a number that identifies it.

    Attributes:
        function: The snapshot of `apply`.
        number: The index among the distinct functions. Updates that share a function have
            the same number.
    """

    function: Snapshot
    number: int = eqx.field(static=True)

    def __call__(self, t: Time, x: State) -> PyTree:
        return self.function(t, x)
