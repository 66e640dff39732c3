"""Output files: checked before the work starts, and replaced all at once or not at all."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from spartan_bayes._checks import warn
from spartan_bayes.io.side_files import side_files
from spartan_bayes.io.sources import split_layer
from spartan_bayes.io.types import FilePath

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_output(path: FilePath, inputs: Iterable[FilePath] = ()) -> Path:
    """Refuse a path that cannot be written, or that is one of `inputs` under any name."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the path of a file; got {type(path).__name__}.")
    file = Path(os.path.realpath(Path(path).expanduser()))
    if file.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise ValueError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if not file.parent.is_dir():
        raise ValueError(f"Cannot write {path}: there is no folder {file.parent}. Create it first.")
    if file.exists():
        if not file.is_file():
            raise ValueError(f"Cannot write {path}: it is not an ordinary file.")
        for given in (split_layer(each)[0] for each in inputs):
            if given.exists() and file.samefile(given):
                raise ValueError(f"Cannot write {path}: it is an input. Choose another name.")
        if not os.access(file, os.W_OK):
            raise ValueError(f"Cannot write {path}: it is read-only. Choose another name.")
    try:
        with _scratch_beside(file) as folder:
            (Path(folder) / file.name).touch()
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise _explained(error, path) from None
        raise ValueError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    return file


def write_file(path: FilePath, *parts: bytes | memoryview) -> None:
    """Write content that was made in memory.

    Give no library a path to write to: on a full disk GDAL says nothing, and HDF5 crashes.
    """
    with replacing(path) as draft, draft.open("wb") as file:
        file.writelines(parts)


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Give a path to write to, which takes the place of `path` once it is whole and on disk."""
    file = check_output(path)
    try:
        with _scratch_beside(file) as folder:
            draft = Path(folder) / Path(path).name
            yield draft
            _flush(draft)
            # A GIS looks beside the name that it was given, which may be a link.
            stale = [*side_files(file), *side_files(Path(path).expanduser())]
            if file.exists():
                shutil.copymode(file, draft)
            os.replace(draft, file)
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise _explained(error, path) from None
        raise
    for side in stale:
        try:
            side.unlink(missing_ok=True)
        except OSError as error:
            warn(
                f"{side} describes the earlier {Path(path).name}, and could not be removed: "
                f"{error.strerror}. Remove it, or a GIS may show the earlier map."
            )


def _flush(draft: Path) -> None:
    """Some file systems report that they are full only now."""
    for each in draft.rglob("*") if draft.is_dir() else [draft]:
        if not each.is_dir():
            with each.open("r+b") as written:
                os.fsync(written.fileno())


def _explained(error: OSError, path: FilePath) -> OSError:
    return OSError(
        error.errno,
        f"Cannot write {path}: {error.strerror}. Any earlier file of that name is unchanged. "
        "Free some space, or choose another place.",
    )


def _scratch_beside(file: Path) -> tempfile.TemporaryDirectory[str]:
    # A rename is atomic only within one file system.
    return tempfile.TemporaryDirectory(prefix=".spartan-bayes-", dir=file.parent)
