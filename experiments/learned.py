"""Does a learned β(mobility) predict better than a power of mobility? 27 countries, in the first wave."""

from pathlib import Path

import numpy as np
import pandas as pd
from common import BLUE, GREY, ORANGE, grid, run, save_figure, save_table

import diffepi as de

COUNTRIES, FOLDS, WEEKS, SEEDS = 27, 3, 2, (0, 1, 2)
FIRST_DAY, LAST_DAY = "2020-02-15", "2020-05-17"


def curves(seed: int) -> dict[str, de.Curve]:
    return {
        "constant": de.Constant(),
        "mobility squared": de.MobilityPower(),
        "fitted exponent": de.MobilityPower(exponent=de.Free(2.0, bounds=(0, 5), scope="shared")),
        "learned": de.Learned("mobility", seed=seed),
    }


def first_wave() -> de.Panel:
    """The countries with the most cases among those that Apple covers, each from its hundredth case."""
    files = {"source": de.public_file("owid.csv"), "covariates": de.public_file("apple_mobility.csv")}
    days = de.read_cases(**files, start=FIRST_DAY, end=LAST_DAY).to_frame().dropna(subset="mobility")
    countries = days[days["cumulative_cases"] >= 100].groupby("region").agg(
        start=("date", "min"), cases=("cumulative_cases", "max")
    )  # fmt: skip
    return de.read_cases(**files, regions=countries.nlargest(COUNTRIES, "cases")[["start"]].reset_index(), end=LAST_DAY)


def main(out: Path) -> None:
    panel, base = first_wave(), de.named_model("delay-mobility")
    scores = []
    for seed in SEEDS:
        for name, curve in curves(seed).items():
            for by in ("regions", "weeks"):
                table = de.cross_validate(base.set(transmission=curve), panel, by, folds=FOLDS, weeks=WEEKS, seed=seed)
                scores.append(table.assign(curve=name, held_out=by, seed=seed))
                print(f"seed {seed}, {name}, held-out {by}: {table['score'].mean():.3f}", flush=True)
    scores = pd.concat(scores)
    scores.to_csv(out / "scores.csv", index=False)

    squared = scores[scores["curve"] == "mobility squared"].set_index(["held_out", "seed", "region"])["score"]
    scores = scores.join(squared.rename("squared"), on=["held_out", "seed", "region"])
    by_seed = scores.assign(wins=scores["score"] < scores["squared"]).groupby(["held_out", "curve", "seed"], sort=False)
    by_seed = by_seed.agg(
        score=("score", "mean"), error=("error", "mean"), wins=("wins", "sum"), fitted=("score", "count")
    )
    table = by_seed.groupby(["held_out", "curve"], sort=False).agg(
        score=("score", "mean"),
        lowest=("score", "min"),
        highest=("score", "max"),
        log_error=("error", "mean"),
        beats_squared_in=("wins", "mean"),
        fitted=("fitted", "min"),
    )
    save_table(table.sort_index(level=0, sort_remaining=False), out / "comparison.csv", "Loss a held-out report")

    power, learned = (de.fit(base.set(transmission=curves(0)[name]), panel) for name in ("fitted exponent", "learned"))
    exponent = power.parameters().set_index("parameter").loc[["exponent"], ["value", "lower", "upper"]].head(1)
    save_table(exponent, out / "exponent.csv", "The exponent that all countries share")
    de.write_results(learned, out / "fit")
    response = learned.response()
    save_table(response.set_index("value").iloc[::4, 1:], out / "response.csv", "The learned curve")
    figure, panels = grid(["Transmission, relative to normal"], columns=1)
    (axes,), m = panels.values(), response["value"]
    figure.set_size_inches(6, 4.5)
    axes.fill_between(m, response["lower"], response["upper"], color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(m, response["relative_transmission"], color=BLUE, label="learned")
    axes.plot(m, m**2, color=GREY, linestyle="--", label="mobility²")
    axes.plot(m, np.power(m, exponent["value"].item()), color=ORANGE, label="fitted exponent")
    axes.set_xlabel("Mobility; 1 is normal")
    save_figure(figure, out / "response.png", f"{len(panel.regions)} countries, to {LAST_DAY}")


if __name__ == "__main__":
    run(main, "learned", __doc__)
