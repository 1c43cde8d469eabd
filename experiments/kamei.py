"""Kamei and Sato (2020): the lag scan, ramp fits with and without delays, and transmission as a power of mobility."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import BLUE, GREY, ORANGE, grid, mark_dates, named, published, run, save_figure, save_table, summary

import diffepi as de

END = "2020-04-29"
SMOOTHED = de.LogSquares(smoothing=7)
INDICES = {"transit": "transit", "mean": "mobility"}

# Flat priors, the same for every country. Days count from the eve of its tenth case.
BETA = de.Free(0.5, bounds=(0.05, 5))
RATIO = de.Free(0.2, bounds=(0.001, 2))
SEED = de.Free(10.0, bounds=(1e-4, 1e5))
DELAY: de.Parameter = de.Free(13.0, bounds=(5, 30))
EXPONENT = de.Free(2.0, bounds=(0, 8))
FREE_RAMP = de.Ramp(BETA, RATIO, de.Free(20.0, bounds=(-20, 90)), de.Free(14.0, bounds=(1, 60), origin="ramp_start"))


class MobilityRamp(de.Curve):
    """A ramp in β whose change times are mobility's. The covariate "ramp" goes from 0 to 1 between them."""

    beta_before: de.Parameter = BETA
    beta_ratio: de.Parameter = RATIO

    @property
    def covariates(self) -> tuple[str, ...]:
        return ("ramp",)

    def __call__(self, now: Any) -> Any:
        return self.beta_before * (1 + (self.beta_ratio - 1) * now.covariate("ramp"))


def main(out: Path) -> None:
    cases, mobility = de.public_file("owid.csv"), de.public_file("apple_mobility.csv")
    whole = de.read_cases(cases, regions=published("kamei_table1")[[]].reset_index(), covariates=mobility, end=END)
    scan_lags(whole, out)

    days = whole.to_frame().set_index("date").groupby("region", sort=False)
    tenth_case = days.cumulative_cases.agg(start=lambda total: total.ge(10).idxmax())
    observed = pd.DataFrame(whole.covariates["mobility"].T, whole.dates, list(whole.regions)).loc[:END]
    ramps = pd.DataFrame([fit_ramp(observed[name].dropna()) for name in observed], tenth_case.index)
    progress = pd.concat({name: ramp_progress(whole.dates, r.t1, r.t2) for name, r in ramps.iterrows()})
    tidy = progress.rename_axis(["region", "date"]).reset_index(name="ramp")
    panel = de.read_cases(cases, regions=tenth_case.reset_index(), covariates=[mobility, tidy], end=END)
    compare_ramp_fits(panel, ramps, out)
    compare_indices(panel, out)
    fit_exponents(panel, out)


def scan_lags(panel: de.Panel, out: Path) -> None:
    """The first analysis."""
    scan = de.scan_lags(panel)
    best = scan[scan["best"]].set_index("region").loc[:, ["lag", "correlation", "p_value", "days"]]
    save_table(best, out / "lags.csv", "Days by which the growth of cases trails mobility; the paper has about 12")
    figure, panels = grid(list(best.index), columns=4)
    for region, axes in panels.items():
        rows = scan[scan["region"] == region]
        axes.plot(rows["lag"], np.log10(rows["p_value"]), ".-", color=BLUE)
        axes.axvline(12, color=GREY, linestyle=":", label="the paper's 12 days")
    save_figure(figure, out / "lags.png", "log₁₀ of the p-value, against the lag in days")


def ramp_progress(dates: pd.DatetimeIndex, t1: pd.Timestamp, t2: pd.Timestamp) -> pd.Series:
    return pd.Series(np.clip((dates - t1) / (t2 - t1), 0, 1), dates)


def fit_ramp(series: pd.Series) -> dict[str, Any]:
    """The least-squares ramp between two levels. It tries every pair of days, so no local minimum can trap it."""
    days, values = pd.DatetimeIndex(series.index).to_julian_date().to_numpy(), series.to_numpy()
    first, last = np.triu_indices(len(days), 1)
    shapes = np.clip((days - days[first, None]) / (days[last] - days[first])[:, None], 0, 1)
    centred = shapes - shapes.mean(axis=1, keepdims=True)
    best = np.argmax((centred @ values) ** 2 / (centred**2).sum(axis=1))
    change, before = np.polyfit(shapes[best], values, 1)
    return {"t1": series.index[first[best]], "t2": series.index[last[best]], "mobility_ratio": 1 + change / before}


def with_delays(curve: de.Curve) -> de.DelaySEIR:
    return de.DelaySEIR(curve, quarantine=DELAY, initial_infectious=SEED)


def without_delays(curve: de.Curve) -> de.SEIRQuarantine:
    rate = de.Free(0.1, bounds=(1 / 30, 1))
    return de.SEIRQuarantine(curve, quarantine_rate=rate, recovery_rate=0.0, initial_infectious=SEED)


def with_mobility(covariate: str, exponent: de.Parameter) -> de.DelaySEIR:
    return de.DelaySEIR(
        de.MobilityPower(covariate, exponent, BETA),
        latent=de.Weibull(shape=1.8, scale=4.5),
        quarantine=de.Weibull(shape=3.0, scale=DELAY),
        initial_infectious=SEED,
    )


def estimates(fit: de.Fit) -> pd.DataFrame:
    """Each region's error and free parameters, with change times as dates."""
    regions, free = summary(fit), fit.parameters().query("scope != 'fixed'")
    values = free.pivot(index="region", columns="parameter", values="value")
    table = regions.filter(["loss", "at_bound"]).rename(columns={"loss": "error"}).join(values)
    for name in table.columns.intersection(["ramp_start", "ramp_end"]):
        table[name] = regions["day_zero"] + pd.to_timedelta(table.loc[:, name].round(), unit="D")
    return table


def compare_ramp_fits(panel: de.Panel, ramps: pd.DataFrame, out: Path) -> None:
    """The second analysis: change times read off mobility, as in the paper, and then fitted to the cases."""
    models = {"delays": with_delays, "no delays": without_delays}
    fits = {name: de.fit(model(FREE_RAMP), panel, loss=SMOOTHED) for name, model in models.items()}
    free = {name: estimates(fit) for name, fit in fits.items()}
    tied = {name: estimates(de.fit(model(MobilityRamp()), panel, loss=SMOOTHED)) for name, model in models.items()}
    unsmoothed = estimates(de.fit(with_delays(FREE_RAMP), panel, loss=de.LogSquares()))["error"]
    printed = {"delays": published("kamei_table1"), "no delays": published("kamei_table3")}
    draw_fits(fits, out / "ramps.png", "Daily cases in 2020, and ramp fits with free change times")

    table1 = free["delays"].assign(error_unsmoothed=unsmoothed).join(printed["delays"].add_prefix("printed_"))
    save_table(table1, out / "table1.csv", "Table 1: fixed delays")
    for column in ("error", "error_unsmoothed"):
        report_wins(f"Our {column} is below the printed error", table1.loc[:, column], table1.printed_error)
    table3 = free["no delays"].join(printed["no delays"].add_prefix("printed_"))
    save_table(table3, out / "table3.csv", "Table 3: no delays")

    kinds = {"printed": printed, "mobility times": tied, "fitted times": free}
    errors = pd.DataFrame({f"{kind}, {name}": kinds[kind][name]["error"] for kind in kinds for name in models})
    save_table(errors, out / "delays.csv", "Errors with and without delays")
    for kind, tables in kinds.items():
        report_wins(f"Delays fit better ({kind})", tables["delays"].error, tables["no delays"].error)

    ratios = ramps.assign(squared=ramps["mobility_ratio"] ** 2)
    ratios = ratios.join(tied["delays"][["beta_ratio", "quarantine_delay", "at_bound"]])
    ratios["implied_exponent"] = np.log(ratios["beta_ratio"]) / np.log(ratios["mobility_ratio"])
    ratios = ratios.join(printed["delays"][["t1", "t2", "beta_ratio"]].add_prefix("printed_"))
    save_table(ratios, out / "ratios.csv", "Mobility's ramp, and the ratio of β fitted with its change times")
    close = (ratios["beta_ratio"] / ratios["squared"]).between(0.5, 2)
    print(f"The ratio of β is within a factor of 2 of the squared mobility ratio in: {named(close)}.")


def compare_indices(panel: de.Panel, out: Path) -> None:
    """The third analysis."""
    fits = {name: de.fit(with_mobility(index, 2.0), panel, loss=SMOOTHED) for name, index in INDICES.items()}
    parts = [estimates(fit).add_prefix(f"{name}_") for name, fit in fits.items()]
    table = pd.concat([*parts, published("kamei_table2").add_prefix("printed_")], axis=1)
    save_table(table, out / "table2.csv", "Table 2: Weibull delays, and β as the square of mobility")
    report_wins("Transit fits better than mean mobility", table.transit_error, table.mean_error)
    draw_fits(fits, out / "mobility.png", "Daily cases in 2020, and fits with β as the square of mobility")


def fit_exponents(panel: de.Panel, out: Path) -> None:
    """By the negative binomial, since smoothed counts would make the intervals too narrow."""
    # The shared exponents come from the countries that have both indices, so that they compare.
    both = panel.select(np.array(panel.regions)[np.isfinite(panel.covariates["transit"]).any(axis=1)].tolist())
    columns = {}
    for name, index in INDICES.items():
        rows = []
        for exponent, countries in ((EXPONENT, panel), (replace(EXPONENT, scope="shared"), both)):
            fit = de.fit(with_mobility(index, exponent), countries)
            found = fit.parameters().query("parameter == 'exponent'").set_index("region")[["value", "lower", "upper"]]
            rows.append(found if exponent.scope == "region" else found.head(1).set_axis(["shared"]))
        columns[name] = pd.concat(rows)
    table = pd.concat([found.add_prefix(f"{name}_") for name, found in columns.items()], axis=1)
    table = table.reindex(pd.Index([*panel.regions, "shared"], name="region"))
    save_table(table, out / "exponents.csv", "The exponent of mobility, with 95% intervals")
    for name, found in columns.items():
        covers = (found["lower"] <= 2) & (found["upper"] >= 2)
        print(f"With {name} mobility, the interval holds 2 in: {named(covers)}.")


def report_wins(claim: str, errors: pd.Series, rivals: pd.Series) -> None:
    margin = (rivals - errors).dropna()
    print(f"{claim} in {(margin > 0).sum()} of {len(margin)} countries. Exceptions: {named(margin <= 0)}.")


def draw_fits(fits: dict[str, de.Fit], path: Path, title: str) -> None:
    panel = next(iter(fits.values())).panel
    figure, panels = grid(panel.regions, columns=4)
    for cases, axes in zip(panel.new_cases / np.maximum(panel.span, 1), panels.values(), strict=True):
        axes.plot(panel.dates[cases > 0], cases[cases > 0], ".", color=GREY, markersize=3, label="reported")
        axes.set_yscale("log")
        mark_dates(axes)
    for (name, fit), colour, line in zip(fits.items(), (BLUE, ORANGE), ("-", "--"), strict=True):
        for region, rows in fit.fitted().dropna(subset="fitted").groupby("region"):
            panels[str(region)].plot(rows["date"], rows["fitted"] / rows["days_covered"], line, c=colour, label=name)
    save_figure(figure, path, title)


if __name__ == "__main__":
    run(main, "kamei", __doc__)
