"""`fit.json`: the model, the data and the optimum, as versioned JSON."""

import json
import os
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from diffepi.data.panel import Panel
from diffepi.errors import InputError
from diffepi.fitting.engine import Engine
from diffepi.fitting.joint_state import Pooling
from diffepi.fitting.layout import Layout
from diffepi.fitting.losses import Loss
from diffepi.fitting.observations import OK
from diffepi.fitting.problem import put, take
from diffepi.fitting.search import Optimum, still_holds
from diffepi.fitting.solution import Samples, Solution
from diffepi.models.description import describe, rebuild
from diffepi.models.model import Model
from diffepi.models.parameters import is_built_in, modules_of

FORMAT = 1
FILE_NAME = "fit.json"


def solution_json(solution: Solution) -> str:
    def arrays(named: dict[str, Any]) -> dict[str, Any]:
        """The fitted regions' rows. JSON has no NaN."""
        rows = {name: np.asarray(values)[solution.fitted_rows] for name, values in named.items()}
        return {
            name: np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
            for name, values in rows.items()
        }

    samples = solution.samples
    saved = {
        "format_version": FORMAT,
        "written_by": f"diffepi {version('diffepi')}",
        "simulated": solution.panel.simulated,
        "model": describe(solution.model),
        "loss": describe(solution.loss),
        "seed": int(solution.seed),
        "intervals": solution.intervals,
        "precision": solution.engine.precision,
        "notes": solution.notes,
        "status": solution.status,
        "columns": solution.problem.layout.names,
        "optimum": arrays(solution.optimum._asdict()),
        "pooling": {name: values.tolist() for name, values in solution.pooling._asdict().items()},
        "samples": samples and arrays({"x": samples.x, **samples.diagnostics}),
        "panel": solution.panel.to_dict(),
    }
    return json.dumps(saved, allow_nan=False, ensure_ascii=False, separators=(",", ":")) + "\n"


def read_solution(path: str | os.PathLike[str], template: Model | None) -> Solution:
    path = Path(path).expanduser()
    path = path / FILE_NAME if path.is_dir() else path
    try:
        saved = json.loads(path.read_text(encoding="utf-8-sig"))
        if saved["format_version"] > FORMAT:
            raise InputError(f"It has format {saved['format_version']}, from a later release. Upgrade diffepi.")
        return _solution(saved, template)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give the folder that `diffepi fit --out` wrote.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
        raise InputError(f"{path} is damaged, or is not a diffepi fit ({error!r}). Run the fit again.") from None


def _solution(saved: dict[str, Any], template: Model | None) -> Solution:
    model, loss, status = rebuild(saved["model"], template), rebuild(saved["loss"]), tuple(saved["status"])
    panel = Panel.from_dict(saved["panel"])
    if not (isinstance(model, Model) and isinstance(loss, Loss) and len(status) == len(panel.regions)):
        raise ValueError("model, loss or status")
    fitted = np.flatnonzero(np.array(status) == OK)

    def whole(rows: list[Any]) -> np.ndarray:
        values = np.array(rows, dtype=float)
        return put(np.full((len(status), *values.shape[1:]), np.nan), fitted, values)

    samples = {name: whole(rows) for name, rows in (saved["samples"] or {}).items()}
    fields: dict[str, Any] = {
        "model": model,
        "loss": loss,
        "panel": panel,
        "status": status,
        "pooling": Pooling(**{name: np.array(values, dtype=float) for name, values in saved["pooling"].items()}),
        "seed": saved["seed"],
        "intervals": saved["intervals"],
        "samples": Samples(samples.pop("x"), samples) if samples else None,
        "notes": tuple(saved["notes"]),
        "engine": Engine.of(None, saved["precision"]),
    }
    outline = Solution(optimum=None, **fields)  # pyright: ignore[reportArgumentType]
    if Layout.of((model, loss)).names != saved["columns"]:
        raise InputError("Its free parameters are not those of this model. Pass the model that was fitted.")
    optimum = Optimum.failed(outline.rows)
    if fitted.size:
        optimum = put(optimum, fitted, Optimum(**{k: np.array(v, dtype=float) for k, v in saved["optimum"].items()}))
    solution = Solution(optimum=optimum, **fields)
    own = [type(module).__name__ for module in modules_of((model, loss)) if not is_built_in(type(module))]
    if (
        own
        and fitted.size
        and not still_holds(solution.engine, solution.problem, *take((optimum, solution.rows), fitted))
    ):
        raise InputError(f"{own[0]} no longer gives the saved loss, so its code has changed. Restore it, or fit again.")
    return solution
