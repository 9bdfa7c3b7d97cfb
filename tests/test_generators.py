"""A sample of each generator. `python -m benchmarks.consistency` runs all of them."""

import itertools

import pytest
from generators import pairs, spellings

SEED = 5
ROWS = pairs.rows(SEED)


def name(row):
    return "-".join(
        k if v is True else v for k, v in row.items() if v not in (False, "none")
    )


def test_the_rows_hold_every_pair():
    levels = [[(name, level) for level in own] for name, own in pairs.FEATURES.items()]
    wanted = {
        pair
        for a, b in itertools.combinations(levels, 2)
        for pair in itertools.product(a, b)
    }
    missing = wanted - set().union(*map(pairs.pairs_in, ROWS))
    assert missing == {(("linear", "none"), ("speed", "rotating"))}


# Rates that are too fast for a wall show only in a run, so two such rows must do.
REFUSED = [
    row
    for row in filter(pairs.is_refused, ROWS)
    if row["speed"] == "slow" or row["boundary"] == "absorbing"
]


@pytest.mark.parametrize("row", REFUSED, ids=name)
def test_a_pair_that_cannot_be_is_refused_by_name(row):
    assert pairs.check(row, SEED).verdict == "refused"


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS[:4], ids=name)
def test_the_rows_with_the_most_pairs(row):
    outcome = pairs.check(row, SEED)
    assert outcome.verdict in ("right", "refused"), outcome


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
