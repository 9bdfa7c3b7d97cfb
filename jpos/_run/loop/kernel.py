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

# The wall-clock time that a block should take.
BLOCK_SECONDS = 0.2
# The largest factor by which the number of actions grows from one block to the next.
_MOST_GROWTH = 8
# Several processes must agree on their blocks, so they cannot size them by the clock. Their
# blocks have this many steps times paths.
_SHARED_BLOCK = 2**21
# The most ensembles that an accelerator runs side by side, and the most numbers that their
# states may hold together.
_MOST_TOGETHER, _NUMBERS_TOGETHER = 16, 2**18

Batch = Sequence[Inputs]
T = TypeVar("T")


class Kernel:
    """The driver that runs a `task` in compiled blocks, on one device or a `mesh`.

    Blocks are sized to take about `BLOCK_SECONDS`. If `together`, an accelerator runs a
    batch of ensembles side by side. A CPU never does, since it is fastest with one ensemble
    in its cache.
    """

    def __init__(
        self, task: AbstractTask, mesh: Mesh | None = None, together: bool = False
    ):
        self._task, self._mesh = task, mesh
        self._begin, self._block = bound(_begin, task, mesh), bound(_block, task, mesh)
        self._num_stops = task.problem.num_extra_actions
        capacity = _NUMBERS_TOGETHER // (task.size * task.problem.layout.size)
        is_wide = together and jax.default_backend() != "cpu"
        self._width = min(max(capacity, 1), _MOST_TOGETHER) if is_wide else 1
        self._is_timed = mesh is None or not mesh.is_multi_process
        self._pace = 1 if self._is_timed else math.ceil(_SHARED_BLOCK / task.size)
        self._blank: Progress | None = None

    def runs(self, inputs: Mapping[str, Inputs], monitor: Monitor) -> Iterator[Carry]:
        """Finish a run for each of the named `inputs`, and yield the carries in batches.

        A batch lies along a leading axis, which follows the axis of devices if there is a
        mesh. Repeats of the last run fill the last batch. The names are the keys of any
        checkpoints.
        """
        names, count = list(inputs), len(inputs)
        for first in range(0, count, self._width):
            places = np.minimum(first + np.arange(self._width), count - 1)
            part = monitor.part(first / count, (places[-1] + 1) / count)
            yield self._finished([inputs[names[n]] for n in places], names[first], part)

    def on_host(self, batches: Iterable[PyTree], count: int) -> PyTree:
        """Return the first `count` runs in `batches`, concatenated as NumPy arrays.

        With a mesh, only the paths on the first device are fetched.
        """
        fetched = [jax.tree.map(self._fetched, batch) for batch in batches]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *fetched)

    def begun(self, batch: Batch) -> Carry:
        """Return the initial carries of a batch of runs, for `each_on_host`."""
        return self._advanced(batch, None, np.zeros(len(batch), int), 0).carry

    def launched(self, batch: Batch, monitor: Monitor) -> Carry:
        """Return the final carries of a batch of runs, for `each_on_host`.

        Runs that fit into one block are only dispatched, so the host can prepare the next
        batch while the device works.
        """
        count = self._num_actions(batch)
        if count > min(self._pace, self._most_at_once(batch)):
            return self._finished(batch, "", monitor)
        return self._advanced(batch, None, np.zeros(len(batch), int), count).carry

    def each_on_host(self, runs: T) -> list[T]:
        """Wait for a batch of one run, and return a list of its results on the host."""
        return [self._first(runs)]

    def _num_actions(self, batch: Batch) -> int:
        steps = [
            inputs.grid.steps if inputs.grid else self._task.problem for inputs in batch
        ]
        return max(int(source.num_steps) for source in steps) + self._num_stops

    @staticmethod
    def _most_at_once(batch: Batch) -> float:
        return min(
            inputs.grid.most_at_once if inputs.grid else math.inf for inputs in batch
        )

    def _first(self, batch: T) -> T:
        """Return the first run of a batch, on the host."""
        return jax.tree.map(lambda leaf: self._fetched(leaf)[0], batch)

    def _finished(self, batch: Batch, name: str, monitor: Monitor) -> Carry:
        """Run a batch to its end, block by block, resuming from any checkpoint `name`."""
        remaining = total = self._num_actions(batch)
        progress, num_done = None, np.zeros(len(batch), int)
        if (store := monitor.store) is not None:
            fresh = self._advanced(batch, None, num_done, 0)
            carry = store.get(name, self._first(fresh.carry))
            progress = fresh._replace(carry=jax.tree.map(lambda a: np.array([a]), carry))
            num_done += carry.num_done
            remaining -= int(carry.num_done + carry.num_saved)
        while progress is None or remaining:
            count = int(min(remaining, self._pace, self._most_at_once(batch)))
            start, before = time.monotonic(), num_done.max()
            progress = self._advanced(batch, progress, num_done, count)
            num_done, remaining = self._fetched(progress.carry.num_done), remaining - count
            self._adapt(num_done.max() - before, time.monotonic() - start)
            if store is not None:
                store.put(name, self._first(progress.carry))
            monitor.report(1 - remaining / total)
        return progress.carry

    def _advanced(
        self, batch: Batch, progress: Progress | None, num_done: Any, count: int
    ) -> Progress:
        """Take `count` more actions in one compiled call, starting the runs if there is no
        `progress` yet.
        """
        batch = [
            inputs._replace(grid=inputs.grid and inputs.grid.window(n))
            for inputs, n in zip(batch, num_done, strict=True)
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
        """Whether the task's arrays are committed to devices.

        If they are, a block cannot start from a placeholder of zeros. The placeholder would
        be uncommitted, so JAX would compile the block a second time for it.
        """
        arrays = [a for a in jax.tree.leaves(self._task) if isinstance(a, jax.Array)]
        has_mesh = self._mesh is not None or not jax.sharding.get_abstract_mesh().empty
        return has_mesh or any(array.committed for array in arrays)

    def _adapt(self, num_steps: int, seconds: float) -> None:
        """Size the next block from the time that the last one took for `num_steps` steps.

        A block without a step, as at the end of a run, says nothing of their speed.
        """
        if self._is_timed and num_steps:
            fitting = num_steps * BLOCK_SECONDS / max(seconds, 1e-6)
            self._pace = max(1, int(min(fitting, _MOST_GROWTH * self._pace)))

    def _fetched(self, array: jax.Array) -> np.ndarray:
        """Copy `array` to the host; with a mesh, only the row of the first local device."""
        if self._mesh is None:
            return np.asarray(array)
        return np.asarray(array.addressable_data(0))[0]


def _begin(task: AbstractTask, mesh: Mesh | None, batch: Batch) -> Progress:
    """Start each run of a batch, on every device."""

    def begin(ensemble: Ensemble, shared: tuple[AbstractTask, Batch], _: None) -> Progress:
        return each_run(functools.partial(shared[0].begin, ensemble), shared[1])

    return on_each_device(begin, task.size, mesh, (task, batch), None)


def _block(
    task: AbstractTask,
    mesh: Mesh | None,
    batch: Batch,
    progress: Progress,
    is_fresh: Any,
    count: Any,
) -> Progress:
    """Take `count` actions of each run of a batch, on every device.

    If the traced flag `is_fresh` is set, the runs are started first and `progress` is only
    a placeholder. With `is_fresh=None` the start is left out of the program.
    """

    def advance(ensemble: Ensemble, shared: Any, progress: Progress) -> Progress:
        task, batch, count = shared
        return each_run(functools.partial(task.advance, ensemble, count), batch, progress)

    if is_fresh is not None:
        # The start has most of its kernels in common with a step, and XLA compiles those
        # just once if both are in one program.
        begin = functools.partial(bound(_begin, task, mesh), batch)
        progress = lax.cond(is_fresh, begin, lambda: progress)
    return on_each_device(advance, task.size, mesh, (task, batch, count), progress)


def each_run(
    function: Callable[..., Progress], batch: Batch, *others: Progress
) -> Progress:
    """Apply `function` to each run of a batch, and stack the results.

    Weak types are removed, since a block would be traced again when they change.
    """
    if len(batch) > 1:
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *batch)
        results = jax.vmap(function)(stacked, *others)
    else:
        results = jax.tree.map(lambda leaf: leaf[None], function(*batch, *_only(others)))
    return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, leaf.dtype), results)


def _only(batch: PyTree) -> PyTree:
    """Drop the leading axis of a batch of one."""
    return jax.tree.map(lambda leaf: leaf[0], batch)


def _zeros(like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.zeros(like.shape, like.dtype)
