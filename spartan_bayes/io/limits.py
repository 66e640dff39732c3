"""Limits on what is read and written, far above real use, so that a mistake fails at once."""

from pathlib import Path

from spartan_bayes._checks import suggestion

MAX_FILE_BYTES = 4 * 10**9
MAX_ROWS = 50_000_000
MAX_CELLS = 100_000_000


def check_input_file(path: Path, most_bytes: float | None = None) -> None:
    """Refuse a path that is absent, not a file, empty or too large."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give the path of a file.")
    if not path.exists():
        beside = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
        raise NoSuchFile(f"There is no file {path}." + suggestion(path.name, beside))
    if path.is_file() and path.stat().st_size == 0:
        raise ValueError(f"{path} is empty.")
    check_bytes(path.stat().st_size, str(path), most_bytes)


def check_bytes(count: int, what: str, most: float | None = None) -> None:
    most = most or MAX_FILE_BYTES
    if count > most:
        raise ValueError(
            f"{what} holds {count / 1e9:.3g} GB, over the limit of {most / 1e9:g} GB. "
            "Cut it down to the region and the columns that you need."
        )


def check_rows(count: int, what: str) -> None:
    if count > MAX_ROWS:
        raise ValueError(
            f"{what} has {count:,} rows, over the limit of {MAX_ROWS:,}. Thin or split it."
        )


def check_cells(count: int, what: str) -> None:
    if count > MAX_CELLS:
        raise ValueError(
            f"{what} has {count:,} cells, over the limit of {MAX_CELLS:,}. "
            "Use larger cells or a smaller region."
        )


class NoSuchFile(FileNotFoundError, ValueError):
    """A ValueError like every other bad input, and the error that Python leads one to expect."""
