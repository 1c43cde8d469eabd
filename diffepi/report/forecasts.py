"""Pages for a forecast and a backtest."""

import numpy as np
import pandas as pd

from diffepi.data.notes import counted
from diffepi.data.panel import Panel, shown_names
from diffepi.forecasting.backtest import Backtest
from diffepi.forecasting.recent import finest_period, recent_reports
from diffepi.forecasting.scores import summarise
from diffepi.report.rendering import number, rounded_count
from diffepi.report.series import REPORTED, Charts, Line, by_chart, region_charts, series_html, unit_of

_BANDS = {0.025: "lower", 0.5: "median", 0.975: "upper"}


def forecast_html(panel: Panel, table: pd.DataFrame) -> str:
    period = finest_period(table)
    unit = unit_of(table, period)
    reported = by_chart(recent_reports(table, period))
    table = by_chart(table)
    ahead = _bands(table.loc[table["period"] == period])
    week = _bands(table.loc[(table["period"] == "week") & (table["days_ahead"] == 7)]).set_index("region")
    totals = week[["median", "lower", "upper"]].map(rounded_count)
    return series_html(
        "Forecast",
        table.attrs["notes"],
        pd.concat([reported, ahead], ignore_index=True),
        [Line("Forecast", "median", "lower", "upper")],
        REPORTED,
        y_label=f"{unit}, with a 95% band",
        simulated=panel.simulated,
        names=shown_names(panel),
        remarks={region: "Next 7 days: {} ({} to {})".format(*counts) for region, *counts in totals.itertuples()},
        failures=table.attrs["failures"],
    )


def backtest_html(found: Backtest, panel: Panel, in_real_time: bool) -> str:
    forecasts, scores, summary = map(by_chart, found)
    first_week = _bands(forecasts.loc[forecasts["weeks_ahead"] == 1])
    observed = scores.loc[scores["weeks_ahead"] == 1, ["region", "date", "observed"]].drop_duplicates(
        ["region", "date"]
    )
    when = "stood then" if in_real_time else "stand today"
    overall = summarise(found.scores, ["series"]).dropna().itertuples(index=False)
    return series_html(
        "Backtest",
        [
            f"Each forecast used only the data up to its origin, as they {when}.",
            "Scores are weighted interval scores over a flat baseline's, for each week ahead. Below 1 is better.",
            *(
                f"Summed over all forecasts of {series}, the score is {number(score)}, and on the log scale "
                f"{number(log_score)}. The 95% ranges held {covered:.0%} of the counts."
                for series, *_, score, _, covered, log_score in overall
            ),
            *found.forecasts.attrs.get("notes", ()),
        ],
        first_week.merge(observed, on=["region", "date"]),
        [Line("Forecast one week ahead", "median", "lower", "upper")],
        REPORTED,
        y_label=f"{unit_of(found.scores, 'week')}, with a 95% band",
        log=True,
        simulated=panel.simulated,
        names=shown_names(panel),
        remarks={
            str(region): "Relative score: " + ", ".join("none" if np.isnan(x) else f"{x:.2f}" for x in by_week)
            for region, by_week in summary.groupby("region", sort=False)["relative_wis"]
        },
        overviews={"Calibration": _calibration(found)},
    )


def _calibration(found: Backtest) -> Charts:
    table = found.calibration()
    table = by_chart(table.assign(region=[f"{counted(weeks, 'week')} ahead" for weeks in table["weeks_ahead"]]))
    return region_charts(
        table.assign(ideal=table["quantile"]),
        [Line("These forecasts", "below"), Line("Perfect calibration", "ideal")],
        y_label="The share of counts below each quantile. A curve flatter than the diagonal means ranges too narrow",
        x="quantile",
    )


def _bands(quantiles: pd.DataFrame) -> pd.DataFrame:
    wide = quantiles.pivot_table(index=["region", "date"], columns="quantile", values="value", sort=False)
    return wide.reindex(columns=list(_BANDS)).rename(columns=_BANDS).reset_index()
