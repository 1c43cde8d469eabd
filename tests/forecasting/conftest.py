import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def seasons():
    """Weekly counts of winter epidemics, which halve in the first week of each year as if by a holiday."""

    def seasons(first, last, regions=6, seed=0):
        random = np.random.default_rng(seed)
        dates = pd.date_range(first, last, freq="W-SAT")
        winter, day = np.divmod((dates - pd.Timestamp("2000-07-15")).days.to_numpy(), 365.25)
        peaks = 190 + 10 * random.normal(size=(regions, 40))
        sizes = random.lognormal(7, 0.3, (regions, 40))
        year = winter.astype(int)
        expected = 20 + sizes[:, year] * np.exp(-(((day - peaks[:, year]) / 45) ** 2))
        counts = random.poisson(expected * np.where(dates.day_of_year <= 7, 0.5, 1))
        table = pd.DataFrame(counts.T, dates, [f"{number + 1:02}" for number in range(regions)])
        return table.rename_axis(index="date", columns="region").stack().reset_index(name="new_cases")

    return seasons


@pytest.fixture(scope="session")
def as_published():
    """Each Wednesday's vintage of a table, in which the last week has only a `share` of its count."""

    def as_published(table, first, last, share=0.7):
        vintages = []
        for day in pd.date_range(first, last, freq="W-WED"):
            known = table[table["date"] < day]
            is_last = known["date"] == known["date"].max()
            counts = np.round(known["new_cases"] * np.where(is_last, share, 1))
            vintages.append(known.assign(new_cases=counts, as_of=day))
        return pd.concat(vintages, ignore_index=True)

    return as_published
