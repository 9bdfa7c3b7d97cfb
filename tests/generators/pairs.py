"""Every pair of features, in a few dozen linear equations. Each is right or refused."""

import itertools
import re
import warnings
from typing import NamedTuple

import jax
import numpy as np

import jpos

from .linear import Equation

FEATURES = {
    "scheme": ("Euler", "WeakOrder2", "Implicit"),
    "linear": ("none", "rates", "matrix", "grid"),
    "speed": ("slow", "fast", "growing", "rotating"),
    "jumps": ("none", "constant", "proportional"),
    "boundary": ("none", "absorbing", "reflecting", "resetting", "mixed", "manifold"),
    "updates": (False, True),
    "calculus": ("ito", "stratonovich"),
    "noise": ("diagonal", "scalar", "matrix", "complex"),
    "diffusion": ("additive", "multiplicative"),
    "state": ("real", "complex", "pytree"),
    "float32": (False, True),
    "breakpoints": (False, True),
    "continued": (False, True),
    "method": ("Combined", "Sobol"),
    "graded": (False, True),
}
# What jpos says that it cannot do. These get an equation each, so as to hide no other pair.
REFUSED = [
    {"scheme": "Implicit", "linear": "grid"},
    *(
        {"boundary": boundary, name: "complex"}
        for boundary in ("reflecting", "mixed")
        for name in ("state", "noise")
    ),
    *(
        {"boundary": boundary, "scheme": "Implicit"}
        for boundary in FEATURES["boundary"][1:]
    ),
    *({"boundary": "manifold", "linear": kind} for kind in FEATURES["linear"][1:]),
    *(
        {"boundary": boundary, "linear": "matrix", "speed": speed}
        for boundary in FEATURES["boundary"][1:]
        for speed in ("fast", "rotating")
    ),
]
# The step error that is allowed, as a share of a moment's size.
NUM_STEPS, STEP_ERROR = 50, {"Euler": 0.08, "WeakOrder2": 0.015, "Implicit": 0.015}


class Outcome(NamedTuple):
    """`miss` is the error over what is allowed, and `message` the text of a refusal."""

    verdict: str
    miss: float = np.nan
    message: str = ""


def pairs_in(row):
    return set(itertools.combinations(row.items(), 2))


def described(row):
    return ", ".join(
        k if v is True else v for k, v in row.items() if v not in (False, "none")
    )


def is_refused(row):
    return any(pair.items() <= row.items() for pair in REFUSED)


def _is_sensible(row):
    """In the drift, only `Implicit` is meant for fast decay, and no scheme for fast
    turns. Beside a grid, the component that meets a boundary needs a leaf of its own."""
    if row["boundary"] != "none" and row["linear"] != "none":
        is_slow = row["speed"] in ("slow", "growing")
        return is_slow and (row["linear"] != "grid" or row["state"] == "pytree")
    is_met = row["speed"] != "fast" or row["scheme"] == "Implicit"
    return row["linear"] != "none" or (is_met and row["speed"] != "rotating")


def rows(seed):
    """Sets of features that hold every pair, each chosen greedily from random ones."""
    rng = np.random.default_rng(seed)
    drawn = (
        {name: levels[rng.integers(len(levels))] for name, levels in FEATURES.items()}
        for _ in range(8000)
    )
    pool = [
        (row, pairs_in(row)) for row in drawn if _is_sensible(row) and not is_refused(row)
    ]
    left, chosen = set().union(*(pairs for _, pairs in pool)), []
    while left:
        row, pairs = max(pool, key=lambda entry: len(entry[1] & left))
        chosen.append(row)
        left -= pairs
    plain = {name: levels[0] for name, levels in FEATURES.items()}
    return chosen + [plain | pair for pair in REFUSED]


def check(row, seed):
    """A miss may be an honest step error. Four times the steps must then meet half the
    allowance."""
    outcome = _check(row, seed, NUM_STEPS, STEP_ERROR[row["scheme"]])
    if outcome.miss > 1:
        return _check(row, seed, 4 * NUM_STEPS, STEP_ERROR[row["scheme"]] / 2)
    return outcome


def _check(row, seed, num_steps, step_error):
    equation = Equation.drawn(row, np.random.default_rng([seed, *repr(row).encode()]))
    with jax.enable_x64(not row["float32"]), warnings.catch_warnings(action="error"):
        try:
            solution = _solve(equation, num_steps, jax.random.key(seed))
        except (ValueError, RuntimeError) as error:
            is_named = re.search(r"`(linear|boundary|manifold|scheme|Implicit)", str(error))
            return Outcome("refused" if is_named else "WRONG", message=str(error))
    exact = equation.exact()
    # A coordinate that stays at zero has only rounding.
    sizes = np.sqrt(np.diag(exact)) + 1e-4
    allowed = step_error * np.outer(sizes, sizes) + 4 * solution.stderr[-1]
    miss = float(
        np.max(np.abs(np.asarray(solution.mean[-1]) - exact) / np.asarray(allowed))
    )
    return Outcome("right" if miss <= 1 else "WRONG", miss)


def _solve(equation, num_steps, key):
    row, sde = equation.features, equation.sde()
    settings = {
        "measure": equation.measure,
        "key": key,
        "total_error": False,
        "scheme": getattr(jpos, row["scheme"])(),
        "method": getattr(jpos, row["method"])(),
    }
    start, count = equation.initial(), num_steps // (1 + row["continued"])
    settings |= {"num_steps": count, "num_samples": 512, "num_replicas": 8}
    shares = np.linspace(0, 1, count + 1)
    for t0, t1 in [(0, 0.5), (0.5, 1)] if row["continued"] else [(0, 1)]:
        times = t0 + (t1 - t0) * shares * (1.25 - 0.25 * shares) if row["graded"] else None
        start = jpos.solve(sde, start, t1=t1, step_ts=times, **settings)
    return start
