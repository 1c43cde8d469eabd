"""Weekly forecasts of COVID-19 in Europe and elsewhere, from March 2021 to March 2022, against a flat baseline."""

from pathlib import Path

import pandas as pd
from common import run, save_table

import diffepi as de

EUROPE = (
    "Austria,Belgium,Bulgaria,Croatia,Cyprus,Czechia,Denmark,Estonia,Finland,France,Germany,Greece,Hungary,Iceland,"
    "Ireland,Italy,Latvia,Liechtenstein,Lithuania,Luxembourg,Malta,Netherlands,Norway,Poland,Portugal,Romania,Slovakia,"
    "Slovenia,Spain,Sweden,Switzerland,United Kingdom"
)
ELSEWHERE = "Argentina,Brazil,Chile,Colombia,India,Indonesia,Japan,Malaysia,Mexico,Philippines,South Africa,US"


def overall(result: "de.Backtest") -> pd.DataFrame:
    return result.summary.groupby("weeks_ahead").agg(
        median=("relative_wis", "median"),
        worst=("relative_wis", "max"),
        coverage_50=("coverage_50", "mean"),
        coverage_95=("coverage_95", "mean"),
        failed_fits=("failed", "sum"),
    )


def main(out: Path) -> None:
    models = {"learned-forecast": de.LearnedForecast(), "renewal-forecast": de.named_model("renewal-forecast")}
    tables = {}
    for name, model in models.items():
        for place, countries in (("europe", EUROPE), ("elsewhere", ELSEWHERE)):
            panel = de.read_cases(de.public_file("jhu_cases.csv"), only=countries.split(","))
            result = de.backtest(panel, "2021-03-06", "2022-03-05", weeks=2, model=model)
            tables[place, name] = overall(result)
            result.scores.to_csv(out / f"scores-{place}-{name}.csv", index=False)
            by_country = result.summary.pivot(index="region", columns="weeks_ahead", values="relative_wis")
            save_table(by_country, out / f"countries-{place}-{name}.csv", "Score over the baseline's")
    save_table(pd.concat(tables, names=["place", "model"]), out / "overall.csv", "Over the countries")


if __name__ == "__main__":
    run(main, "backtest", __doc__)
