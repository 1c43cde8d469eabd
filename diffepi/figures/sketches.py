"""What to draw, apart from how: curves and dots in titled panels, and their drawing on matplotlib axes."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from diffepi.display.cards import printable
from diffepi.errors import InputError

_MOST_PANELS = 30
_COLUMNS = 4
_GREY = "0.45"
_MANY_DOTS = 150


class Mark(NamedTuple):
    label: str
    x: Any
    y: Any
    lower: Any = None
    upper: Any = None
    style: Literal["line", "dots", "band"] = "line"
    """A "band" has no line, and darkens the mark before it."""


class Sketch(NamedTuple):
    """One panel."""

    title: str
    marks: Sequence[Mark]
    y_label: str
    x_label: str = ""
    level: float | None = None
    """A horizontal rule, such as R = 1."""
    lockdown: Any = None
    log: bool = False
    top: float | None = None
    """Where to cut off marks that would dwarf the rest."""


def draw(sketches: Sequence[Sketch], ax: Any, log: bool | None) -> Any:
    """On a new figure with a panel each, on as many given axes, or all on one."""
    if not sketches:
        raise InputError("There is nothing to plot: the table is empty, or no region has a result.")
    if len(sketches) > _MOST_PANELS and ax is None:
        warnings.warn(f"Only {_MOST_PANELS} of {len(sketches)} panels are drawn. Choose with regions=.", stacklevel=3)
        sketches = sketches[:_MOST_PANELS]
    is_own_grid = ax is None and len(sketches) > 1
    if ax is None:
        ax = _new_axes(len(sketches))
    panels = np.ravel(ax)
    if not all(isinstance(panel, Axes) for panel in panels) or 1 < len(panels) < len(sketches) or not len(panels):
        raise InputError(f"ax needs to be one matplotlib Axes, or {len(sketches)} of them.")
    is_overlaid = len(panels) < len(sketches)
    for number, sketch in enumerate(sketches):
        axes = panels[0 if is_overlaid else number]
        _draw_marks(axes, sketch, f"C{number}" if is_overlaid else None)
        _finish(axes, sketch._replace(title="", lockdown=None, top=None) if is_overlaid else sketch, log)
    handles, labels = panels[0].get_legend_handles_labels()
    if len(labels) > 1 and is_own_grid:
        panels[0].figure.legend(handles, labels, frameon=False, loc="outside upper center", ncols=len(labels))
    elif len(labels) > 1:
        panels[0].legend(frameon=False, fontsize="small")
    return ax


def plain(text: str) -> str:
    """matplotlib would read a pair of dollar signs as mathematics."""
    return printable(text).replace("$", r"\$")


def _new_axes(count: int) -> Any:
    if count == 1:
        return plt.figure(figsize=(6.4, 3.6), layout="constrained").add_subplot()
    columns = 2 if count == _COLUMNS else min(count, _COLUMNS)
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(max(3.3 * columns, 9), 2.3 * rows + 0.7), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, number + 1) for number in range(count)])


def _draw_marks(axes: Axes, sketch: Sketch, shared_colour: str | None) -> None:
    lines = len([line for line in axes.lines if line.get_gid() == "curve"])
    colour = shared_colour or "C0"
    for number, mark in enumerate(sketch.marks):
        label = plain(sketch.title if shared_colour else mark.label) if not (shared_colour and number) else None
        if mark.style == "dots":
            size = 2 if len(mark.x) > _MANY_DOTS else 3.5
            axes.plot(mark.x, mark.y, "o", color=shared_colour or _GREY, ms=size, mew=0, label=label, zorder=1.5)
            continue
        if mark.style == "line":
            colour = shared_colour or f"C{lines}"
            axes.plot(mark.x, mark.y, "o-" if len(mark.x) == 1 else "-", color=colour, label=label, gid="curve")
            lines += 1
        if mark.lower is not None:
            lower, upper = (np.asarray(bound, float) for bound in (mark.lower, mark.upper))
            axes.fill_between(mark.x, lower, upper, color=colour, alpha=0.2, lw=0)


def _finish(axes: Axes, sketch: Sketch, log: bool | None) -> None:
    axes.set(title=plain(sketch.title), xlabel=plain(sketch.x_label), ylabel=plain(sketch.y_label))
    axes.spines[["top", "right"]].set_visible(False)
    if sketch.level is not None:
        axes.axhline(sketch.level, color=_GREY, lw=0.8, ls=":")
    if sketch.lockdown is not None:
        axes.axvline(sketch.lockdown, color=_GREY, lw=0.8, ls="--", label="lockdown")
    if np.asarray(sketch.marks[0].x).dtype.kind == "M":
        locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=6)
        axes.xaxis.set(major_locator=locator, major_formatter=matplotlib.dates.ConciseDateFormatter(locator))
    if sketch.log if log is None else log:
        # Counts include zeros, so their axis is linear below 1.
        axes.set_yscale("symlog" if sketch.level is None else "log", **{"linthresh": 1} if sketch.level is None else {})
    else:
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
        if sketch.top is not None and sketch.top < axes.dataLim.ymax:
            axes.set_ylim(0, sketch.top)
    if axes.get_yscale() != "log":
        axes.set_ylim(bottom=min(axes.dataLim.ymin, 0), auto=None)
