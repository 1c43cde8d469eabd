"""Where a table keeps its dates, and which days each row covers."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import epiweeks
import numpy as np
import pandas as pd
from jaxtyping import Float, Real

from diffepi.data.dates import is_date
from diffepi.data.notes import counted, listing
from diffepi.data.readers.cells.dates import check_years, holds_dates, parse_dates
from diffepi.data.readers.cells.periods import (
    Describe,
    Periods,
    are_day_numbers,
    are_decimal_years,
    is_period,
    month_of,
    parse_periods,
)
from diffepi.data.readers.cells.table import Table
from diffepi.data.series import to_date
from diffepi.data.text import MISSING, as_text
from diffepi.data.vocabulary import DATE, LOCKDOWN, TOTAL, WEEK, WEEK_START, YEAR, fold
from diffepi.errors import InputError

_STARTS = re.compile("start|begin|commenc|^sdate|from|weekof|debut|inicio|inizio|anfang")
_ENDS = re.compile("(?<!cal)end(?!e)|^edate|^to$|dateto|todate|until|fin$|fine$|ende$")
_OF_EVENTS = re.compile("onset|symptom|reference|refdat|erkrank|specimen|sample|event|episode|occurr|collect")
_OF_REPORTS = re.compile("report|notif|melde|submission|publish|daterep|confirm|asof|issue|vintage|update")
_OF_TIME = (*DATE, "t", "days", "daynumber", "timestep", *YEAR, *WEEK, "decimalyear", "decimaldate")
_LONGEST_PERIOD = 366
_MONDAY = 4
"""Its remainder among days counted from 1970. Sunday's is one less."""


class Dating(NamedTuple):
    """When each row's counts, or each column's, happened."""

    table: Table
    """Without its rows of totals."""
    columns: list[int]
    """Those that hold the dates. The first is the one that gives `day`."""
    day: Float[np.ndarray, " rows"]
    """The last day covered; NaN where it is blank."""
    span: Float[np.ndarray, " rows"] | None
    """How many days are covered, if the table says."""


def day_columns(table: Table) -> list[int]:
    """The columns that are headed by a date, a week or a month. A table with any has a column a date."""
    if table.choices.date_column:
        return []
    dated = [c for c, name in enumerate(table.header) if is_date(name)]
    periods = [c for c, name in enumerate(table.header) if is_period(name)]
    if len(periods) > 1 or dated:
        dated = sorted({*dated, *periods})
    named = table.find(DATE)
    if not dated or (named is not None and holds_dates(table, named, named=True)):
        return []
    if holds_dates(table, dated[0], named=False):
        raise InputError(f"{table.label} has no header. Add a first line such as region,date,new_cases.")
    # A mistyped date among the others must be an error, and not a column that is quietly left out.
    return sorted({*dated, *(c for c, name in enumerate(table.header) if re.match(r"\d+[-/.]\w+[-/.]", name))})


def dated_columns(table: Table, columns: Sequence[int]) -> Dating:
    """From the headings of a table with a column a date."""

    def describe(index: int) -> str:
        return f"{table.label}, heading of column {columns[index] + 1}: '{table.header[columns[index]]}'"

    day, span = _parse(table, [table.header[column] for column in columns], "the headings", describe)
    if span is None:
        day, span = _periods_around(table, day, "the headings", starts=table.choices.dated_by == "start")
    return Dating(table, list(columns), day, span)


def dated_rows(table: Table) -> Dating:
    """From the table's column of dates, and any other that says where its periods begin or end."""
    dated = [c for c, key in enumerate(table.keys) if key not in LOCKDOWN and holds_dates(table, c, named=key in DATE)]
    column = _date_column(table, dated)
    table = _without_dated_totals(table, column)
    day, span = _parse_column(table, column)
    heading = table.header[column]
    if span is not None:
        return Dating(table, [column], day, span)
    for other in dated if not table.choices.dated_by else ():
        if other != column and (period := _between(table, column, day, other)):
            table.note(
                f"each row covers the days from '{table.header[period[0][1]]}' to '{table.header[period[0][0]]}'"
            )
            return Dating(table, *period)
    stated = table.choices.dated_by
    starts = stated == "start" if stated else _starts_periods(table, column, day)
    return Dating(table, [column], *_periods_around(table, day, f"'{heading}'", starts=starts))


def are_first_days(days: Real[np.ndarray, " rows"]) -> bool:
    """Whether these are the first days of three or more months."""
    distinct = _distinct(days)
    return len(distinct) > 2 and bool((distinct == month_of(distinct)[0]).all())


def says_total(table: Table, row: int) -> bool:
    return any(fold(as_text(column.iloc[row])) in TOTAL for column in table.columns)


def repeats(values: Float[np.ndarray, " rows"]) -> int:
    known = values[~np.isnan(values)]
    return len(known) - len(pd.unique(known))


def _date_column(table: Table, dated: list[int]) -> int:
    if table.choices.date_column:
        return table.require(table.choices.date_column)
    named = [column for name in DATE if name in table.keys and (column := table.find([name])) is not None]
    first = next((column for column in named if column in dated), None)
    of_events = [column for column in dated if _OF_EVENTS.search(table.keys[column])]
    of_reports = [column for column in dated if _OF_REPORTS.search(table.keys[column]) and column not in of_events]
    if of_events and of_reports and first in (None, *of_events, *of_reports):
        return _of_event(table, of_events[0], of_reports[0])
    if first is not None:
        return first
    ends = [column for column in dated if _ENDS.search(table.keys[column])]
    if len(dated) == 1 or (len(ends) == 1 and any(_STARTS.search(table.keys[column]) for column in dated)):
        return (ends or dated)[0]
    if not dated:
        for column in (column for name in _OF_TIME if (column := table.find([name])) is not None):
            if are_decimal_years(texts := table.sample(column)) or are_day_numbers(texts):
                return column
    if named and not dated:
        return named[0]  # parsing it points at the first value that is not a date
    found = f"has dates in {listing(table.header[c] for c in dated)}" if dated else "has no column of dates"
    raise InputError(
        f"{table.label} {found}. Its header reads: {listing(table.header, 12)}. "
        "Call the column 'date', or name that of a case file with --date-column."
    )


def _of_event(table: Table, event: int, report: int) -> int:
    """An epidemic curve goes by when things happened, unless that is often unknown."""
    cells = table.cells(event)
    blank = np.array([text.casefold() in MISSING for text in cells.texts])[cells.codes].mean()
    events, reports = table.header[event], table.header[report]
    if blank > 0.05:
        raise InputError(
            f"{table.label} dates events in '{events}', blank in {blank:.0%} of its rows, and their reports in "
            f"'{reports}'. Choose with --date-column."
        )
    table.guess(
        f"counts go by the date of the event, '{events}'. For that of the report, give --date-column '{reports}'"
    )
    return event


def _without_dated_totals(table: Table, column: int) -> Table:
    cells = table.cells(column)
    is_total = np.array([fold(text) in TOTAL for text in cells.texts])[cells.codes]
    if not cells.texts[cells.codes[-1]] and says_total(table, -1):
        is_total[-1] = True
    if not is_total.any() or is_total.all():
        return table
    table.note(f"skipped {counted(is_total.sum(), 'row')} of totals")
    return table.keep(~is_total)


def _parse_column(table: Table, column: int) -> Periods:
    cells = table.cells(column)
    cells.require_calculated()
    last, length = _parse(table, cells.texts, table.header[column], cells.describe)
    return Periods(last[cells.codes], None if length is None else length[cells.codes])


def _parse(table: Table, texts: Sequence[str], heading: str, describe: Describe) -> Periods:
    found = parse_periods(table, texts, heading, describe) or Periods(parse_dates(table, texts, describe), None)
    check_years(table, found.last, describe)
    return found


def _between(
    table: Table, column: int, day: Float[np.ndarray, " rows"], other: int
) -> tuple[list[int], Any, Any] | None:
    """The columns, last days and spans, if the `other` column holds the other end of each row's period."""
    keys = table.keys[column], table.keys[other]
    if any(_OF_REPORTS.search(key) and not (_STARTS.search(key) or _ENDS.search(key)) for key in keys[1:]):
        return None
    try:
        theirs, length = _parse_column(replace(table, notes=[]), other)
    except InputError:  # a column that nothing needs must not stop the reading
        return None
    known = np.isfinite(day)
    apart = (theirs - day)[known]
    if length is not None or not apart.any() or not (np.abs(apart) <= _LONGEST_PERIOD).all():
        return None
    if apart.min() < 0 < apart.max():
        return None
    first, last = np.fmin(day, theirs), np.fmax(day, theirs)
    starts = _distinct(first)
    if np.isin(_distinct(last), starts).mean() > 0.5 and np.abs(apart).min() > 1:  # each ends where the next begins
        last = last - (np.median(np.diff(starts)) >= np.abs(apart).min())
    span = last - first + 1
    are_named = any(map(_STARTS.search, keys)) and any(map(_ENDS.search, keys))
    tile = len(starts) > 1 and abs(np.median(np.diff(starts)) - np.nanmedian(span)) < 0.1 * np.nanmedian(span)
    return ([other, column] if apart.max() > 0 else [column, other], last, span) if are_named or tile else None


def _starts_periods(table: Table, column: int, day: Float[np.ndarray, " rows"]) -> bool:
    """Whether a column's dates are the first days of weeks or months, as its name or the weeks' numbers say."""
    key = table.keys[column]
    distinct = _distinct(day)
    if key in WEEK_START:
        return True
    is_weekly = len(distinct) > 1 and not (np.diff(distinct) % 7).any()
    if not (is_weekly or are_first_days(day)) or _ENDS.search(key):
        return False
    if _STARTS.search(key) or ("month" in key and not is_weekly):
        return True
    if not is_weekly or distinct[0] % 7 not in (_MONDAY, _MONDAY - 1):
        return False
    is_monday = distinct[0] % 7 == _MONDAY
    if (week := table.find(WEEK)) not in (None, column) and week is not None:
        row = int(np.isfinite(day).argmax())
        date = to_date(day[row]).astype(datetime.date)
        iso, mmwr = (str(epiweeks.Week.fromdate(date, system).week) for system in ("iso", "cdc"))
        number = as_text(table.columns[week].iloc[row]).lstrip("0")
        if number == (iso if is_monday else mmwr) and (is_monday or number != iso):
            return True
    if is_monday and "week" in key:
        table.guess(f"'{table.header[column]}' holds Mondays, taken to start their weeks (if not, give --dated-by end)")
        return True
    if is_monday or "week" in key:
        table.guess(
            f"each week is taken to end on its date in '{table.header[column]}' (if not, give --dated-by start)"
        )
    return False


def _periods_around(table: Table, day: Float[np.ndarray, " rows"], where: str, *, starts: bool) -> Periods:
    """The periods that these days start, or else end."""
    distinct = _distinct(day)
    first, last = month_of(day)
    if not starts:
        are_last_days = len(distinct) > 2 and (distinct == month_of(distinct)[1]).all()
        is_monthly = are_last_days and np.median(np.diff(distinct)) <= 31
        return Periods(day, last - first + 1 if is_monthly else None)
    gaps = np.diff(distinct)
    if gaps.size and (distinct == month_of(distinct)[0]).all():
        months = max(round(gaps.min() / 30.4), 1)
        last = month_of(day + 30.4 * months - 15)[1]
    else:
        last = day + (gaps.min() if gaps.size and table.choices.dated_by and gaps.min() > 1 else 7) - 1
    table.note(f"a date in {where} starts a period, so each is dated by the last day of that")
    return Periods(last, last - day + 1)


def _distinct(days: Real[np.ndarray, " rows"]) -> Real[np.ndarray, " distinct"]:
    return np.sort(pd.unique(days[np.isfinite(days)]))
