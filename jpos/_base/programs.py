"""The bounded cache of compiled programs.

A program is found by the structure of its arguments: the shapes of their arrays, and the
values of everything else. A user's function enters as a snapshot, so its identity plays no
part. Each program has a `jax.jit` of its own, and JAX frees the code when that is dropped.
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

# Each function keeps its latest programs up to this number. On a CPU a large program takes
# 3,000 memory mappings, and Linux ends a process that needs more than 65,530.
MAX_PROGRAMS = 16

_PROGRAMS: dict[Callable[..., Any], OrderedDict[Hashable, Any]] = defaultdict(OrderedDict)


def program(function: Callable[P, T]) -> Callable[P, T]:
    """Compile `function` as `eqx.filter_jit` would, but keep it in the bounded cache."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return bound(function, *args, **kwargs)()

    return call


def bound(function: Callable[..., T], *args: Any, **kwargs: Any) -> Callable[..., T]:
    """The program of `function` with its first arguments filled in. The remaining ones must
    be pytrees of arrays. This saves the search in the cache when it is called often."""
    arrays, fixed = _split((args, kwargs))
    shapes = tuple((array.shape, array.dtype) for array in arrays)
    key, programs = (fixed.structure, fixed.leaves, shapes), _PROGRAMS[function]
    # Taken out and put back, so that the latest comes last.
    compiled = programs[key] = programs.pop(key, None) or _compiled(function, fixed)
    if len(programs) > MAX_PROGRAMS:
        programs.popitem(last=False)
        gc.collect()  # JAX's objects form cycles.

    def call(*more: Any) -> T:
        outputs, rest = compiled(arrays, *more)
        return rest.joined(outputs)

    return call


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class _Fixed:
    """A pytree without its arrays, whose places among the `leaves` hold `None`."""

    structure: Any
    leaves: tuple[Any, ...]

    def joined(self, arrays: list[Any]) -> PyTree:
        left = iter(arrays)
        leaves = (next(left) if leaf is None else leaf for leaf in self.leaves)
        return self.structure.unflatten(leaves)


def _split(tree: PyTree) -> tuple[list[Any], _Fixed]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return list(filter(eqx.is_array, leaves)), _Fixed(structure, others)


def _compiled(function: Callable[..., Any], fixed: _Fixed) -> Any:
    def flat(arrays: list[Any], *more: Any) -> tuple[list[Any], _Fixed]:
        args, kwargs = fixed.joined(arrays)
        return _split(function(*args, *more, **kwargs))

    flat.__name__ = flat.__qualname__ = function.__name__
    return jax.jit(flat)
