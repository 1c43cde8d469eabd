"""Counts as surveillance produces them."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from diffepi import read_cases

_ = np.nan


def read(values, column="new_cases", days=None):
    days = np.arange(len(values)) if days is None else days
    dates = pd.Timestamp("2020-03-02") + pd.to_timedelta(days, "D")  # from a Monday
    return read_cases(pd.DataFrame({"region": "A", "date": dates, column: values}))


def reports(panel):
    """(day, new cases, span) of each report."""
    days = np.flatnonzero(panel.span[0])
    return [(day, panel.new_cases[0, day], panel.span[0, day]) for day in days]


def warnings(panel):
    return [note for note in panel.notes if note.warning]


@pytest.mark.parametrize("weeks", [2, 3, 10])
def test_weekly_totals_padded_with_zeros_are_weekly_reports(weeks):
    panel = read([0, 0, 0, 0, 0, 0, 700] * weeks)
    assert reports(panel) == [(7 * week + 6, 700, 7) for week in range(weeks)]
    assert not warnings(panel)


def test_small_weekly_totals_are_recognised_by_their_weekday():
    totals = [2, 1, 3, 0, 4, 2, 5, 3]
    panel = read([count for total in totals for count in (0, 0, 0, 0, 0, 0, total)])
    assert reports(panel) == [(7 * week + 6, total, 7) for week, total in enumerate(totals)]


def test_weekly_rows_cover_seven_days_each():
    assert reports(read([70, 140, 280], days=[0, 7, 14])) == [(0, 70, 7), (7, 140, 7), (14, 280, 7)]
    assert reports(read([70, 210, 490], "cumulative_cases", [0, 7, 14])) == [(7, 140, 7), (14, 280, 7)]


@pytest.mark.parametrize("weekend", [0, np.nan])
def test_monday_covers_the_weekend(weekend):
    panel = read([300, 100, 100, 100, 100, weekend, weekend] * 4)
    assert_array_equal(panel.span[0, 7:26], ([3, 1, 1, 1, 1, 0, 0] * 3)[:19])
    assert np.nansum(panel.new_cases) == 2800
    assert not (panel.new_cases == 0).any()


def test_days_since_the_last_weekly_report_are_not_zeros():
    panel = read([0, 0, 0, 0, 0, 0, 700] * 3 + [0, 0, 0])
    assert np.isnan(panel.new_cases[0, -3:]).all()


def test_a_change_from_daily_to_weekly_reporting():
    panel = read([100] * 21 + [0, 0, 0, 0, 0, 0, 700] * 3)
    assert [span for *_, span in reports(panel)] == [1] * 21 + [7] * 3


def test_zeros_before_and_after_an_outbreak_stay():
    values = [0] * 20 + [1, 2, 5, 12, 30, 50, 40, 30, 20, 10, 5, 2, 1] + [0] * 20
    assert_array_equal(read(values).new_cases[0], values)


@pytest.mark.parametrize("mean", [0.1, 0.5, 1, 2])
def test_zeros_of_a_small_outbreak_stay(mean):
    values = np.random.default_rng(1).poisson(mean, 2000)
    assert np.mean(read(values).new_cases[0, values == 0] == 0) > 0.995


def test_a_missing_total_is_covered_by_the_next():
    assert reports(read([10, 20, _, 45], "cumulative_cases")) == [(1, 10, 1), (3, 25, 2)]


def test_the_size_of_the_next_count_says_whether_it_includes_a_missing_day():
    assert reports(read([100, 100, _, 200, 100]))[2] == (3, 200, 2)
    assert reports(read([100, 100, _, 100, 100]))[2] == (3, 100, 1)
    assert reports(read([700] * 4, days=[0, 7, 21, 28]))[2] == (21, 700, 7)


@pytest.mark.parametrize(
    ("totals", "new_cases", "span"),
    [
        ([180, 195, 189, 210], [_, 15, _, 15], [0, 1, 0, 2]),  # a dip
        ([180, 195, 0, 210], [_, 15, _, 15], [0, 1, 0, 2]),
        ([180, 1950, 200, 210], [_, _, 20, 10], [0, 0, 2, 1]),  # a spike
        ([900, 950, 500, 520, 545], [_, 50, _, 20, 25], [0, 1, 0, 1, 1]),  # a lasting revision
        ([100, 200, 300, 299], [_, 100, 100, _], [0, 1, 1, 0]),
    ],
)
def test_a_total_that_falls(totals, new_cases, span):
    panel = read(totals, "cumulative_cases")
    assert_array_equal(panel.new_cases[0], new_cases)
    assert_array_equal(panel.span[0], span)
    assert_array_equal(panel.cumulative_cases[0], totals)
    assert any(note.region == "A" and "falls" in note.text for note in warnings(panel))


def test_a_negative_daily_count_is_a_total_that_falls():
    panel = read([10, 15, -6, 21, 12])
    assert reports(panel) == [(0, 10, 1), (1, 15, 1), (3, 15, 2), (4, 12, 1)]
    assert_array_equal(panel.cumulative_cases[0], [10, 25, 19, 40, 52])
    assert "2020-03-04" in warnings(panel)[0].text


def test_fractional_counts_are_kept_exactly():
    values = np.random.default_rng(0).uniform(1, 1e4, 50)
    assert_array_equal(read(values).new_cases[0], values)


@pytest.mark.parametrize("seed", range(30))
def test_each_report_holds_exactly_the_cases_of_its_days(seed):
    rng = np.random.default_rng(seed)
    truth = rng.poisson(rng.choice([0.3, 3, 300]), 90)
    totals = pd.Series(truth.cumsum()).where(rng.random(90) < 0.7)
    panel = read(totals, "cumulative_cases")
    offset = totals.first_valid_index()
    for day, count, span in reports(panel):
        assert count == truth[offset + day - span + 1 : offset + day + 1].sum()
    assert np.nansum(panel.new_cases) == totals.max() - totals.min()


@pytest.mark.parametrize("column", ["new_cases", "cumulative_cases"])
@pytest.mark.parametrize("seed", range(25))
def test_any_numbers_give_usable_reports_and_the_future_changes_nothing(seed, column):
    rng = np.random.default_rng(seed)
    values = rng.choice([0, 0, 0, 1, 5, 80, 700, -3, -900, np.nan], 60)
    values[0] = 4
    if column == "cumulative_cases":
        values = np.where(np.isnan(values), np.nan, 5000 + np.nancumsum(values))
    panel = read(values, column)
    assert_array_equal(np.isnan(panel.new_cases), panel.span == 0)
    found = reports(panel)
    assert all(count >= 0 for _, count, _ in found)
    assert all(day - span >= before for (before, *_), (day, _, span) in itertools.pairwise(found))
    cut = int(rng.integers(5, 55))
    assert reports(panel.between(end=panel.dates[cut])) == reports(read(values[: cut + 1], column))
