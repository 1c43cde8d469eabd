"""The page of a counterfactual."""

import numpy as np
import pandas as pd

from diffepi.analysis.annotated import failures_of
from diffepi.analysis.counterfactual import Counterfactual
from diffepi.data.panel import shown_names
from diffepi.report.rendering import rounded_count
from diffepi.report.series import REPORTED, Line, by_chart, chart_title, series_html, unit_of
from diffepi.results.fit import Fit, solution_of

_ENDS = ("", "_lower", "_upper")


def counterfactual_html(fit: Fit, found: Counterfactual) -> str:
    fitted = found.summary.loc[found.summary["status"] == "ok"]
    remarks = {
        chart_title(fit.panel.series, region, name): _more_or_fewer(name, *change)
        for name in fit.panel.series
        if f"{name}_averted" in fitted
        for region, *change in fitted[["region", *(f"{name}_averted{end}" for end in _ENDS)]].dropna().to_numpy()
    }
    table = by_chart(found.daily.merge(_reported(fit), how="left", on=["region", "date", "series"]))
    return series_html(
        "Counterfactual",
        found.assumptions,
        table,
        [Line(name.title(), name, f"{name}_lower", f"{name}_upper") for name in ("fitted", "scenario")],
        REPORTED,
        y_label=f"{unit_of(found.daily, 'day')}, with 95% bands",
        log=True,
        simulated=fit.panel.simulated,
        names=shown_names(fit.panel),
        flags={
            chart_title(fit.panel.series, region, name): (day, "lockdown")
            for region, day in zip(fit.panel.regions, fit.panel.lockdown, strict=True)
            if not np.isnat(day)
            for name in fit.panel.series
        },
        remarks=remarks,
        failures=failures_of(found.summary["region"], found.summary["status"]),
    )


def _more_or_fewer(series: str, change: float, lower: float, upper: float) -> str:
    word, counts = ("more", (change, lower, upper)) if change >= 0 else ("fewer", (-change, -upper, -lower))
    return "{2} {0} {1} ({3} to {4})".format(word, series, *map(rounded_count, counts))


def _reported(fit: Fit) -> pd.DataFrame:
    solution = solution_of(fit)
    seen = solution.observations.selection
    row, place, day = at = np.nonzero(seen.span)
    series = np.array(list(solution.observations.series), dtype=object)[place]
    return solution.dated(row, day).assign(series=series, observed=seen.counts[at] / seen.span[at])
