"""Dates as people write them."""

import datetime

import numpy as np
import pandas as pd

from diffepi.data.series import to_day

DateLike = str | datetime.date | np.datetime64


def parse_day(value: DateLike | None, what: str) -> int | None:
    return None if value is None or pd.isna(value) else to_day(pd.Timestamp(value).date())
