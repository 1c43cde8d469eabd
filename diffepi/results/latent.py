"""What no series shows directly, day by day: R, infections, and the fractions that vary in time."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from diffepi.inference.density import Density, Row, Vector
from diffepi.models.trajectory import INFECTIONS
from diffepi.models.transmission.walks import Smooth
from diffepi.parameters.parts import take
from diffepi.results.conflicts import has_lost_anchor
from diffepi.results.intervals import Interval
from diffepi.results.solution import Solution

_COLUMNS = ["region", "date", "quantity", "value", "lower", "upper"]


def latent_table(solution: Solution) -> pd.DataFrame:
    seen = solution.observations
    tables = []
    for index in solution.chunks():
        posterior = solution.posterior.take(index).finer(2 if solution.model.refines_freely else 1)
        drawn = posterior.at_points(_latent, solution.draws(index).points)
        drawn["r"] = np.where(solution.has_no_epidemic(index)[:, None], np.nan, drawn["r"])
        unanchored = has_lost_anchor(solution, index)[:, None, None]
        drawn |= {name: np.where(unanchored, np.nan, values) for name, values in drawn.items() if name != "r"}
        days = np.arange(seen.days + 1)[None, :]
        row, day = np.nonzero((days > 0) & (days <= np.asarray(seen.regions.last_day)[index, None]))
        for quantity in dict.fromkeys(["r", INFECTIONS, *drawn]):
            band = take(Interval.of(drawn[quantity]), (row, day))._asdict()
            tables.append(solution.dated(index[row], day).assign(quantity=quantity, **band).set_index(index[row]))
    if not tables:
        return pd.DataFrame(columns=_COLUMNS)
    table = pd.concat(tables).sort_index(kind="stable")
    is_known = np.asarray(table.groupby(["region", "quantity"])["value"].transform("count")) > 0
    return table.loc[is_known].reset_index(drop=True)


def latest_r(latent: pd.DataFrame) -> pd.DataFrame:
    """By region, the effective R on its last day."""
    last = latent.loc[latent["quantity"] == "r"].groupby("region").tail(1).set_index("region")
    names = {"value": "r_latest", "lower": "r_latest_lower", "upper": "r_latest_upper", "date": "r_latest_date"}
    return last.rename(columns=names)[list(names.values())]


def _latent(density: Density, x: Vector, row: Row) -> dict[str, Float[Array, " days"]]:
    model = density.decode(x, row)[0]
    run = model.run(row.region, row.days, density.stepping)
    fractions = {
        f"{name}_fraction": part.fractions(row.region, row.days)
        for name, part in (model.observed_series or {}).items()
        if isinstance(part.fraction, Smooth)
    }
    return {"r": model.effective_reproduction(run, row.region), INFECTIONS: jnp.asarray(run.infections), **fractions}
