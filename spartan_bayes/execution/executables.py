"""XLA's executables, each compiled once on a machine and shared by all that compute the same."""

import functools
import itertools
import math
import os
import platform
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType

import jax
import jax.numpy as jnp
import jaxlib
import llvmlite.binding
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.extend.core import ClosedJaxpr, Literal, Var, jaxpr_as_fun
from jax.extend.core import Jaxpr as OpenJaxpr

from spartan_bayes._numerics import quick_jit
from spartan_bayes._parallel import announce_compiling
from spartan_bayes._store import Store
from spartan_bayes.execution.equations import (
    Form,
    Jaxpr,
    Operation,
    Value,
    Variable,
    as_value,
    opened,
)
from spartan_bayes.execution.fingerprint import fingerprint

CACHE_VARIABLE = "SPARTAN_BAYES_CACHE"

_MOST_PACKED = 100  # numbers in an array

_LOADED: dict[str, jax.stages.Compiled] = {}
_LOCK = threading.Lock()


def shared_operation(jaxpr: Jaxpr) -> Operation:
    """A function of NumPy values. Jaxprs that differ in their constants alone share its code."""
    general, constants = _with_constants_as_inputs(jaxpr)
    inputs = _Packing([Form.of(variable) for variable in general.jaxpr.invars])
    outputs = _Packing([Form.of(variable) for variable in general.jaxpr.outvars])

    def packed(*arrays: jax.Array) -> tuple[jax.Array, ...]:
        results = jaxpr_as_fun(general)(*inputs.unpack(arrays))
        return tuple(outputs.pack(results, jnp))

    forms = [jax.ShapeDtypeStruct(*form) for form in inputs.packed_forms]
    name = f"{fingerprint(general)}, packed up to {_MOST_PACKED}, self-contained"
    executable = _executable(name, packed, forms, len(outputs.packed_forms))

    def run(*arguments: Value) -> list[Value]:
        results = executable(*inputs.pack((*arguments, *constants), np))
        return outputs.unpack([np.asarray(result) for result in results])

    return run


class _Packing:
    """Each array that enters or leaves XLA costs microseconds, so small real ones share one."""

    def __init__(self, forms: Sequence[Form]) -> None:
        sizes = [math.prod(form.shape) for form in forms]
        small = [at for at, form in enumerate(forms) if form.dtype == np.float64]
        small = [at for at in small if sizes[at] <= _MOST_PACKED]
        self._scalars = [at for at in small if not forms[at].shape]
        self._arrays = [at for at in small if forms[at].shape]
        self._others = [at for at in range(len(forms)) if at not in small]
        self._places = np.argsort(self._scalars + self._arrays + self._others).tolist()
        ends = np.cumsum([len(self._scalars), *(sizes[at] for at in self._arrays)]).tolist()
        spans = itertools.starmap(slice, itertools.pairwise(ends))
        self._spans = list(zip(spans, (forms[at].shape for at in self._arrays), strict=True))
        vector = Form((ends[-1],), np.dtype(np.float64))
        self.packed_forms = [vector, *(forms[at] for at in self._others)]

    def pack(self, values: Sequence[Value], xp: ModuleType) -> list[Value]:
        vector = xp.array([values[at] for at in self._scalars], float)
        if self._arrays:
            vector = xp.concatenate([vector, *[values[at].ravel() for at in self._arrays]])
        return [vector, *[values[at] for at in self._others]]

    def unpack(self, arrays: Sequence[Value]) -> list[Value]:
        vector = arrays[0]
        small = [vector[span].reshape(shape) for span, shape in self._spans]
        values = [*vector[: len(self._scalars)], *small, *arrays[1:]]
        return [values[place] for place in self._places]


def _with_constants_as_inputs(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Value]]:
    """Those of its outermost level, where a prior's numbers and the data's scales lie."""
    inner, constants = opened(jaxpr)

    def lifted(atom: Variable) -> Variable:
        if not isinstance(atom, Literal) or Form.of(atom).dtype != np.float64:
            return atom
        variable = Var(atom.aval)
        constants[variable] = as_value(atom.val, atom)
        return variable

    equations = [each.replace(invars=list(map(lifted, each.invars))) for each in inner.eqns]
    outputs = list(map(lifted, inner.outvars))
    inputs, origin = [*inner.invars, *constants], inner.debug_info.with_unknown_names()
    general = OpenJaxpr([], inputs, outputs, equations, inner.effects, origin)
    return ClosedJaxpr(general, []), list(constants.values())


def _executable(
    name: str,
    function: Callable[..., tuple[jax.Array, ...]],
    forms: Sequence[jax.ShapeDtypeStruct],
    results: int,
) -> jax.stages.Compiled:
    with _LOCK:
        if name not in _LOADED:
            store, key = _store(), repr((name, _machine()))
            executable = _revived(store.load(key), len(forms), results)
            if executable is None:
                announce_compiling()
                lowered = quick_jit(function).lower(*forms)
                executable = lowered.compile()
                # JAX links LAPACK as it lowers a call, so saved code that makes one would crash.
                if "custom_call" not in lowered.as_text():
                    with suppress(Exception):  # not every build of XLA can save its code
                        store.save(key, serialize_executable.serialize(executable)[0])
            _LOADED[name] = executable
        return _LOADED[name]


def _revived(content: bytes | None, arguments: int, results: int) -> jax.stages.Compiled | None:
    if content is not None:
        trees = jax.tree.structure(((0,) * arguments, {})), jax.tree.structure((0,) * results)
        with suppress(Exception):  # whatever is wrong with it, compiling again mends it
            devices = jax.local_devices()[:1]
            return serialize_executable.deserialize_and_load(content, *trees, None, devices)
    return None


def _store() -> Store:
    folder = os.environ.get(CACHE_VARIABLE) or platformdirs.user_cache_dir("spartan-bayes", False)
    return Store(Path(folder))


@functools.cache
def _machine() -> tuple[object, ...]:
    """All that compiled code depends on, since machines may share a home folder."""
    software = jax.__version__, jaxlib.__version__, sys.version, os.environ.get("XLA_FLAGS")
    processor = [platform.machine(), llvmlite.binding.get_host_cpu_name()]
    with suppress(RuntimeError):
        processor.append(llvmlite.binding.get_host_cpu_features().flatten())
    return *software, sys.platform, *processor
