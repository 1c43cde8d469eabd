"""Forecasts as hubverse model output, held to what a hub's `tasks.json` accepts. See https://hubverse.io."""

import json
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from diffepi.data.notes import listing
from diffepi.data.writing import csv_text, write_files
from diffepi.errors import InputError, suggest

END_DATE = ("target_end_date", "target_date")
ROUND_DATE = ("reference_date", "origin_date", "forecast_date")
_MODEL_ID = re.compile(r"[A-Za-z0-9_+]+-[A-Za-z0-9_+]+")
_DEFAULT_MODEL_ID = "diffepi-forecast"


class Task(NamedTuple):
    """One weekly quantile target of a hub, in one block of rounds."""

    target: str
    round_column: str
    allowed: dict[str, list[Any]]
    """By column of the model output, in the hub's order."""
    required: dict[str, list[Any]]
    target_keys: dict[str, Any]
    levels: list[float]
    required_levels: list[float]
    value: dict[str, Any]
    """Its `type`, and perhaps its `minimum` and `maximum`."""


def round_window(origin: pd.Series, last_report: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The first and last date that the round of a forecast can have: the week from when it could be made."""
    first = origin.where(origin > last_report, last_report + pd.Timedelta(days=1))
    return first, first + pd.Timedelta(days=6)


def write_hub(
    forecasts: pd.DataFrame,
    tasks: str | os.PathLike[str],
    directory: str | os.PathLike[str],
    *,
    target: str | None = None,
    model_id: str = _DEFAULT_MODEL_ID,
) -> list[str]:
    """Write weekly forecasts as a hub's model output, with a file `MODEL/ROUND-MODEL.csv` for each round.

    A forecast goes to the hub's first round after its last report, and not before its origin. Nothing is written
    unless all that the hub requires is there.

    Args:
        forecasts: From `forecast`, or a backtest's `forecasts`. Regions must be named as the hub's locations are.
        tasks: The hub's `tasks.json`.
        directory: The hub's `model-output` folder.
        target: Which of the hub's targets these are; by default the only weekly one that can hold such values.
        model_id: The hub's name for the model, as TEAM-MODEL; by default "diffepi-forecast".

    Returns:
        Notes on what the hub does not accept, and was left out.

    Examples:
        >>> admissions = de.read_cases(de.public_file("flusight/final.csv"), only="06", end="2025-01-04")
        >>> de.write_hub(de.forecast(admissions, 28), de.public_file("flusight/tasks.json"), "model-output")
        []
    """
    check_model_id(model_id)
    table = _weekly_rows(forecasts)
    chosen = _of_one_target(weekly_tasks(tasks, target), table["value"].to_numpy().max(), str(tasks))
    parts = [_accepted(table, task, str(tasks)) for task in chosen]
    files = {
        f"{day}-{model_id}.csv": csv_text(pd.DataFrame(rows))
        for task, (output, _) in zip(chosen, parts, strict=True)
        for day, rows in output.groupby(task.round_column)
    }
    notes = list(dict.fromkeys(note for _, said in parts for note in said))
    if not files:
        raise InputError(
            " ".join([f"{tasks} accepts none of these forecasts.", *notes, "Check the dates and regions."])
        )
    write_files(Path(directory, model_id), files)
    return notes


def check_model_id(model_id: str) -> None:
    if not _MODEL_ID.fullmatch(model_id):
        raise InputError(f"A hub cannot call a model '{model_id}'. Give TEAM-MODEL, in letters, digits and _.")


def weekly_tasks(path: str | os.PathLike[str], target: str | None) -> list[Task]:
    """The hub's weekly quantile tasks, or those of one target."""
    tasks = _read_tasks(Path(path).expanduser())
    chosen = [task for task in tasks if target in (None, task.target)]
    if not chosen:
        named = f" '{target}'" * bool(target)
        raise InputError(
            f"{path} has no weekly quantile target{named}. {suggest(target or '', (t.target for t in tasks))}"
        )
    return chosen


def _of_one_target(tasks: list[Task], largest: float, label: str) -> list[Task]:
    """Counts cannot be meant for a target that is a proportion."""
    fitting = [task for task in tasks if largest <= task.value.get("maximum", np.inf)] or tasks
    if len(targets := dict.fromkeys(task.target for task in fitting)) > 1:
        raise InputError(f"{label} has several weekly quantile targets. Give --hub-target. {suggest('', targets)}")
    return fitting


def _read_tasks(path: Path) -> list[Task]:
    try:
        rounds = json.loads(path.read_text(encoding="utf-8-sig"))["rounds"]
        return [
            _task(block, task, target)
            for block in rounds
            for task in block["model_tasks"]
            for target in task["target_metadata"]
            if block["round_id_from_variable"]
            and "quantile" in task["output_type"]
            and target.get("time_unit") == "week"
        ]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give a hub's hub-config/tasks.json.") from None
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not a hub's tasks.json ({error!r}). Give the one in its hub-config.") from None


def _task(block: dict[str, Any], task: dict[str, Any], target: dict[str, Any]) -> Task:
    def both(choices: dict[str, Any]) -> list[Any]:
        return [*(choices.get("required") or ()), *(choices.get("optional") or ())]

    quantile = task["output_type"]["quantile"]
    return Task(
        target["target_id"],
        block["round_id"],
        {column: both(choices) for column, choices in task["task_ids"].items()},
        {column: choices.get("required") or [] for column, choices in task["task_ids"].items()},
        target.get("target_keys") or {},
        [round(level, 6) for level in both(quantile["output_type_id"])],
        [round(level, 6) for level in quantile["output_type_id"].get("required") or ()],
        quantile["value"],
    )


def _weekly_rows(forecasts: pd.DataFrame) -> pd.DataFrame:
    """With the `first` and `last` date of each forecast's round."""
    if not isinstance(forecasts, pd.DataFrame) or not {"region", "date", "quantile", "value"} <= set(forecasts):
        raise InputError("A hub's files are made from the table of forecast(...), or from backtest(...).forecasts.")
    table = forecasts.query("period == 'week'") if "period" in forecasts else forecasts
    if len(set(table["series"])) != 1:
        raise InputError("A hub's target is one series, by whole weeks. Forecast one series, for at least 7 days.")
    days_ahead = table["days_ahead"] if "days_ahead" in table else 7 * table["weeks_ahead"]
    last_report = table["date"] - np.asarray(days_ahead, "timedelta64[D]")
    first, last = round_window(table.get("origin", last_report), last_report)  # pyright: ignore[reportArgumentType]
    return table.assign(first=first, last=last)


def _accepted(table: pd.DataFrame, task: Task, label: str) -> tuple[pd.DataFrame, list[str]]:
    """The rows that the task accepts, in the hub's columns, and notes on the others."""
    rounds = np.sort(np.array([*task.allowed[task.round_column], "9999-01-01"], "datetime64[D]"))
    round_date = rounds[np.searchsorted(rounds, table["first"].to_numpy("datetime64[D]"))]
    in_round = round_date <= table["last"].to_numpy("datetime64[D]")
    notes = []
    if not in_round.all():
        weeks = listing(np.unique(table["first"].to_numpy("datetime64[D]")[~in_round]), 3)
        notes.append(f"The hub has no round in the week from {weeks}.")
    table = table.assign(round=round_date).loc[in_round]
    # Of two vintages in one week, the later is the one to submit.
    table = table.loc[table["first"] == table.groupby(["round", "region"])["first"].transform("max")]
    end = table["date"].to_numpy("datetime64[D]")
    round_date = table["round"].to_numpy("datetime64[D]")
    known = {
        task.round_column: round_date.astype(str),
        "location": table["region"].to_numpy(),
        "horizon": np.ceil((end - round_date).astype(int) / 7).astype(int),
        **dict.fromkeys(END_DATE, end.astype(str)),
        **task.target_keys,
    }
    for column, values in task.allowed.items():
        if column not in known and len(values) > 1:
            raise InputError(
                f"{label} splits {task.target} by {column}, which these forecasts are not. Choose another."
            )
    columns = {column: known.get(column, next(iter(values), None)) for column, values in task.allowed.items()}
    output = pd.DataFrame(
        columns
        | {
            "output_type": "quantile",
            "output_type_id": table["quantile"].to_numpy(),
            "value": table["value"].to_numpy(),
        }
    )
    output = output.loc[output["output_type_id"].isin(task.levels)]
    for column, values in task.allowed.items():
        is_allowed = output[column].isin(values) | (not values)
        if not is_allowed.all():
            notes.append(
                f"The hub does not accept the {column} {listing(output.loc[~is_allowed, column].unique(), 3)}."
            )
        output = output.loc[is_allowed]
    _check_complete(output, task, label)
    return output.assign(value=output["value"].round(0 if task.value["type"] == "integer" else 6)), notes


def _check_complete(output: pd.DataFrame, task: Task, label: str) -> None:
    required = {column: values for column, values in task.required.items() if column != task.round_column}
    for day, rows in output.groupby(task.round_column):
        for column, values in (required | {"output_type_id": task.required_levels}).items():
            if lacking := sorted(set(values) - set(rows[column])):
                raise InputError(
                    f"{label} requires the {column} {listing(lacking)}, which the forecasts for {day} lack. "
                    "Forecast every region and week that the hub requires."
                )
    low = task.value.get("minimum", -np.inf)
    high = task.value.get("maximum", np.inf)
    if not output["value"].between(low, high).all():
        raise InputError(
            f"{label} takes values of {task.target} from {low:g} to {high:g}, but the forecasts run from "
            f"{output['value'].min():g} to {output['value'].max():g}. Check --hub-target, and the units of the data."
        )
