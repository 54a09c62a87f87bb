"""Algorithm 1, line by line. test_tuner.py holds the lines that need the network."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rhopnn_train.tuning.schedule import (
    Hysteresis,
    Payoff,
    band_correlations,
    iterate_rank,
    iteration_budgets,
    warm_up_beta,
)

A, B = np.random.default_rng(0).normal(size=(2, 50))


def correlations(*bands):
    return band_correlations((band, np.isfinite(band)) for band in bands)


def follow(errors, **limits):
    schedule, switches = Hysteresis(0.59, 0.65, **{"max_steps": 99, **limits}), []
    for error in errors:
        if not schedule.running:
            break
        switches.append(int(schedule.on))
        schedule.record(error)
    return schedule, switches


def test_line_2_correlates_each_band_with_the_one_before():
    assert correlations(A, B, -3 * B) == pytest.approx([0, np.corrcoef(A, B)[0, 1], -1])


def test_line_2_steps_over_constant_and_dead_bands():
    assert correlations(A * 0, A, A * 0 + 7, A * np.nan, A) == [
        None,
        0,
        None,
        None,
        pytest.approx(1),
    ]


def test_line_2_uses_only_pixels_that_both_bands_have():
    assert correlations(A, np.r_[np.nan, A[1:]]) == pytest.approx([0, 1])
    assert correlations(np.where(A > 0, A, np.nan), np.where(A > 0, np.nan, A)) == [0, 0]


def test_line_5_follows_the_equations():
    # ΔN = 2 * 4 * 10 / (4 - 2) = 40
    assert iteration_budgets([0, 1, 0.25, 0.75], 10, 2) == [50, 10, 40, 20]


@given(st.lists(st.floats(-1, 1), max_size=240), st.integers(1, 80), st.integers(0, 30))
def test_budgets_sum_to_the_overall_bound(later, base, eta):
    budgets = iteration_budgets([0, *later], base, eta)
    assert sum(budgets) == (1 + eta) * len(budgets) * base
    assert min(budgets) >= base


def test_degenerate_budgets():
    assert iteration_budgets([0], 80, 30) == [31 * 80]
    assert iteration_budgets(correlations(A, A, A), 80, 30) == [80 + 30 * 3 * 80, 80, 80]
    assert iteration_budgets([], 80, 30) == []


def test_lines_8_and_10_start_at_zero_and_off():
    schedule = Hysteresis(0.59, 0.65, 5)
    assert (schedule.steps, schedule.spatial_steps, schedule.on) == (0, 0, False)


@pytest.mark.parametrize(("harmless", "beta"), [(2, 2), (1.5, 1), (0.5, 0.5), (0, 0.25)])
def test_line_9_halves_beta_down_to_an_eighth(harmless, beta):
    assert warm_up_beta(2, 3, 0.007, lambda b: 0.007 if b <= harmless else 0.008) == beta


def test_line_11_stops_at_either_limit():
    schedule, _ = follow([0.1] * 50, max_spatial_steps=4)
    assert (schedule.steps, schedule.spatial_steps) == (5, 4)
    schedule, _ = follow([0.9] * 50, max_steps=7, max_spatial_steps=4)
    assert (schedule.steps, schedule.spatial_steps) == (7, 0)


def test_lines_13_to_21_count_and_switch():
    schedule, switches = follow([0.9, 0.6, 0.59, 0.58, 0.62, 0.65, 0.66, 0.6, 0.5, 0.5])
    assert switches == [0, 0, 0, 0, 1, 1, 1, 0, 0, 1]
    assert (schedule.steps, schedule.spatial_steps) == (10, 4)


def test_the_kept_iterate_is_the_sharpest_within_the_bound():
    def kept(*iterates):
        return min(iterates, key=lambda iterate: iterate_rank(*iterate, 0.65))

    assert kept((0.7, 0.01), (0.65, 0.2), (0.3, 0.3)) == (0.65, 0.2)
    assert kept((0.9, 0.01), (0.7, 0.5)) == (0.7, 0.5)


@pytest.mark.parametrize(
    ("errors", "last"), [([1, 1, 0.5], 10), ([1, 0.9, 0.895, 0.1], 15), ([1, 0.9, 0.8, 0.7], None)]
)
def test_tuning_ends_when_five_steps_gain_too_little(errors, last):
    payoff = Payoff(iter(errors).__next__, 0.01)
    assert next(filter(payoff.has_ended, range(1, 21)), None) == last
