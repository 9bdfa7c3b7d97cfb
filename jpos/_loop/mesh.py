"""Splitting the trajectories of each ensemble over the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import Array

from .. import _checks
from .._ensemble.sums import Ensemble
from .._events.history import History, Pending
from .._plan.plan import Plan
from .._problem.problem import Problem
from .carry import Carry, Record


def check_mesh(mesh: Any, num_samples: int) -> Mesh | None:
    if mesh is None:
        return None
    _checks.instance("mesh", mesh, Mesh, 'jax.sharding.Mesh(jax.devices(), ("samples",))')
    if len(mesh.axis_names) != 1:
        raise ValueError(f"`mesh` must have one axis, but has {mesh.axis_names}.")
    if num_samples % mesh.size:
        raise ValueError(
            f"`num_samples` = {num_samples} is not divisible by the {mesh.size} devices of "
            f"`mesh`. Use {num_samples + -num_samples % mesh.size}."
        )
    return mesh


def sharded(
    run: Callable[[Problem, Any, Ensemble], Any],
    problem: Problem,
    streams: Any,
    mesh: Mesh | None,
    specs: Any = None,
) -> Any:
    """Call `run` on every device, for its share of the trajectories of all replicas. What
    it returns is the same on all of them, unless its `specs` say otherwise."""
    if mesh is None:
        return run(problem, streams, Ensemble(problem.num_samples))
    (axis,) = mesh.axis_names
    arrays, rest = eqx.partition(problem, eqx.is_array)
    ensemble = Ensemble(problem.num_samples, axis, mesh.size)
    # A program has one type of axis. An explicit one makes `samples` awkward to work
    # with, so it is kept only for a caller who has chosen that.
    explicit = jax.sharding.get_abstract_mesh().explicit_axes
    kind = AxisType.Explicit if explicit else AxisType.Auto
    # Each decision in a run is made from summed values, so all devices agree on it.
    return jax.shard_map(
        lambda arrays, streams: run(eqx.combine(arrays, rest), streams, ensemble),
        mesh=Mesh(mesh.devices, mesh.axis_names, axis_types=(kind,)),
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec() if specs is None else specs,
        check_vma=False,
    )(arrays, streams)


def on_mesh(
    run: Callable[[Plan, Array, Ensemble], Carry],
    plan: Plan,
    streams: Array,
    mesh: Mesh | None,
) -> Carry:
    """`sharded`, for finished runs."""
    problem = plan.problem
    if mesh is None:
        return run(plan, streams, Ensemble(problem.num_samples))
    (axis,) = mesh.axis_names
    whole: Any = PartitionSpec()
    states: Any = PartitionSpec(None, None, axis)
    paths: Any = PartitionSpec(None, None, None, axis)
    rows: Any = PartitionSpec(None, axis)
    pending = Pending(rows, states, rows, states) if problem.sde.jumps else None
    history = History(whole, rows, rows, pending, whole, rows)
    specs = Carry(*[whole] * len(Carry._fields))._replace(
        states=states,
        records=Record(whole, whole, paths),
        history=history if problem.has_events else None,
        memory=states,
    )
    return sharded(
        lambda problem, *rest: run(Plan.of(problem), *rest), problem, streams, mesh, specs
    )
