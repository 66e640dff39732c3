"""Tables as people save them."""

import os
from typing import Any

import pandas as pd


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a CSV file."""
    return pd.read_csv(path)


def read_quietly(path: str | os.PathLike[str], **options: Any) -> pd.DataFrame:
    return read_table(path, **options)
