"""The one error that users are meant to see, and helpers that word it."""

import difflib
import importlib
import math
import numbers
from collections.abc import Iterable
from types import ModuleType
from typing import Any

_MOST_LISTED = 20


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the place and the remedy.

    Examples:
        >>> try:
        ...     de.named_model("sier")
        ... except de.InputError as error:
        ...     print(error)
        There is no model 'sier'. Did you mean 'sir'?
    """


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists the choices if none is near."""
    by_folded = {choice.casefold(): choice for choice in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    choices = list(by_folded.values())
    if not choices:
        return "There are none to choose from."
    more = f" and {len(choices) - _MOST_LISTED} more" if len(choices) > _MOST_LISTED else ""
    return f"Choose from: {', '.join(choices[:_MOST_LISTED])}{more}."


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """The value, if it is a whole number within these limits."""
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} cannot be {value!r}. Give a whole number {limits}.")
    return int(value)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f'{purpose} needs {module}. In your clone of diffepi, run: pip install ".[{extra}]"') from None
