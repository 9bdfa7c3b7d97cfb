"""The account of the errors, the grids and the allocation, on made-up numbers."""

import numpy as np
import pytest
from helpers import assert_close

from jpos._error.account import (
    Errors,
    Measured,
    Richardson,
    SystematicError,
    combined,
    ensemble_bias,
)
from jpos._error.search.allocation import allocated
from jpos._error.search.schedule import Schedule

COUNTS = np.array([11, 23, 47])


def measured(mean, deviation=1e-7, seed=0, entries=1, count=16):
    noise = (
        deviation
        * count**0.5
        * np.random.default_rng(seed).normal(size=(count, 1, entries))
    )
    return Measured.of(mean + noise, np.ones(count), count - 1)


def extrapolated(errors, mismatch=0.01, order=2):
    """The value and its bound, from grids with these errors."""
    far, near = (measured(difference) for difference in np.diff(errors))
    richardson = Richardson(COUNTS.tolist(), 2)
    step = richardson.error(
        far, near, combined(richardson.change, [far, near]), np.array(mismatch), order
    )
    return abs(errors[-1] + richardson.gain() * near.mean), step.likely + step.noise


@pytest.mark.parametrize("order", [0.5, 1, 2])
def test_the_step_error_is_found_at_any_order(order):
    miss, bound = extrapolated(1e-3 * (47 / COUNTS) ** order)
    assert miss < bound < (1e-4 if order == 2 else 4 * miss)


def test_a_first_order_that_looks_nearly_like_the_second():
    steps = 47 / COUNTS
    for cubic in np.linspace(0, 0.04, 9):
        miss, bound = extrapolated(1e-3 * (steps + cubic * steps**3), order=1)
        assert miss < bound


def test_an_order_that_looks_right_because_the_measure_saturates():
    # From a damped oscillator, which the middle grid displaces by 0.4 of its width.
    miss, bound = extrapolated(np.array([-0.2, -0.054, -0.0088]), mismatch=0.4)
    assert 3e-3 < miss < bound


@pytest.mark.parametrize("power", [0.5, 1])
def test_a_bias_that_falls_slowly_is_covered(power):
    bias = ensemble_bias(measured(1e-4 * (16**power - 1)), 16)
    assert 0.99e-4 < bias.likely < 5.1e-4


@pytest.mark.parametrize("entries", [1, 50])
@pytest.mark.parametrize("bias", [0, 0.5, 1, 3])
def test_a_bias_near_the_noise_is_covered_without_paying_for_that(bias, entries):
    zero, covered, widths = np.zeros((1, entries)), [], []
    for seed in range(0, 4000 // entries + 40, 2):
        value, shift = (
            measured(bias, 1, seed, entries),
            measured(15 * bias, 6, seed + 1, entries),
        )
        errors = Errors(
            value.mean,
            value.noise,
            zero,
            SystematicError(zero, zero, zero),
            ensemble_bias(shift, 16),
            zero,
        )
        covered.append(abs(value.mean) <= errors.total)
        widths.append(errors.total)
    assert np.mean(covered) > 0.93
    assert bias or np.median(widths) < 2.5


def test_grids_share_no_point_but_the_fixed_ones():
    schedule = Schedule.of(np.array([0.1]), 1.0, 1e-15)
    inner = [np.setdiff1d(schedule.grid(level), schedule.edges) for level in (3, 4, 5)]
    assert 0.1 in schedule.edges
    assert np.min(np.diff(np.sort(np.concatenate(inner)))) > 1e-5


def test_counts_follow_the_rule_of_giles():
    counts = allocated(np.array([1e4, 1e2]), np.array([1.0, 4]), np.ones(2), aim=1.0)
    assert_close(counts, 120 * np.array([100, 5]), rtol=1e-12)


def test_a_term_with_too_many_samples_leaves_more_noise_to_the_others():
    counts = allocated(
        np.array([1e4, 1e2]), np.array([1.0, 4]), np.array([1, 1e3]), aim=1.0
    )
    assert_close(counts, np.array([1e4 / 0.9, 1e3]), rtol=1e-12)
