"""Splitting the trajectories of each ensemble over the devices of a mesh."""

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

Run = Callable[[Ensemble, PyTree, PyTree], PyTree]


def check_mesh(mesh: Any, num_samples: int) -> Mesh | None:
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
    run: Run,
    size: int,
    mesh: Mesh | None,
    given: PyTree,
    own: PyTree = None,
    specs: Any = None,
) -> PyTree:
    """Call `run(ensemble, given, own)` on every device, for its share of `size` paths.

    Every device sees all that is `given`, and its row of each leaf of `own`. What it
    returns is the same on all of them, unless its `specs` say otherwise.
    """
    if mesh is None:
        return run(Ensemble(size), given, own)
    (axis,) = mesh.axis_names
    arrays, rest = eqx.partition(given, eqx.is_array)

    def on_device(arrays: PyTree, own: PyTree) -> PyTree:
        own = jax.tree.map(lambda leaf: leaf[0], own)
        return run(Ensemble(size, axis, mesh.size), eqx.combine(arrays, rest), own)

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
    )(arrays, own)


def on_each_device(
    run: Run, size: int, mesh: Mesh | None, given: PyTree, own: PyTree
) -> PyTree:
    """`sharded`, where the result has a row for each device, like `own`."""
    if mesh is None:
        return run(Ensemble(size), given, own)

    def row(*arguments: Any) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[None], run(*arguments))

    return sharded(row, size, mesh, given, own, PartitionSpec(*mesh.axis_names))


def replica_specs(problem: Problem, mesh: Mesh) -> Carry:
    """How the finished runs of all replicas are split over the devices."""
    (axis,) = mesh.axis_names
    whole: Any = PartitionSpec()
    states: Any = PartitionSpec(None, None, axis)
    paths: Any = PartitionSpec(None, None, None, axis)
    rows: Any = PartitionSpec(None, axis)
    pending = Pending(rows, states, rows, states) if problem.sde.jumps else None
    history = History(whole, rows, rows, pending, whole, rows)
    return Carry(*[whole] * len(Carry._fields))._replace(
        states=states,
        records=Record(whole, whole, paths),
        history=history if problem.has_events else None,
        memory=states,
        residue=states,
    )
