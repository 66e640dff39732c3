"""JAX's primitives that move numbers about, in NumPy. None of them writes to its inputs."""

import functools
import itertools
import math
import operator
from collections.abc import Sequence

import numpy as np
from jax import lax

from spartan_bayes.execution.equations import Call, Operation, Rule, Value, unchanged

_MOST_COPIED = 2048  # beyond this, a view is quicker to make than a copy


def _reshape(call: Call) -> Operation:
    shape, order = call.output.shape, call.params.get("dimensions")
    if order is not None and "new_sizes" in call.params:
        return lambda x: x.transpose(order).reshape(shape)
    if shape == call.inputs[0].shape:
        return unchanged
    if not shape:
        return operator.itemgetter((0,) * len(call.inputs[0].shape))
    return operator.methodcaller("reshape", shape)


def _broadcast(call: Call) -> Operation:
    (shape, dtype), own = call.output, call.inputs[0].shape
    if math.prod(own) == math.prod(shape):
        return _reshape(call)
    sizes = dict(zip(call.params["broadcast_dimensions"], own, strict=True))
    aligned = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    if math.prod(shape) > _MOST_COPIED:
        return lambda x: np.broadcast_to(x.reshape(aligned), shape)

    def copied(x: Value) -> Value:
        result = np.empty(shape, dtype)
        result[...] = x.reshape(aligned) if own else x
        return result

    return copied


def _slice(call: Call) -> Operation:
    starts, stops, steps = (call.params[n] for n in ("start_indices", "limit_indices", "strides"))
    return operator.itemgetter(tuple(map(slice, starts, stops, steps or [1] * len(starts))))


def _along(axis: int, parts: Sequence[slice | int]) -> Operation:
    indices = [(slice(None),) * axis + (part,) for part in parts]
    return lambda x: [x[index] for index in indices]


def _split(call: Call) -> Operation:
    ends = itertools.pairwise(itertools.accumulate(call.params["sizes"], initial=0))
    return _along(call.params["axis"], list(itertools.starmap(slice, ends)))


def _stack(call: Call) -> Operation:
    axis = call.params["axis"]
    return (lambda *parts: np.stack(parts, axis)) if axis else lambda *parts: np.array(parts)


def _pad(call: Call) -> Operation | None:
    (shape, dtype), widths = call.output, call.params["padding_config"]
    if shape == call.inputs[0].shape and not np.any(widths):
        return lambda x, _: x
    if np.min(widths) < 0:
        return None
    inside = tuple(
        slice(before, size - after, between + 1)
        for size, (before, after, between) in zip(shape, widths, strict=True)
    )

    def pad(x: Value, filler: Value) -> Value:
        result = np.empty(shape, dtype)
        result.fill(filler)
        result[inside] = x
        return result

    return pad


def _iota(call: Call) -> Operation:
    shape, dtype = call.output
    return lambda: np.broadcast_to(np.indices(shape, dtype, True)[call.params["dimension"]], shape)


def _window(shape: Sequence[int], sizes: Sequence[int], starts: Value) -> tuple[slice, ...]:
    """As XLA does, it moves a window that would stick out."""
    firsts = [min(max(int(s), 0), n - k) for s, n, k in zip(starts, shape, sizes, strict=True)]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _update_window(x: Value, update: Value, *starts: Value) -> Value:
    result = np.array(x)
    result[_window(x.shape, update.shape, starts)] = update
    return result


def _addresses(
    shape: Sequence[int], numbers: lax.GatherDimensionNumbers, sizes: Sequence[int], starts: Value
) -> tuple[np.ndarray, np.ndarray]:
    """Where in the flattened operand a gather reads, and whether it had to move each window."""
    batch = starts.shape[:-1]
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    corners, is_moved = np.zeros(batch, np.intp), np.zeros(batch, bool)
    for position, axis in enumerate(numbers.start_index_map):
        inside = np.clip(starts[..., position].astype(np.intp), 0, shape[axis] - sizes[axis])
        corners += strides[axis] * inside
        is_moved |= inside != starts[..., position]
    pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    for axis, own in pairs:
        corners += strides[axis] * np.indices(batch, sparse=True)[own]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    kept = [axis for axis in range(len(shape)) if axis not in dropped]
    addresses = np.expand_dims(corners, numbers.offset_dims)
    for axis, place in zip(kept, numbers.offset_dims, strict=True):
        steps = strides[axis] * np.arange(sizes[axis])
        addresses = addresses + steps.reshape(-1, *[1] * (addresses.ndim - place - 1))
    return addresses, np.expand_dims(is_moved, numbers.offset_dims)


def _once_if_known(function: Operation, argument: Value) -> Operation:
    if argument is None:
        return function
    result = function(argument)
    return lambda _: result


def _gather(call: Call) -> Operation:
    numbers, sizes = call.params["dimension_numbers"], call.params["slice_sizes"]
    fills, filler = call.params["mode"].name == "FILL_OR_DROP", call.params["fill_value"]
    locate = functools.partial(_addresses, call.inputs[0].shape, numbers, sizes)
    locate_once = _once_if_known(locate, call.known[1])

    def gather(x: Value, starts: Value) -> Value:
        addresses, is_moved = locate_once(starts)
        found = x.take(addresses)
        return np.where(is_moved, found.dtype.type(filler), found) if fills else found

    return gather


def _scatter(adds: bool, call: Call) -> Operation | None:
    (shape, dtype), own = call.output, call.params["dimension_numbers"]
    if adds and dtype != np.float64:
        return None
    numbers, count = lax.GatherDimensionNumbers(*own), math.prod(shape)
    dropped = (*own.inserted_window_dims, *own.operand_batching_dims)
    widths = iter(call.inputs[2].shape[axis] for axis in own.update_window_dims)
    sizes = [1 if axis in dropped else next(widths) for axis in range(len(shape))]

    def locate(starts: Value) -> np.ndarray:
        """What is dropped goes to a spare place after the last."""
        addresses, is_moved = _addresses(shape, numbers, sizes, starts)
        return np.where(is_moved & (call.params["mode"].name != "CLIP"), count, addresses).ravel()

    locate_once = _once_if_known(locate, call.known[1])

    def add(x: Value, starts: Value, updates: Value) -> Value:
        sums = np.bincount(locate_once(starts), updates.ravel(), count + 1)
        return x + sums[:count].reshape(shape)

    def assign(x: Value, starts: Value, updates: Value) -> Value:
        result = np.append(x, dtype.type(0))
        result[locate_once(starts)] = updates.ravel()
        return result[:count].reshape(shape)

    return add if adds else assign


RULES: dict[str, Rule] = {
    "reshape": _reshape,
    "squeeze": _reshape,
    "broadcast_in_dim": _broadcast,
    "transpose": lambda call: operator.methodcaller("transpose", call.params["permutation"]),
    "rev": lambda call: lambda x: np.flip(x, call.params["dimensions"]),
    "tile": lambda call: lambda x: np.tile(x, call.params["reps"]),
    "slice": _slice,
    "split": _split,
    "unstack": lambda call: _along(call.params["axis"], range(len(call.outputs))),
    "concatenate": lambda call: lambda *parts: np.concatenate(parts, call.params["dimension"]),
    "stack": _stack,
    "pad": _pad,
    "iota": _iota,
    "dynamic_slice": lambda call: lambda x, *at: x[_window(x.shape, call.output.shape, at)],
    "dynamic_update_slice": lambda _: _update_window,
    "gather": _gather,
    "scatter": functools.partial(_scatter, False),
    "scatter-add": functools.partial(_scatter, True),
}
