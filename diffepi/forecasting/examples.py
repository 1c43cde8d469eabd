"""What the network is shown of a region on a day, and what it is asked: the log growth of the weeks that follow.

Every input for a day comes from that day and earlier ones, so training examples look like real forecasts.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from diffepi.forecasting.past import YEAR, Past

_WEEKS_BACK = 8
_SHARED_WEEKS_BACK = 4
_LATEST_DAYS = (1, 2, 4)
_STEEPEST = 1.5
_HARMONICS = 3
_WEEKS_A_YEAR = 52
_PEAK_WEEKS = 156
_EMPHASIS = 0.6
"""Weeks near a peak dominate the scores, so a week is drawn in proportion to this power of its level."""

# Regions move together, so there are only a few independent waves to learn from. Noise on the inputs stops a network
# from recognising a past week, and repeating what followed it. The latest growth gets least.
_SHARP = 0.1
_SOFT = 0.2
_BLURRED = 0.3
_FAINT = 0.4

Places = Int[np.ndarray, " examples"]


class Examples(NamedTuple):
    course: Float[np.ndarray, "examples inputs"]
    calendar: Float[np.ndarray, "examples calendar"]
    growth: Float[np.ndarray, "examples weeks"]
    """log(1 + count) of each later week, less that of this one. NaN where it is not known yet."""


class Course:
    """The inputs of any region and day of a past. For earlier epidemics, `own` is the past that they stand in for."""

    def __init__(self, past: Past, own: Past | None = None) -> None:
        self.past = past
        self.is_history = own is not None
        # In its first year a series has no earlier peak to be measured against, so history must forget its own too.
        memory = math.ceil(own.years * _WEEKS_A_YEAR) + 1 if own and own.years < 1 else _PEAK_WEEKS
        self.logs = np.log1p(past.weekly)
        logs: Any = pd.DataFrame(self.logs.T).ffill(limit=21)
        growth = logs.diff(7).clip(-_STEEPEST, _STEEPEST)
        # Every seventh day serves for what changes slowly.
        peak = logs.iloc[::7].rolling(memory, min_periods=1).quantile(0.95).reindex(logs.index).ffill()
        level = (logs - peak).clip(-6, 2)
        relative = level.apply(np.exp)
        roughness = growth.diff(7).abs().rolling(84, min_periods=1).mean()
        self.growth = growth.to_numpy().T
        self.level = level.to_numpy().T
        self.state = [
            (level / 2, _BLURRED),
            (relative.clip(upper=3), _BLURRED),
            ((logs - logs.rolling(84, min_periods=1).max()).clip(lower=-4), _BLURRED),
            ((logs - logs.rolling(84, min_periods=1).min()).clip(upper=5) / 2, _BLURRED),
            ((relative.rolling(140, min_periods=1).sum() / 70).clip(upper=3), _BLURRED),  # the wave's size so far
            (2 * roughness, _SOFT),
            (3 * (-logs / 2).apply(np.exp), _SOFT),  # counting noise
            (
                logs.notna().cumsum().clip(upper=min(7 * memory, 2 * YEAR)) / YEAR - 1,
                2 * _BLURRED,
            ),  # how far the peak can be trusted
        ]
        # A region's say in what all have in common stops rising once its counts are large.
        self.precision = np.nan_to_num(1 / (0.05 + np.exp(-logs.to_numpy().T)))
        self.shared_growth = self._shared(self.growth)
        self.shared_level = self._shared(self.level)
        self.latest_growth = [self._growth_over(days) for days in _LATEST_DAYS]

    def weeks_to_learn_from(self, weeks: int) -> Int[np.ndarray, " regions"]:
        """How many of each region's weeks have cases, and a known count so many `weeks` later."""
        return (np.isfinite(self.growth + _later(self.logs, 7 * weeks)) & (self.logs > 0)).sum(axis=1) // 7

    def drawn(self, count: int, weeks: int, random: np.random.Generator) -> Examples:
        """Examples to train on: days of reports with a week before and after them, with noise on their inputs."""
        usable = self.past.reported & np.isfinite(self.growth + _later(self.logs, 7))
        highest = np.nan_to_num(self.logs).max(axis=1, keepdims=True)
        weights = np.where(usable & (highest > 0), np.exp(_EMPHASIS * (self.logs - highest)), 0.0)
        if not weights.any():
            count, weights = 0, np.ones_like(weights)
        region, day = np.divmod(random.choice(weights.size, count, p=weights.ravel() / weights.sum()), weights.shape[1])
        examples, noise = self._examples(region, day, weeks)
        return examples._replace(course=examples.course + noise * random.standard_normal(examples.course.shape))

    def latest(self, weeks: int) -> Examples:
        """Each region on the day of its last report."""
        return self._examples(np.arange(len(self.logs)), self.past.last_reports, weeks)[0]

    def _examples(self, region: Places, day: Places, weeks: int) -> tuple[Examples, Float[np.ndarray, " inputs"]]:
        """With the standard deviation of the noise that suits each input in training."""

        def own(values: np.ndarray, days_later: int = 0) -> Float[np.ndarray, " examples"]:
            then = day + days_later
            inside = (then >= 0) & (then < values.shape[1])
            return np.where(inside, values[region % len(values), then.clip(0, values.shape[1] - 1)], np.nan)

        def by_week(values: np.ndarray, count: int) -> list[tuple[np.ndarray, float]]:
            return [(3 * own(values, -7 * week), min(_SHARP * 2**week, _FAINT)) for week in range(count)]

        inputs = [
            *by_week(self.growth, _WEEKS_BACK),
            *by_week(self.shared_growth, _SHARED_WEEKS_BACK),
            *((3 * (own(latest) - own(self.growth)), _SHARP) for latest in self.latest_growth),
            *((own(table.to_numpy().T), noise) for table, noise in self.state),
            (own(self.shared_level) / 2, _FAINT),
            (np.full(len(day), float(self.is_history)), _BLURRED),
        ]
        columns, noise = zip(*inputs, strict=True)
        growth = [own(self.logs, 7 * (week + 1)) - own(self.logs) for week in range(weeks)]
        calendar = _calendar(self.past.first_day + day)
        return Examples(np.nan_to_num(np.column_stack(columns)), calendar, np.column_stack(growth)), np.array(noise)

    def _shared(self, values: Float[np.ndarray, "regions days"]) -> Float[np.ndarray, "1 days"]:
        weights = self.precision * np.isfinite(values)
        return (weights * np.nan_to_num(values)).sum(axis=0, keepdims=True) / np.maximum(weights.sum(axis=0), 1e-9)

    def _growth_over(self, days: int) -> Float[np.ndarray, "regions days"]:
        """The last few days against the same weekdays a week before. With weekly reports it is the week's growth."""
        logs = np.log1p(7 * np.asarray(pd.DataFrame(self.past.daily.T).rolling(days).mean()).clip(0).T)
        return np.clip(logs - _later(logs, -7), -_STEEPEST, _STEEPEST)


def _later(values: Float[np.ndarray, "regions days"], days: int) -> Float[np.ndarray, "regions days"]:
    return pd.DataFrame(values.T).shift(-days).to_numpy().T


def _calendar(days: Places) -> Float[np.ndarray, "examples calendar"]:
    """Waves for the seasons, and a bump for each week of the year, through which any holiday can be learned."""
    phase = (days / YEAR % 1)[:, None]
    angles = 2 * np.pi * phase * np.arange(1, _HARMONICS + 1)
    weeks_away = _WEEKS_A_YEAR * np.abs((phase - np.arange(_WEEKS_A_YEAR) / _WEEKS_A_YEAR + 0.5) % 1 - 0.5)
    return np.hstack([np.sin(angles), np.cos(angles), np.maximum(1 - weeks_away, 0)])
