"""The files that GIS programs keep beside a map, and would apply to one that took its place."""

import glob
import mmap
import os
from contextlib import suppress
from pathlib import Path

# Each follows the map's whole name: overviews, masks, statistics and tables of values.
_RASTER_ENDINGS = (
    *(".aux.xml", ".aux", ".rrd", ".ovr", ".ovr.aux.xml", ".ovr.ovr"),
    *(".msk", ".msk.aux.xml", ".msk.ovr", ".vat.dbf", ".vat.cpg"),
)
_ENDINGS = {
    **dict.fromkeys((".tif", ".tiff", ".png", ".nc"), _RASTER_ENDINGS),
    ".gpkg": (*_RASTER_ENDINGS, "-wal", "-shm", "-journal"),
}
_PICTURES = (".tif", ".tiff", ".png")
_ERDAS_SUFFIXES = (".aux", ".rrd")
_NEVER_RASTERS = {
    *(".csv", ".nc", ".gpkg", ".shp", ".shx", ".dbf", ".prj", ".cpg", ".qml", ".qgz", ".html"),
    *(".tfw", ".tifw", ".tiffw", ".pgw", ".pngw", ".wld", *_ERDAS_SUFFIXES),
}


def side_files(file: Path) -> list[Path]:
    """Those that exist, and belong to `file` alone. Styles and metadata are the user's own."""
    found = _existing(file, file.name, _ENDINGS.get(file.suffix.lower(), ()))
    if file.suffix.lower() in _PICTURES and file.exists():
        # These drop the map's suffix, so the name alone does not say whose they are.
        found += [
            each for each in _existing(file, file.stem, _ERDAS_SUFFIXES) if _names(each, file)
        ]
        found += _existing(file, file.stem, _unshared_world_suffixes(file))
    return found


def _existing(file: Path, start: str, endings: tuple[str, ...]) -> list[Path]:
    names = [start + spelt for ending in endings for spelt in (ending, ending.upper())]
    return [file.with_name(name) for name in names if os.path.isfile(file.with_name(name))]


def _world_suffixes(file: Path) -> set[str]:
    suffix = file.suffix.lower()
    return {f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w", ".wld"}


def _unshared_world_suffixes(file: Path) -> tuple[str, ...]:
    suffixes = _world_suffixes(file)
    for other in file.parent.glob(f"{glob.escape(file.stem)}.*"):
        if other != file and other.stem == file.stem and other.suffix.lower() not in _NEVER_RASTERS:
            suffixes -= _world_suffixes(other)
    return tuple(suffixes)


def _names(side: Path, file: Path) -> bool:
    """Whether `side` is an ERDAS file that names `file` as its own. LaTeX uses .aux too."""
    with suppress(OSError), side.open("rb") as opened:
        if opened.read(15) == b"EHFA_HEADER_TAG":
            with mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) as content:
                return content.find(os.fsencode(file.name) + b"\0") >= 0
    return False
