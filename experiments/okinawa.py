"""The Okinawa note (2020): an epidemic at its R0 of 2.5, and what cuts in contact do to it."""

from pathlib import Path

import pandas as pd
from common import BLUE, GREEN, GREY, ORANGE, RED, grid, run, save_figure, save_table

import diffepi as de

POPULATION, NOMINAL_R0, LATENT_PERIOD, INFECTIOUS_PERIOD = 1.45e6, 2.5, 5.0, 10.0
CUTS = (0.0, 0.2, 0.4, 0.6, 0.7, 0.8)
CUT_DAY = 40
DAYS, DAYS_DRAWN = 2000, 500  # an epidemic with R near 1 takes years to end


def scenario(cut: float) -> de.SEIRPresymptomatic:
    beta = NOMINAL_R0 / INFECTIOUS_PERIOD
    return de.SEIRPresymptomatic(
        de.Step(beta, beta * (1 - cut), switch_day=CUT_DAY),
        latent_period=LATENT_PERIOD,
        infectious_period=INFECTIOUS_PERIOD,
        initial_infectious=1.0,
        exposed_per_infectious=0.0,
    )


def main(out: Path) -> None:
    rows, curves = [], {}
    for cut in CUTS:
        model = scenario(cut)
        r, path = de.reproduction_numbers(model), de.simulate(model, DAYS, population=POPULATION)
        curves[cut] = curve = pd.DataFrame({name: path[name] for name in path.names}).assign(onsets=path.cases)
        rows.append(
            {
                "cut": cut,
                "r_nominal": r["r_nominal_after"],
                "r_true": r["r_after"],
                "peak_day": curve["I"].idxmax(),
                "peak_symptomatic": curve["I"].max(),
                "share_infected": 1 - curve["S"].iloc[-1] / POPULATION,
            }
        )
    table = pd.DataFrame(rows).set_index("cut")
    pd.concat(curves, names=["cut", "day"]).to_csv(out / "curves.csv")
    save_table(table, out / "scenarios.csv", f"Cuts in contact from day {CUT_DAY}")
    nominal, true = table.loc[0.0, ["r_nominal", "r_true"]]
    print(f"The note's R0 of {nominal:g} leaves out transmission before symptoms. The true one is {true:g}.")
    print(f"So ending growth takes a cut of {1 - 1 / true:.0%}, and not {1 - 1 / nominal:.0%}.")
    draw({cut: curve.loc[:DAYS_DRAWN] for cut, curve in curves.items()}, table, out / "scenarios.png")


def draw(curves: dict[float, pd.DataFrame], table: pd.DataFrame, path: Path) -> None:
    titles = [f"{cut:.0%} cut: nominal R {r.r_nominal:.3g}, true {r.r_true:.3g}" for cut, r in table.iterrows()]
    figure, panels = grid(titles, columns=3)
    for axes, curve in zip(panels.values(), curves.values(), strict=True):
        for name, colour, line in zip("SEIR", (BLUE, ORANGE, RED, GREEN), (":", "--", "-", "-."), strict=True):
            axes.plot(curve[name], line, color=colour, label=name)
        axes.axvline(CUT_DAY, color=GREY, linewidth=0.5, label="cut begins")
        axes.set(yscale="log", ylim=(1, 2 * POPULATION), xlabel="day")
    save_figure(figure, path, "People in each compartment")


if __name__ == "__main__":
    run(main, "okinawa", __doc__)
