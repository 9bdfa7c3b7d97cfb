"""The bounded cache of compiled programs.

A program is looked up by the structure of its arguments: the shapes and dtypes of their
arrays, and the values of everything else. A user's function enters as a `Snapshot` of its
trace, so its identity plays no part. Each program has a separate `jax.jit`, and JAX frees
the compiled code when the cache drops it.
"""

import functools
import gc
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

P = ParamSpec("P")
T = TypeVar("T")

# The number of most recently used programs that each function keeps. On a CPU a large
# program takes 3,000 memory mappings, and Linux ends a process that needs more than
# 65,530.
MAX_PROGRAMS = 16

_PROGRAMS: dict[Callable[..., Any], OrderedDict[Hashable, Any]] = defaultdict(OrderedDict)


def program(function: Callable[P, T]) -> Callable[P, T]:
    """Compile `function` as `eqx.filter_jit` would, but keep it in the bounded cache."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return bound(function, *args, **kwargs)()

    return call


def bound(function: Callable[..., T], *args: Any, **kwargs: Any) -> Callable[..., T]:
    """Return the compiled `function` with its first arguments filled in.

    The remaining arguments must be pytrees of arrays. Binding once saves the lookup in the
    cache for a program that is called often.
    """
    arrays, fixed = _split((args, kwargs))
    shapes = tuple((array.shape, array.dtype) for array in arrays)
    key, programs = (fixed.structure, fixed.leaves, shapes), _PROGRAMS[function]
    # The entry is popped and put back, so that the most recently used comes last.
    compiled = programs[key] = programs.pop(key, None) or _compiled(function, fixed)
    if len(programs) > MAX_PROGRAMS:
        programs.popitem(last=False)
        gc.collect()  # JAX's objects form reference cycles.

    def call(*more: Any) -> T:
        outputs, rest = compiled(arrays, *more)
        return rest.joined(outputs)

    return call


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class _Fixed:
    """The static part of a pytree: its structure, and its leaves with `None` for arrays."""

    structure: Any
    leaves: tuple[Any, ...]

    def joined(self, arrays: list[Any]) -> PyTree:
        """Return the pytree with `arrays` put back in their places."""
        remaining = iter(arrays)
        leaves = (next(remaining) if leaf is None else leaf for leaf in self.leaves)
        return self.structure.unflatten(leaves)


def _split(tree: PyTree) -> tuple[list[Any], _Fixed]:
    """Separate the arrays of `tree` from its static part."""
    leaves, structure = jax.tree.flatten(tree)
    static = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return list(filter(eqx.is_array, leaves)), _Fixed(structure, static)


def _compiled(function: Callable[..., Any], fixed: _Fixed) -> Any:
    """Return a new `jax.jit` of `function` with the static arguments `fixed`."""

    def flat(arrays: list[Any], *more: Any) -> tuple[list[Any], _Fixed]:
        args, kwargs = fixed.joined(arrays)
        return _split(function(*args, *more, **kwargs))

    flat.__name__ = flat.__qualname__ = function.__name__
    return jax.jit(flat)
