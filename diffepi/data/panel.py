"""Cases and covariates of many regions on one daily calendar."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped
from numpy.typing import ArrayLike

from diffepi.data.dates import DateLike, parse_day
from diffepi.data.limits import check_grid
from diffepi.data.names import find_regions
from diffepi.data.notes import Note, listing
from diffepi.data.record import COVARIATE_MARGIN, Record
from diffepi.data.series import Series, to_date, to_day
from diffepi.errors import InputError

_FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Cases and covariates of many regions on one daily calendar, made by `read_cases` or `from_daily`.

    A panel keeps the numbers as published and derives its read-only arrays from them, so a cut panel knows
    nothing of the days cut off its end.
    """

    records: tuple[Record, ...]
    reading_notes: tuple[Note, ...] = ()
    simulated: bool = False
    # First and last day of a calendar that was given, and not derived from the data.
    calendar: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        if not self.records:
            raise InputError("A panel needs at least one region.")
        repeated = [name for name, count in Counter(self.regions).items() if count > 1]
        if repeated:
            raise InputError(f"Regions need distinct names, but these are repeated: {listing(repeated)}.")
        first, length = self._extent
        check_grid(len(self.records), first, first + length - 1, "The panel")

    def __repr__(self) -> str:
        covariates = f"; covariates {', '.join(self._covariate_names)}" if self._covariate_names else ""
        days = f"{self.dates[0]:%Y-%m-%d} to {self.dates[-1]:%Y-%m-%d}"
        return f"Panel({listing(self.regions, 3)}; {days}{covariates})"

    @cached_property
    def regions(self) -> tuple[str, ...]:
        return tuple(record.name for record in self.records)

    @cached_property
    def dates(self) -> pd.DatetimeIndex:
        """Consecutive days: those of the cases, and up to 60 on either side where there are covariates."""
        first, length = self._extent
        return pd.date_range(str(to_date(first)), periods=length)

    @cached_property
    def new_cases(self) -> Float[np.ndarray, "regions days"]:
        """The new cases of the report on each day. NaN where there is none, or it is unknown."""
        return self._by_report("new_cases", np.nan)

    @cached_property
    def span(self) -> Int[np.ndarray, "regions days"]:
        """How many days each report covers, ending on its own. 0 where `new_cases` is NaN."""
        return self._by_report("span", 0)

    @cached_property
    def cumulative_cases(self) -> Float[np.ndarray, "regions days"]:
        """Totals as reported, or the running sum of daily counts from the beginning of their file."""
        return _frozen([record.totals().on(*self._extent) for record in self.records])

    @cached_property
    def population(self) -> Float[np.ndarray, " regions"]:
        return _frozen([record.population for record in self.records], float)

    @cached_property
    def lockdown(self) -> Shaped[np.ndarray, " regions"]:
        """Dates as datetime64[D], NaT where unknown."""
        return _frozen([record.lockdown for record in self.records], "datetime64[D]")

    @property
    def covariates(self) -> Mapping[str, Float[np.ndarray, "regions days"]]:
        """Each covariate, with gaps of up to a week interpolated and NaN elsewhere."""
        return MappingProxyType(self._covariates)

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        """What was understood and repaired."""
        return (*self.reading_notes, *(note for record in self.records for note in record.notes()))

    def select(self, regions: str | Iterable[str]) -> "Panel":
        """These regions, in this order. Other names and codes for a region are understood."""
        wanted = [regions] if isinstance(regions, str) else list(regions)
        records = tuple(self.records[i] for i in dict.fromkeys(find_regions(wanted, self.regions)))
        kept = {None, *(record.name for record in records)}
        notes = tuple(note for note in self.reading_notes if note.region in kept)
        return replace(self, records=records, reading_notes=notes)

    def between(
        self, start: DateLike | None = None, end: DateLike | None = None, *, covariates_too: bool = False
    ) -> "Panel":
        """The cases from `start` to `end` inclusive, repaired afresh without those after `end`.

        Covariates after `end` stay, unless `covariates_too`.
        """
        first, last = parse_day(start, "start"), parse_day(end, "end")
        if first is not None and last is not None and first > last:
            raise InputError(f"The start, {to_date(first)}, is after the end, {to_date(last)}.")
        records = tuple(record.between(first, last, covariates_too=covariates_too) for record in self.records)
        if not any(len(record.window) for record in records):
            asked = [f"{word} {to_date(day)}" for word, day in (("from", first), ("up to", last)) if day]
            have = self.dates[~np.isnan(self.cumulative_cases).all(axis=0)]
            extent = f" The cases run from {have[0]:%Y-%m-%d} to {have[-1]:%Y-%m-%d}." if len(have) else ""
            raise InputError(f"There are no cases {' '.join(asked)}.{extent}")
        return replace(self, records=records, calendar=None)

    def rename(self, names: Sequence[str] | Mapping[str, str]) -> "Panel":
        """New names, either one for each region in order or as {old: new}."""
        if isinstance(names, Mapping):
            found = find_regions(list(names), self.regions)
            new = {self.regions[i]: name for i, name in zip(found, names.values(), strict=True)}
        elif len(names) == len(self.regions):
            new = dict(zip(self.regions, names, strict=True))
        else:
            raise InputError(f"Got {len(names)} names for {len(self.regions)} regions.")
        records = tuple(replace(record, name=new.get(record.name, record.name)) for record in self.records)
        notes = tuple(n._replace(region=new[n.region]) if n.region in new else n for n in self.reading_notes)
        return replace(self, records=records, reading_notes=notes)

    @staticmethod
    def concat(panels: Iterable["Panel"]) -> "Panel":
        """The regions of several panels on one calendar. Their names must be distinct."""
        panels = list(panels)
        given = [day for panel in panels for day in panel.calendar or ()]
        return Panel(
            tuple(record for panel in panels for record in panel.records),
            tuple(dict.fromkeys(note for panel in panels for note in panel.reading_notes)),
            any(panel.simulated for panel in panels),
            (min(given), max(given)) if given else None,
        )

    def to_frame(self) -> pd.DataFrame:
        """A row for each published number. `days_covered` is there if any report covers more than one."""
        region, day = np.nonzero(~np.isnan(self.cumulative_cases))
        span = self.span[region, day]
        columns = {
            "region": pd.Index(self.regions).take(region),
            "date": self.dates[day],
            "new_cases": self.new_cases[region, day],
            "cumulative_cases": self.cumulative_cases[region, day],
        }
        if (span > 1).any():
            columns["days_covered"] = np.where(span > 0, span, np.nan)
        return pd.DataFrame(columns | {name: values[region, day] for name, values in self.covariates.items()})

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values, from which `from_dict` rebuilds the same panel."""
        return {
            "format": _FORMAT,
            "regions": [record.to_dict() for record in self.records],
            "notes": [note._asdict() for note in self.reading_notes],
            "simulated": self.simulated,
            "calendar": self.calendar and [str(to_date(day)) for day in self.calendar],
        }

    @staticmethod
    def from_dict(saved: Mapping[str, Any]) -> "Panel":
        try:
            if saved["format"] > _FORMAT:
                raise InputError("These data were saved by a later release. Upgrade diffepi to open them.")
            calendar = saved["calendar"]
            return Panel(
                tuple(Record.from_dict(record) for record in saved["regions"]),
                tuple(Note(**note) for note in saved["notes"]),
                saved["simulated"],
                calendar and (to_day(calendar[0]), to_day(calendar[1])),
            )
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"The saved data are damaged ({error!r}). Run the fit again.") from None

    @staticmethod
    def from_daily(
        regions: Sequence[str],
        dates: Any,
        new_cases: ArrayLike,
        population: ArrayLike | None = None,
        lockdown: Any = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        simulated: bool = False,
    ) -> "Panel":
        """A panel from [regions, days] arrays. Each number is a one-day report; NaN is a day not observed.

        `population`, `lockdown` and each covariate may also be given once for all regions.
        """
        days = pd.DatetimeIndex(dates).tz_localize(None).to_numpy().astype("datetime64[D]").astype(np.int64)
        if not days.size or (np.diff(days) != 1).any():
            raise InputError("dates must be consecutive days. Use NaN for the cases of a day not observed.")
        shape = (len(regions), len(days))
        cases = _broadcast("new_cases", new_cases, shape)
        if (cases < 0).any() or np.isinf(cases).any():
            raise InputError("new_cases must be finite and not negative. read_cases repairs reported counts.")
        sizes = _broadcast("population", np.nan if population is None else population, shape[:1])
        if (sizes <= 0).any() or np.isinf(sizes).any():
            raise InputError("population must be a positive number, or NaN where it is unknown.")
        once = np.ndim(lockdown) == 0
        if not once and len(lockdown) != len(regions):
            raise InputError(f"Got {len(lockdown)} lockdown dates for {len(regions)} regions.")
        extra = {name: _broadcast(name, values, shape) for name, values in (covariates or {}).items()}
        records = tuple(
            Record(
                str(name),
                Series.of(days[0], cases[i]),
                "exact",
                population=None if np.isnan(sizes[i]) else float(sizes[i]),
                lockdown=parse_day(date, "lockdown"),
                covariates={key: Series.of(days[0], values[i]) for key, values in extra.items()},
            )
            for i, (name, date) in enumerate(zip(regions, [lockdown] * shape[0] if once else lockdown, strict=True))
        )
        return Panel(records, simulated=simulated, calendar=(int(days[0]), int(days[-1])))

    @cached_property
    def _extent(self) -> tuple[int, int]:
        """The calendar's first day and length."""
        windows = [record.window for record in self.records if len(record.window)]
        ends = [day for window in windows for day in (window.first, window.last)] + [*(self.calendar or ())]
        if not ends:
            raise InputError(f"There are no case counts for {listing(self.regions)}.")
        reach = min(ends) - COVARIATE_MARGIN, max(ends) + COVARIATE_MARGIN
        nearby = (series.cut(*reach) for record in self.records for series in record.covariates.values())
        ends += [day for series in nearby if len(series) for day in (series.first, series.last)]
        return min(ends), max(ends) - min(ends) + 1

    @cached_property
    def _covariate_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for record in self.records for name in record.covariates))

    @cached_property
    def _covariates(self) -> dict[str, Float[np.ndarray, "regions days"]]:
        absent = np.full(len(self.dates), np.nan)
        return {
            name: _frozen(
                [
                    r.covariates[name].filled().on(*self._extent) if name in r.covariates else absent
                    for r in self.records
                ]
            )
            for name in self._covariate_names
        }

    def _by_report(self, field: str, fill: float) -> Shaped[np.ndarray, "regions days"]:
        first, length = self._extent
        grid = np.full((len(self.records), length), fill)
        for row, record in zip(grid, self.records, strict=True):
            row[record.reports.days - first] = getattr(record.reports, field)
        return _frozen(grid)


def labelled(table: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    """Every table of results from simulated counts says so."""
    return table.assign(data="simulated") if panel.simulated else table


def require_panel(panel: object) -> None:
    if not isinstance(panel, Panel):
        raise InputError(f"Got a {type(panel).__name__} where a panel belongs. Make one with read_cases(...).")


def _frozen(values: Any, dtype: Any = None) -> np.ndarray:
    array = np.asarray(values, dtype)
    array.flags.writeable = False
    return array


def _broadcast(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    try:
        return np.broadcast_to(np.asarray(values, float), shape)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers of shape {shape}: regions first, then days.") from None
