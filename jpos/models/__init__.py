"""Ready-made equations, many of them with known exact values.

Each function returns a `Model`. Its parameters are in `model.args`, so new values cause no
recompilation, and derivatives with respect to them work.

The models are grouped by source: `_paper` has the equations of the POS paper, `_physics`
oscillators, lattices and fields, `_finance` prices and options, and `_events` equations
with walls or jumps. `_base` has `Model` and what the groups share.
"""

from ._base import Model
from ._events import birth_death, decision, neuron, sedimentation
from ._finance import barrier_call, basket, cir, geometric_brownian_motion, heston, merton
from ._paper import double_well, irregular_drift, laser, ornstein_uhlenbeck
from ._physics import (
    ginzburg_landau,
    kerr_ring,
    kubo_oscillator,
    lorenz96,
    ring_lattice,
    underdamped_langevin,
)

__all__ = [
    "Model",
    "barrier_call",
    "basket",
    "birth_death",
    "cir",
    "decision",
    "double_well",
    "geometric_brownian_motion",
    "ginzburg_landau",
    "heston",
    "irregular_drift",
    "kerr_ring",
    "kubo_oscillator",
    "laser",
    "lorenz96",
    "merton",
    "neuron",
    "ornstein_uhlenbeck",
    "ring_lattice",
    "sedimentation",
    "underdamped_langevin",
]
