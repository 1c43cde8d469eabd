"""What the commands that use JAX share: the seed, the compilation cache, and the progress bar."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Annotated

from diffepi.cli.options import option, say
from diffepi.progress import Progress

Seed = Annotated[int, option("N", "The same seed gives the same result.")]


def keep_programs() -> None:
    """Keep compiled programs between runs. Only the command does so unasked."""
    import jax

    from diffepi.compiled.store import cache_programs, is_remote

    folder = cache_programs()
    # JAX's own cache would hold each program again, and never mends an entry that a kill cut off.
    jax.config.update("jax_enable_compilation_cache", False)
    if is_remote(os.environ.get("JAX_COMPILATION_CACHE_DIR", "")):
        say(f"note: JAX_COMPILATION_CACHE_DIR is not a local folder, so compiled programs are kept in {folder}")


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress]:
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
