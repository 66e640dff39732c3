"""Adding to a Zarr store, so that no write is still under way when a failure is reported."""

from collections.abc import Hashable
from pathlib import Path

import xarray as xr
from zarr.core.buffer import Buffer
from zarr.storage import LocalStore

from spartan_bayes._silence import silenced


class _PatientStore(LocalStore):
    """Keeps the first failure for later.

    Zarr raises it while its other writes go on, and they would bring back a folder just removed.
    """

    failure: OSError | None = None

    async def set(self, key: str, value: Buffer) -> None:
        try:
            await super().set(key, value)
        except OSError as error:
            self.failure = self.failure or error

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):
            await self.set(key, value)


def append_tile(tile: xr.Dataset, folder: Path, dim: Hashable) -> None:
    """Start the store in `folder`, or extend it along `dim`."""
    append_dim = dim if folder.exists() else None
    store = _PatientStore(folder)
    try:
        # Zarr gives this warning in a thread of its own.
        with silenced(message="Consolidated metadata", in_every_thread=True):
            tile.to_zarr(store, append_dim=append_dim)
    finally:
        if store.failure:
            raise store.failure
