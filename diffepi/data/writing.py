"""CSV text, and result folders that are replaced whole or not at all."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from diffepi.errors import InputError

# A spreadsheet runs a cell that starts like this, unless an apostrophe comes first.
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")
_NEEDS_QUOTES = re.compile(r'[,;"\r\n\t]')


def csv_text(frame: pd.DataFrame) -> str:
    """CSV without the index: ISO dates, floats in full, nothing for NaN, and no live formulas."""
    header = ",".join(_cell(name) for name in frame.columns)
    columns = []
    for _, column in frame.items():
        # Each distinct value is written out once. Missing ones have the code -1.
        codes, distinct = pd.factorize(column)
        columns.append(np.array([*map(_cell, distinct.tolist()), ""], object)[codes].tolist())
    return "\n".join([header, *map(",".join, zip(*columns, strict=True)), ""])


def unguarded(text: str) -> str:
    """Text without the apostrophe that `csv_text` puts before a formula."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        number = float(value)
        return str(int(number)) if number.is_integer() and abs(number) < 1e16 else repr(number)
    if isinstance(value, int | np.integer):
        return str(value)
    if isinstance(value, pd.Timestamp | np.datetime64):
        return pd.Timestamp(value).isoformat().removesuffix("T00:00:00")
    text = str(value)
    if _FORMULA.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def check_writable(directory: str | os.PathLike[str]) -> None:
    """Raise InputError now if `write_files` could not write there later. Creates nothing."""
    directory = Path(directory).expanduser()
    try:
        existing = next(path for path in (directory, *directory.absolute().parents) if os.path.lexists(path))
        if not existing.is_dir():
            raise InputError(f"Cannot write to {directory}: {existing} is not a folder. Choose another.")
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise _unwritable(directory, error) from None


def write_files(directory: str | os.PathLike[str], files: Mapping[str, str], stale: Iterable[str] = ()) -> None:
    """Write `files` and remove `stale` ones. After a failure or an interrupt, the folder is as it was.

    Everything is on disk before the first rename, so only a kill during the renames can leave a mixture.
    """
    directory = Path(directory).expanduser()
    check_writable(directory)
    for name in files:
        if (directory / name).is_dir():
            raise InputError(f"Cannot write {directory / name}: it is a folder. Move it, or write elsewhere.")
    removed = [name for name in stale if name not in files and (directory / name).is_file()]
    try:
        directory.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".diffepi-", dir=directory) as scratch:
            new, old = Path(scratch, "new"), Path(scratch, "old")
            new.mkdir()
            old.mkdir()
            for name, text in files.items():
                with open(new / name, "w", encoding="utf-8", newline="") as file:
                    file.write(text)
                    file.flush()
                    os.fsync(file.fileno())
            for name in (*files, *removed):
                if (directory / name).exists():
                    shutil.copy2(directory / name, old / name)
            _swap(directory, new, old, list(files), removed)
    except OSError as error:
        raise _unwritable(directory, error) from None


def _swap(directory: Path, new: Path, old: Path, written: list[str], removed: list[str]) -> None:
    try:
        for name in written:
            os.replace(new / name, directory / name)
        for name in removed:
            (directory / name).unlink()
    except BaseException:
        for name in (*written, *removed):
            if (new / name).exists():
                continue
            if (old / name).exists():
                os.replace(old / name, directory / name)
            else:
                (directory / name).unlink(missing_ok=True)
        raise


def _unwritable(directory: Path, error: OSError) -> InputError:
    return InputError(f"Cannot write to {directory}: {error.strerror or error}. Choose another folder.")
