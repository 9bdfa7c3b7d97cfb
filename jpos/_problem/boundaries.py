"""Walls and boxes: the `boundary` of an `SDE`, and its `support`."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jpos._base import checks
from jpos._base.state import Layout, State, UserFunction, is_numbers


class AbstractBoundary(eqx.Module):
    """A rule for what happens to a path at the edge of its domain.

    The subclasses only describe a wall and check their arguments. Each has its own
    treatment in `jpos._step.events`.
    """


class Absorbing(AbstractBoundary):
    """A path stops where an entry of `distance` first reaches zero, between steps too.

    Its whole state then stays as it is, on the boundary, with that entry at most zero. So
    `measure` can tell which paths survived, and a component with a drift of 1 holds the
    exit time. A path that jumps across the boundary stops where it lands.

    Attributes:
        distance: A function `f(t, x, args)` that returns a scalar or a 1-D array, positive
            inside. Its units do not matter, but it must pass through zero with a slope.
        start_outside: Whether a path that starts outside is an `"error"`, or is to `"stop"`
            where it is.
    """

    distance: UserFunction
    start_outside: Literal["error", "stop"] = eqx.field(static=True, default="error")

    def __check_init__(self) -> None:
        checks.function("distance", self.distance)
        checks.choice("start_outside", self.start_outside, ("error", "stop"))


class Resetting(AbstractBoundary):
    """A wall that resets the state of a path which reaches it.

    Where `Absorbing(distance)` would stop a path, its state becomes `apply(t, x, args)`,
    and it goes on for the rest of the step.

    Attributes:
        distance: As for `Absorbing`.
        apply: Returns a scalar or the shape of `x`. The new state may lie on the wall if no
            noise leads to that wall and the drift leads away, as after a bounce. A state
            beyond the wall is reset again.
    """

    distance: UserFunction
    apply: UserFunction

    def __check_init__(self) -> None:
        checks.function("distance", self.distance)
        checks.function("apply", self.apply)


class Reflecting(AbstractBoundary):
    """A box that no path leaves. A wall pushes straight inwards, just enough to hold it.

    Attributes:
        low: The lower bounds: a number, or shaped like the state. `-inf` is no wall.
        high: The upper bounds, in the same form. `inf` is no wall.
    """

    low: PyTree
    high: PyTree

    def __init__(self, low: Any, high: Any):
        self.low, self.high = _box(low, high)


def as_support(support: Any) -> tuple[PyTree, PyTree] | None:
    """Check the `support` of an equation, and return its two bounds as arrays."""
    if support is None:
        return None
    if not (isinstance(support, tuple | list) and len(support) == 2):
        raise ValueError(
            "`support` must be a pair `(low, high)`, such as `(0, jnp.inf)`, not "
            f"{support!r}."
        )
    try:
        return _box(*support)
    except ValueError as error:
        raise ValueError(f"In `support`: {error}") from error


def _box(low: Any, high: Any) -> tuple[PyTree, PyTree]:
    """Check the bounds of a box, and return them as pytrees of real arrays."""
    bounds = _bounds("low", low), _bounds("high", high)
    try:
        pairs = jax.tree.map(_is_empty, *_broadcast(*bounds))
    except ValueError as error:
        raise ValueError(
            f"`low` = {low!r} and `high` = {high!r} must each be a number, or be shaped "
            "like the state."
        ) from error
    if any(jax.tree.leaves(pairs)):
        raise ValueError(f"`low` = {low!r} must be below `high` = {high!r}.")
    return bounds


def flat_bounds(name: str, bounds: PyTree, layout: Layout) -> State:
    """Return the `bounds` of a box as a flat state. `name` is for an error message."""
    if jax.tree_util.treedef_is_leaf(layout.structure) and isinstance(bounds, list | tuple):
        bounds = jnp.asarray(bounds)
    leaves, structure = jax.tree.flatten(bounds)
    if eqx.is_array(bounds) and bounds.ndim == 0:
        leaves, structure = leaves * len(layout.shapes), layout.structure
    if structure != layout.structure or any(
        leaf.shape not in ((), shape)
        for leaf, shape in zip(leaves, layout.shapes, strict=True)
    ):
        shapes = jax.tree.unflatten(layout.structure, layout.shapes)
        raise ValueError(
            f"{name} must be a number or be shaped like the state, "
            f"{shapes}, but has the shape {jax.tree.map(np.shape, bounds)}."
        )
    return layout.flatten(list(map(jnp.asarray, leaves)))


def as_boundaries(boundary: Any) -> tuple[AbstractBoundary, ...]:
    example = "jpos.Absorbing(distance)`, `jpos.Resetting(distance, apply)` or `jpos."
    example += "Reflecting(low, high)"
    return checks.several("boundary", boundary, AbstractBoundary, example)


def _bounds(name: str, value: Any) -> PyTree:
    """Check the `low` or `high` of a box, and return it as a pytree of real arrays."""
    tree = jax.tree.map(checks.array, value, is_leaf=lambda v: v is None or is_numbers(v))
    for leaf in jax.tree.leaves(tree):
        if leaf.dtype.kind != "f" or not (checks.is_traced(leaf) or np.all(leaf == leaf)):
            raise ValueError(
                f"`{name}` must hold real numbers, with `inf` or `-inf` for no wall, but "
                f"is {value!r}. Walls cannot move."
            )
    return tree


def _broadcast(low: PyTree, high: PyTree) -> tuple[PyTree, PyTree]:
    if eqx.is_array(low):
        return jax.tree.broadcast(low, high), high
    return low, jax.tree.broadcast(high, low)


def _is_empty(low: Any, high: Any) -> bool:
    """Return whether `low >= high` is known to hold for any entry.

    Raise `ValueError` if the shapes do not broadcast.
    """
    np.broadcast_shapes(low.shape, high.shape)
    return not checks.is_traced((low, high)) and bool(np.any(low >= high))
