"""A table's values on a grid of regions × days."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from diffepi.data.limits import check_grid, fits_grid
from diffepi.data.readers.cells.table import Table
from diffepi.data.readers.series.duplicates import Entries, without_duplicates
from diffepi.data.record import COVARIATE_MARGIN
from diffepi.data.series import to_date
from diffepi.errors import InputError


class Grid(NamedTuple):
    first: int
    values: Float[np.ndarray, "regions days"]


def to_grid(
    table: Table,
    names: Sequence[str],
    region: Int[np.ndarray, "*#cells"],
    day: Float[np.ndarray, "*#cells"],
    values: Float[np.ndarray, "rows columns"],
    *,
    add_up: bool = False,
) -> Grid:
    """Put each value at its region and day. Equal repeats count once; unequal ones need a choice."""
    present = ~np.isnan(values) & ~_beyond_reach(table, len(names), day)
    rows = np.nonzero(present)[0]
    region, day, values = (np.broadcast_to(array, present.shape)[present] for array in (region, day, values))
    for lacking, what in ((np.isnan(day), "date"), (region < 0, "region")):
        if lacking.any():
            raise InputError(
                f"{table.place(rows[lacking.argmax()])} has a value but no {what}. Fill it in, or remove the row."
            )
    if not values.size:
        return Grid(0, np.empty((len(names), 0)))
    first = int(day.min())
    last = int(day.max())
    check_grid(len(names), first, last, table.label)
    length = last - first + 1
    cell = region * length + (day - first).astype(int)
    grid = np.full(len(names) * length, np.nan)
    grid[cell] = values
    if add_up:
        grid[cell] = np.bincount(cell, values)[cell]
    elif len(cell) > np.count_nonzero(~np.isnan(grid)):

        def describe(one: int) -> str:
            return f"{names[region[one]]} on {to_date(day[one])}"

        cells, settled = without_duplicates(Entries(table, rows, cell, values), describe)
        grid[cells] = settled
    return Grid(first, grid.reshape(len(names), length))


def spans_on(
    grid: Grid, region: Int[np.ndarray, "*#cells"], day: Float[np.ndarray, "*#cells"], span: Any
) -> Float[np.ndarray, "regions days"]:
    """The days that each value of the grid covers, where the table says."""
    spans = np.full(grid.values.shape, np.nan)
    if span is not None:
        region, day, span = np.broadcast_arrays(region, day - grid.first, span)
        inside = (region >= 0) & (day >= 0) & (day < grid.values.shape[1])
        spans[region[inside], day[inside].astype(int)] = span[inside]
    return np.where(np.isnan(grid.values), np.nan, spans)


def _beyond_reach(table: Table, regions: int, day: Float[np.ndarray, "*#cells"]) -> Bool[np.ndarray, "*#cells"]:
    """The days far outside the wanted window, if the grid could not hold them. Repairs use those just before it."""
    start, end = table.choices.window
    if not np.isfinite(day).any() or fits_grid(regions, np.nanmax(day) - np.nanmin(day) + 1):
        return np.zeros(day.shape, bool)
    return (day < (-np.inf if start is None else start - COVARIATE_MARGIN)) | (day > (np.inf if end is None else end))
