"""The last reports before a forecast, in its units, to draw beside it."""

import numpy as np
import pandas as pd

from diffepi.data.panel import Panel
from diffepi.forecasting.past import Past

_DAYS_SHOWN = {"day": 42, "week": 16 * 7}


def recent_reports(panel: Panel, forecast: pd.DataFrame, period: str) -> pd.DataFrame:
    """`region, series, date, observed`, for each "day" or "week" of the `period`."""
    tables = [pd.DataFrame({"region": [], "series": [], "date": pd.to_datetime([]), "observed": []})]
    for name, rows in forecast.groupby("series", sort=False):
        past = Past.of(panel.of_series(str(name)), name not in forecast.attrs["head_counts"])
        before = past.last_reports[:, None] - np.arange(len(panel.dates))
        shown = (
            (before >= 0) & (before < _DAYS_SHOWN[period]) & np.isin(panel.regions, rows["region"].unique())[:, None]
        )
        values = (past.daily if period == "day" else past.weekly) * past.unit[:, None]
        region, day = np.nonzero(shown & (past.reported if period == "day" else before % 7 == 0))
        columns = {"region": np.array(panel.regions, object)[region], "series": name, "date": panel.dates[day]}
        tables.append(pd.DataFrame(columns | {"observed": values[region, day]}))
    return pd.concat(tables[1:] or tables, ignore_index=True)
