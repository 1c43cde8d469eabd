"""Reported cases after the data end, with the uncertainty of the parameters and of reporting."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from diffepi.analysis.scores import QUANTILES
from diffepi.errors import InputError
from diffepi.fitting.intervals import quantiles
from diffepi.fitting.laplace import draws
from diffepi.fitting.observations import observe
from diffepi.fitting.result import Fit
from diffepi.fitting.solution import Index, rows_of

MOST_DAYS = 730

Paths = Float[np.ndarray, "regions points days"]


def forecast(fit: Fit, days: int) -> pd.DataFrame:
    """Quantiles of new cases for each day, and each whole week, after a region's last report.

    `period` is "day" or "week", and a week is dated by its last day. Covariates follow the data where the panel has
    them, and then stay at their last value.
    """
    if not 1 <= days <= MOST_DAYS:
        raise InputError(f"days cannot be {days}. Give a number from 1 to {MOST_DAYS}.")
    fit.require_fitted()
    last_day, tables = np.asarray(fit.observations.regions.last_day).astype(int), []
    for index, paths in simulate_ahead(fit, last_day, days):
        for period, length, counts in (("day", 1, paths), ("week", 7, weekly(paths))):
            values = np.moveaxis(quantiles(counts, QUANTILES), 0, -1)
            row, step, level = np.indices(values.shape).reshape(3, -1)
            ahead = length * (step + 1)
            table = fit.dated(index[row], last_day[index[row]] + ahead).set_index(index[row])
            tables.append(
                table.assign(period=period, days_ahead=ahead, quantile=QUANTILES[level], value=values.ravel())
            )
    return fit.labelled(pd.concat(tables).sort_index(kind="stable").reset_index(drop=True))


def assumptions(fit: Fit) -> list[str]:
    said = ["The quantiles cover the parameters and reporting noise, but no change of policy, testing or variant."]
    if fit.model.transmission.has_levels:
        said.append("Transmission finishes its fitted change, and then stays level. Real ranges are wider.")
    elif fit.model.covariates:
        said.append(f"{', '.join(fit.model.covariates)} follow the data where there are any, and then stay level.")
    else:
        said.append("Transmission goes on as its fitted curve does; a random walk widens for its `ahead` days.")
    return said


def simulate_ahead(fit: Fit, after: Int[np.ndarray, " regions"], days: int) -> Iterator[tuple[Index, Paths]]:
    """Simulated daily reports for the `days` that follow each region's day `after`, a few regions at a time."""
    seen = fit.observations
    gap = int((after - seen.regions.last_day)[fit.fitted_rows].max(initial=0))
    longer = observe(fit.panel, fit.model, fit.loss, extra_days=gap + days)
    rows = rows_of(fit.model, fit.loss, longer)
    usual_span = seen.span.sum(axis=1) / np.maximum((seen.span > 0).sum(axis=1), 1)
    for index in fit.chunks(longer.days):
        drawn = fit.predict(index, draws(fit, index)[:, 1:], rows)
        ahead = after[index, None, None] + 1 + np.arange(days)[None, None, :]
        expected = np.take_along_axis(drawn.cases, ahead, axis=-1)
        yield index, fit.simulate_reports(index, drawn.values, expected, 1 / usual_span[index, None, None])


def weekly(paths: Paths) -> Paths:
    weeks = paths.shape[-1] // 7
    return paths[..., : 7 * weeks].reshape(*paths.shape[:-1], weeks, 7).sum(axis=-1)
