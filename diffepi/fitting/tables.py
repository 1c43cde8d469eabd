"""The summary, parameter and fitted tables."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Float

from diffepi.fitting.estimates import HEADLINE, Estimates
from diffepi.fitting.findings import at_bounds, parameter_verdicts, warnings_of
from diffepi.fitting.intervals import Interval
from diffepi.fitting.problem import take
from diffepi.fitting.solution import Solution
from diffepi.models.free import Free
from diffepi.models.parameters import slots

_MOST_FIXED_VALUES = 100
_FROM_SEARCH_SCALE = {"linear": lambda x: x, "log": np.exp, "logit": scipy.special.expit}
_LEADING = [
    "region",
    "status",
    "loss",
    *Interval(0, 0, 0).columns("r_before"),
    *Interval(0, 0, 0).columns("r_after"),
    "warnings",
]


def summary(solution: Solution, estimates: Estimates | None) -> pd.DataFrame:
    seen, index = solution.observations, solution.fitted_rows
    table = pd.DataFrame({"region": solution.panel.regions, "status": solution.status})
    columns: dict[str, Any] = {}
    if estimates is not None:
        headline = (*HEADLINE, "r_average")
        for name in dict.fromkeys([*headline, *estimates.quantities]):
            interval = estimates.quantities[name]
            columns |= interval.columns(name) if name in headline else {name: interval.value}
        columns["growth_ratio"] = growth_ratio(solution)[index]
        columns["observed_cases"] = np.nansum(np.where(estimates.reports.value > 0, seen.new_cases[index], 0), axis=1)
        for name in ("fitted_cases", "no_lockdown_cases", "cases_averted"):
            columns |= estimates.totals[name].columns(name)
        names = np.array(solution.problem.layout.names)
        columns["at_bound"] = ["; ".join(names[row != ""]) for row in at_bounds(solution)]
        columns |= {
            "loss": solution.optimum.loss[index],
            "log_likelihood": -solution.optimum.negative_log_likelihood[index],
        }
        columns |= {
            "reports": np.sum(seen.reports.counted, axis=1)[index],
            "day_zero": pd.to_datetime(seen.day_zero[index]),
        }
        columns["steps_per_day"] = solution.optimum.steps_per_day[index]
        columns |= {
            name: values[index] for name, values in (solution.samples.diagnostics if solution.samples else {}).items()
        }
    table = table.join(pd.DataFrame(columns, index=index))
    table["warnings"] = ["; ".join(texts) for texts in warnings_of(solution, estimates, growth_ratio(solution))]
    table = table.reindex(columns=list(dict.fromkeys([*_LEADING, *table.columns])))
    return solution.labelled(table)


def growth_ratio(solution: Solution) -> Float[np.ndarray, " regions"]:
    """Li et al.'s growth of the reported total over the four days up to the eve of the lockdown."""
    panel = solution.panel
    column = (panel.lockdown - panel.dates.to_numpy("datetime64[D]")[0]).astype(float)
    known = ~np.isnat(panel.lockdown) & (column >= 5) & (column <= len(panel.dates))
    eve, earlier = (
        panel.cumulative_cases[np.arange(len(column)), np.where(known, column - back, 0).astype(int)] for back in (1, 5)
    )
    return np.divide(eve - earlier, earlier, out=np.full(len(column), np.nan), where=known & (earlier > 0))


def parameters(solution: Solution, estimates: Estimates | None) -> pd.DataFrame:
    header = [
        "region",
        "parameter",
        "value",
        "lower",
        "upper",
        "scope",
        "determined_by",
        "at_bound",
        "trades_off_with",
        "prior",
    ]
    if estimates is None:
        return solution.labelled(pd.DataFrame(columns=header))
    layout, known = solution.problem.layout, slots((solution.model, solution.loss))
    regions, names = (
        np.array(solution.panel.regions, dtype=object)[solution.fitted_rows],
        np.array(layout.names),
    )
    free = pd.DataFrame(
        {
            "region": np.repeat(regions, len(names)),
            "parameter": np.tile(names, len(regions)),
            **{
                name: _within_bounds(solution, values, solution.fitted_rows).ravel()
                for name, values in estimates.parameters._asdict().items()
            },
            "scope": [entry.scope for entry in layout.columns] * len(regions),
            "determined_by": parameter_verdicts(solution, estimates).ravel(),
            "at_bound": at_bounds(solution).ravel(),
            "trades_off_with": ["; ".join(names[row]) for row in estimates.alike.reshape(-1, len(names))],
            "prior": [repr(known[entry.name].value) for entry in layout.columns] * len(regions),
        }
    )
    fixed = [
        (name + (f"[{','.join(map(str, place))}]" if place else ""), value, value, value, "fixed")
        for name, slot in known.items()
        if not isinstance(slot.value, Free) and np.size(slot.value) <= _MOST_FIXED_VALUES
        for place, value in np.ndenumerate(np.asarray(slot.value, dtype=float))
    ]
    constants = pd.DataFrame({"region": regions}).merge(pd.DataFrame(fixed, columns=header[1:6]), how="cross")
    table = pd.concat([free, constants] if fixed else [free], ignore_index=True).fillna(dict.fromkeys(header[6:], ""))
    order = np.argsort(pd.Index(regions).get_indexer(table["region"].to_numpy()), kind="stable")
    return solution.labelled(table.iloc[order].reset_index(drop=True))


def fitted(solution: Solution, estimates: Estimates | None) -> pd.DataFrame:
    seen = solution.observations
    row, day = np.nonzero(np.isfinite(seen.totals))
    span = seen.span[row, day]

    def curve(values: Float[np.ndarray, "fitted days"] | None) -> Float[np.ndarray, " reports"]:
        whole = np.full(seen.span.shape, np.nan)
        if values is not None:
            whole[solution.fitted_rows] = values
        return np.where((span > 0) & (span <= day), whole[row, day], np.nan)

    nothing = Interval(None, None, None)
    curves = {
        "fitted": estimates.reports if estimates else nothing,
        "no_lockdown": estimates.no_lockdown if estimates else nothing,
    }
    table = solution.dated(row, day).assign(
        observed=seen.new_cases[row, day],
        **{key: curve(values) for name, interval in curves.items() for key, values in interval.columns(name).items()},
        days_covered=np.where(span > 0, span, np.nan),
    )
    return solution.labelled(table)


def best_values(solution: Solution, row: int, common_only: bool) -> dict[str, Any]:
    """A region's values by name, or what all regions have in common."""
    layout, known = solution.problem.layout, slots((solution.model, solution.loss))
    with jax.enable_x64(True):
        tree = layout.decode(
            solution.problem.template, jnp.asarray(solution.optimum.x[row]), take(solution.rows.region, row)
        )
        values = _within_bounds(solution, np.asarray(layout.values(tree))[None], [row])[0]
    mean, spread = np.zeros((2, len(values)))
    mean[layout.scoped("pooled")], spread[layout.scoped("pooled")] = solution.pooling
    found: dict[str, Any] = {}
    for entry in layout.entries:
        own = values[entry.columns].reshape(entry.shape)
        if not common_only or (entry.scope == "shared" and entry.origin is None):
            found[entry.name] = own if entry.shape else float(own)
        elif entry.scope != "region":
            pooled = entry.scope == "pooled"
            centre = (mean if pooled else solution.optimum.x[row])[entry.columns].reshape(entry.shape)
            sd = float(spread[entry.columns].mean()) if pooled else 1e-3  # an offset cannot be fixed, only held
            prior = {
                "sd": None,
                "log_sd": None,
                "logit_sd": None,
                "sd" if entry.scale == "linear" else f"{entry.scale}_sd": sd,
            }
            free: Free = known[entry.name].value
            value = np.clip(_FROM_SEARCH_SCALE[entry.scale](centre), *free.limits(np.inf))
            found[entry.name] = dataclasses.replace(free, value=value, scope="region", **prior)
    return found


def _within_bounds(
    solution: Solution, values: Float[np.ndarray, "fitted columns"], rows: Any
) -> Float[np.ndarray, "fitted columns"]:
    """Undoes the rounding by which exp(log(bound)) can fall outside the bound."""
    known, values = slots((solution.model, solution.loss)), values.astype(float)
    population = np.asarray(solution.observations.regions.population)[rows][:, None]
    for entry in solution.problem.layout.entries:
        if entry.origin is None:
            values[:, entry.columns] = np.clip(values[:, entry.columns], *known[entry.name].value.limits(population))
    return values
