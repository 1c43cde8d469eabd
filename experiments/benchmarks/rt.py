"""R(t) of 22 simulated regions, by epyestim or by diffepi. Both are given the true generation time and delay."""

import sys

import numpy as np
import pandas as pd
import scipy.stats
from jaxtyping import Float
from timing import report

import diffepi as de

REGIONS, DAYS, RUN_IN, SCORED = 22, 90, 30, slice(20, 75)
DATES = pd.date_range("2020-03-02", periods=DAYS)
WEEKDAYS = np.array([0.7, 1.0, 1.15, 1.2, 1.2, 1.0, 0.75])


def shares(shape: float, scale: float, end_of_day_0: float) -> Float[np.ndarray, " days"]:
    weights = np.diff(scipy.stats.gamma.cdf([0, end_of_day_0, *np.arange(1.5, 31)], shape, scale=scale))
    return weights / weights.sum()


GENERATION, DELAY = shares(4, 1.25, 0), shares(5, 1.8, 0.5)


def epidemic(random: np.random.Generator) -> tuple[Float[np.ndarray, " days"], Float[np.ndarray, " days"]]:
    t = np.arange(-RUN_IN, DAYS)
    high, low, middle = random.uniform([1.3, 0.6, 25], [1.7, 0.95, 50])
    r, infections = low + (high - low) / (1 + np.exp((t - middle) / 3)), np.full(len(t), 20.0)
    for day in range(7, len(t)):
        infections[day] = random.poisson(r[day] * np.convolve(infections[:day], GENERATION)[day])
    expected = np.convolve(infections, DELAY)[RUN_IN : len(t)] * WEEKDAYS[DATES.day_of_week]
    return r[RUN_IN:], random.poisson(random.gamma(30, expected / 30))


TRUTH, CASES = np.array([epidemic(np.random.default_rng(seed)) for seed in range(REGIONS)]).swapaxes(0, 1)


def by_epyestim() -> Float[np.ndarray, "regions days"]:
    from epyestim.covid19 import r_covid

    return np.array([r_covid(pd.Series(row, DATES), GENERATION, DELAY)["Q0.5"].reindex(DATES) for row in CASES])


def by_diffepi() -> Float[np.ndarray, "regions days"]:
    panel = de.Panel.from_daily([f"{n:02}" for n in range(REGIONS)], DATES, CASES)
    table = de.fit(de.Renewal(infectiousness=list(GENERATION), observation=list(DELAY)), panel).reproduction()
    return table.pivot(index="region", columns="date", values="r")[DATES].to_numpy()


if __name__ == "__main__":
    if sys.argv[1] == "diffepi":
        by_diffepi()
    report(
        by_diffepi if sys.argv[1] == "diffepi" else by_epyestim,
        lambda r: {"mean_error": float(np.nanmean(np.abs(r - TRUTH)[:, SCORED]))},
    )
