"""Checks before a run: options that the plan will ignore, and sizes that cannot fit.

The memory estimates are lower bounds. A run that exceeds them is refused with the names of
the arguments to change.
"""

import jax
from jax.sharding import Mesh

from jpos._base import checks, memory
from jpos._base.random.ranks import MAX_KEYS
from jpos._problem.grid import GridOperator
from jpos._problem.observables import AbstractObservables
from jpos._run.setup.problem import Problem
from jpos._sampling.methods import Combined
from jpos._sampling.sources.points import MAX_BLOCKS

from .constraints import MAX_ON_SOBOL_POINTS
from .observables import make_blocks

# The fewest copies of the states that a step holds, without and with constraints.
_PLAIN_COPIES, _OPTIMIZED_COPIES = 3, 5
# The bytes of a replica's diagnostics, for each save time.
_RECORD_BYTES = 56


def warn_of_ignored_options(problem: Problem) -> None:
    """Warn if events make the plan ignore the `method` or some `observables`.

    With events, ranks take the place of the method's dense constraints.
    """
    method = problem.method
    if problem.inherits_weights and method.has_constraints and problem.observables:
        checks.warn("Weighted paths take no constraints, so `observables` is ignored.")
    if not (problem.has_outcomes and method.has_constraints):
        return
    instead = (
        "With a `boundary`, `jumps` or stopped paths, steps are balanced by ranks, so "
    )
    if method != Combined():
        checks.warn(
            f"{instead}`method={' '.join(repr(method).split())}` is ignored, with any "
            "`targets`. Leave `method` out."
        )
    if problem.observables is None:
        return
    layout, items = problem.layout, problem.observables
    families = [item for item in items if isinstance(item, AbstractObservables)]
    functions = [item for item in items if not isinstance(item, AbstractObservables)]
    blocks = make_blocks(functions, layout) if functions else []
    ignored = [f"`{family!r}`" for family in families if not family.wide_degree(layout)]
    if sum(block.size for block in blocks) > MAX_KEYS:
        ignored.append(f"all but the first {MAX_KEYS} numbers")
    if ignored:
        checks.warn(
            f"{instead}`observables` is in part ignored after the start: "
            f"{', '.join(ignored)}. Leave it out, or pass a function that returns up to "
            f"{MAX_KEYS} numbers to rank by."
        )


def check_memory(problem: Problem, num_replicas: int, mesh: Mesh | None = None) -> None:
    """Raise an error if one ensemble, or all replicas together, cannot fit in memory."""
    is_cpu = jax.default_backend() == "cpu"
    # The CPU devices of one process share their host's memory.
    num_shards = 1 if mesh is None else jax.process_count() if is_cpu else mesh.size
    state_bytes, working_bytes = (size // num_shards for size in _ensemble_bytes(problem))
    capacity, state = memory.device_capacity(), _state_phrase(problem)
    ensemble = f"`num_samples` = {problem.num_samples:,}{state}"
    remedy = f"Lower it{', or shrink the state' if state else ' and raise `num_replicas`'}."
    memory.require(working_bytes, ensemble, remedy, capacity)

    num_saves = len(problem.ts)
    kept_bytes = state_bytes * (1 + problem.save_paths * num_saves) + _RECORD_BYTES * (
        1 + num_saves
    )
    # An accelerator runs the replicas side by side.
    needed = num_replicas * kept_bytes + (working_bytes - state_bytes) * (
        1 if is_cpu else num_replicas
    )
    whole = f"`num_replicas` = {num_replicas:,} of {ensemble}"
    if problem.save_paths:
        whole += f", with `save_paths` at {num_saves:,} `ts`,"
    memory.require(needed, whole, "Lower one of these sizes.", capacity)


def can_spare_points(problem: Problem) -> bool:
    """Return whether a run can afford the Sobol points of any number of steps.

    Its program then need not depend on that number. Large ensembles with few steps cannot
    afford them.
    """
    is_large = problem.method.point_set and problem.num_samples > MAX_ON_SOBOL_POINTS
    return not is_large or problem.num_steps >= MAX_BLOCKS


def check_first_round(problem: Problem) -> None:
    """Raise an error if the first ensemble of `estimate` cannot fit in memory.

    The user has given a tolerance and no sizes, so the message names other remedies.
    """
    memory.require(
        _ensemble_bytes(problem)[1],
        f"The first ensemble for a tolerance, {problem.num_samples:,} "
        f"samples{_state_phrase(problem)},",
        "Shrink the state, or give a smaller `num_samples` in place of the tolerance.",
        memory.device_capacity(),
    )


def _ensemble_bytes(problem: Problem) -> tuple[int, int]:
    """Return the bytes of one ensemble's states, and of all that a step holds."""
    layout = problem.layout
    state_bytes = problem.num_samples * layout.size * layout.dtype.itemsize
    copies = _OPTIMIZED_COPIES if problem.method.has_constraints else _PLAIN_COPIES
    # An implicit step holds a Jacobian for each path.
    working_bytes = state_bytes * (copies + problem.scheme.is_implicit * layout.size)
    if problem.method.point_set is not None:
        # The points of one noise, before and after their product with the cosines.
        working_bytes += 8 * problem.num_samples * min(problem.num_steps, MAX_BLOCKS // 2)
    return state_bytes, working_bytes


def _state_phrase(problem: Problem) -> str:
    """Return a phrase on the state's size for an error message, or none for a scalar."""
    size = problem.layout.size
    operators = jax.tree.leaves(
        problem.sde.linear, lambda node: isinstance(node, GridOperator)
    )
    grids = [leaf.modes.points for leaf in operators if isinstance(leaf, GridOperator)]
    points = f" on a grid of {grids[0]} `points`" if grids else ""
    return f" with a state of {size:,} numbers{points}" if size > 1 else ""
