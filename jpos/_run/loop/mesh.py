"""Sharding of the paths of each ensemble over the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import PyTree

from jpos._base import checks
from jpos._base.ensemble import Ensemble
from jpos._run.setup.problem import Problem
from jpos._step.events.history import History, Pending

from .carry import Carry, Record

DeviceFunction = Callable[[Ensemble, PyTree, PyTree], PyTree]


def check_mesh(mesh: Any, num_samples: int = 0) -> Mesh | None:
    """Return the user's `mesh`, if it has one axis whose size divides any `num_samples`."""
    if mesh is None:
        return None
    checks.instance("mesh", mesh, Mesh, 'jax.sharding.Mesh(jax.devices(), ("samples",))')
    if len(mesh.axis_names) != 1:
        raise ValueError(f"`mesh` must have one axis, but has {mesh.axis_names}.")
    if num_samples % mesh.size:
        raise ValueError(
            f"`num_samples` = {num_samples} is not divisible by the {mesh.size} devices of "
            f"`mesh`. Use {num_samples + -num_samples % mesh.size}."
        )
    return mesh


def sharded(
    run: DeviceFunction,
    size: int,
    mesh: Mesh | None,
    shared: PyTree,
    per_device: PyTree = None,
    specs: Any = None,
) -> PyTree:
    """Call `run(ensemble, shared, per_device)` on each device, for its share of the paths.

    The ensemble has `size` paths in all. Every device sees the whole of `shared`, and its
    own row of each leaf of `per_device`. The result must be the same on all devices, unless
    the partition `specs` say otherwise.
    """
    if mesh is None:
        return run(Ensemble(size), shared, per_device)
    (axis,) = mesh.axis_names
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def on_device(arrays: PyTree, per_device: PyTree) -> PyTree:
        per_device = jax.tree.map(lambda leaf: leaf[0], per_device)
        return run(Ensemble(size, axis, mesh.size), eqx.combine(arrays, rest), per_device)

    # A program has one type of axis. An explicit one makes `samples` awkward to work
    # with, so it is kept only for a caller who has chosen that.
    explicit = jax.sharding.get_abstract_mesh().explicit_axes
    kind = AxisType.Explicit if explicit else AxisType.Auto
    # Each decision in a run is made from summed values, so all devices agree on it.
    return jax.shard_map(
        on_device,
        mesh=Mesh(mesh.devices, mesh.axis_names, axis_types=(kind,)),
        in_specs=(PartitionSpec(), PartitionSpec(axis)),
        out_specs=PartitionSpec() if specs is None else specs,
        check_vma=False,
    )(arrays, per_device)


def on_each_device(
    run: DeviceFunction, size: int, mesh: Mesh | None, shared: PyTree, per_device: PyTree
) -> PyTree:
    """Call `run` as `sharded` does, and return its results with a row for each device."""
    if mesh is None:
        return run(Ensemble(size), shared, per_device)

    def row(*arguments: Any) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[None], run(*arguments))

    return sharded(row, size, mesh, shared, per_device, PartitionSpec(*mesh.axis_names))


def replica_specs(problem: Problem, mesh: Mesh) -> Carry:
    """Return the partition specs of the final carries, stacked over the replicas."""
    (axis,) = mesh.axis_names
    replicated: Any = PartitionSpec()
    states: Any = PartitionSpec(None, None, axis)
    paths: Any = PartitionSpec(None, None, None, axis)
    rows: Any = PartitionSpec(None, axis)
    pending = Pending(rows, states, rows, states) if problem.sde.jumps else None
    history = History(replicated, rows, rows, pending, replicated, rows)
    return Carry(*[replicated] * len(Carry._fields))._replace(
        states=states,
        records=Record(replicated, replicated, paths),
        history=history if problem.has_events else None,
        memory=states,
        residue=states,
        weights=rows,
    )
