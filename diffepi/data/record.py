"""Everything known about one region, as it was published."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from diffepi.data.notes import Note, counted, listing
from diffepi.data.reports import Reports, derive_reports
from diffepi.data.series import Series, to_date, to_day

COVARIATE_MARGIN = 60  # days kept on either side of the cases, for lags and forecasts

Counting = Literal["cumulative", "daily", "exact"]


@dataclass(frozen=True, eq=False)
class Record:
    """`published` holds totals, counts per report, or "exact" one-day counts that need no repair.

    It ends where the window ends. What comes before `start` only explains the window's first reports.
    """

    name: str
    published: Series
    counting: Counting
    start: int | None = None
    population: float | None = None
    lockdown: int | None = None
    covariates: Mapping[str, Series] = field(default_factory=dict)

    @cached_property
    def window(self) -> Series:
        return self.published.cut(self.start)

    def between(self, start: int | None, end: int | None, *, covariates_too: bool = False) -> "Record":
        starts = [day for day in (self.start, start) if day is not None]
        last = end if covariates_too else None
        return replace(
            self,
            published=self.published.cut(last=end),
            start=max(starts, default=None),
            covariates={name: series.cut(last=last) for name, series in self.covariates.items()},
        )

    def totals(self) -> Series:
        if self.counting == "cumulative":
            return self.window
        values = self.published.values
        running = np.where(np.isnan(values), np.nan, np.nancumsum(values))
        return Series(self.published.first, running).cut(self.start)

    @cached_property
    def reports(self) -> Reports:
        """The reports and repairs inside the window."""
        if self.counting == "exact" or not len(self.window):
            days, values = self.window.present()
            return Reports(days, values, np.ones_like(days), days[:0], days[:0], days[:0])
        whole = derive_reports(*self.published.present(), cumulative=self.counting == "cumulative")
        inside = whole.days >= self.window.first
        repairs = (days[days >= self.window.first] for days in whole[3:])
        return Reports(whole.days[inside], whole.new_cases[inside], whole.span[inside], *repairs)

    def notes(self) -> list[Note]:
        """The repairs in words. Each text starts with its kind, then a colon, then the details."""
        reports, notes = self.reports, []

        def note(days: np.ndarray, kind: str, consequence: str, warning: bool = False) -> None:
            if days.size:
                dates = listing(days.astype("datetime64[D]"), 3)
                notes.append(Note(f"{kind}: {dates} ({consequence})", self.name, warning))

        if not len(self.window):
            notes.append(Note("no case counts in the window", self.name, warning=True))
        note(
            reports.falls,
            "the cumulative count falls" if self.counting == "cumulative" else "negative daily count",
            "merged with a neighbouring report if that makes up for it, otherwise left unknown",
            warning=True,
        )
        note(reports.pauses, "zeros read as days without a report", "the next report covers them")
        note(reports.after_lost_days, "days are missing before", "left unknown, as the next count is too small")
        longer = reports.span[reports.span > 1]
        if longer.size:
            usual = np.bincount(longer).argmax()
            share = f"{longer.size} of {reports.span.size}"
            text = f"reports that cover several days: {share}, most often {usual} days"
            notes.append(Note(text, self.name))
        for name, series in self.covariates.items():
            filled = np.isnan(series.values).sum() - np.isnan(series.filled().values).sum()
            if filled:
                notes.append(Note(f"gaps in {name} interpolated: {counted(filled, 'day')}", self.name))
        return notes

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "counting": self.counting,
            "cases": self.published.to_dict(),
            "start": None if self.start is None else str(to_date(self.start)),
            "population": self.population,
            "lockdown": None if self.lockdown is None else str(to_date(self.lockdown)),
            "covariates": {name: series.to_dict() for name, series in self.covariates.items()},
        }

    @staticmethod
    def from_dict(saved: dict[str, Any]) -> "Record":
        return Record(
            saved["name"],
            Series.from_dict(saved["cases"]),
            saved["counting"],
            start=saved["start"] and to_day(saved["start"]),
            population=saved["population"],
            lockdown=saved["lockdown"] and to_day(saved["lockdown"]),
            covariates={name: Series.from_dict(series) for name, series in saved["covariates"].items()},
        )
