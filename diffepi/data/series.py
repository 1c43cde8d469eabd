"""A run of daily values with a date, the form in which a panel keeps what was published."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

LONGEST_FILLED_GAP = 7


def to_date(day: int) -> np.datetime64:
    """Days are counted from 1970-01-01, as NumPy counts them."""
    return np.datetime64(int(day), "D")


def to_day(date: Any) -> int:
    return int(np.datetime64(date).astype("datetime64[D]").astype(np.int64))


@dataclass(frozen=True, eq=False)
class Series:
    """Values on consecutive days from `first`. NaN marks a day without one, and never stands at an end."""

    first: int
    values: Float[np.ndarray, " days"]

    @staticmethod
    def of(first: int, values: Float[np.ndarray, " days"]) -> "Series":
        present = np.flatnonzero(~np.isnan(values))
        if not present.size:
            return EMPTY
        return Series(int(first + present[0]), np.array(values[present[0] : present[-1] + 1], float))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def last(self) -> int:
        return self.first + len(self) - 1

    def present(self) -> tuple[Int[np.ndarray, " present"], Float[np.ndarray, " present"]]:
        """The days that have a value, and those values."""
        index = np.flatnonzero(~np.isnan(self.values))
        return self.first + index, self.values[index]

    def cut(self, first: int | None = None, last: int | None = None) -> "Series":
        low = 0 if first is None else max(first - self.first, 0)
        high = len(self) if last is None else max(last - self.first + 1, 0)
        return self if low == 0 and high >= len(self) else Series.of(self.first + low, self.values[low:high])

    def on(self, first: int, length: int) -> Float[np.ndarray, " length"]:
        """The values on another calendar."""
        placed = np.full(length, np.nan)
        part = self.cut(first, first + length - 1)
        if len(part):
            placed[part.first - first : part.last - first + 1] = part.values
        return placed

    def filled(self) -> "Series":
        """With straight lines across short gaps."""
        missing = np.flatnonzero(np.isnan(self.values))
        if not missing.size:
            return self
        known = np.flatnonzero(~np.isnan(self.values))
        following = np.searchsorted(known, missing)
        short = missing[known[following] - known[following - 1] - 1 <= LONGEST_FILLED_GAP]
        values = self.values.copy()
        values[short] = np.interp(short, known, values[known])
        return Series(self.first, values)

    def to_dict(self) -> dict[str, Any]:
        values = [None if x != x else int(x) if x.is_integer() else x for x in self.values.tolist()]
        return {"first": str(to_date(self.first)), "values": values}

    @staticmethod
    def from_dict(saved: dict[str, Any]) -> "Series":
        return Series.of(to_day(saved["first"]), np.array(saved["values"], float))


EMPTY = Series(0, np.empty(0))
