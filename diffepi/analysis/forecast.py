"""Reported cases after the data end, with the uncertainty of the parameters and of reporting."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from diffepi.analysis.findings import failures_of, with_findings
from diffepi.analysis.scores import QUANTILES
from diffepi.errors import whole_number
from diffepi.fitting.intervals import quantiles
from diffepi.fitting.laplace import draws
from diffepi.fitting.observations import observe
from diffepi.fitting.result import Fit, usable_solution
from diffepi.fitting.solution import Index, Solution, rows_of

MOST_DAYS = 730
_PATHS_A_DRAW = 8
"""With one, the outer quantiles jump about from day to day."""

Paths = Float[np.ndarray, "regions points days"]


def forecast(fit: Fit, days: int) -> pd.DataFrame:
    """Quantiles of new cases for each day, and each whole week, after a region's last report.

    `period` is "day" or "week", and a week is dated by its last day. Covariates follow the data where the panel has
    them, and then stay at their last value. `attrs["notes"]` says what is assumed.
    """
    solution, days = usable_solution(fit), whole_number("days", days, 1, MOST_DAYS)
    last_day, tables = np.asarray(solution.observations.regions.last_day).astype(int), []
    for index, paths in simulate_ahead(solution, last_day, days, _PATHS_A_DRAW):
        for period, length, counts in (("day", 1, paths), ("week", 7, weekly(paths))):
            values = np.moveaxis(quantiles(counts, QUANTILES), 0, -1)
            row, step, level = np.indices(values.shape).reshape(3, -1)
            ahead = length * (step + 1)
            table = solution.dated(index[row], last_day[index[row]] + ahead).set_index(index[row])
            tables.append(
                table.assign(period=period, days_ahead=ahead, quantile=QUANTILES[level], value=values.ravel())
            )
    table = pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
    return with_findings(table, fit.panel, _assumptions(fit), failures_of(fit.panel.regions, fit.status))


def _assumptions(fit: Fit) -> list[str]:
    said = ["The quantiles cover the parameters and reporting noise, but no change of policy, testing or variant."]
    if fit.model.transmission.has_levels:
        said.append("Transmission finishes its fitted change, and then stays level. Real ranges are wider.")
    elif fit.model.covariates:
        said.append(f"{', '.join(fit.model.covariates)} follow the data where there are any, and then stay level.")
    else:
        said.append("Transmission goes on as its fitted curve does; a random walk widens for its `ahead` days.")
    return said


def simulate_ahead(
    fit: Solution, after: Int[np.ndarray, " regions"], days: int, paths_a_draw: int = 1
) -> Iterator[tuple[Index, Paths]]:
    """Simulated daily reports for the `days` that follow each region's day `after`, a few regions at a time."""
    seen = fit.observations
    gap = int((after - seen.regions.last_day)[fit.fitted_rows].max(initial=0))
    longer = observe(fit.panel, fit.model, fit.loss, extra_days=gap + days)
    rows = rows_of(fit.model, fit.loss, longer)
    usual_span = seen.span.sum(axis=1) / np.maximum((seen.span > 0).sum(axis=1), 1)
    for index in fit.chunks(max(longer.days, days * paths_a_draw)):
        drawn = fit.predict(index, draws(fit, index)[:, 1:], rows)
        ahead = after[index, None, None] + 1 + np.arange(days)[None, None, :]
        expected = np.take_along_axis(drawn.cases, ahead, axis=-1)
        values, expected = (np.repeat(array, paths_a_draw, axis=1) for array in (drawn.values, expected))
        yield index, fit.simulate_reports(index, values, expected, 1 / usual_span[index, None, None])


def weekly(paths: Paths) -> Paths:
    weeks = paths.shape[-1] // 7
    return paths[..., : 7 * weeks].reshape(*paths.shape[:-1], weeks, 7).sum(axis=-1)
