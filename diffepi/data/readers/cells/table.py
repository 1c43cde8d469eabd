"""A table of cells that remembers where each came from."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from diffepi.data.notes import Note
from diffepi.data.readers.cells.choices import Choices
from diffepi.data.readers.cells.publishers import Publisher, recognise
from diffepi.data.text import as_text
from diffepi.data.vocabulary import fold
from diffepi.errors import InputError, suggest

UNCALCULATED = "(a formula with no stored value)"
_LONGEST_SHOWN = 60


@dataclass(frozen=True, eq=False)
class Table:
    """Columns under a header. Tables cut from one another share their `notes`."""

    label: str
    stem: str  # stands in for the name of a region or covariate that the table does not name
    header: list[str]
    columns: list[pd.Series]
    lines: Int[np.ndarray, " rows"]
    choices: Choices
    delimiter: str | None = None
    files: np.ndarray | None = None  # each row's file, in a folder
    notes: list[Note] = field(default_factory=list)
    serial_offset: int = 0  # days to add to a bare serial date, in a workbook that counts from 1904
    other_sheets: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def publisher(self) -> Publisher:
        return recognise(self.header)

    @cached_property
    def keys(self) -> list[str]:
        return [fold(name) for name in self.header]

    def find(self, names: Iterable[str | None]) -> int | None:
        """The column with the first of these names that the table has."""
        key = next((key for name in names if name and (key := fold(name)) in self.keys), None)
        if key is None:
            return None
        first, *twins = (i for i, other in enumerate(self.keys) if other == key)
        if any(not self.columns[first].equals(self.columns[twin]) for twin in twins):
            raise InputError(f"{self.label} has two columns called '{self.header[first]}'. Rename or remove one.")
        return first

    def require(self, name: str) -> int:
        column = self.header.index(name) if self.header.count(name) == 1 else self.find([name])
        if column is None:
            raise InputError(f"{self.label} has no column '{name}'. {suggest(name, filter(None, self.header))}")
        return column

    def cells(self, columns: int | Sequence[int]) -> "Cells":
        """One column as [rows], or several as [rows, columns]."""
        if isinstance(columns, int):
            codes, values = pd.factorize(self.columns[columns], use_na_sentinel=False)
            return Cells(self, [columns], codes, values.tolist())
        chosen = [self.columns[column] for column in columns]
        block = np.column_stack([c.to_numpy(None if c.dtype.kind in "iuf" else object) for c in chosen])
        codes, values = pd.factorize(block.ravel(), use_na_sentinel=False)
        return Cells(self, list(columns), codes.reshape(block.shape), values.tolist())

    def sample(self, column: int, size: int = 200) -> list[str]:
        """Distinct, filled cells from all over a column."""
        values = self.columns[column].iloc[:: max(len(self) // (10 * size), 1)]
        return [text for text in map(as_text, values.drop_duplicates().iloc[:size]) if text]

    def keep(self, rows: Bool[np.ndarray, " rows"]) -> "Table":
        return self if rows.all() else self.take(np.flatnonzero(rows))

    def take(self, rows: Int[np.ndarray, " taken"]) -> "Table":
        files = None if self.files is None else self.files[rows]
        return replace(self, columns=[c.iloc[rows] for c in self.columns], lines=self.lines[rows], files=files)

    def with_column(self, name: str, column: pd.Series) -> "Table":
        return replace(self, header=[*self.header, name], columns=[*self.columns, column])

    def where(self, name: str, value: str) -> "Table":
        cells = self.cells(self.require(name))
        wanted = np.array([text.casefold() == as_text(value).casefold() for text in cells.texts])
        if not wanted.any():
            raise InputError(f"{self.label} has no row where {name} is '{value}'. {suggest(str(value), cells.texts)}")
        return self.keep(wanted[cells.codes])

    def without(self, columns: Iterable[int]) -> "Table":
        rest = sorted(set(range(len(self.header))).difference(columns))
        return replace(self, header=[self.header[c] for c in rest], columns=[self.columns[c] for c in rest])

    def guess(self, text: str) -> None:
        """Say what was assumed on weak evidence. As a warning, it reaches every result."""
        self.note(text, warning=True)

    def place(self, row: int) -> str:
        file = self.label if self.files is None else self.files[row]
        return f"{file}, {'line' if self.delimiter else 'row'} {self.lines[row]}"

    def note(self, text: str, *, warning: bool = False) -> None:
        self.notes.append(Note(f"{self.label}: {text}", warning=warning))


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells as their distinct `values` and an index into them, so that each spelling is parsed once."""

    table: Table
    columns: list[int]
    codes: Int[np.ndarray, "rows *columns"]
    values: list[Any]

    @cached_property
    def texts(self) -> list[str]:
        return [as_text(value) for value in self.values]

    def require_calculated(self) -> None:
        if UNCALCULATED in self.values:
            place = self.describe(self.values.index(UNCALCULATED)).rpartition(": ")[0]
            raise InputError(
                f"{place} is a formula with no stored value. Open the workbook in a spreadsheet and save it, so that "
                "its formulas are calculated."
            )

    def describe(self, index: int) -> str:
        """The first place that holds `values[index]`, and the value."""
        return self._describe_cell(int(np.argmax(self.codes == index)))

    def describe_all(self, indices: Sequence[int], most: int) -> tuple[int, list[str]]:
        """How many cells hold any of these values, and the place and value of the first few."""
        positions = np.flatnonzero(np.isin(self.codes, indices))
        return len(positions), [self._describe_cell(int(position)) for position in positions[:most]]

    def _describe_cell(self, position: int) -> str:
        row, column = divmod(position, len(self.columns))
        text = as_text(self.values[self.codes.flat[position]])
        shown = text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "…"
        return f"{self.table.place(row)}, column '{self.table.header[self.columns[column]]}': '{shown}'"
