"""Two seasons of US influenza admissions, forecast from the data as they stood, beside the FluSight hub's models."""

import time
from pathlib import Path

import pandas as pd
from common import published, run, save_table

import diffepi as de

SEASONS = {"2023-24": ("2023-10-11", "2024-04-24"), "2024-25": ("2024-11-20", "2025-05-28")}


def on_the_hubs_rows(scores: pd.DataFrame, last_week: str) -> pd.DataFrame:
    """The hub scored the states, without their total, up to the last week of its season."""
    return scores.query("region != 'US' and date <= @last_week")


def main(out: Path) -> None:
    vintages = de.read_vintages(de.public_file("flusight/vintages"))
    truth = de.read_cases(de.public_file("flusight/final.csv"))
    history = de.read_cases(de.public_file("ilinet_states.csv"), cases_column="unweighted_ili")
    hub = published("flusight", index="season")
    for season, origins in SEASONS.items():
        started = time.perf_counter()
        result = de.backtest(vintages, *origins, weeks=4, model=de.LearnedForecast(history), truth=truth)
        hub.loc[season, "seconds"] = time.perf_counter() - started
        result.scores.to_csv(out / f"scores-{season}.csv", index=False)
        result.forecasts.to_csv(out / f"forecasts-{season}.csv", index=False)
        de.write_hub(result.forecasts, de.public_file("flusight/tasks.json"), out / "model-output")

        scores = on_the_hubs_rows(result.scores, hub.loc[season, "last_week"])
        hub.loc[season, "our_forecasts"] = scores["wis"].count()
        hub.loc[season, "diffepi"] = scores["wis"].sum() / hub.loc[season, "baseline_wis"]
        hub.loc[season, ["coverage_50", "coverage_95"]] = scores[["covered_50", "covered_95"]].mean().to_numpy()
    save_table(hub, out / "seasons.csv", "Summed weighted interval scores over those of the hub's baseline")


if __name__ == "__main__":
    run(main, "flusight", __doc__)
