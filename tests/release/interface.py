"""The public interface as plain data: names, members, signatures and command-line flags."""

import dataclasses
import dis
import inspect
from importlib import import_module
from itertools import pairwise

import typer

import spartan_bayes as sb
from spartan_bayes.cli.commands import app

# Not exported, but returned by public calls and documented. These paths may move; the members stay.
RETURNED = {
    "Loo": "results.checks.loo",
    "CrossValidation": "results.checks.scores",
    "NumPyroModel": "results.numpyro_model",
    "Estimate": "classical.estimate",
    "LowEnergyEstimate": "classical.low_energy",
}
_OPERATORS = {"__call__", "__add__", "__len__", "__iter__", "__getitem__"}


def describe():
    things = {name: getattr(sb, name) for name in sb.__all__}
    for name, home in RETURNED.items():
        things[name] = getattr(import_module(f"spartan_bayes.{home}"), name)
    python = {}
    for name, thing in things.items():
        python[name] = None if name in RETURNED else _parameters(thing)
        for member, value in _members(thing).items():
            python[f"{name}.{member}"] = _parameters(value) if inspect.isroutine(value) else None
    top = typer.main.get_command(app)
    commands = {"": top, **top.commands}
    return {"python": python, "commands": {name: _flags(each) for name, each in commands.items()}}


def _members(thing):
    """Those that this package defines, not those of NumPyro or Equinox."""
    if not inspect.isclass(thing):
        return {}
    own = [base for base in thing.__mro__ if base.__module__.startswith("spartan_bayes")]
    names = {name for base in own for name in [*vars(base), *inspect.get_annotations(base)]}
    for base in own:
        if inspect.isfunction(constructor := vars(base).get("__init__")):
            steps = pairwise(dis.get_instructions(inspect.unwrap(constructor)))
            names |= {
                b.argval for a, b in steps if b.opname == "STORE_ATTR" and "self" in a.argrepr
            }
    names = {name for name in names if not name.startswith("pytree_")}  # NumPyro's own plumbing
    if dataclasses.is_dataclass(thing):
        names |= {field.name for field in dataclasses.fields(thing)}
    public = sorted(name for name in names if not name.startswith("_") or name in _OPERATORS)
    return {name: getattr(thing, name, None) for name in public}


def _parameters(thing):
    function = thing.__init__ if inspect.isclass(thing) else thing
    if not callable(function):
        return None
    return [
        f"{each.kind.name} {each.name}"
        + ("" if each.default is each.empty else f"={each.default!r}")
        for each in inspect.signature(function).parameters.values()
        if each.name != "self" and not each.name.startswith("_")
    ]


def _flags(command):
    found, position = {}, 0
    for each in command.params:
        facts = {
            "required": bool(each.required),
            "repeatable": bool(each.multiple),
            "is_switch": bool(getattr(each, "is_flag", False)),
            "default": None if each.required or each.default is None else str(each.default),
        }
        if each.param_type_name == "argument":
            found[f"argument {position}"], position = facts, position + 1
        else:
            found |= dict.fromkeys([*each.opts, *each.secondary_opts], facts)
    return found
