"""One series of many regions as the network sees it: by week, in counts, and up to one day."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from diffepi.data.panel import Panel, published

YEAR = 365.25
_TYPICAL_PEAK = 300.0
"""The count that a rate or a percentage is scaled to, so that adding 1 before a logarithm matters as little."""
_FLOOR_REMOVED = 0.9
_STEEPNESS_LIMITS = (0.7, 2.0)
_STEEPNESS_JITTER = (0.7, 1.3)
_IN_A_WAVE = 0.2
"""The share of the peak above which a week tells how steep waves are."""
_LONGEST_GAP = 13


class Past(NamedTuple):
    first_day: int
    daily: Float[np.ndarray, "regions days"]
    """Events, with each report spread evenly over its days; or head counts. NaN where unknown."""
    weekly: Float[np.ndarray, "regions days"]
    """The total of the 7 days that end on each day; or the head count."""
    reported: Bool[np.ndarray, "regions days"]
    unit: Float[np.ndarray, " regions"]
    """What a count of 1 here is in the data."""

    @staticmethod
    def of(panel: Panel, is_events: bool = True) -> "Past":
        """From a panel of one series."""
        if is_events:
            values = panel.new_cases
            reported = panel.span > 0
            daily = _spread(values, panel.span)
            weekly = np.asarray(_by_day(daily).rolling(7).sum()).T.clip(0)
        else:
            values = published(panel).clip(0)
            reported = np.isfinite(values)
            daily = weekly = _by_day(values).interpolate(limit=_LONGEST_GAP, limit_area="inside").to_numpy().T
        are_counts = (np.nan_to_num(values) % 1 == 0).all(axis=1)
        unit = np.where(are_counts, 1.0, _peaks(weekly) / _TYPICAL_PEAK)
        first_day = int(panel.dates.to_numpy("datetime64[D]")[0].astype(int))
        return Past(first_day, daily / unit[:, None], weekly / unit[:, None], reported & np.isfinite(weekly), unit)

    @property
    def last_reports(self) -> Int[np.ndarray, " regions"]:
        """The place of each region's last whole week, or -1 if it has none."""
        return np.where(self.reported, np.arange(self.reported.shape[1]), -1).max(axis=1)

    @property
    def years(self) -> float:
        """How long a stretch of time has reports."""
        return np.isfinite(self.weekly).any(axis=0).sum() / YEAR

    def resembling(self, own: "Past", random: np.random.Generator) -> "Past":
        """These earlier epidemics, as counts of the size of `own`.

        A proxy such as influenza-like illness has a floor of other causes, and so rises less steeply than the disease.
        Most of each year's floor is removed, and the rest is raised to the power that makes its waves as steep as those
        of `own`, give or take a random part.
        """
        regions = len(self.weekly)
        floor = _by_day(self.weekly).rolling(365, center=True, min_periods=1).quantile(0.05).to_numpy().T
        excess = np.maximum(self.weekly - _FLOOR_REMOVED * floor, (1 - _FLOOR_REMOVED) * self.weekly)
        power = np.nan_to_num(np.clip(_steepness(own.weekly) / _steepness(excess), *_STEEPNESS_LIMITS), nan=1.0)
        shape = (excess / _peaks(excess)[:, None]) ** (power * random.uniform(*_STEEPNESS_JITTER, (regions, 1)))
        expected = shape * random.choice(_peaks(own.weekly), (regions, 1))
        drawn = random.poisson(np.nan_to_num(expected).clip(max=1e15))
        weekly = np.where(np.isnan(expected), np.nan, drawn)
        return Past(self.first_day, np.full_like(weekly, np.nan), weekly, self.reported, np.ones(regions))


def _by_day(values: Float[np.ndarray, "regions days"]) -> pd.DataFrame:
    return pd.DataFrame(values.T)


def _peaks(weekly: Float[np.ndarray, "regions days"]) -> Float[np.ndarray, " regions"]:
    """The 95th percentile, or 1 where that is not positive."""
    peaks = _by_day(weekly).quantile(0.95).to_numpy()
    return np.where(peaks > 0, peaks, 1.0)


def _steepness(weekly: Float[np.ndarray, "regions days"]) -> float:
    """The median change of the logarithm in four weeks, during waves. NaN if there are none."""
    earlier = weekly[:, :-28]
    later = weekly[:, 28:]
    in_wave = (np.maximum(earlier, later) > _IN_A_WAVE * _peaks(weekly)[:, None]) & (np.minimum(earlier, later) > 0)
    return float(np.median(np.abs(np.log(later[in_wave] / earlier[in_wave]))) or np.nan) if in_wave.any() else np.nan


def _spread(
    reports: Float[np.ndarray, "regions days"], span: Int[np.ndarray, "regions days"]
) -> Float[np.ndarray, "regions days"]:
    days = np.arange(span.shape[1])
    following = np.minimum.accumulate(np.where(span > 0, days, days[-1])[:, ::-1], axis=1)[:, ::-1]
    covered = np.take_along_axis(span, following, axis=1)
    rates = np.take_along_axis(reports, following, axis=1) / np.maximum(covered, 1)
    return np.where(following - days < covered, rates, np.nan)
