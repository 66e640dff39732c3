"""JAX's loops: in Python where a step is much work, and otherwise in XLA, a block at a time."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from spartan_bayes.execution.equations import Call, Form, Jaxpr, Operation, Value, opened
from spartan_bayes.execution.executables import shared_operation
from spartan_bayes.execution.fingerprint import calls_python

_BLOCK = 2048  # steps
_SMALL_STEP = 256  # numbers in its largest input or output


def while_loop(translate: Callable[[Jaxpr], Operation], call: Call) -> Operation | None:
    if opened(call.params["cond_jaxpr"])[0].outvars[0].aval.shape:  # under `vmap`
        return None
    goes_on, step = (translate(call.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    first = call.params["cond_nconsts"]
    second = first + call.params["body_nconsts"]

    def run(*arguments: Value) -> Sequence[Value]:
        state = arguments[second:]
        while goes_on(*arguments[:first], *state)[0]:
            state = step(*arguments[first:second], *state)
        return state

    return run


class _Parts(NamedTuple):
    """Of a scan's inputs. Its outputs are the state, and then the stacked results."""

    fixed: slice
    state: slice
    scanned: slice

    @property
    def state_size(self) -> int:
        return self.state.stop - self.state.start


def scan(translate: Callable[[Jaxpr], Operation], call: Call) -> Operation:
    body, length, is_reversed = (call.params[name] for name in ("jaxpr", "length", "reverse"))
    inner = opened(body)[0]
    inputs, outputs = ([*map(Form.of, each)] for each in (inner.invars, inner.outvars))
    # By their shapes, since versions of JAX count them in different ways.
    unscanned, carried = (
        sum(own.shape == whole.shape for own, whole in zip(*pair, strict=True))
        for pair in ((inputs, call.inputs), (outputs, call.outputs))
    )
    fixed = unscanned - carried
    parts = _Parts(slice(fixed), slice(fixed, unscanned), slice(unscanned, None))
    largest = max(math.prod(form.shape) for form in (*inputs, *outputs))
    prepare: Callable[[], Operation]
    if largest <= _SMALL_STEP and not calls_python(body):
        size, prepare = _BLOCK, functools.partial(_block_in_xla, body, parts, is_reversed)
    else:
        size, prepare = 1, lambda: _one_step(translate(body), parts)
    prepared = functools.cache(prepare)
    starts = range(0, length, size)[:: -1 if is_reversed else 1]

    def run(*arguments: Value) -> list[Value]:
        state, results = arguments[parts.state], [np.empty(*f) for f in call.outputs[carried:]]
        for start in starts:
            count = min(size, length - start)
            scanned = [each[start : start + count] for each in arguments[parts.scanned]]
            found = prepared()(count, *arguments[parts.fixed], *state, *scanned)
            state = found[:carried]
            for result, block in zip(results, found[carried:], strict=True):
                result[start : start + count] = block[:count]
        return [*state, *results]

    return run


def _one_step(step: Operation, parts: _Parts) -> Operation:
    def run(_count: int, *arguments: Value) -> list[Value]:
        found = step(*arguments[: parts.state.stop], *[x[0] for x in arguments[parts.scanned]])
        return [*found[: parts.state_size], *[x[None] for x in found[parts.state_size :]]]

    return run


def _block_in_xla(body: Jaxpr, parts: _Parts, is_reversed: bool) -> Operation:
    """One executable serves every length, since the number of steps is an argument."""
    inner, carried = opened(body)[0], parts.state_size
    forms = [Form.of(variable) for variable in inner.invars]
    forms[parts.scanned] = [Form((_BLOCK, *shape), dtype) for shape, dtype in forms[parts.scanned]]

    def block(count: jax.Array, *arguments: jax.Array) -> list[jax.Array]:
        def step(number: jax.Array, values: list[jax.Array]) -> list[jax.Array]:
            at = (count - 1 - number if is_reversed else number).astype(jnp.uint32)
            scanned = [
                jax.lax.dynamic_index_in_dim(x, at, 0, False) for x in arguments[parts.scanned]
            ]
            found = jaxpr_as_fun(body)(*arguments[parts.fixed], *values[:carried], *scanned)
            pairs = zip(values[carried:], found[carried:], strict=True)
            stacked = [jax.lax.dynamic_update_index_in_dim(*pair, at, 0) for pair in pairs]
            return [*found[:carried], *stacked]

        results = [
            jnp.zeros((_BLOCK, *v.aval.shape), v.aval.dtype) for v in inner.outvars[carried:]
        ]
        return jax.lax.fori_loop(0, count, step, [*arguments[parts.state], *results])

    structs = [jax.ShapeDtypeStruct(*form) for form in forms]
    operation = shared_operation(jax.make_jaxpr(block)(np.int64(0), *structs))

    def run(count: int, *arguments: Value) -> list[Value]:
        padded = [np.empty(*form) for form in forms[parts.scanned]]
        for whole, scanned in zip(padded, arguments[parts.scanned], strict=True):
            whole[:count] = scanned
        return operation(np.int64(count), *arguments[: parts.state.stop], *padded)

    return run
