"""Kotani et al. (2020): R^W9 in their seven countries, and three estimates of R(t) against a known truth."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats
from common import BLUE, GREEN, GREY, ORANGE, grid, mark_dates, run, save_figure, save_table
from jaxtyping import Float
from matplotlib.axes import Axes

import diffepi as de

Series = Float[np.ndarray, " days"]

COUNTRIES = ["South Korea", "Japan", "Germany", "France", "Italy", "Brazil", "Sweden"]
START, END = "2020-02-01", "2020-05-06"  # the paper is dated 7 May
GENERATION_MEAN, GENERATION_SD, DELAY_MEAN, DELAY_SD = 5, 2.5, 9, 4
WINDOW = 7
STYLES = {"w9": (ORANGE, "-", 1.0), "cori": (GREEN, "--", 1.3), "renewal": (BLUE, "-", 1.5)}

DATES = pd.date_range(START, END)
DAY = np.arange(len(DATES))
SHAPES = {
    "constant": np.full(len(DAY), 1.15),
    "step": np.where(DAY < 35, 1.8, 0.7),
    "decline": np.interp(DAY, [15, 65], [1.8, 0.6]),
    "wave": 1.1 + 0.35 * np.sin(2 * np.pi * DAY / 50),
    "rebound": np.interp(DAY, [22, 29, 55, 65], [1.8, 0.7, 0.7, 1.4]),
}
SEEDS = range(4)
WEEKDAY_EFFECTS = np.array([0.7, 1.0, 1.15, 1.2, 1.2, 1.0, 0.75])
DISPERSION, RUN_IN, SEEDED = 50, 30, 10


def daily_shares(distribution: Any) -> Series:
    """A delay rounded to whole days, from 1 to 30."""
    shares = np.diff(distribution.cdf(np.arange(31) + 0.5), prepend=[0])
    shares[0] = 0
    return shares / shares.sum()


GENERATION = daily_shares(
    scipy.stats.gamma((GENERATION_MEAN / GENERATION_SD) ** 2, scale=GENERATION_SD**2 / GENERATION_MEAN)
)
# Log-normal, so that the renewal method's gamma delay has only its mean and sd right.
_SPREAD = 1 + (DELAY_SD / DELAY_MEAN) ** 2
DELAY = daily_shares(scipy.stats.lognorm(np.sqrt(np.log(_SPREAD)), scale=DELAY_MEAN / np.sqrt(_SPREAD)))


def main(out: Path) -> None:
    compare_countries(out)
    compare_with_truth(out)


def trailing_estimates(panel: de.Panel, lead: int) -> pd.DataFrame:
    """w9 and cori, moved back to the date of infection. `lead` is the generation time that w9 assumes."""
    w9, cori = de.estimate_rt(panel, "w9", lead=lead), de.estimate_rt(panel, "cori", generation=GENERATION)
    return pd.concat([backdated(w9, DELAY_MEAN - lead, "w9"), backdated(cori, DELAY_MEAN + WINDOW // 2, "cori")])


def estimate(panel: de.Panel, lead: int) -> pd.DataFrame:
    """Each method's R by date of infection."""
    renewal = de.estimate_rt(panel, "renewal", generation=GENERATION, delay=(DELAY_MEAN, DELAY_SD))
    for region, why in renewal.attrs["failures"].items():
        print(f"renewal has no estimate for {region}: {why}.")
    return pd.concat([trailing_estimates(panel, lead), backdated(renewal, 0, "renewal")], ignore_index=True)


def backdated(table: pd.DataFrame, days: int, method: str) -> pd.DataFrame:
    table = table.reindex(columns=["region", "date", "r", "lower", "upper"])
    return table.assign(date=table["date"] - pd.Timedelta(days=days), method=method)


def compare_countries(out: Path) -> None:
    ecdc = de.read_cases(de.public_file("ecdc.csv"), only=[name for name in COUNTRIES if name != "Japan"])
    panel = de.Panel.concat([ecdc, de.read_cases(de.public_file("japan.csv"))])
    panel = panel.select(COUNTRIES).rename(COUNTRIES).between(START, END)
    r = estimate(panel, lead=DELAY_MEAN)
    r.to_csv(out / "countries.csv", index=False)
    save_table(latest(r), out / "latest.csv", "Weekly mean R on the last day that all methods cover")

    titles = [f"{name}: {what}" for name in COUNTRIES for what in ("daily cases", "weekly mean", "R$^{W9}$")]
    figure, _ = grid(titles, columns=3)
    for row, name in enumerate(COUNTRIES):
        cases, (daily, weekly, index) = np.nan_to_num(panel.new_cases[row]), figure.axes[3 * row : 3 * row + 3]
        daily.bar(panel.dates, cases, color=GREY)
        weekly.plot(pd.Series(cases, panel.dates).rolling(WINDOW, center=True).mean(), color=BLUE)
        draw_methods(index, r.loc[(r.region == name) & (r.method == "w9")], top=5)
        for axes in (daily, weekly, index):
            axes.set(xlim=(DATES[0], DATES[-1]))
            mark_dates(axes)
    save_figure(figure, out / "panels.png", "Kotani et al.'s three panels, 2020")
    figure, panels = grid(COUNTRIES, columns=3)
    for name, axes in panels.items():
        draw_methods(axes, r.loc[r.region == name], top=5)
    save_figure(figure, out / "methods.png", "R by date of infection, 2020")


def latest(r: pd.DataFrame) -> pd.DataFrame:
    """The last centred weekly mean of each method's R, and the day since which that mean has stayed below 1."""
    daily = r.pivot(index="date", columns=["region", "method"], values="r")
    weekly = pd.DataFrame(daily.rolling(WINDOW, center=True).mean())
    weekly = weekly.loc[: weekly.apply(pd.Series.last_valid_index).min()]
    last = weekly.iloc[-1]
    since = (weekly[::-1].ge(1).idxmax() + pd.Timedelta(days=1)).where(weekly.ge(1).any() & (last < 1))
    table = last.unstack(sort=False).join(since.unstack(sort=False).add_suffix("_below_1_since"))
    return table.assign(date=weekly.index[-1])


def simulate_reports(r: Series, random: np.random.Generator) -> Series:
    """A Poisson branching process, seen through the delay, weekday effects and negative binomial noise.

    It runs in at R's first value, so that the reports begin in mid-epidemic. It shares no code with diffepi.
    """
    r = np.pad(r, (RUN_IN, 0), mode="edge")
    infections = np.full(len(r), float(SEEDED))
    for day in range(WINDOW, len(r)):
        infections[day] = random.poisson(r[day] * np.convolve(infections[:day], GENERATION)[day])
    expected = np.convolve(infections, DELAY)[RUN_IN : len(r)] * WEEKDAY_EFFECTS[DATES.day_of_week]
    return random.poisson(random.gamma(DISPERSION, expected / DISPERSION)).astype(float)


def score(r: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    """Mean absolute errors by shape, and the coverage of intervals, on the days for which every method has an R."""
    days = r.dropna(subset="r").merge(truth, on=["region", "date"])
    days = days.loc[days.groupby(["region", "date"])["method"].transform("size") == r["method"].nunique()]
    days = days.assign(
        error=(days["r"] - days["truth"]).abs(),
        covered=days["truth"].between(days["lower"], days["upper"]).astype(float).where(days["lower"].notna()),
    )
    table = days.pivot_table("error", index="method", columns="shape", sort=False)
    overall = days.groupby("method").agg(all=("error", "mean"), coverage=("covered", "mean"), days=("error", "size"))
    return table.join(overall)


def compare_with_truth(out: Path) -> None:
    runs = {f"{shape} {seed}": shape for shape in SHAPES for seed in SEEDS}
    reports = [simulate_reports(SHAPES[shape], np.random.default_rng(n)) for n, shape in enumerate(runs.values())]
    panel = de.Panel.from_daily(list(runs), DATES, reports, simulated=True)
    truth = pd.concat(
        pd.DataFrame({"region": name, "shape": shape, "date": DATES, "truth": SHAPES[shape]})
        for name, shape in runs.items()
    )
    r = estimate(panel, lead=GENERATION_MEAN)
    as_published = backdated(de.estimate_rt(panel, "w9"), 0, "w9, lead 9")
    # Cori's estimate is too high until the reports span a generation, so the first two weeks are left out.
    errors = score(pd.concat([as_published, r]), truth.loc[truth.date >= DATES[2 * WINDOW]])
    errors = errors.rename({"w9": f"w9, lead {GENERATION_MEAN}"})
    save_table(errors, out / "errors.csv", f"Mean absolute error in R, on {len(runs)} simulated epidemics")
    print("Lowest error: " + ", ".join(f"{errors[shape].idxmin()} ({shape})" for shape in [*SHAPES, "all"]) + ".")

    figure, panels = grid(list(SHAPES), columns=3)
    for shape, axes in panels.items():
        draw_methods(axes, r.loc[r.region == f"{shape} {SEEDS[0]}"], top=3)
        axes.plot(DATES, SHAPES[shape], "k:", linewidth=2, label="truth")
    save_figure(figure, out / "simulated.png", "R by date of infection, in one simulated epidemic of each shape")


def draw_methods(axes: Axes, r: pd.DataFrame, top: float) -> None:
    for method, rows in r.groupby("method", sort=False):
        colour, line, width = STYLES[str(method)]
        axes.plot(rows["date"], rows["r"], line, color=colour, linewidth=width, label=method)
        axes.fill_between(rows["date"], rows["lower"], rows["upper"], color=colour, alpha=0.2, linewidth=0)
    axes.axhline(1, color=GREY, linewidth=0.5)
    axes.set_ylim(0, top)
    mark_dates(axes)


if __name__ == "__main__":
    run(main, "kotani", __doc__)
