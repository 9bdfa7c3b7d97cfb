"""Pairs of features against closed forms, and spellings of one equation against each
other."""

import argparse
import itertools
import sys
from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from tests.generators import orders, pairs, spellings

from .common import machine, table


def pair_rows(seed: int, verdicts: Counter[str]) -> Iterator[tuple[Any, ...]]:
    for row in pairs.rows(seed):
        outcome = pairs.check(row, seed)
        verdicts[outcome.verdict] += 1
        yield pairs.described(row), outcome.verdict, outcome.miss, outcome.message[:60]
        jax.clear_caches()


def spelling_rows(
    seed: int, count: int, verdicts: Counter[str]
) -> Iterator[tuple[Any, ...]]:
    rng = np.random.default_rng(seed)
    for equation in spellings.EQUATIONS:
        for spelling in rng.permutation(list(spellings.SPELLINGS))[:count]:
            miss = spellings.miss(equation, seed, str(spelling))
            verdicts[verdict := "alike" if miss <= 1 else "WRONG"] += 1
            yield (
                equation,
                spelling,
                verdict,
                miss,
                "yes" if spellings.run(equation, seed).doubts else "no",
            )
        jax.clear_caches()


def order_rows(seed: int, verdicts: Counter[str]) -> Iterator[tuple[Any, ...]]:
    """Each equation takes a pair of an argument and an order that was taken least so
    far."""
    taken = Counter[tuple[str, str]]()
    for row in itertools.filterfalse(pairs.is_refused, pairs.rows(seed)):
        pair = min(
            itertools.product(orders.arguments(row)[::-1], orders.ORDERS),
            key=taken.__getitem__,
        )
        miss = orders.miss(row, seed, *pair)
        verdict = "refused" if np.isnan(miss) else "alike" if miss < 1e-3 else "WRONG"
        verdicts[verdict] += 1
        taken[pair] += verdict != "refused"
        yield pairs.described(row), *pair, verdict, miss
        jax.clear_caches()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["pairs", "spellings", "orders"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=4, help="spellings of each equation")
    options, verdicts = parser.parse_args(), Counter[str]()
    machine()
    if "pairs" in options.parts:
        header = ["features", "", "error over allowed", "message"]
        table("Pairs", header, pair_rows(options.seed, verdicts))
    if "spellings" in options.parts:
        header = ["equation", "spelling", "", "change over chance", "refused"]
        table("Spellings", header, spelling_rows(options.seed, options.count, verdicts))
    if "orders" in options.parts:
        header = ["features", "batched", "order", "", "relative difference"]
        table("`grad` and `vmap`", header, order_rows(options.seed, verdicts))
    table("In all", ["", "count"], verdicts.items())
    sys.exit("WRONG" in verdicts)


if __name__ == "__main__":
    main()
