"""What the reader tells the user about a file."""

from collections.abc import Iterable
from typing import NamedTuple

_MOST_NOTES_OF_A_KIND = 3


class Note(NamedTuple):
    """Something understood or repaired. A `warning` is a repair that can change a fit."""

    text: str
    region: str | None = None
    warning: bool = False


class RegionNote(Note):
    """A note of a `kind` that many regions may share, so that it can be said once for all."""

    kind = ""

    @staticmethod
    def of(kind: str, details: str, region: str, warning: bool = False) -> "RegionNote":
        note = RegionNote(f"{kind}: {details}", region, warning)
        note.kind = kind
        return note


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and how many were left out."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    separator = "; " if any("," in word for word in words[:most]) else ", "
    return separator.join(words[:most]) + rest


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def in_words(names: list[str]) -> str:
    """As in "a, b and c"."""
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def merged(notes: Iterable[Note], advice: str) -> list[Note]:
    """Notes whose text names their region. Many of one kind become one, with this `advice` on how to see each."""
    kinds: dict[str, list[Note]] = {}
    for note in notes:
        kinds.setdefault(getattr(note, "kind", "") or note.text, []).append(note)
    found = []
    for kind, alike in kinds.items():
        if len(alike) > _MOST_NOTES_OF_A_KIND and alike[0].region:
            texts = [f"{len(alike):,} regions ({listing(note.region for note in alike)}): {kind}. {advice}"]
        else:
            texts = [f"{note.region}: {note.text}" if note.region else note.text for note in alike]
        found += [Note(text, warning=alike[0].warning) for text in texts]
    return found
