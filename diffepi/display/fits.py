"""A fit in a few lines of the terminal."""

import textwrap
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from diffepi.cli.options import printable, say
from diffepi.data.panel import shown_names
from diffepi.inference.doubts import Doubt, Kind, has_kind
from diffepi.report.rendering import number, percentage, rounded_count, sentence
from diffepi.results.effects import ALL_REGIONS
from diffepi.results.fit import Fit, doubts_of

Row = dict[Any, Any]
CellsOf = Callable[[Row], list[str]]

_DATES = 5
_MOST_ROWS = 30
_MOST_WARNINGS = 12


def print_fit(result: Fit, truth: pd.DataFrame | None) -> None:
    summary = result.summary()
    doubts = doubts_of(result)
    rows = (summary.merge(truth, on="region") if truth is not None else summary).to_dict("records")
    known = truth is not None and bool(truth["r_after_true"].notna().any())
    header, cells_of = _by_day(result) if "r_latest" in summary else _before_and_after(known)
    # Deaths say most, if there are any.
    events = [
        name
        for name in ("deaths", *result.panel.series)
        if name in result.panel.series and f"{name}_averted" in summary
    ]
    if "r_latest" in summary:
        events = [name for name in events if any(pd.notna(row[f"{name}_averted"]) for row in rows)]
    totals = {f"{name}_averted": rounded_count for name in events[:1]}
    totals |= {"attack_rate": percentage} if result.model.observed_series else {}
    header = ["region", *header, *(f"{name.replace('_', ' ')} (95%)" for name in totals)]
    names = shown_names(result.panel)
    lines = [header]
    for row in rows[:_MOST_ROWS]:
        name = textwrap.shorten(printable(names[row["region"]]), 40, placeholder="...")
        lines.append([name, *_cells(row, doubts[row["region"]], cells_of, totals)])
    widths = [max(len(line[column]) for line in lines if len(line) == len(header)) for column in range(len(header))]
    widths[0] = max(len(line[0]) for line in lines)
    if result.panel.simulated:
        print("These counts are simulated.")
    if "r_latest" in summary:
        print("R by date of infection, with every day in latent.csv. The latest R carries on the trend before it.")
    for name, *cells in lines:
        print("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
    if len(rows) > _MOST_ROWS:
        print(f"... and {len(rows) - _MOST_ROWS:,} more regions in summary.csv")
    print()
    effects = result.effects()
    common = effects.loc[effects["region"] == ALL_REGIONS, ["intervention", "reduction", "lower", "upper"]]
    for name, *shares in common.to_numpy():
        print("{} cuts transmission by {} ({} to {}).".format(printable(name), *map(percentage, shares)))
    for text in (*result.identifiability(), *map(sentence, result.notes)):
        print(textwrap.fill(printable(text), 100, subsequent_indent="  "), flush=True)
    _print_warnings({region: doubts[region] for region in summary.loc[summary["status"] == "ok", "region"]})


def _before_and_after(known: bool) -> tuple[list[str], CellsOf]:
    def cells_of(row: Row) -> list[str]:
        return [
            cell
            for name in ("r_before", "r_after")
            for cell in (_with_interval(row, name), *([number(row[f"{name}_true"])] if known else []))
        ]

    return ["R before (95%)", *["true"] * known, "R after (95%)", *["true"] * known], cells_of


def _by_day(result: Fit) -> tuple[list[str], CellsOf]:
    r = result.latent().query("quantity == 'r'").pivot(index="region", columns="date", values="value")
    shown = r.iloc[:, np.unique(np.linspace(0, r.shape[1] - 1, _DATES + 2).astype(int)[1:-1])]

    def cells_of(row: Row) -> list[str]:
        latest = [_with_interval(row, "r_latest"), f"{row['r_latest_date']:%Y-%m-%d}"]
        return [*latest, *("" if pd.isna(value) else number(value) for value in shown.loc[row["region"]])]

    return ["latest R (95%)", "on", *(f"{date:%Y-%m-%d}" for date in shown.columns)], cells_of


def _cells(row: Row, doubts: list[Doubt], cells_of: CellsOf, totals: dict[str, Callable[[float], str]]) -> list[str]:
    if row["status"] != "ok":
        return [printable(row["status"])]
    if has_kind(doubts, Kind.UNDESCRIBED):
        return ["no estimates: the model does not describe these data"]
    return [*cells_of(row), *(_with_interval(row, total, style) for total, style in totals.items())]


def _with_interval(row: Row, name: str, style: Callable[[float], str] = number) -> str:
    interval = (style(row[f"{name}{end}"]) for end in ("", "_lower", "_upper"))
    return "not estimated" if pd.isna(row[name]) else "{} ({} to {})".format(*interval)


def _print_warnings(doubts: dict[str, list[Doubt]]) -> None:
    """What holds for most regions is said once."""
    counts = Counter(doubt for found in doubts.values() for doubt in found)
    common = [doubt for doubt, count in counts.items() if count > max(len(doubts) / 2, 1)]
    for doubt in common:
        say(f"warning: {'all' if counts[doubt] == len(doubts) else counts[doubt]} of the regions: {doubt.text}")
    own = {region: rest for region, found in doubts.items() if (rest := [d for d in found if d not in common])}
    # A poor fit matters most, so it is never among those that are cut.
    ranked = sorted(own, key=lambda region: not has_kind(own[region], Kind.POOR_FIT))
    for region in ranked[:_MOST_WARNINGS]:
        say(f"warning: {region}: {'; '.join(doubt.text for doubt in own[region])}")
    if len(own) > _MOST_WARNINGS:
        say(f"warning: {len(own) - _MOST_WARNINGS:,} more regions have warnings in summary.csv")
