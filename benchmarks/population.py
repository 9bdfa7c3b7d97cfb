"""The guarantees, on seeded problems whose answers are known independently."""

import argparse
import itertools
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jpos
from tests import population

from .common import machine, table

SETTINGS = {
    "defaults": (jpos.Combined(), jpos.WeakOrder2()),
    "euler": (jpos.Combined(), jpos.Euler()),
    "sobol": (jpos.Sobol(), jpos.WeakOrder2()),
    "individual": (jpos.Individual(), jpos.WeakOrder2()),
}
# A ratio from 32 solves is uncertain by 13%, so any above this is measured afresh.
REMEASURE = 1.15


class Trial(NamedTuple):
    """One `estimate`; `miss` is its true error over its stated one."""

    family: str
    label: str
    outcome: str
    miss: float
    seconds: float


def harm(setting: str, families: list[str], count: int, seed: int) -> None:
    ratios = {}
    for family, number in itertools.product(families, range(count)):
        case = population.draw(family, seed, number)
        first, second = jax.random.split(jax.random.key(1000 * seed + number))
        found = population.error_ratios(case, *SETTINGS[setting], first)
        if not np.max(found) <= REMEASURE:
            found = population.error_ratios(case, *SETTINGS[setting], second, batches=16)
        for kind, ratio in zip(case.kinds, found, strict=True):
            ratios[family, number, kind] = float(ratio)

    def row(name: str, values: list[float]) -> tuple[Any, ...]:
        quantiles = np.quantile(values, [0.1, 0.5, 0.9, 1]).tolist()
        return name, *quantiles, sum(not value <= 1.5 for value in values)

    groups = {f: [ratio for key, ratio in ratios.items() if key[0] == f] for f in families}
    table(
        f"Error over `Independent`'s: {setting}, {count * len(families)} problems",
        ["", "10%", "median", "90%", "worst", "above 1.5"],
        itertools.starmap(row, (groups | {"all": list(ratios.values())}).items()),
    )
    worst = sorted(ratios, key=lambda key: -np.nan_to_num(ratios[key], nan=np.inf))[:6]
    header = ["family", "number", "measure", "ratio"]
    table("The worst cases", header, ((*key, ratios[key]) for key in worst))


def slopes(families: list[str], count: int, seed: int) -> None:
    def ratios(family: str, number: int) -> Any:
        case = population.draw(family, seed, number)
        first, second = jax.random.split(jax.random.key(1000 * seed + number))
        # Reverse mode is the dearer one with five measures, so it has the hardest families.
        mode = jax.jacfwd if family in population.FAMILIES else jax.jacrev
        found = population.slope_ratios(case, first, mode=mode)
        if not np.max(found[0]) <= REMEASURE:
            found = population.slope_ratios(case, second, batches=12, mode=mode)
        return found

    def row(family: str) -> tuple[Any, ...]:
        # Thresholds in an equation are warned of, for both methods alike.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            whole, single = np.hstack([ratios(family, number) for number in range(count)])
        jax.clear_caches()
        return family, np.median(whole), np.max(whole), np.max(single)

    table(
        f"A gradient's error over `Independent`'s, {count} problems each",
        ["", "median", "worst", "worst for one parameter"],
        map(row, families),
    )


def refusals(families: list[str], count: int, seed: int) -> None:
    """A refusal of a solve whose error is small would be a false alarm."""

    def rows() -> Iterator[tuple[Any, ...]]:
        for family, number in itertools.product(families, range(count)):
            case = population.draw(family, seed, number)
            if found := population.doubted(case, jax.random.key(1000 * seed + number)):
                yield family, number, found[0][:60], found[1]

    header = ["family", "number", "reason", "error over standard deviation"]
    table(f"Refused among {count * len(families)} problems", header, rows())


def trial(family: str, seed: int, number: int, max_seconds: float) -> Trial:
    case = population.draw(family, seed, number)
    rng = np.random.default_rng([seed, number, *family.encode()])
    entry = rng.integers(len(case.kinds))
    # What plain Monte Carlo reaches with 40,000 to 4 million paths, if its steps are exact.
    tol = float(np.sqrt(case.variance[entry]) * 10 ** rng.uniform(-3, -2))
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        key = jax.random.key(1000 * seed + number)
        found = population.estimate(case, entry, tol, key, max_seconds)
    outcome = repr(found).split()[1].rstrip(".")
    # The known answers have rounding errors too, which show where POS is exact.
    off = abs(found.value - case.exact[entry]) - 1e-12 * np.sqrt(case.variance[entry])
    miss = float(max(off, 0) / found.error)
    label = f"{family} {number}, {case.kinds[entry]}"
    return Trial(family, label, outcome, miss, time.perf_counter() - start)


def coverage(families: list[str], count: int, seed: int, max_seconds: float) -> None:
    trials: list[Trial] = []
    for family in families:
        trials += [trial(family, seed, number, max_seconds) for number in range(count)]
        jax.clear_caches()

    def row(name: str, own: list[Trial]) -> tuple[Any, ...]:
        misses = np.array([one.miss for one in own if one.outcome == "successful"])
        others = Counter(one.outcome for one in own if one.outcome != "successful")
        return (
            name,
            len(own),
            f"{len(misses) / len(own):.0%}",
            f"{np.mean(misses <= 1):.1%}" if len(misses) else "",
            float(np.max(misses, initial=0)),
            float(np.median([one.seconds for one in own])),
            ", ".join(f"{count} {outcome}" for outcome, count in others.items()),
        )

    groups = {f: [one for one in trials if one.family == f] for f in families}
    table(
        "Coverage of `estimate`",
        ["", "problems", "successful", "covered", "worst miss", "median s", "others"],
        itertools.starmap(row, (groups | {"all": trials}).items()),
    )
    worst = sorted(trials, key=lambda one: -one.miss)[:6]
    header = ["problem", "outcome", "true over stated error", "seconds"]
    table("The worst cases", header, (one[1:] for one in worst))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = [*SETTINGS, "estimate", "gradients", "refusals"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    families = list(population.ALL)
    parser.add_argument("--families", nargs="+", choices=families, default=families)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=16, help="problems of each family")
    parser.add_argument("--estimates", type=int, default=3, help="the same, for `estimate`")
    parser.add_argument("--gradients", type=int, default=3, help="the same, for gradients")
    parser.add_argument("--max-seconds", type=float, default=120, help="for each one")
    options = parser.parse_args()
    machine()
    for part in options.parts:
        by_part = {
            "gradients": population.FOR_DERIVATIVES,
            "estimate": population.FOR_ESTIMATE,
        }
        known = [f for f in options.families if f in by_part.get(part, population.FAMILIES)]
        if part == "gradients":
            slopes(known, options.gradients, options.seed)
        elif part == "refusals":
            refusals(known, options.count, options.seed)
        elif part == "estimate":
            coverage(known, options.estimates, options.seed, options.max_seconds)
        else:
            harm(part, known, options.count, options.seed)
        jax.clear_caches()


if __name__ == "__main__":
    main()
