"""From a jaxpr to a list of NumPy operations, which takes milliseconds where XLA takes seconds.

Calls are inlined, constants are folded, and what is repeated or unused is left out. XLA keeps the
functions marked by `fixed_size`, long loops of small steps, and any primitive that has no rule.
"""

import functools
import math
import operator
from collections.abc import Callable, Hashable, Sequence

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Var, jaxpr_as_fun
from jax.extend.core import Jaxpr as OpenJaxpr

from spartan_bayes.execution import arithmetic, loops, rearranging
from spartan_bayes.execution.equations import (
    Call,
    Equation,
    Form,
    Jaxpr,
    Operation,
    Rule,
    Value,
    Variable,
    as_value,
    opened,
    unchanged,
)
from spartan_bayes.execution.executables import shared_operation
from spartan_bayes.execution.fingerprint import all_equations, calls_python

FIXED_SIZE = "fixed_size"  # the name of a jitted function that XLA should compile
SIZED_BY_DATA = "sized_by_data"  # and of one that it should not, nor any function that calls it
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")
_HINTS = ("stop_gradient", "optimization_barrier", "copy", "device_put", "name")


def translate(jaxpr: Jaxpr) -> Operation:
    """A function from the jaxpr's inputs to the list of its outputs. Threads may share it."""
    translation = _Translation()
    inputs = [translation.slot(None) for _ in opened(jaxpr)[0].invars]
    with np.errstate(all="ignore"):
        outputs = translation.inline(jaxpr, inputs)
    steps, known = translation.needed_for(outputs)
    count, results = len(inputs), _reader(outputs)

    def run(*arguments: Value) -> Sequence[Value]:
        values = [*arguments, *known[count:]]
        for operation, read, writes, spent in steps:
            values[writes] = operation(*read(values))
            for slot in spent:
                values[slot] = None
        return results(values)

    return run


class _Translation:
    """Every value has a slot. Those in `_known` that are not None are constants."""

    def __init__(self) -> None:
        self._known: list[Value] = []
        self._is_large: list[bool] = []
        self._pending: list[tuple[Callable[[], Operation], list[int], int | slice]] = []
        self._seen: dict[Hashable, list[int]] = {}

    def slot(self, value: Value, is_large: bool = False) -> int:
        self._known.append(value)
        self._is_large.append(is_large)
        return len(self._known) - 1

    def inline(self, jaxpr: Jaxpr, inputs: Sequence[int]) -> list[int]:
        inner, constants = opened(jaxpr)
        slots = {variable: self._constant(value) for variable, value in constants.items()}
        slots |= dict(zip(inner.invars, inputs, strict=True))

        def read(atom: Variable) -> int:
            is_literal = isinstance(atom, Literal)
            return self._constant(as_value(atom.val, atom)) if is_literal else slots[atom]

        for equation in inner.eqns:
            results = self._equation(equation, list(map(read, equation.invars)))
            slots.update(zip(equation.outvars, results, strict=True))
        return list(map(read, inner.outvars))

    def needed_for(
        self, outputs: Sequence[int]
    ) -> tuple[list[tuple[Operation, Operation, int | slice, list[int]]], list[Value]]:
        """The steps, each with the large values that it is the last to read, and the constants."""
        live, steps = set(outputs), []
        for prepare, reads, writes in reversed(self._pending):
            written = [writes] if isinstance(writes, int) else range(writes.start, writes.stop)
            if not live.isdisjoint(written):
                spent = [slot for slot in set(reads) - live if self._is_large[slot]]
                steps.append((prepare(), _reader(reads), writes, spent))
                live.update(reads)
        known = [value if slot in live else None for slot, value in enumerate(self._known)]
        return steps[::-1], known

    def _constant(self, value: Value) -> int:
        if value.shape:
            return self.slot(value)
        key = value.dtype, value.tobytes()
        if key not in self._seen:
            self._seen[key] = [self.slot(value)]
        return self._seen[key][0]

    def _equation(self, equation: Equation, reads: list[int]) -> list[int]:
        name, params = equation.primitive.name, equation.params
        if name in _HINTS:
            return reads
        if name in _CALLS and not _is_for_xla(equation):
            return self.inline(params.get("jaxpr") or params["call_jaxpr"], reads)
        if name == "cond" and (which := self._known[reads[0]]) is not None:
            return self.inline(params["branches"][which], reads[1:])
        key = name, tuple(reads), _hashable(params)
        if key not in self._seen:
            self._seen[key] = self._step(equation, reads)
        return self._seen[key]

    def _step(self, equation: Equation, reads: list[int]) -> list[int]:
        inputs, outputs = ([*map(Form.of, each)] for each in (equation.invars, equation.outvars))
        if all(0 in form.shape for form in outputs):
            return [self.slot(np.empty(*form)) for form in outputs]
        call = Call(inputs, outputs, [self._known[slot] for slot in reads], equation.params)
        rule, is_several = _RULES.get(equation.primitive.name), equation.primitive.multiple_results
        operation = rule and rule(call)
        if operation is unchanged:
            return reads[:1]

        def prepare() -> Operation:
            """Only for a step that proves to be needed, since it may compile."""
            return operation or _in_xla(equation)

        if all(value is not None for value in call.known):
            results = prepare()(*call.known)
            return [self._constant(each[()]) for each in (results if is_several else [results])]
        slots = [self.slot(None, math.prod(form.shape) > 2048) for form in outputs]
        writes = slice(slots[0], slots[-1] + 1) if is_several else slots[0]
        self._pending.append((prepare, reads, writes))
        return slots


def _is_for_xla(equation: Equation) -> bool:
    if equation.params.get("name") != FIXED_SIZE or calls_python(inner := equation.params["jaxpr"]):
        return False
    return all(each.params.get("name") != SIZED_BY_DATA for each in all_equations(inner))


def _hashable(params: dict[str, object]) -> Hashable:
    try:
        return frozenset(params.items())
    except TypeError:
        return object()


def _reader(slots: Sequence[int]) -> Operation:
    if len(slots) > 1:
        return operator.itemgetter(*slots)
    return operator.itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))


def _in_xla(equation: Equation) -> Operation:
    if equation.primitive.name == "jit":
        return shared_operation(equation.params["jaxpr"])
    inputs = [Var(atom.aval) for atom in equation.invars]
    outputs = [Var(variable.aval) for variable in equation.outvars]
    alone = equation.replace(invars=inputs, outvars=outputs)
    origin = jax.make_jaxpr(lambda: ())().jaxpr.debug_info.with_unknown_names()
    jaxpr = ClosedJaxpr(OpenJaxpr([], inputs, outputs, [alone], equation.effects, origin), [])
    if calls_python(jaxpr):
        compiled = jax.jit(jaxpr_as_fun(jaxpr))
        operation = lambda *arguments: jax.device_get(compiled(*arguments))  # noqa: E731
    else:
        operation = shared_operation(jaxpr)
    return operation if equation.primitive.multiple_results else lambda *a: operation(*a)[0]


def _callback(call: Call) -> Operation:
    """The host function gets what XLA would give it: C-ordered inputs that it cannot write to."""
    function, forms = call.params["callback"], call.outputs

    def run(*inputs: Value) -> list[Value]:
        outputs = [np.empty(*form) for form in forms]
        views = [np.asarray(each, order="C").view() for each in inputs]
        for view in views:
            view.flags.writeable = False
        function(None, outputs, *views)
        return [output[()] for output in outputs]

    return run


def _branch(call: Call) -> Operation:
    branches = [functools.cache(functools.partial(translate, b)) for b in call.params["branches"]]
    return lambda which, *operands: branches[which]()(*operands)


def _platform(call: Call) -> Operation:
    choices = enumerate(call.params["platforms"])
    index = next(at for at, names in choices if names is None or "cpu" in names)
    return lambda: np.int32(index)


_RULES: dict[str, Rule] = {
    **arithmetic.RULES,
    **rearranging.RULES,
    "buffer_callback": _callback,
    "cond": _branch,
    "platform_index": _platform,
    "while": functools.partial(loops.while_loop, translate),
    "scan": functools.partial(loops.scan, translate),
}
