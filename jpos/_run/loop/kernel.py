"""One compiled block of steps, and the Python loop that drives it outside of `jit`.

The number of steps is an argument of the block, and each call runs one ensemble, or a fixed
number of them. So one program serves any `num_steps` and `num_replicas`. Python regains
control several times a second, for progress, deadlines, checkpoints and Ctrl-C.
"""

import functools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import PyTree

from jpos._base.ensemble import Ensemble
from jpos._base.programs import bound

from .carry import Carry
from .mesh import on_each_device
from .monitor import Monitor
from .task import AbstractTask, Inputs, Progress

BLOCK_SECONDS = 0.2
# A block has at most so many times the actions of the one before.
_MOST_GROWTH = 8
# Several processes must agree on their blocks, so each has this many steps of single paths.
_SHARED_BLOCK = 2**21
# An accelerator runs ensembles side by side, up to so many, and up to so many numbers.
_MOST_TOGETHER, _NUMBERS_TOGETHER = 16, 2**18

Batch = Sequence[Inputs]
T = TypeVar("T")


class Kernel:
    """Runs a `task` on one device or a `mesh`. If it may run ensembles `together`, it does
    so on an accelerator. A CPU is fastest with one ensemble in its cache."""

    def __init__(
        self, task: AbstractTask, mesh: Mesh | None = None, together: bool = False
    ):
        self._task, self._mesh = task, mesh
        self._begin, self._block = bound(_begin, task, mesh), bound(_block, task, mesh)
        self._num_stops = task.problem.num_stops
        room = _NUMBERS_TOGETHER // (task.size * task.problem.layout.size)
        is_wide = together and jax.default_backend() != "cpu"
        self._width = min(max(room, 1), _MOST_TOGETHER) if is_wide else 1
        self._is_timed = mesh is None or not mesh.is_multi_process
        self._pace = 1 if self._is_timed else math.ceil(_SHARED_BLOCK / task.size)
        self._blank: Progress | None = None

    def runs(self, inputs: Mapping[str, Inputs], monitor: Monitor) -> Iterator[Carry]:
        """Finish the runs with these names. Each carry holds a batch of them along a
        leading axis, after one for the devices of a mesh. Repeats fill the last batch."""
        names, count = list(inputs), len(inputs)
        for first in range(0, count, self._width):
            places = np.minimum(first + np.arange(self._width), count - 1)
            part = monitor.part(first / count, (places[-1] + 1) / count)
            yield self._finished([inputs[names[n]] for n in places], names[first], part)

    def on_host(self, batches: Iterable[PyTree], count: int) -> PyTree:
        """The first `count` runs in `batches` as NumPy arrays. Of a mesh's paths, those
        are the ones on the first device."""
        fetched = [jax.tree.map(self._fetched, batch) for batch in batches]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *fetched)

    def begun(self, inputs: Inputs) -> Carry:
        """The start of one run, on the host."""
        return self._first(self._advanced([inputs], None, [0], 0).carry)

    def finished(self, inputs: Inputs, monitor: Monitor, keep: Callable[[Carry], T]) -> T:
        """What to `keep` of the end of one run, on the host."""
        return self._first(keep(self._finished([inputs], "", monitor)))

    def _first(self, batch: T) -> T:
        return jax.tree.map(lambda leaf: self._fetched(leaf)[0], batch)

    def _finished(self, batch: Batch, name: str, monitor: Monitor) -> Carry:
        grids = [inputs.grid for inputs in batch if inputs.grid is not None]
        steps = [grid.steps for grid in grids] or [self._task.problem]
        left = total = max(int(own.num_steps) for own in steps) + self._num_stops
        progress, num_done = None, np.zeros(len(batch), int)
        if (store := monitor.store) is not None:
            fresh = self._advanced(batch, None, num_done, 0)
            carry = store.get(name, self._first(fresh.carry))
            progress = fresh._replace(carry=jax.tree.map(lambda a: np.array([a]), carry))
            num_done += carry.num_done
            left -= int(carry.num_done + carry.num_saved)
        while progress is None or left:
            count = int(min(left, self._pace, *(grid.most_at_once for grid in grids)))
            start, before = time.monotonic(), num_done.max()
            progress = self._advanced(batch, progress, num_done, count)
            num_done, left = self._fetched(progress.carry.num_done), left - count
            self._adapt(num_done.max() - before, time.monotonic() - start)
            if store is not None:
                store.put(name, self._first(progress.carry))
            monitor.report(1 - left / total)
        return progress.carry

    def _advanced(
        self, batch: Batch, progress: Progress | None, num_done: Any, count: int
    ) -> Progress:
        """After `count` more actions. Without any `progress`, the runs begin."""
        batch = [
            own._replace(grid=own.grid and own.grid.window(n))
            for own, n in zip(batch, num_done, strict=True)
        ]
        if self._is_placed:
            return self._block(batch, progress or self._begin(batch), None, np.int32(count))
        if self._blank is None:
            shapes = jax.eval_shape(self._begin, batch)
            self._blank = jax.device_put(jax.tree.map(_zeros, shapes))
        is_fresh = np.bool_(progress is None)
        return self._block(batch, progress or self._blank, is_fresh, np.int32(count))

    @functools.cached_property
    def _is_placed(self) -> bool:
        """Whether the arrays are tied to devices. A blank start would not be, and JAX
        would compile the block a second time for it."""
        arrays = [a for a in jax.tree.leaves(self._task) if isinstance(a, jax.Array)]
        has_mesh = self._mesh is not None or not jax.sharding.get_abstract_mesh().empty
        return has_mesh or any(array.committed for array in arrays)

    def _adapt(self, num_steps: int, seconds: float) -> None:
        """A block without a step, as at the end of a run, says nothing of their speed."""
        if self._is_timed and num_steps:
            fitting = num_steps * BLOCK_SECONDS / max(seconds, 1e-6)
            self._pace = max(1, int(min(fitting, _MOST_GROWTH * self._pace)))

    def _fetched(self, array: jax.Array) -> np.ndarray:
        if self._mesh is None:
            return np.asarray(array)
        return np.asarray(array.addressable_data(0))[0]


def _begin(task: AbstractTask, mesh: Mesh | None, batch: Batch) -> Progress:
    def begin(ensemble: Ensemble, given: tuple[AbstractTask, Batch], _: None) -> Progress:
        return _each(functools.partial(given[0].begin, ensemble), given[1])

    return on_each_device(begin, task.size, mesh, (task, batch), None)


def _block(
    task: AbstractTask,
    mesh: Mesh | None,
    batch: Batch,
    progress: Progress,
    is_fresh: Any,
    count: Any,
) -> Progress:
    def advance(ensemble: Ensemble, given: Any, progress: Progress) -> Progress:
        task, batch, count = given
        return _each(functools.partial(task.advance, ensemble, count), batch, progress)

    if is_fresh is not None:
        # The start has most of its kernels in common with a step, and XLA compiles those
        # once only if both are in one program.
        begin = functools.partial(bound(_begin, task, mesh), batch)
        progress = lax.cond(is_fresh, begin, lambda: progress)
    return on_each_device(advance, task.size, mesh, (task, batch, count), progress)


def _each(function: Callable[..., Progress], batch: Batch, *others: Progress) -> Progress:
    """`function` for each run of a batch, without weak types, which would be traced
    again."""
    if len(batch) > 1:
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *batch)
        found = jax.vmap(function)(stacked, *others)
    else:
        found = jax.tree.map(lambda leaf: leaf[None], function(*batch, *_only(others)))
    return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, leaf.dtype), found)


def _only(batch: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], batch)


def _zeros(like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.zeros(like.shape, like.dtype)
