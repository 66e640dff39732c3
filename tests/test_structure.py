"""Rules of the source tree that import-linter cannot state."""

import ast
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import spartan_bayes
from spartan_bayes.kernels.names import FIELDS
from spartan_bayes.model.terms.graph_field import GRAPH_FIELDS
from spartan_bayes.model.terms.lattice_field import LATTICE_FIELDS

ROOT = Path(spartan_bayes.__file__).parent
DEFINE_FIELDS = {
    "kernels.names",
    "model.terms.fields",
    "model.terms.graph_field",
    "model.terms.lattice_field",
}
NO_FIELDS = {("model.likelihoods.tweedie", "power")}  # a parameter of that name


@pytest.fixture(scope="module")
def modules():
    """Each module's syntax tree, by its name within the package."""
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_bytes())
        for path in sorted(ROOT.rglob("*.py"))
    }


def package_of(module):
    return module.partition(".")[0]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def nodes_that_run(node):
    yield node
    is_for_types = isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING")
    for child in node.orelse if is_for_types else ast.iter_child_nodes(node):
        yield from nodes_that_run(child)


def imports(module, nodes, modules):
    """The line, the module and the name of each import from the package. A module has no name."""
    for node in nodes:
        if isinstance(node, ast.Import):
            paths = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            start = [ROOT.name, *module.split(".")][: -node.level] if node.level else []
            start += node.module.split(".") if node.module else []
            paths = [[*start, alias.name] for alias in node.names]
        else:
            continue
        for root, *parts in paths:
            if root != ROOT.name:
                continue
            for home, name in ((parts, ""), (parts[:-1], "".join(parts[-1:]))):
                if found := {".".join(home), ".".join([*home, "__init__"])} & modules.keys():
                    yield node.lineno, found.pop(), name
                    break


def import_cycle(modules):
    needs = {
        module: {home for _, home, _ in imports(module, nodes_that_run(tree), modules)}
        for module, tree in modules.items()
    }
    try:
        TopologicalSorter(needs).prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return []


def names_defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            yield getattr(node, "id", None) or getattr(node, "attr", "")


def attributes_used(tree):
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(attr=name) | ast.Call(
                ast.Name("getattr" | "hasattr"), [_, ast.Constant(str(name)), *_]
            ):
                yield node.lineno, name


def private_accesses(modules):
    """A name that the package never defines, such as a named tuple's `_replace`, is not ours."""
    owners = defaultdict(set)
    for module, tree in modules.items():
        for name in filter(is_private, names_defined(tree)):
            owners[name].add(package_of(module))
    for module, tree in modules.items():
        for line, home, name in imports(module, ast.walk(tree), modules):
            if is_private(name):
                yield f"{module}:{line} imports {name} from {home}"
        for line, name in attributes_used(tree):
            if name in owners and package_of(module) not in owners[name]:
                yield f"{module}:{line} uses {name} of {' or '.join(sorted(owners[name]))}"


def shown_to_users(tree):
    """The defaults of public signatures, and help texts."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef) and not is_private(node.name):
            yield from node.args.defaults + node.args.kw_defaults
        elif isinstance(node, ast.keyword) and node.arg == "help":
            yield from ast.walk(node.value)


def stray_field_names(modules, names):
    for module in sorted(modules.keys() - DEFINE_FIELDS):
        allowed = set(shown_to_users(modules[module]))
        for node in ast.walk(modules[module]):
            is_name = isinstance(node, ast.Constant) and node.value in names
            if is_name and node not in allowed and (module, node.value) not in NO_FIELDS:
                yield f"{module}:{node.lineno} has {node.value!r}"


def test_no_modules_import_each_other_in_a_cycle(modules):
    cycle = import_cycle(modules)
    assert not cycle, " imports ".join(cycle)


def test_private_names_stay_at_home(modules):
    found = list(private_accesses(modules))
    assert not found, "\n".join(found)


def test_field_names_are_spelled_only_where_fields_are_defined(modules):
    found = list(stray_field_names(modules, {*FIELDS, *GRAPH_FIELDS, *LATTICE_FIELDS}))
    assert not found, "\n".join(found)


def parsed(sources):
    return {module: ast.parse(source) for module, source in sources.items()}


@pytest.mark.parametrize(
    ("source", "is_cycle"),
    [
        ("import spartan_bayes.io.a", True),
        ("from . import a", True),
        ("def late():\n    from spartan_bayes.io.a import name", True),
        ("if TYPE_CHECKING:\n    from spartan_bayes.io.a import name", False),
    ],
)
def test_the_rule_on_cycles_sees_every_import_that_runs(source, is_cycle):
    modules = parsed({"io.a": "from spartan_bayes.io import b", "io.b": source})
    assert bool(import_cycle(modules)) == is_cycle


def test_the_rule_on_private_names_tells_packages_apart():
    modules = parsed(
        {
            "_shared": "",
            "io.a": "def _own(): ...",
            "io.b": "thing._own",
            "cli.c": "from spartan_bayes import _shared\nfrom spartan_bayes.io.a import _own\n"
            "thing._own\ngetattr(thing, '_own')\nthing._replace",
        }
    )
    assert list(private_accesses(modules)) == [
        "cli.c:2 imports _own from io.a",
        "cli.c:3 uses _own of io",
        "cli.c:4 uses _own of io",
    ]


def test_the_rule_on_field_names_spares_what_users_see():
    source = "def fit(field='bg'):\n    option(help='bg')\n    return field == 'bg'"
    modules = parsed({"kernels.names": source, "fitting": source})
    assert list(stray_field_names(modules, {"bg"})) == ["fitting:3 has 'bg'"]
