"""Estimates with their intervals, a row each: the effects of measures, and R before and after lockdown."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter, StrMethodFormatter

from diffepi.errors import InputError
from diffepi.figures.sketches import plain
from diffepi.results.effects import ALL_REGIONS


def draw_effects(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """The common effect with its interval, and each region's own as a tick. With `left_out`, a row for each."""
    labels = table["intervention"].str.replace("+", " +\n", regex=False)
    if "left_out" in table:
        labels += table["left_out"].map(lambda region: f", without {region}" * bool(region))
    region = table["region"] if "region" in table else pd.Series(ALL_REGIONS, table.index)
    has_common = (region == ALL_REGIONS).groupby(labels).transform("any")
    labels = labels.where(has_common, labels + ", " + region)
    rows, names = pd.factorize(labels)
    axes = _rows(list(names), ax)
    is_main = ((region == ALL_REGIONS) | ~has_common).to_numpy()
    _intervals(axes, table.loc[is_main, ["reduction", "lower", "upper"]], rows[is_main], "estimate, 95% interval")
    if not is_main.all():
        axes.plot(table.loc[~is_main, "reduction"], rows[~is_main] + 0.2, "|", color="0.45", label="each region")
        axes.legend(frameon=False, fontsize="small")
    axes.axvline(0, color="0.45", lw=0.8, ls=":")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlim(right=1)
    axes.set_xlabel("cut in transmission" + " (simulated)" * ("data" in table))
    return axes


def draw_before_and_after(table: pd.DataFrame, ax: Axes | None) -> Axes:
    table = table.dropna(subset="r_before")
    axes = _rows(list(table["region"]), ax)
    for period, offset in (("before", -0.15), ("after", 0.15)):
        columns = [f"r_{period}{end}" for end in ("", "_lower", "_upper")]
        _intervals(axes, table.loc[:, columns], np.arange(len(table)) + offset, period)
    axes.axvline(1, color="0.45", lw=0.8, ls=":")
    axes.set(xscale="log", xlabel="R, with 95% intervals" + " (simulated)" * ("data" in table))
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.legend(frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return axes


def _rows(labels: Sequence[str], ax: Axes | None) -> Axes:
    if not labels:
        raise InputError("There is nothing to plot: the table has no estimates.")
    axes = ax or plt.figure(figsize=(6.4, 1.6 + 0.27 * len(labels)), layout="constrained").add_subplot()
    axes.set_yticks(range(len(labels)), [plain(label) for label in labels])
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _intervals(axes: Axes, table: pd.DataFrame, rows: Any, label: str) -> None:
    value, lower, upper = table.to_numpy(float).T
    (dots,) = axes.plot(value, rows, "o", ms=4, label=label)
    axes.hlines(rows, lower, upper, color=dots.get_color())
