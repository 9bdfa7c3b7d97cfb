"""A driver that gives each device of a mesh a whole ensemble of its own.

`solve` has one large ensemble, and splits its paths over the devices. `estimate` has many
small ones, which need no communication until they are finished.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import PyTree

from jpos._base.ensemble import Ensemble
from jpos._base.programs import bound, program

from .kernel import Batch, Kernel, each_run
from .mesh import on_each_device, sharded
from .task import AbstractTask, Inputs, Progress

T = TypeVar("T")


class SpreadKernel(Kernel):
    """A `Kernel` whose batches have one run for each device of the `mesh`.

    The runs must have equally many steps. Their `points` are too large to pass through the
    host, so those of the first run must hold a row for every run.
    """

    def __init__(self, task: AbstractTask, mesh: Mesh):
        super().__init__(task, mesh)
        self._begin, self._block = bound(_begin, task, mesh), bound(_block, task, mesh)

    def each_on_host(self, runs: T) -> list[T]:
        assert self._mesh is not None
        whole = jax.device_get(_gathered(self._mesh, runs))
        rows = range(self._mesh.size)
        return [jax.tree.map(lambda leaf, n=n: leaf[n, 0], whole) for n in rows]

    def _advanced(
        self, batch: Batch, progress: Progress | None, num_done: Any, count: int
    ) -> Progress:
        windows = (
            inputs._replace(
                points=None, grid=inputs.grid and inputs.grid.window(num_done[0])
            )
            for inputs in batch
        )
        rows = stacked(list(windows))._replace(points=batch[0].points)
        return self._block(rows, progress or self._begin(rows), np.int32(count))


def stacked(trees: list[T]) -> T:
    """Stack the leaves of `trees` on the host, so that they have a row for each device."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def spread(
    function: Callable[[PyTree, PyTree], PyTree], mesh: Mesh, shared: PyTree, rows: PyTree
) -> PyTree:
    """Return `function(shared, row)` for each of the `rows`, each on its own device."""
    if jax.sharding.get_abstract_mesh().explicit_axes:
        rows = jax.reshard(rows, jax.P(*mesh.axis_names))
    return on_each_device(lambda _, *given: function(*given), mesh.size, mesh, shared, rows)


def _begin(task: AbstractTask, mesh: Mesh, rows: Inputs) -> Progress:
    def begin(task: AbstractTask, inputs: Inputs) -> Progress:
        return each_run(functools.partial(task.begin, Ensemble(task.size)), [inputs])

    return spread(begin, mesh, task, rows)


def _block(
    task: AbstractTask, mesh: Mesh, rows: Inputs, progress: Progress, count: Any
) -> Progress:
    def advance(shared: tuple[AbstractTask, Any], row: tuple[Inputs, Progress]) -> Progress:
        (task, count), (inputs, progress) = shared, row
        advanced = functools.partial(task.advance, Ensemble(task.size), count)
        return each_run(advanced, [inputs], progress)

    return spread(advance, mesh, (task, count), (rows, progress))


@program
def _gathered(mesh: Mesh, rows: T) -> T:
    """Return all `rows` on every device, so that each host can read them."""

    def gather(ensemble: Ensemble, _: None, row: T) -> T:
        return lax.all_gather(row, ensemble.axis)

    return sharded(gather, mesh.size, mesh, None, rows)
