"""What the commands that use JAX share: the seed, the compilation cache, and the progress bar."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

from diffepi.cli.options import option, say

Seed = Annotated[int, option("N", "The same seed gives the same result.")]


def speed_up_compiling() -> None:
    """Keep compiled code between runs. Only the command does this, never the library."""
    import jax
    import platformdirs

    folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or platformdirs.user_cache_path("diffepi") / "compiled")
    with contextlib.suppress(OSError):  # without a cache, everything still works
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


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
