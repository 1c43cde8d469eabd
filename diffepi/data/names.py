"""Region names across sources."""

from collections.abc import Sequence

from diffepi.errors import InputError, suggest


def find_regions(wanted: Sequence[str], known: Sequence[str]) -> list[int]:
    for name in wanted:
        if name not in known:
            raise InputError(f"There is no region '{name}'. {suggest(name, known)}")
    return [known.index(name) for name in wanted]
