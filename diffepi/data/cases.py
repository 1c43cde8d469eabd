"""Files and DataFrames -> Panel."""

from typing import Any

import pandas as pd

from diffepi.data.dates import parse_day
from diffepi.data.panel import Panel
from diffepi.data.record import Record
from diffepi.data.series import Series, to_day


def read_cases(
    source: Any,
    *,
    regions: Any = None,
    covariates: Any = (),
    only: Any = (),
    start: Any = None,
    end: Any = None,
) -> Panel:
    """Read a tidy table of region, date and cumulative_cases or new_cases."""
    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    column = "cumulative_cases" if "cumulative_cases" in frame else "new_cases"
    facts = {}
    if regions is not None:
        listed = regions if isinstance(regions, pd.DataFrame) else pd.read_csv(regions)
        facts = listed.set_index("region").to_dict("index")
    records = []
    for name, rows in frame.groupby("region", sort=False):
        if facts and name not in facts:
            continue
        fact = facts.get(name, {})
        values = rows.set_index(pd.to_datetime(rows["date"]))[column].sort_index().asfreq("D")
        record = Record(
            str(name),
            Series.of(to_day(values.index[0].date()), values.to_numpy(float)),
            "cumulative" if column == "cumulative_cases" else "daily",
            population=fact.get("population"),
            lockdown=parse_day(fact.get("lockdown"), "lockdown"),
        )
        records.append(
            record.between(parse_day(fact.get("start"), "start"), parse_day(fact.get("end"), "end"))
        )
    panel = Panel(tuple(records))
    return (panel.select(only) if only else panel).between(start, end)
