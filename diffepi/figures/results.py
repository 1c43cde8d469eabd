"""The sketches of each kind of result."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from diffepi.data.panel import Panel, published
from diffepi.data.vocabulary import EVENTS
from diffepi.figures.sketches import Mark, Sketch
from diffepi.forecasting.recent import finest_period, recent_reports
from diffepi.models.trajectory import Trajectory

_CHI_SQUARED_95 = 3.84
_HIGHEST_R = 8.0

Table = pd.DataFrame


def panel_table(panel: Panel) -> Table:
    """In the form of `Fit.fitted()`, with no curves."""
    tables = []
    for name in panel.series:
        own = panel.of_series(name)
        values = own.new_cases if name in EVENTS else published(own)
        row, day = np.nonzero(np.isfinite(values))
        columns = {"region": np.array(panel.regions, object)[row], "date": panel.dates[day], "series": name}
        days_covered = own.span[row, day] if name in EVENTS else 1
        tables.append(pd.DataFrame(columns | {"observed": values[row, day], "days_covered": days_covered}))
    return pd.concat(tables, ignore_index=True)


def of_trajectory(run: Trajectory, names: list[str]) -> list[Sketch]:
    days = np.arange(len(run.cases))

    def mark(name: str) -> Mark:
        values = np.asarray(run.cases if name == "cases" and name not in run.series else run[name])
        first = 0 if name in run.names else 1  # day 0 has no events
        return Mark(name, days[first:], values.reshape(len(days), -1).sum(axis=1)[first:])

    # The susceptibles would flatten everything else.
    usual = [name for name in run.names if name != "S"] + (list(run.series) or ["cases"] * (len(run.names) == 1))
    return [Sketch("", [mark(name) for name in names or usual], "people, or events a day", "day")]


def of_reports(table: Table) -> Iterator[Sketch]:
    """Each report is spread over its days, and a survey is shown as a share."""
    for title, own in _by_region(table.dropna(subset="observed"), "series"):
        is_survey = "tested" in own and bool(own["tested"].notna().any())
        size = own["tested"] if is_survey else own["days_covered"]
        marks = [Mark("reported", own["date"], own["observed"] / size, style="dots")]
        if "fitted" in own:
            marks.append(Mark("fitted", own["date"], *(own[f"fitted{end}"] / size for end in ("", "_lower", "_upper"))))
        name = own["series"].iloc[0]
        is_in_view = "lockdown" in own and own["lockdown"].iloc[0] <= own["date"].max()
        lockdown = own["lockdown"].iloc[0] if is_in_view else None
        yield Sketch(
            title, marks, "share positive" if is_survey else name + " a day" * (name in EVENTS), lockdown=lockdown
        )


def _of_counterfactual(table: Table) -> Iterator[Sketch]:
    for title, own in _by_region(table, "series"):
        marks = [_band(name, own, "date", name, f"{name}_") for name in ("fitted", "scenario")]
        yield Sketch(title, marks, own["series"].iloc[0] + " a day" * (own["series"].iloc[0] in EVENTS), log=True)


def _of_r(table: Table) -> Iterator[Sketch]:
    for title, own in _by_region(table):
        yield Sketch(title, [_band("R", own, "date", "r")], "R", level=1, top=_HIGHEST_R)


def _of_latent(table: Table) -> Iterator[Sketch]:
    labels = {"r": "effective R", "infections": "infections a day"}
    for title, own in _by_region(table, "quantity"):
        name = str(own["quantity"].iloc[0])
        sketch = Sketch(title, [_band(name, own, "date", "value")], labels.get(name, name.replace("_", " ")))
        yield sketch._replace(level=1, top=_HIGHEST_R) if name == "r" else sketch


def _of_response(table: Table) -> Iterator[Sketch]:
    for name, own in table.groupby("covariate", sort=False):
        mark = _band("fitted", own, "value", "relative_transmission")
        yield Sketch("", [mark], "transmission, relative to normal", str(name), level=1)


def _of_profile(table: Table) -> Iterator[Sketch]:
    for title, own in _by_region(table):
        own = own.sort_values("value")
        mark = Mark("profile", own["value"], own["deviance"])
        yield Sketch(title, [mark], "deviance", own["quantity"].iloc[0], _CHI_SQUARED_95, top=5 * _CHI_SQUARED_95)


def _of_lags(table: Table) -> Iterator[Sketch]:
    for title, own in _by_region(table):
        yield Sketch(title, [Mark("BIC", own["lag"], own["bic"])], "BIC", "lag, days")


def _of_calibration(table: Table) -> Iterator[Sketch]:
    for name, own in table.groupby("series", sort=False):
        marks = [Mark(f"week {week}", rows["quantile"], rows["below"]) for week, rows in own.groupby("weeks_ahead")]
        ideal = Mark("perfect", own["quantile"], own["quantile"], style="dots")
        yield Sketch(str(name), [*marks, ideal], "share of counts below it", "quantile")


def _of_forecast(table: Table) -> Iterator[Sketch]:
    """By day if it has days. Of a backtest, the nearest horizon, beside the counts that it has as `observed`."""
    period = finest_period(table)
    column, value = ("period", period) if "period" in table else ("weeks_ahead", table["weeks_ahead"].min())
    shown = table.loc[table[column] == value]
    reported = (
        shown.drop_duplicates(["region", "series", "date"]) if "observed" in table else recent_reports(table, period)
    )
    for title, own in _by_region(shown, "series"):
        region, name = own[["region", "series"]].iloc[0]
        before = reported.loc[(reported["region"] == region) & (reported["series"] == name)]
        wide = own.pivot_table(index="date", columns="quantile", values="value")
        median, lowest, highest, lower, upper = wide.reindex(columns=[0.5, 0.025, 0.975, 0.25, 0.75]).to_numpy().T
        marks = [
            Mark("forecast, 50% and 95%", wide.index, median, lowest, highest),
            Mark("", wide.index, None, lower, upper, "band"),
            Mark("reported", before["date"], before["observed"], style="dots"),
        ]
        yield Sketch(title, marks, name + f" a {period}" * (name not in table.attrs.get("head_counts", ())))


def _by_region(table: Table, *more: str) -> Iterator[tuple[str, Any]]:
    """Each panel's title and rows, with a region's panels side by side."""
    varying = [column for column in more if len(set(table[column])) > 1]
    label = " (simulated)" * ("data" in table)
    for _, of_region in table.groupby("region", sort=False):
        for _, own in of_region.groupby(["region", *varying], sort=False):
            yield ": ".join(own[["region", *varying]].iloc[0]) + label, own


def _band(label: str, table: Table, x: str, y: str, prefix: str = "") -> Mark:
    return Mark(label, table[x], table[y], table.get(f"{prefix}lower"), table.get(f"{prefix}upper"))


SKETCHERS: dict[tuple[str, ...], Callable[[Table], Iterator[Sketch]]] = {
    ("region", "date", "observed", "days_covered", "series"): of_reports,
    ("region", "date", "fitted", "scenario", "series"): _of_counterfactual,
    ("region", "date", "r"): _of_r,
    ("region", "date", "quantity", "value"): _of_latent,
    ("covariate", "value", "relative_transmission"): _of_response,
    ("region", "quantity", "value", "deviance"): _of_profile,
    ("region", "lag", "bic"): _of_lags,
    ("series", "weeks_ahead", "quantile", "below"): _of_calibration,
    ("region", "date", "quantile", "value", "series"): _of_forecast,
}
"""By the columns that tell a kind of table."""
