"""The charts that cover all regions of a fit: R before and after, and the response to covariates."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from diffepi.report.axes import Axis
from diffepi.report.chart import Chart

PERIODS = ("r_before", "r_after")
_MOST_ROWS = 80
_R_IN_VIEW = (0.01, 1000.0)


class Overview(NamedTuple):
    """A row for each region if they are few, and otherwise a scatter."""

    axis: Axis
    rows: list[dict[str, Any]]
    scatter: Chart | None
    below: int
    above: int
    """How many regions have their whole interval for R after on that side of 1."""
    medians: list[float]
    covered: list[tuple[int, int]]
    """For each period, how many intervals hold the true value, and how many true values there are."""
    clipped: bool


def overview(regions: pd.DataFrame) -> Overview:
    """`regions` holds the summary's rows for the fitted regions, with the true values if any are known."""
    truths = [f"{period}_true" for period in PERIODS if f"{period}_true" in regions]
    few = len(regions) <= _MOST_ROWS
    bounds = [f"{period}_{end}" for period in PERIODS for end in ("lower", "upper")]
    values = regions[[*PERIODS, *truths, *(bounds if few else [])]].to_numpy(float)
    axis = Axis.around(np.append(np.clip(values, *_R_IN_VIEW), [0.7, 1.5]), log=True)
    scatter = None
    if not few:
        across, up = (
            Axis.around(np.append(np.clip(regions.filter(regex=f"^{period}(_true)?$"), *_R_IN_VIEW), 1), log=True)
            for period in PERIODS
        )
        scatter = Chart(across, up, "R after against R before, a dot for each region")
        common = [max(across.low, up.low), min(across.high, up.high)]
        scatter.level(1)
        scatter.line(common, common, "guide")
        if len(truths) == len(PERIODS):
            scatter.dots(regions[truths[0]], regions[truths[1]], "fine")
        scatter.dots(regions["r_before"], regions["r_after"], "c0 faint")
    covered = []
    for name in truths:
        lower, upper = (regions[name.replace("true", end)] for end in ("lower", "upper"))
        true = regions[name].to_numpy(float)
        covered.append((int(np.sum((lower <= true) & (true <= upper))), int(np.isfinite(true).sum())))
    return Overview(
        axis,
        regions.sort_values("r_after", kind="stable").to_dict("records") if few else [],
        scatter,
        int(np.sum(regions["r_after_upper"] < 1)),
        int(np.sum(regions["r_after_lower"] > 1)),
        np.median(regions[list(PERIODS)].to_numpy(float), axis=0).tolist(),
        covered,
        bool(np.any((values < axis.low) | (values > axis.high))),
    )


class ResponseChart(NamedTuple):
    covariate: str
    chart: Chart
    legend: list[tuple[str, str]]


def response_charts(response: pd.DataFrame) -> list[ResponseChart]:
    charts = []
    for name, rows in response.groupby("covariate", sort=False):
        x, value, lower, upper, share = (
            rows[column].to_numpy(float)
            for column in ("value", "relative_transmission", "lower", "upper", "share_of_days")
        )
        mobility = _is_mobility_ratio(str(name), x)
        y = Axis.from_zero(np.concatenate([value, upper, [1.0], x**2 if mobility else []]))
        chart = Chart(Axis.around(x), y, f"Relative transmission against {name}")
        half = np.ptp(x) / (2 * max(len(x) - 1, 1))
        edges = np.column_stack([x - half, x + half]).ravel()
        chart.band(edges, np.zeros_like(edges), np.repeat(0.2 * y.high * share / share.max(), 2), "grey")
        chart.level(1)
        chart.band(x, lower, upper, "c0")
        chart.line(x, value, "c0")
        legend = [("band c0", "Fitted")]
        if mobility:
            chart.line(x, x**2, "c1")
            legend.append(("line c1", "Mobility squared"))
        charts.append(ResponseChart(str(name), chart, [*legend, ("area grey", "Where the data lie")]))
    return charts


def _is_mobility_ratio(name: str, values: np.ndarray) -> bool:
    """The range alone would let in humidity or a share of people vaccinated."""
    words = ("mobility", "transit", "driving", "walking", "retail", "grocery", "parks", "workplace")
    return any(word in name.casefold() for word in words) and bool(values.min() >= 0 and values.max() <= 10)
