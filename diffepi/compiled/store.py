"""The folder of compiled programs: safe to share between commands, bounded in size, and never required."""

import contextlib
import hashlib
import os
import tempfile
import time
from pathlib import Path

import platformdirs

from diffepi.errors import InputError, whole_number

DEFAULT_MEGABYTES = 500
_SUFFIX = ".program"
_CHECKSUM_BYTES = 32
_ABANDONED_SECONDS = 3600


class Store:
    """Entries by key. One that is missing, damaged or out of reach reads as None, and a failed write is ignored."""

    def __init__(self, folder: Path, most_bytes: int) -> None:
        self.folder = folder
        self.most_bytes = most_bytes

    def read(self, key: str) -> bytes | None:
        path = self.folder / f"{key}{_SUFFIX}"
        try:
            with open(path, "rb") as file:
                if not _is_trusted(os.fstat(file.fileno())):
                    return None
                checksum = file.read(_CHECKSUM_BYTES)
                content = file.read()
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # the least recently used entries are the first to go
        return content if checksum == _checksum(key, content) else None

    def write(self, key: str, content: bytes) -> None:
        """The entry appears whole or not at all, so that neither a kill nor a second writer can spoil it."""
        with contextlib.suppress(OSError):
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=self.folder, suffix=f"{_SUFFIX}-part", delete=False) as file:
                file.write(_checksum(key, content) + content)
            os.replace(file.name, self.folder / f"{key}{_SUFFIX}")
        with contextlib.suppress(OSError):
            self._trim()

    def _trim(self) -> None:
        entries = {path: path.stat() for path in self.folder.glob(f"*{_SUFFIX}*")}
        used = 0
        for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
            used += entries[path].st_size
            abandoned = path.suffix != _SUFFIX and entries[path].st_mtime < time.time() - _ABANDONED_SECONDS
            if used > self.most_bytes or abandoned:
                path.unlink(missing_ok=True)


current: Store | None = None
"""None until `cache_programs` is called, since a library should write no files unasked."""


def cache_programs(folder: str | os.PathLike[str] | None = None, *, megabytes: int = DEFAULT_MEGABYTES) -> Path:
    """Keep compiled programs on disk, as the `diffepi` command does, so that later processes start at once.

    Args:
        folder: Where to keep them. By default, the local folder that `JAX_COMPILATION_CACHE_DIR` names, or else
            one in the user's cache folder. It is safe to delete, and may be read-only.
        megabytes: The most that they may take, by default 500. Those unused for longest are removed first.

    Returns:
        The folder.

    Examples:
        >>> de.cache_programs().is_absolute()
        True
    """
    global current
    if folder is None:
        named = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
        folder = named if named and not is_remote(named) else platformdirs.user_cache_path("diffepi") / "compiled"
    if is_remote(os.fspath(folder)):
        raise InputError(f"Compiled programs cannot be kept at {folder}. Give a local folder.")
    current = Store(Path(folder).expanduser().absolute(), whole_number("megabytes", megabytes, 1) * 10**6)
    return current.folder


def is_remote(folder: str) -> bool:
    return "://" in folder


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _is_trusted(status: os.stat_result) -> bool:
    """An entry is machine code, so none is run that another user could have written."""
    return os.name != "posix" or (status.st_uid in (0, os.getuid()) and not status.st_mode & 0o022)
