"""Every function that the user gave, traced afresh for each call.

From here on a function is a `Snapshot` of the time and the flat state, `f(t, x)`, and
holds what it needs of `args`.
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
from .initial import AbstractDistribution, AbstractTransformed, Ensembles, Point, Samples
from .jumps import CHANGE_ARGUMENTS, Jumps
from .linear import layout_with
from .observables import AbstractObservables, as_list
from .sde import SDE
from .shapes import like_state
from .updates import Update


def snapshot_of(
    name: str, function: Any, layout: Layout, args: PyTree, *mark: PyTree
) -> Snapshot:
    """For the argument with this `name`. The `change` of a jump also takes a `mark`."""
    arguments = CHANGE_ARGUMENTS if mark else "t, x, args"

    def flat(data: PyTree, t: Time, x: State, *mark: PyTree) -> PyTree:
        function, args = data
        state = layout.unflatten(x)
        value = checks.call(name, function, t, state, args, *mark, arguments=arguments)
        return as_arrays(value)

    return Snapshot.of(flat, (function, args), *layout.example(), *mark)


def sde_snapshot(sde: SDE, layout: Layout, args: PyTree) -> tuple[SDE, Layout]:
    """The equation with snapshots for functions, and the layout of its state. That is the
    given one, made complex where the equation needs it."""
    if sde.noise == "complex":
        layout = layout.widened([True] * len(layout.shapes))
    layout = layout if sde.linear is None else layout_with(sde.linear, layout)
    take = functools.partial(snapshot_of, layout=layout, args=args)
    drift, diffusion = take("drift", sde.drift), take("diffusion", sde.diffusion)

    def is_complex(t: Time, x: State) -> list[bool]:
        a = like_state("drift", drift(t, x), layout)
        b = like_state("diffusion", diffusion(t, x), layout, sde.noise == "matrix")
        return ["c" in (u.dtype.kind, v.dtype.kind) for u, v in zip(a, b, strict=True)]

    wider = layout.widened(eqx.filter_eval_shape(is_complex, *layout.example()))
    if wider != layout:
        return sde_snapshot(sde, wider, args)

    def wall(given: Any) -> Any:
        if isinstance(given, Absorbing):
            return Absorbing(take("distance", given.distance), given.start_outside)
        if isinstance(given, Resetting):
            return Resetting(take("distance", given.distance), take("apply", given.apply))
        return given

    def jump(given: Jumps) -> Jumps:
        marks = None if given.marks is None else distribution_snapshot(given.marks)
        mark = marks and jax.eval_shape(lambda: marks.sample(jax.random.key(0)))
        change = snapshot_of("change", given.change, layout, args, mark)
        return Jumps(take("rate", given.rate), change, marks)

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
    ), layout


def observables_snapshot(observables: Any, layout: Layout, args: PyTree) -> list[Any]:
    return [
        item
        if isinstance(item, AbstractObservables)
        else snapshot_of("observables", item, layout, args)
        for item in as_list(observables)
    ]


def distribution_snapshot(given: AbstractDistribution) -> AbstractDistribution:
    """The distributions of the package are only arrays, and need none."""
    if isinstance(given, AbstractTransformed | Samples | Ensembles) or type(given) is Point:
        return given

    def draw(given: AbstractDistribution, words: Array) -> PyTree:
        return as_arrays(given.sample(jax.random.wrap_key_data(words, impl="threefry2x32")))

    return _Drawn(Snapshot.of(draw, given, jax.ShapeDtypeStruct((2,), "uint32")))


class _Drawn(AbstractDistribution):
    """A user's distribution, whose `function` takes the two words of a key."""

    function: Snapshot

    def sample(self, key: PRNGKeyArray) -> PyTree[Array]:
        return self.function(jax.random.key_data(key)[:2])


class _Numbered(eqx.Module):
    """The `function` of an update. Updates that share one have the same `number`."""

    function: Snapshot
    number: int = eqx.field(static=True)

    def __call__(self, t: Time, x: State) -> PyTree:
        return self.function(t, x)
