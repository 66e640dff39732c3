"""Compiled code on disk. It only saves time, so nothing that happens to it may stop the work.

An entry is one file, named by a hash of its key and put in place whole, so processes need no lock.
It begins with a checksum that covers the key too: a damaged or misplaced one reads as absent.
"""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

from spartan_bayes._version import __version__

_SUFFIX = ".compiled"
_MOST_BYTES = 500e6


class Store:
    """Bytes by key, for this version of the package. The oldest go when the folder is full."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def load(self, key: str) -> bytes | None:
        with suppress(OSError), self._path(key).open("rb") as file:
            if _is_trusted(os.fstat(file.fileno())):
                checksum, content = file.read(32), file.read()
                return content if checksum == _checksum(key, content) else None
        return None

    def save(self, key: str, content: bytes) -> None:
        with suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            handle, partial = tempfile.mkstemp(_SUFFIX, "partial-", self._folder)
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(_checksum(key, content) + content)
                os.chmod(partial, 0o644)
                os.replace(partial, self._path(key))
            finally:
                Path(partial).unlink(missing_ok=True)
            self._prune()

    def _path(self, key: str) -> Path:
        return self._folder / f"{__version__}-{_checksum(key, b'').hex()[:32]}{_SUFFIX}"

    def _prune(self) -> None:
        entries = {path: path.stat() for path in self._folder.glob(f"*{_SUFFIX}")}
        total = 0
        for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
            total += entries[path].st_size
            if total > _MOST_BYTES:
                path.unlink(missing_ok=True)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(f"{__version__}\0{key}\0".encode() + content).digest()


def _is_trusted(status: os.stat_result) -> bool:
    """An entry is code, so it must be this user's, or that of whoever installed the package."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid in (os.getuid(), Path(__file__).stat().st_uid)
