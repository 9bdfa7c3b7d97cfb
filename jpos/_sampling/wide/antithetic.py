"""Antithetic pairs, which cancel the error that the joint stage leaves.

The joint stage removes the terms of first and second order in the noise. Pairs cancel all
odd orders, and so the third, which mostly leads what is left. At worst they double the
variance of the even orders.
"""

from dataclasses import dataclass

import jax.numpy as jnp

from jpos._base.diagnostics import Diagnostics
from jpos._base.ensemble import Ensemble
from jpos._base.state import Noises
from jpos._step.step import Step


@dataclass(frozen=True)
class Antithetic:
    """A transform that gives every second path the opposite of its neighbour's noise."""

    def __call__(self, step: Step, noise: Noises) -> tuple[Noises, Diagnostics]:
        return paired(noise, step.ensemble), Diagnostics.none(step.states.dtype)


def paired(normals: Noises, ensemble: Ensemble) -> Noises:
    """Return the `normals`, with each odd column the negative of the column before it."""
    is_second = (ensemble.indices() % 2 == 1)[None]
    return jnp.where(is_second, -ensemble.preceding(normals), normals)
