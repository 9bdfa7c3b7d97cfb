"""A warning about options that a plan cannot honour.

The least memory that a run needs, so that one which cannot fit is refused by name.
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


def warn_of_ignored_options(problem: Problem) -> None:
    """With events, ranks take the place of the method's dense constraints."""
    method = problem.method
    if not (problem.has_events and method.has_constraints):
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


# Copies of the states that a step holds at the least: a plain one, and an optimized one.
_PLAIN_COPIES, _OPTIMIZED_COPIES = 3, 5
# The bytes of a replica's diagnostics, for each save time.
_RECORD = 56


def check_memory(problem: Problem, num_replicas: int, mesh: Mesh | None = None) -> None:
    is_cpu = jax.default_backend() == "cpu"
    # The devices of a CPU share their host's memory.
    parts = 1 if mesh is None else jax.process_count() if is_cpu else mesh.size
    states, working = (size // parts for size in _one_ensemble(problem))
    capacity, state = memory.device_capacity(), _state(problem)
    ensemble = f"`num_samples` = {problem.num_samples:,}{state}"
    remedy = f"Lower it{', or shrink the state' if state else ' and raise `num_replicas`'}."
    memory.require(working, ensemble, remedy, capacity)

    num_saves = len(problem.ts)
    kept = states * (1 + problem.save_paths * num_saves) + _RECORD * (1 + num_saves)
    # An accelerator runs the replicas side by side.
    needed = num_replicas * kept + (working - states) * (1 if is_cpu else num_replicas)
    whole = f"`num_replicas` = {num_replicas:,} of {ensemble}"
    if problem.save_paths:
        whole += f", with `save_paths` at {num_saves:,} `ts`,"
    memory.require(needed, whole, "Lower one of these sizes.", capacity)


def can_spare_points(problem: Problem) -> bool:
    """Whether a run can afford the Sobol points of any number of steps, so that its program
    need not depend on that number. Large ensembles with few steps cannot."""
    is_large = problem.method.point_set and problem.num_samples > MAX_ON_SOBOL_POINTS
    return not is_large or problem.num_steps >= MAX_BLOCKS


def check_first_round(problem: Problem) -> None:
    """Check the first ensemble for a tolerance, with which the user gives no sizes."""
    memory.require(
        _one_ensemble(problem)[1],
        f"The first ensemble for a tolerance, {problem.num_samples:,} "
        f"samples{_state(problem)},",
        "Shrink the state, or give a smaller `num_samples` in place of the tolerance.",
        memory.device_capacity(),
    )


def _one_ensemble(problem: Problem) -> tuple[int, int]:
    """The bytes of its states, and of all that a step holds."""
    layout = problem.layout
    states = problem.num_samples * layout.size * layout.dtype.itemsize
    copies = _OPTIMIZED_COPIES if problem.method.has_constraints else _PLAIN_COPIES
    # An implicit step holds a Jacobian for each path.
    working = states * (copies + problem.scheme.is_implicit * layout.size)
    if problem.method.point_set is not None:
        # The points of one noise, before and after their product with the cosines.
        working += 8 * problem.num_samples * min(problem.num_steps, MAX_BLOCKS // 2)
    return states, working


def _state(problem: Problem) -> str:
    size = problem.layout.size
    operators = jax.tree.leaves(
        problem.sde.linear, lambda node: isinstance(node, GridOperator)
    )
    grids = [leaf.modes.points for leaf in operators if isinstance(leaf, GridOperator)]
    points = f" on a grid of {grids[0]} `points`" if grids else ""
    return f" with a state of {size:,} numbers{points}" if size > 1 else ""
