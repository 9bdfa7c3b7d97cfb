"""A run in pieces, driven from Python, for `estimate` and for checkpoints.

Step counts are values here, so one compilation serves every step size.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ._ensemble import Ensemble
from ._noise import Stream
from ._stepping import Carry, Problem, Stepper


@eqx.filter_jit
def begin(problem: Problem, stream: Stream) -> Carry:
    return Stepper.of(problem, Ensemble(problem.num_samples)).begin(stream)


def advance(
    problem: Problem,
    carry: Carry,
    stream: Stream,
    *,
    num_steps: int,
    num_turns: int,
    substeps: int = 1,
) -> Carry:
    counts = jnp.array([num_steps, num_turns, substeps], jnp.int32)
    return _advance(problem, carry, stream, counts)


def is_finished(problem: Problem, carry: Carry, num_steps: int) -> bool:
    return int(carry.num_done) == num_steps and int(carry.num_saved) == len(problem.ts)


@eqx.filter_jit
def _advance(problem: Problem, carry: Carry, stream: Stream, counts: Array) -> Carry:
    stepper = Stepper.of(problem, Ensemble(problem.num_samples))
    num_steps, num_turns, substeps = counts
    return lax.fori_loop(
        0,
        num_turns,
        lambda _, carry: stepper.turn(carry, stream, num_steps, substeps),
        carry,
    )
