"""Numeric arrays from a NetCDF-4 file that may be damaged.

HDF5 has no checksum on its heap of text and references, or on its index of chunks. Damage to the
heap can hang it, so only numbers are read here. Damage to the index can crash it, or turn data into
fill values, so the index is checked first.
"""

import itertools

import h5py
import numpy as np

_CHECKSUM_BYTES = 4


def read_whole_number(group: h5py.Group, attribute: str) -> int | None:
    """None if the attribute is absent, or is anything else."""
    if attribute not in group.attrs:
        return None
    stored = group.attrs.get_id(attribute)
    if stored.dtype.kind not in "iu" or stored.shape not in ((), (1,)):
        return None
    return int(group.attrs[attribute].item())


def read_arrays(group: h5py.Group) -> dict[str, np.ndarray]:
    """The group's variables, without its dimensions and their labels."""
    members = {name: group[name] for name in _names_in(group)}
    return {name: _read(each) for name, each in members.items() if "CLASS" not in each.attrs}


def _names_in(group: h5py.Group) -> list[str]:
    """In order of creation. Some versions of HDF5 crash if asked to sort a damaged list."""
    found: list[tuple[int, str]] = []
    group.id.links.iterate(
        lambda name, link: found.append((link.corder, name.decode())),
        info=True,
        order=h5py.h5.ITER_NATIVE,
    )
    return [name for _, name in sorted(found)]


def _read(variable: h5py.Dataset) -> np.ndarray:
    if variable.dtype.kind not in "biuf":
        raise ValueError(f"{variable.name} does not hold numbers")
    if variable.chunks:
        _check_chunks(variable)
    values = variable[...]
    # NetCDF has no Booleans. xarray writes them as bytes, and adds this attribute.
    return values.astype(bool) if "dtype" in variable.attrs and values.dtype == np.int8 else values


def _check_chunks(variable: h5py.Dataset) -> None:
    sides = zip(variable.shape, variable.chunks, strict=True)
    for corner in itertools.product(*(range(0, size, step) for size, step in sides)):
        skipped_filters, stored = variable.id.read_direct_chunk(corner)  # raises if it is absent
        if skipped_filters or (variable.fletcher32 and len(stored) <= _CHECKSUM_BYTES):
            raise ValueError(f"the index of {variable.name} is wrong")
