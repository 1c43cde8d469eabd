"""How long work says how far it is: a bar in a notebook, and nothing elsewhere."""

import html
import sys
from collections.abc import Callable
from typing import Any

Progress = Callable[[str, float], None]
"""Called with the name of a stage, and the share of it that is done."""

_bar: list[Any] = []
"""The cell that is running and its display, while a stage is under way."""


def in_notebook(stage: str, share: float) -> None:
    """Show a bar under the running cell, and take it away when the stage is done."""
    ipython: Any = sys.modules.get("IPython")
    shell = ipython and ipython.get_ipython()
    if not hasattr(shell, "kernel"):
        return
    cell = getattr(shell, "execution_count", None)
    if not _bar or _bar[0] != cell:  # an interrupted cell leaves its bar behind
        if share >= 1:
            return
        _bar[:] = [cell, ipython.display.display({"text/plain": ""}, raw=True, display_id=True)]
    shown = {
        "text/plain": f"{stage}: {share:.0%}",
        "text/html": f'<progress value="{share:.3f}"></progress> {html.escape(stage)}: {share:.0%}',
    }
    _bar[1].update(shown if share < 1 else {"text/plain": ""}, raw=True)
