"""Does Tokyo's temperature explain what mobility cannot of Japan's three waves, to January 2021?"""

from pathlib import Path

import pandas as pd
from common import BLUE, GREY, ORANGE, grid, mark_dates, run, save_figure, save_table

import diffepi as de

WEEKS = 4
INPUTS = {"mobility": ("mobility",), "mobility and temperature": ("mobility", "temperature")}


def main(out: Path) -> None:
    cases = de.read_cases(de.public_file("japan.csv")).rename(["Japan"]).to_frame()
    covariates = [de.public_file(name) for name in ("google_mobility_owid.csv", "tokyo_weather.csv")]
    panel = de.read_cases(
        cases[["region", "date", "cumulative_cases"]].assign(population=126e6),
        covariates=covariates,
        start="2020-02-20",
    )
    base = de.named_model("delay-mobility").set(weekday=de.Weekday())
    figure, panels = grid(["log-linear", "learned"], columns=2)
    figure.set_size_inches(11, 4)
    rows, responses = {}, {}
    for (form, axes), curve in zip(panels.items(), (de.LogLinear, de.Learned), strict=True):
        for (label, inputs), colour in zip(INPUTS.items(), (ORANGE, BLUE), strict=True):
            model = base.set(transmission=curve(*inputs))
            fit = de.fit(model, panel)
            ahead = de.cross_validate(model, panel, "weeks", weeks=WEEKS).iloc[0]
            rows[form, label] = {
                "loss": fit.summary()["loss"].item(),
                "held_out_score": ahead["score"],
                "held_out_log_error": ahead["error"],
                "notes": "; ".join(fit.notes),
            }
            responses[form, label], days = fit.response(), fit.fitted()
            axes.plot(days["date"], days["fitted"].rolling(7, center=True).mean(), color=colour, label=label)
        axes.plot(panel.dates, panel.new_cases[0], ".", color=GREY, markersize=2, label="reported")
        axes.set_yscale("log")
        mark_dates(axes)
        axes.tick_params(axis="x", labelrotation=60)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["form", "covariates"])
    save_table(table, out / "comparison.csv", f"Fit to all days, and prediction of the last {WEEKS} weeks")
    response = pd.concat(responses, names=["form", "covariates", "point"])
    save_table(
        response.query("covariate == 'temperature' and point % 10 == 0"), out / "temperature.csv", "The response"
    )
    save_figure(figure, out / "fits.png", "Daily cases in Japan")


if __name__ == "__main__":
    run(main, "japan", __doc__)
