"""Pages for a counterfactual, a forecast and a backtest."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from diffepi.report.rendering import rounded_count
from diffepi.report.series import Curve, Points, series_html

if TYPE_CHECKING:
    from diffepi.analysis.backtest import Backtest
    from diffepi.analysis.counterfactual import Counterfactual
    from diffepi.fitting.result import Fit

_REPORTED = Points("Reported", "observed")
_SHOWN_BEFORE = np.timedelta64(42, "D")


def counterfactual_html(fit: "Fit", found: "Counterfactual") -> str:
    fitted = found.summary.loc[found.summary["status"] == "ok"]
    bounds = zip(*(fitted[f"cases_averted{end}"].map(rounded_count) for end in ("", "_lower", "_upper")), strict=True)
    return series_html(
        "Counterfactual",
        found.assumptions,
        found.daily.merge(_reported(fit), how="left", on=["region", "date"]),
        [Curve(name.title(), name, f"{name}_lower", f"{name}_upper") for name in ("fitted", "scenario")],
        _REPORTED,
        y_label="New cases a day, with 95% bands",
        log=True,
        simulated=fit.panel.simulated,
        remarks={r: "Cases averted: {} ({} to {})".format(*b) for r, b in zip(fitted["region"], bounds, strict=True)},
        failures=_failures(found.summary),
    )


def forecast_html(fit: "Fit", table: pd.DataFrame, assumptions: list[str]) -> str:
    ahead, reported = _bands(table.loc[table["period"] == "day"], "date"), _reported(fit)
    latest = reported.groupby("region")["date"].transform("max").to_numpy()
    recent = reported["date"] > latest - _SHOWN_BEFORE
    return series_html(
        "Forecast",
        assumptions,
        pd.concat([reported.loc[recent & reported["region"].isin(ahead["region"])], ahead], ignore_index=True),
        [Curve("Forecast", "median", "lower", "upper")],
        _REPORTED,
        y_label="New cases a day, with a 95% band",
        simulated=fit.panel.simulated,
        failures=_failures(pd.DataFrame({"region": fit.panel.regions, "status": fit.status})),
    )


def backtest_html(found: "Backtest") -> str:
    first_week = _bands(found.forecasts.loc[found.forecasts["weeks_ahead"] == 1], "origin")
    table = first_week.merge(
        found.scores.loc[found.scores["weeks_ahead"] == 1].drop(columns="median"), on=["region", "origin"]
    )
    scores = found.summary.groupby("region", sort=False)["relative_wis"]
    return series_html(
        "Backtest",
        [
            "Each forecast used only the data up to its origin, as they stand in the file today.",
            "Scores are weighted interval scores over a flat baseline's, for each week ahead. Below 1 is better.",
        ],
        table.assign(date=table["origin"] + pd.Timedelta(days=7)),
        [Curve("Forecast one week ahead", "median", "lower", "upper")],
        _REPORTED,
        y_label="Cases a week, with a 95% band",
        log=True,
        remarks={
            str(r): "Relative score: " + ", ".join("none" if np.isnan(x) else f"{x:.2f}" for x in s) for r, s in scores
        },
    )


def _bands(quantiles: pd.DataFrame, time: str) -> pd.DataFrame:
    names = {0.025: "lower", 0.5: "median", 0.975: "upper"}
    wide = quantiles.pivot_table(index=["region", time], columns="quantile", values="value", sort=False)
    return wide.reindex(columns=list(names)).rename(columns=names).reset_index()


def _reported(fit: "Fit") -> pd.DataFrame:
    row, day = np.nonzero(fit.observations.span)
    return fit.dated(row, day).assign(observed=fit.observations.new_cases[row, day] / fit.observations.span[row, day])


def _failures(summary: pd.DataFrame) -> dict[str, str]:
    return {region: why for region, why in zip(summary["region"], summary["status"], strict=True) if why != "ok"}
