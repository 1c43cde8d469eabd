"""Scoring quantile forecasts as the forecast hubs do, and the flat baseline that they are scored against."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

QUANTILES = np.round([0.01, 0.025, *np.arange(0.05, 0.96, 0.05), 0.975, 0.99], 3)
MEDIAN = len(QUANTILES) // 2
_BASELINE_PATHS = 4000


def weighted_interval_score(
    forecast: Float[np.ndarray, "... quantiles"], observed: Float[np.ndarray, "..."]
) -> Float[np.ndarray, "..."]:
    """Twice the mean pinball loss over `QUANTILES`, which is the score of Bracher et al. (2021)."""
    error = np.asarray(observed)[..., None] - forecast
    return 2 * np.maximum(QUANTILES * error, (QUANTILES - 1) * error).mean(axis=-1)


def covers(
    forecast: Float[np.ndarray, "... quantiles"], observed: Float[np.ndarray, "..."], level: float
) -> np.ndarray:
    lower, upper = (forecast[..., np.abs(QUANTILES - (1 + side * level) / 2).argmin()] for side in (-1, 1))
    return (lower <= observed) & (observed <= upper)


def flat_forecast(weekly: Float[np.ndarray, " past"], weeks: int) -> Float[np.ndarray, "weeks quantiles"]:
    """Last week again, spread like a random walk whose steps are the past changes, taken in either direction."""
    known = weekly[np.isfinite(weekly)]
    if not known.size:
        return np.full((weeks, len(QUANTILES)), np.nan)
    changes = np.diff(weekly)
    changes = changes[np.isfinite(changes)] if np.isfinite(changes).any() else np.zeros(1)
    grid = np.quantile(np.concatenate([changes, -changes]), np.linspace(0, 1, _BASELINE_PATHS))
    walks = np.random.default_rng(0).permuted(np.tile(grid, (weeks, 1)), axis=1).cumsum(axis=0)
    spread = np.quantile(np.concatenate([walks, -walks], axis=1), QUANTILES, axis=1).T
    return np.maximum(max(known[-1], 0) + spread, 0)


def score_columns(
    forecast: Float[np.ndarray, "forecasts quantiles"], observed: Float[np.ndarray, " forecasts"]
) -> dict[str, Float[np.ndarray, " forecasts"]]:
    """The score in counts; that of log(1 + count), after Bosse et al. (2023); and coverage. NaN if unknown."""
    unknown = np.where(np.isnan(observed + forecast[:, 0]), np.nan, 0)
    return {
        "wis": weighted_interval_score(forecast, observed),
        "log_wis": weighted_interval_score(np.log1p(forecast.clip(0)), np.log1p(observed.clip(0))),
        "covered_50": covers(forecast, observed, 0.5) + unknown,
        "covered_95": covers(forecast, observed, 0.95) + unknown,
    }


def summarise(scores: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Mean scores, their ratios to the baseline's, and coverage."""
    groups = scores.groupby(by, sort=False)
    means: Any = groups[["wis", "baseline_wis", "log_wis", "baseline_log_wis", "covered_50", "covered_95"]].mean()
    positive = means.where(means > 0)
    columns = {
        "scored": groups["wis"].count(),
        "wis": means["wis"],
        "baseline_wis": means["baseline_wis"],
        "relative_wis": means["wis"] / positive["baseline_wis"],
        "coverage_50": means["covered_50"],
        "coverage_95": means["covered_95"],
        "relative_log_wis": means["log_wis"] / positive["baseline_log_wis"],
    }
    return pd.DataFrame(columns).reset_index()
