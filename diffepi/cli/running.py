"""What the commands that use JAX share: their options, the compilation cache, and the progress bar."""

import contextlib
import gc
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from diffepi.cli.options import say
from diffepi.errors import InputError

if TYPE_CHECKING:
    from diffepi.fitting.losses import Loss
    from diffepi.fitting.result import Fit
    from diffepi.models.model import Model


def option(metavar: str | None, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, show_default=False)


Settings = Annotated[
    list[str] | None,
    option(
        "NAME=VALUE", 'Fix a parameter, or give its prior: "beta_ratio=Free(0.5, log_sd=0.3)". Repeatable.', "--set"
    ),
]
Use = Annotated[
    list[str] | None, option("COVARIATE", "What transmission responds to; by default mobility. Repeatable.")
]
Seed = Annotated[int, option("N", "The same seed gives the same result.")]
LossName = Annotated[str | None, option("NAME", "negative-binomial, poisson, log-squares or chi-square.", "--loss")]
FitFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A folder that `diffepi fit` wrote.")]
Extras = Annotated[Path | None, option("DIR", "Also write the tables and a page of plots here.", "--out")]


def speed_up_compiling() -> None:
    """Keep compiled code between runs, and trace faster. Only the command does this, never the library."""
    gc.set_threshold(100_000)  # at Python's default, collecting takes a third of the time of tracing
    import jax
    import platformdirs

    folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or platformdirs.user_cache_path("diffepi") / "compiled")
    with contextlib.suppress(OSError):  # without a cache, everything still works
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def parse_settings(settings: Sequence[str] | None) -> dict[str, Any]:
    from diffepi.models.description import parse_value

    values = {}
    for setting in settings or ():
        name, equals, text = setting.partition("=")
        try:
            if not equals:
                raise InputError("Write it as NAME=VALUE, such as beta_before=0.6.")
            values[name.strip().replace("-", "_")] = parse_value(text)
        except InputError as error:
            raise InputError(f"--set {setting}: {error}") from None
    return values


def covariate_names(use: Sequence[str] | None) -> list[str]:
    """Spelt as the reader spells a file's headings."""
    from diffepi.data.covariates import covariate_name

    return [covariate_name(name) for name in use or ()]


def model_and_loss(
    name: str, use: Sequence[str] | None, settings: Sequence[str] | None, loss_name: str | None, smoothing: int = 1
) -> tuple["Model", "Loss"]:
    from diffepi.fitting.losses import LogSquares, as_loss
    from diffepi.models.named import named_model
    from diffepi.models.parameters import slots, with_values

    model, values = named_model(name, covariate_names(use)), parse_settings(settings)
    if facts := {"population", "lockdown"} & set(values):
        raise InputError(f"--set cannot give the {facts.pop()} in a fit. Put it in a file for --regions.")
    loss = as_loss(loss_name or model.default_loss)
    if smoothing != 1:
        if not isinstance(loss, LogSquares):
            raise InputError("--smoothing needs --loss log-squares. Add that, or leave the counts as they are.")
        loss = LogSquares(smoothing)
    loss = with_values(loss, {key: values.pop(key) for key in slots(loss) if key in values})
    return model.set(**values), loss


def open_fit(folder: Path) -> "Fit":
    from diffepi.fitting.result import load_fit

    speed_up_compiling()
    result = load_fit(folder)
    if result.panel.simulated:
        say(f"note: the counts in {folder} are simulated")
    return result


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """A bar for each stage on a terminal, and a line for each tenth in a log."""
    if not sys.stderr.isatty():
        tenths: dict[str, int] = {}

        def log(stage: str, share: float) -> None:
            if tenths.get(stage) != int(10 * share):
                tenths[stage] = int(10 * share)
                say(f"{stage}: {share:.0%}")

        yield log
        return

    import rich.console
    import rich.progress

    columns = (*rich.progress.Progress.get_default_columns()[:3], rich.progress.TimeElapsedColumn())
    with rich.progress.Progress(*columns, console=rich.console.Console(stderr=True), transient=True) as bars:
        tasks: dict[str, rich.progress.TaskID] = {}

        def show(stage: str, share: float) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, total=1.0)
            bars.update(tasks[stage], completed=share)

        yield show
