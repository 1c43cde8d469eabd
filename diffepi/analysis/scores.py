"""Scoring quantile forecasts as the forecast hubs do, and the flat baseline that they are scored against."""

import numpy as np
from jaxtyping import Float

QUANTILES = np.round([0.01, 0.025, *np.arange(0.05, 0.96, 0.05), 0.975, 0.99], 3)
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
