"""All families by name. A family's place seeds its members, so new ones go last."""

import functools

import jax
import numpy as np

from .edges import CLIPPED, SUPPORTED, square_roots, steady_wells
from .events import absorbed, counts, exit_times, jump_diffusions, reflected
from .families import (
    centre_of_wells,
    chain,
    geometric,
    heavy_tails,
    kinks,
    of_first,
    oscillator,
    over_sites,
    periodic,
    pulses,
    sites,
    square_sum,
    transport,
    turned,
    wells,
)
from .maps import doses, fixings, resets, spheres
from .slopes import dependent, neural, polynomial
from .stiff import detuned, field, growth, shot_noise, slaved, stiff_chain


def _in_float32(family):
    return lambda rng: family(rng)._replace(float64=False)


_FIRST = {
    "transport": transport,
    "periodic": periodic,
    "pulses": pulses,
    "oscillator": functools.partial(oscillator, measure=of_first),
    "oscillator's energy": functools.partial(oscillator, measure=square_sum),
    "chain": functools.partial(chain, measure=of_first),
    "chain's energy": functools.partial(chain, measure=square_sum),
    "geometric": geometric,
    "wells": wells,
    "kinks": kinks,
    "heavy tails": heavy_tails,
    "transport, float32": _in_float32(transport),
    "wells, float32": _in_float32(wells),
    "chain of 50": functools.partial(chain, measure=of_first, size=50),
    "50 turned wells": turned,
    "mean of 50 wells": functools.partial(sites, family=wells, measure=over_sites),
    "mean of 50 kinks": functools.partial(sites, family=kinks, measure=over_sites),
    "mean of 50 tails": functools.partial(sites, family=heavy_tails, measure=over_sites),
    "mean of 50 geometric": functools.partial(sites, family=geometric, measure=over_sites),
    "one of 50 geometric": functools.partial(sites, family=geometric, measure=of_first),
    "centre of 50 wells": centre_of_wells,
    "absorbed": absorbed,
    "exit times": exit_times,
    "reflected": reflected,
    "jump diffusions": jump_diffusions,
    "counts": counts,
    "absorbed, float32": _in_float32(absorbed),
    "mean of 50 reflected": functools.partial(sites, family=reflected, measure=over_sites),
    "one of 50 with jumps": functools.partial(
        sites, family=jump_diffusions, measure=of_first
    ),
    "stiff chain": stiff_chain,
    "detuned mode": detuned,
    "point of a field": field,
    "shot noise": shot_noise,
    "slaved wells": slaved,
    "implicit growth": growth,
}

# These have only their derivatives tested.
_SLOPES = {
    "ReLU networks": functools.partial(neural, activation=jax.nn.relu, size=2),
    "ReLU networks in 8, float32": _in_float32(
        functools.partial(neural, activation=jax.nn.relu, size=8)
    ),
    "smooth networks, float32": _in_float32(
        functools.partial(neural, activation=jax.nn.tanh, size=1)
    ),
    "smooth networks in 8": functools.partial(neural, activation=jax.nn.silu, size=8),
    "dependent pair, float32": _in_float32(functools.partial(dependent, size=2)),
    "dependent 8": functools.partial(dependent, size=8),
    "linear dependent pair": functools.partial(dependent, size=2, is_linear=True),
    "linear dependent 8, float32": _in_float32(
        functools.partial(dependent, size=8, is_linear=True)
    ),
    "polynomial well, float32": _in_float32(functools.partial(polynomial, size=1)),
    "polynomial pair": functools.partial(polynomial, size=2),
    "polynomial ring of 8": functools.partial(polynomial, size=8),
}

_MAPS = {
    "resets": resets,
    "resets, float32": _in_float32(resets),
    "doses": doses,
    "fixings": fixings,
    "sphere": functools.partial(spheres, size=3),
    "sphere in 8, float32": _in_float32(functools.partial(spheres, size=8)),
}

_ROOTS = {
    "square roots": functools.partial(square_roots, sde=SUPPORTED),
    "square roots, clipped": functools.partial(square_roots, sde=CLIPPED),
}
# These have only `estimate` tested.
_STEADY = {"steady wells": steady_wells, "steady wells, float32": _in_float32(steady_wells)}

ALL, FAMILIES = _FIRST | _SLOPES | _MAPS | _ROOTS | _STEADY, _FIRST | _MAPS | _ROOTS
FOR_ESTIMATE = FAMILIES | _STEADY
# A reset refuses derivatives, and a start on a sphere cannot be varied freely.
FOR_DERIVATIVES = [
    name for name in _FIRST | _SLOPES | _MAPS if not name.startswith(("resets", "sphere"))
]


def draw(family, seed, number):
    rng = np.random.default_rng([seed, list(ALL).index(family), number])
    return ALL[family](rng)._replace(family=family)
