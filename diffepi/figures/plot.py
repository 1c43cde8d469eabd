"""`plot`: one call for a figure of anything that diffepi makes."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from diffepi.analysis.counterfactual import Counterfactual
from diffepi.data.panel import Panel, labelled
from diffepi.data.places.names import find_regions
from diffepi.errors import InputError, suggest
from diffepi.figures.diagram import draw_diagram
from diffepi.figures.intervals import draw_before_and_after, draw_effects
from diffepi.figures.results import SKETCHERS, of_trajectory, panel_table
from diffepi.figures.sketches import draw
from diffepi.forecasting.backtest import Backtest
from diffepi.models.model import Model
from diffepi.models.trajectory import Trajectory
from diffepi.results.fit import Fit

Names = str | Iterable[str]
Plottable = Panel | Model | Trajectory | Fit | Counterfactual | Backtest | pd.DataFrame


def plot(result: Plottable, *, regions: Names = (), series: Names = (), ax: Any = None, log: bool | None = None) -> Any:
    """Draw data, a model or a result with matplotlib. Bands are 95% intervals.

    | given | drawn |
    |---|---|
    | a `Panel`, a `Trajectory` or a `Fit` | its reports, compartments or fitted curves |
    | a model | its flows, as a diagram |
    | `fit.summary()` | R before and after lockdown |
    | `fit.reproduction()`, `fit.latent()`, `estimate_rt(...)` | R by day, and infections |
    | `fit.effects()`, `leave_one_out(...)`, `fit.response()` | the effects of measures, or of covariates |
    | `profile(...)`, `scan_lags(...)` | the deviance, or BIC by lag |
    | `counterfactual(...)`, `forecast(...)` | the scenario, or the forecast |
    | a `Backtest`, or its `calibration()` | its forecasts one week ahead, or how well their quantiles held |

    Args:
        result: One of the above. A table may have been filtered first.
        regions: Which to draw; by default all, up to 30 panels.
        series: Which series, compartments or latent quantities; by default all, but for the susceptibles.
        ax: One matplotlib `Axes` to draw everything on, or one for each region and series. By default there is a new
            figure.
        log: Whether the vertical axis is logarithmic; by default only for a counterfactual.

    Returns:
        The `Axes`, or an array of them if there are several. Save with `ax.figure.savefig("figure.pdf")`.

    Examples:
        >>> ax = de.plot(de.simulate(de.SEIR(), 100), series=["E", "I"])
        >>> [line.get_label() for line in ax.lines]
        ['E', 'I']
    """
    if isinstance(result, Model):
        return draw_diagram(result, ax)
    if isinstance(result, Trajectory):
        return draw(of_trajectory(result, _listed(series)), ax, log)
    table = _chosen(_table_of(result), _listed(regions), _listed(series))
    if {"intervention", "reduction"} <= set(table):
        return draw_effects(table, ax)
    if {"r_before_lower", "r_after_lower"} <= set(table):
        return draw_before_and_after(table, ax)
    for columns, sketcher in SKETCHERS.items():
        if set(columns) <= set(table):
            return draw(list(sketcher(table)), ax, log)
    raise InputError(f"Cannot plot a table of {', '.join(map(str, table))}. help(de.plot) lists what can be drawn.")


def _table_of(result: object) -> pd.DataFrame:
    if isinstance(result, Panel):
        return _with_lockdowns(labelled(panel_table(result), result), result)
    if isinstance(result, Fit):
        return _with_lockdowns(result.fitted(), result.panel)
    if isinstance(result, Counterfactual):
        return result.daily
    if isinstance(result, Backtest):
        return result.forecasts.merge(result.scores[["region", "series", "origin", "weeks_ahead", "observed"]])
    if not isinstance(result, pd.DataFrame):
        raise InputError(f"Cannot plot a {type(result).__name__}. help(de.plot) lists what can be drawn.")
    return result


def _with_lockdowns(table: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    return table.merge(pd.DataFrame({"region": panel.regions, "lockdown": pd.to_datetime(panel.lockdown)}))


def _chosen(table: pd.DataFrame, regions: list[str], series: list[str]) -> pd.DataFrame:
    if regions and "region" in table:
        known = list(table["region"].unique())
        table = pd.concat([table.loc[table["region"] == known[row]] for row in find_regions(regions, known)])
    if series and (column := next((name for name in ("series", "quantity", "covariate") if name in table), None)):
        for name in set(series) - set(table[column]):
            raise InputError(f"There is no {column} '{name}'. {suggest(name, table[column].unique())}")
        table = table.loc[table[column].isin(series)]
    return table


def _listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)
