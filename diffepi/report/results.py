"""The folder of results that `diffepi fit` writes."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from diffepi.data.writing import csv_text, write_files
from diffepi.report.page import report_html

if TYPE_CHECKING:
    from diffepi.fitting.result import Fit


def write_results(fit: "Fit", directory: str | os.PathLike[str]) -> None:
    """Write the tables, `report.html` and `fit.json`. If that is interrupted, an earlier result stays whole."""
    write_result_files(directory, result_files(fit))


def result_files(fit: "Fit", truth: pd.DataFrame | None = None) -> dict[str, str]:
    summary = fit.summary() if truth is None else fit.summary().merge(truth, on="region")
    tables = {"summary.csv": summary, "parameters.csv": fit.parameters(), "fitted.csv": fit.fitted()}
    if len(response := fit.response()):
        tables["response.csv"] = fit.labelled(response)
    known = truth if truth is not None and len(truth.dropna()) else None
    texts = {name: csv_text(table) for name, table in tables.items()}
    return texts | {"report.html": report_html(fit, known), "fit.json": fit.to_json()}


def write_result_files(directory: str | os.PathLike[str], files: Mapping[str, str]) -> None:
    write_files(directory, files, stale=["response.csv"])
