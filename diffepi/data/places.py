"""The region of each row of a table."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Int

from diffepi.data.dates import holds_dates
from diffepi.data.names import find_regions
from diffepi.data.notes import listing
from diffepi.data.numbers import holds_numbers
from diffepi.data.table import Table
from diffepi.data.vocabulary import DESCRIPTIVE, LEVELS, PLACE_CODE, VARIABLE
from diffepi.errors import InputError


@dataclass(frozen=True)
class Places:
    """Regions by the `names` that a user sees, and by `full_names` that add their country for joins."""

    names: list[str]
    full_names: list[str]
    aliases: dict[int, list[str]] = field(default_factory=dict)
    parts: dict[str, list[int]] = field(default_factory=dict)  # of wider places that have no rows of their own
    named: bool = True  # False if the table names no region, and the file's name stands in

    @staticmethod
    def called(names: Iterable[str], *, named: bool = True) -> "Places":
        names = list(names)
        return Places(names, names, named=named)

    def find(self, wanted: Sequence[str]) -> list[int]:
        return find_regions(wanted, self.names, self.full_names, self.aliases)


def place_columns(table: Table, *, guess: bool) -> list[int]:
    """The columns that name a row's place, widest first. With `guess`, a lone column of text will do."""
    if table.choices.region_column:
        return [table.require(table.choices.region_column)]
    levels = [[name] for name in table.publisher.levels] or LEVELS
    found = [column for names in levels if (column := table.find(names)) is not None]
    if not found and (column := table.find(PLACE_CODE)) is not None:
        return [column]
    if found or not guess:
        return found
    texts = [
        column
        for column, key in enumerate(table.keys)
        if key not in (*VARIABLE, *DESCRIPTIVE)
        and table.sample(column)
        and not (holds_numbers(table, column) or holds_dates(table, column, named=False))
    ]
    return texts if len(texts) == 1 else []


def read_places(table: Table, columns: Sequence[int]) -> tuple[Places, Int[np.ndarray, " rows"]]:
    """The regions in order of appearance, and each row's position among them: -1 where it names none."""
    publisher = table.publisher
    if not columns:
        only = Places.called([publisher.region or table.stem], named=bool(publisher.region))
        return only, np.zeros(len(table), int)
    cells = [table.cells(column) for column in columns]
    combination = np.zeros(len(table), int)
    for level in cells:
        combination = pd.factorize(combination * len(level.values) + level.codes)[0]
    first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(combination), prepend=-1))
    spelt = [_one_spelling(table, level.texts) for level in cells]
    paths = [tuple(texts[level.codes[row]] for texts, level in zip(spelt, cells, strict=True)) for row in first_rows]
    used = _levels_in_use([table.keys[column] for column in columns], paths)
    paths = [tuple(path[level] for level in used) for path in paths]

    full_names = [", ".join(filter(None, path[::-1])) for path in paths]
    if not any(full_names):
        raise InputError(f"{table.label}: the column '{table.header[columns[0]]}' is blank. Name each row's region.")
    position = {name: i for i, name in enumerate(dict.fromkeys(filter(None, full_names)))}
    named_paths = dict(zip(full_names, paths, strict=True))
    own = [named_paths[name][-1] for name in position]
    names = own if all(own) and len(set(own)) == len(own) else list(position)

    aliases = {position[name]: [alias] for name, alias in publisher.aliases.items() if name in position}
    if (column := table.find([publisher.other_names])) is not None:
        other = table.cells(column)
        for name, row in zip(full_names, first_rows, strict=True):
            if name and (text := other.texts[other.codes[row]]):
                aliases[position[name]] = text.split("|")
    parts = defaultdict(list)
    if not all(own):  # the table mixes levels, so a reader expects every country in it
        for name, i in position.items():
            wider = [*filter(None, named_paths[name])][:-1]
            while wider and (parent := ", ".join(wider[::-1])) not in position:
                parts[parent].append(i)
                wider.pop()
    within = f", {publisher.within}" if publisher.within else ""
    places = Places(names, [name + within for name in position], aliases, dict(parts))
    return places, np.array([position.get(name, -1) for name in full_names])[combination]


def _one_spelling(table: Table, texts: list[str]) -> list[str]:
    """Names that differ only in case, letter width, apostrophes or a final stop take the first spelling."""
    first: dict[str, str] = {}
    keys = (unicodedata.normalize("NFKC", text).casefold().replace("’", "'").rstrip(".") for text in texts)
    unified = [first.setdefault(key, text) for key, text in zip(keys, texts, strict=True)]
    changed = [f"'{text}' as '{kept}'" for text, kept in zip(texts, unified, strict=True) if text != kept]
    if changed:
        table.note(f"read {listing(dict.fromkeys(changed))}")
    return unified


def _levels_in_use(keys: list[str], paths: list[tuple[str, ...]]) -> list[int]:
    """All but levels that are blank throughout, and a "region" that groups countries as a continent does."""
    levels = list(zip(*paths, strict=True))
    used = [i for i, level in enumerate(levels) if any(level)]
    if used[:2] == [0, 1] and keys[1] in ("region", "area"):
        wide, narrow = levels[:2]
        if all(narrow) and len(set(narrow)) < len(set(wide)) == len(set(zip(wide, narrow, strict=True))):
            used.remove(1)
    return used
