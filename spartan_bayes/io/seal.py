"""A checksum after the end of an HDF5 file, where readers do not look.

HDF5 cuts it off when it edits the file, so a deliberate change is not taken for damage.
"""

import hashlib
import os
from pathlib import Path

_MARK = b"\nspartan-bayes sha256 "
_LENGTH = len(_MARK) + 2 * hashlib.sha256().digest_size
_BLOCK_BYTES = 2**20


def seal_for(content: bytes | memoryview) -> bytes:
    return _MARK + hashlib.sha256(content).hexdigest().encode()


def has_broken_seal(path: Path) -> bool:
    """False also for a file that has no seal."""
    with path.open("rb") as file:
        size = file.seek(max(file.seek(0, os.SEEK_END) - _LENGTH, 0))
        seal = file.read()
        if not seal.startswith(_MARK):
            return False
        file.seek(0)
        digest = hashlib.sha256()
        for start in range(0, size, _BLOCK_BYTES):
            digest.update(file.read(min(_BLOCK_BYTES, size - start)))
    return seal != _MARK + digest.hexdigest().encode()
