"""A map too large for memory, predicted and written to Zarr a band of rows at a time."""

import math
import os
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path

import xarray as xr

from spartan_bayes._checks import check_count, require
from spartan_bayes._parallel import progress_bar
from spartan_bayes.io.output import check_output, replacing
from spartan_bayes.io.rasters import coordinate_names, grid_dims, placed
from spartan_bayes.io.sources import read_file
from spartan_bayes.io.types import Raster
from spartan_bayes.results.prediction.places import NewPlaces
from spartan_bayes.space.grid import Grid


def write_zarr(
    predict: Callable[[Grid | Raster], xr.Dataset],
    new: NewPlaces,
    path: str | os.PathLike[str],
    tile_cells: int,
    progress: bool,
) -> None:
    require("zarr", "dask", "Writing Zarr")
    from spartan_bayes.io.zarr_store import append_tile

    if os.path.lexists(Path(path).expanduser()):
        raise ValueError(f"Cannot write {path}: it exists. Remove it, or choose another name.")
    check_output(path)
    tiles = list(_tiles(new, check_count("tile_cells", tile_cells)))
    with replacing(path) as draft, progress_bar("Writing tiles", len(tiles), progress) as bar:
        for axis, tile in tiles:
            result = predict(tile)
            along = result["mean"].dims[-tile.dim] if isinstance(tile, Grid) else axis
            append_tile(result, draft, along)
            bar.update()


def _tiles(new: NewPlaces, cells: int) -> Iterator[tuple[Hashable | None, Grid | Raster]]:
    """The dimension along which the map is cut, if it has a name yet, and each piece."""
    if isinstance(new, str | os.PathLike):
        new = read_file(new)
    if isinstance(new, Grid):
        rows = max(1, cells // math.prod(new.shape[1:]))
        for start in range(0, new.shape[0], rows):
            shape = min(rows, new.shape[0] - start), *new.shape[1:]
            origin = new.origin[0] + start * new.spacing[0], *new.origin[1:]
            yield None, Grid(shape, new.spacing, origin)
    elif isinstance(new, xr.DataArray | xr.Dataset):
        # A tile cannot tell where it lies from a transform, or from a part of an axis.
        whole = new if isinstance(new, xr.Dataset) else new.to_dataset(name="value")
        raster = placed(whole.assign_attrs(new.attrs))
        new = raster if isinstance(new, xr.Dataset) else raster["value"].rename(new.name)
        space = {dim for name in coordinate_names(raster)[:2] for dim in raster[name].dims}
        dim = next(dim for dim in grid_dims(raster) if dim in space)
        rows = max(2, cells * new.sizes[dim] // math.prod(new.sizes.values()))
        # A lone last row would be taken for a label of the map, and not for an axis of it.
        starts = list(range(0, max(new.sizes[dim] - 1, 1), rows))
        for start, stop in zip(starts, [*starts[1:], None], strict=True):
            yield dim, new.isel({dim: slice(start, stop)})
    else:
        raise ValueError(f"A Zarr map needs an sb.Grid or a raster; got {type(new).__name__}.")
