"""A sample of each generator. `python -m benchmarks.consistency` runs all of them."""

import itertools

import pytest
from generators import orders, pairs, spellings

SEED = 5
ROWS = pairs.rows(SEED)


def test_the_rows_hold_every_pair():
    levels = [[(name, level) for level in own] for name, own in pairs.FEATURES.items()]
    wanted = {
        pair
        for a, b in itertools.combinations(levels, 2)
        for pair in itertools.product(a, b)
    }
    missing = wanted - set().union(*map(pairs.pairs_in, ROWS))
    assert missing == {(("linear", "none"), ("speed", "rotating"))}


# The stiff schemes may doubt a noise that depends on a mode which is too fast for them.
MEANT_TO_WORK = [
    row
    for row in itertools.filterfalse(pairs.is_refused, ROWS)
    if row["diffusion"] == "additive" or row["speed"] in ("slow", "growing")
]
# Rates that are too fast for a wall show only in a run, so two such rows must do.
REFUSED = [
    row
    for row in filter(pairs.is_refused, ROWS)
    if row["speed"] == "slow" or row["boundary"] == "absorbing"
]


@pytest.mark.parametrize("row", REFUSED, ids=pairs.described)
def test_a_pair_that_cannot_be_is_refused_by_name(row):
    assert pairs.check(row, SEED).verdict == "refused"


@pytest.mark.slow
@pytest.mark.parametrize("row", MEANT_TO_WORK[:4], ids=pairs.described)
def test_the_rows_with_the_most_pairs(row):
    outcome = pairs.check(row, SEED)
    assert outcome.verdict == "right", outcome


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "spelling"),
    [
        ("wells", "a guard on the state"),
        ("detuned", "zero times abs"),
        ("forced", "a negligible root"),
        ("sheared", "a branch"),
        ("shared noise", "a guard on the state"),
        ("reflected", "a custom rule"),
        ("jumpy Stratonovich", "a loop"),
    ],
)
def test_a_spelling_changes_nothing(equation, spelling):
    assert spellings.miss(equation, SEED, spelling) <= 1
    assert bool(spellings.run(equation, SEED).doubts) == equation.startswith("jumpy")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("features", "argument", "order"),
    [
        ({"linear": "matrix"}, "linear", "grad of vmap"),
        ({"updates": True, "method": "Sobol"}, "updates", "grad of vmap"),
        ({"graded": True, "method": "Sobol"}, "step_ts", "vmap of grad"),
    ],
)
def test_grad_and_vmap_in_either_order(features, argument, order):
    row = {name: levels[0] for name, levels in pairs.FEATURES.items()} | features
    assert orders.miss(row, SEED, argument, order) < 1e-6
