"""Weekly forecasts for the EU, EFTA and the UK, from March 2021 to March 2022, scored against a flat baseline."""

import time
from pathlib import Path

import pandas as pd
from common import run, save_table

import diffepi as de

COUNTRIES = (
    "Austria,Belgium,Bulgaria,Croatia,Cyprus,Czechia,Denmark,Estonia,Finland,France,Germany,Greece,Hungary,Iceland,"
    "Ireland,Italy,Latvia,Liechtenstein,Lithuania,Luxembourg,Malta,Netherlands,Norway,Poland,Portugal,Romania,Slovakia,"
    "Slovenia,Spain,Sweden,Switzerland,United Kingdom"
)


def overall(result: "de.Backtest") -> pd.DataFrame:
    return result.summary.groupby("weeks_ahead").agg(
        median=("relative_wis", "median"),
        worst=("relative_wis", "max"),
        coverage_50=("coverage_50", "mean"),
        coverage_95=("coverage_95", "mean"),
        failed_fits=("failed", "sum"),
    )


def main(out: Path) -> None:
    panel = de.read_cases(de.public_file("jhu_cases.csv"), only=COUNTRIES.split(","))
    started = time.perf_counter()
    result = de.backtest(panel, "2021-03-06", "2022-03-05", weeks=2)
    print(f"{len(result.scores) // 2} fits and their forecasts took {time.perf_counter() - started:.0f} s.")
    result.scores.to_csv(out / "scores.csv", index=False)
    by_country = result.summary.pivot(index="region", columns="weeks_ahead", values="relative_wis")
    save_table(by_country, out / "countries.csv", "Weighted interval score over the baseline's")
    save_table(overall(result), out / "overall.csv", "Over the countries")

    # The default was chosen on these origins, with nothing from 2021.
    early, names = panel.between(end="2020-12-31"), ("renewal-forecast", "renewal", "seiqr")
    choice = {
        name: overall(de.backtest(early, "2020-08-01", "2020-12-12", 2, model=de.named_model(name))) for name in names
    }
    save_table(pd.concat(choice, names=["model"]), out / "choice.csv", "Models on August to December 2020")


if __name__ == "__main__":
    run(main, "backtest", __doc__)
