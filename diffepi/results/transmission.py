"""The fitted transmission curve, as R day by day."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from diffepi.inference.density import Density, Row, Vector
from diffepi.results.conflicts import has_lost_anchor
from diffepi.results.intervals import Interval
from diffepi.results.solution import Solution

_R_COLUMNS = ["region", "date", "r", "lower", "upper"]


def reproduction_table(solution: Solution) -> pd.DataFrame:
    seen = solution.observations
    tables = []
    for index in solution.chunks():
        band = Interval.of(solution.posterior.take(index).at_points(_reproduction, solution.draws(index).points))
        row, day = np.nonzero(np.arange(seen.days + 1)[None, :] <= np.asarray(seen.regions.last_day)[index, None])
        # This R is the effective one over the share still susceptible, which only an anchor can give.
        unanchored = has_lost_anchor(solution, index) & solution.model.depletes
        unknown = solution.has_no_epidemic(index) | unanchored[:, None]
        r, lower, upper = (np.where(unknown, np.nan, part)[row, day] for part in band)
        tables.append(solution.dated(index[row], day).assign(r=r, lower=lower, upper=upper))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=_R_COLUMNS)


def _reproduction(density: Density, x: Vector, row: Row) -> Float[Array, " days"]:
    model = density.decode(x, row)[0]
    return jax.vmap(lambda day: model.reproduction(row.region.at(day)))(jnp.arange(row.days + 1))
