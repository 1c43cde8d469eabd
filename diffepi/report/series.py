"""One chart for each region of a table, and a page of nothing else."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from diffepi.report.axes import Axis, Calendar
from diffepi.report.chart import Chart
from diffepi.report.rendering import render

Flag = tuple[object, str]
"""The place and the label of a vertical rule."""

R_RANGE = (0.1, 10.0)
_MOST_ROWS = 300_000
_LEAST_ROWS_A_REGION = 60
_COLOURS = 4


class Line(NamedTuple):
    """Columns of a table to draw as a line, with a band if it has bounds."""

    label: str
    value: str
    lower: str | None = None
    upper: str | None = None


class Dots(NamedTuple):
    """A column of a table to draw as dots."""

    label: str
    value: str


REPORTED = Dots("Reported", "observed")


class Charts(NamedTuple):
    by_region: dict[str, Chart]
    legend: list[tuple[str, str]]
    """Style and label."""
    caption: str


def region_charts(
    table: pd.DataFrame,
    curves: Sequence[Line],
    points: Dots | None = None,
    *,
    y_label: str,
    log: bool = False,
    y_range: tuple[float, float] | None = None,
    level: float | None = None,
    flags: Mapping[str, Flag | list[Flag]] | None = None,
    x: str = "date",
) -> Charts:
    """See `series_html`."""
    names = [name for curve in curves for name in curve[1:] if name] + ([points.value] if points else [])
    dated = x == "date"
    columns = {name: table[name].to_numpy(float, na_value=np.nan) for name in names}
    across = _days(table[x]) if dated else table[x].to_numpy(float)
    groups = table.groupby("region", sort=False).indices
    most_rows = max(_MOST_ROWS // max(len(groups), 1), _LEAST_ROWS_A_REGION)
    charts = {}
    averaged = False
    for region in table["region"].unique():
        rows = groups[region][np.argsort(across[groups[region]], kind="stable")]
        block = math.ceil(len(rows) / most_rows)
        averaged |= block > 1
        at = _block_means(across[rows], block)
        own = {name: _block_means(values[rows], block) for name, values in columns.items()}
        room = 0.015 * (at[-1] - at[0]) or 0.5
        chart = Chart(
            (Calendar if dated else Axis)(at[0] - room, at[-1] + room),
            Axis(*y_range, log) if y_range else Axis.from_zero(np.concatenate([*own.values()]), log),
            f"{y_label}: {region}",
        )
        if level is not None:
            chart.level(level)
        if flags and region in flags:
            marks = flags[region]
            for place, label in marks if isinstance(marks, list) else [marks]:
                chart.flag(float(_days(place) if dated else np.asarray(place, float)), label)
        _draw(chart, at, own, curves, points)
        charts[region] = chart
    legend = [("dots", points.label)] if points else []
    legend += [(f"{'band' if c.lower else 'line'} c{i % _COLOURS}", c.label) for i, c in enumerate(curves)]
    logarithmic = [chart.y.log for chart in charts.values()]
    caption = y_label + (", on a logarithmic axis" if any(logarithmic) else "")
    caption += " (linear where values are negative)." if any(logarithmic) and not all(logarithmic) else "."
    if y_range:
        caption += f" Values outside {y_range[0]:g} to {y_range[1]:g} are drawn on the edge."
    if averaged:
        caption += f" Neighbouring rows are averaged, to keep each chart within {most_rows:,} points."
    return Charts(charts, legend, caption)


def series_html(
    title: str,
    paragraphs: Sequence[str],
    table: pd.DataFrame,
    curves: Sequence[Line],
    points: Dots | None = None,
    *,
    y_label: str,
    log: bool = False,
    simulated: bool = False,
    y_range: tuple[float, float] | None = None,
    level: float | None = None,
    flags: Mapping[str, Flag | list[Flag]] | None = None,
    remarks: Mapping[str, str] | None = None,
    failures: Mapping[str, str] | None = None,
    x: str = "date",
    names: Mapping[str, str] | None = None,
    overviews: Mapping[str, Charts] | None = None,
) -> str:
    """A page with a chart for each region of `table`, which has the columns `region` and `x`. NaN leaves a gap.

    - `y_range`: one axis for all regions; by default each has its own, from 0.
    - `level`: a horizontal rule, such as R = 1.
    - `flags`: by region, one or several vertical rules, in order.
    - `remarks`: by region, a line under its name.
    - `failures`: by region, why it has no result.
    - `names`: by region, what to call it.
    - `overviews`: by heading, charts to put before those of the regions.
    """
    charts = region_charts(
        table, curves, points, y_label=y_label, log=log, y_range=y_range, level=level, flags=flags, x=x
    )
    return render(
        "series.html",
        title=title,
        paragraphs=paragraphs,
        charts=charts,
        overviews=overviews or {},
        simulated=simulated,
        remarks=remarks or {},
        names=names or {},
        failures=failures or {},
    )


def chart_title(all_series: Sequence[str], region: str, series: str) -> str:
    return f"{region}: {series}" if len(all_series) > 1 else region


def by_chart(table: pd.DataFrame) -> pd.DataFrame:
    """The table with a `region` for each chart, of which a real region has one for each series."""
    names = list(table["series"].unique())
    return table.assign(
        region=[chart_title(names, *pair) for pair in zip(table["region"], table["series"], strict=True)]
    )


def unit_of(table: pd.DataFrame, period: str) -> str:
    if set(table["series"]) <= {"cases"}:
        return "New cases a day" if period == "day" else "Cases a week"
    return f"Events a {period}, or people on the day"


def _draw(
    chart: Chart,
    at: Float[np.ndarray, " rows"],
    columns: Mapping[str, Float[np.ndarray, " rows"]],
    curves: Sequence[Line],
    points: Dots | None,
) -> None:
    """The first curve lies on top."""
    styled = [(f"c{i % _COLOURS}", curve) for i, curve in enumerate(curves)][::-1]
    for style, curve in styled:
        if curve.lower and curve.upper:
            chart.band(at, columns[curve.lower], columns[curve.upper], style)
    if points:
        chart.dots(at, columns[points.value], "fine" if len(at) > 150 else "")
    for style, curve in styled:
        chart.line(at, columns[curve.value], style)


def _days(dates: object) -> Float[np.ndarray, "..."]:
    """Since 1970. An unknown date is far in the past."""
    return np.asarray(dates, "datetime64[D]").astype(np.int64).astype(float)


def _block_means(values: Float[np.ndarray, " rows"], block: int) -> Float[np.ndarray, " blocks"]:
    if block == 1:
        return values
    starts = np.arange(0, len(values), block)
    known = ~np.isnan(values)
    counts = np.add.reduceat(known.astype(int), starts)
    return np.add.reduceat(np.where(known, values, 0), starts) / np.where(counts, counts, np.nan)
