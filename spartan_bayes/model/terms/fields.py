"""The table of fields: the space that each lives on, and how it is built."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from spartan_bayes._checks import check_choice
from spartan_bayes.kernels.names import FIELDS
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.spaces.areas import Areas
from spartan_bayes.model.spaces.base import Nowhere, Space
from spartan_bayes.model.spaces.cells import Cells
from spartan_bayes.model.spaces.points import Points
from spartan_bayes.model.terms.base import Setting
from spartan_bayes.model.terms.field import FieldTerm
from spartan_bayes.model.terms.graph_field import GRAPH_FIELDS
from spartan_bayes.model.terms.lattice_field import LATTICE_FIELDS, LatticeField
from spartan_bayes.model.terms.multiscale_field import MULTISCALE, MultiscaleField
from spartan_bayes.model.terms.point_field import PointField

NO_FIELD = "none"


class FieldKind(NamedTuple):
    space: type[Space]
    build: Callable[[Sequence[str], Setting, str], FieldTerm]
    has_level: bool = True  # an intrinsic field at points says nothing of the mean


# The first on each space is the default there.
FIELD_KINDS = {
    **{name: FieldKind(Points, PointField.build, bool(f.range_name)) for name, f in FIELDS.items()},
    MULTISCALE: FieldKind(Points, MultiscaleField.build),
    **{name: FieldKind(Cells, LatticeField.build) for name in LATTICE_FIELDS},
    **{name: FieldKind(Areas, term.build) for name, term in GRAPH_FIELDS.items()},
}


def fields_on(space: type[Space]) -> list[str]:
    return [name for name, kind in FIELD_KINDS.items() if kind.space is space]


def own_fields(names: Sequence[str]) -> list[str]:
    """The names that `field=` gives, checked. There are none for a model without a field."""
    for name in names:
        check_choice("field", name, [*FIELD_KINDS, NO_FIELD])
        if len(names) > 1 and name not in FIELDS:
            raise ValueError(f"Only kernels on points can be summed; {name!r} must stand alone.")
    return [name for name in names if name != NO_FIELD]


def space_for(inputs: Inputs, names: Sequence[str]) -> type[Space]:
    """Where the fields of these names lie. Options that it would ignore are refused."""
    spec, has_graph = inputs.spec, inputs.graph is not None
    space: type[Space] = Areas if has_graph else Points if inputs.source.coords else Nowhere
    for name in names:
        check_choice("field", name, list(FIELD_KINDS))
        own = FIELD_KINDS[name].space
        if own is Areas and not has_graph:
            raise ValueError(f"field={name!r} needs graph=..., or polygons as the data.")
        if own is not Areas and (has_graph or not inputs.source.coords):
            raise ValueError(
                f"field={name!r} needs coords and no graph. On a graph, use "
                f"{', '.join(fields_on(Areas))}."
            )
        if own is not (space := FIELD_KINDS[names[0]].space):
            raise ValueError(
                f"The fields {names[0]!r} and {name!r} cannot be in one model, since one is on "
                f"points and one on a lattice. Take both from {', '.join(fields_on(space))}."
            )
    if not has_graph and spec.id is not None:
        raise ValueError("id matches rows to a graph, and this fit has none. Drop id.")
    if spec.anisotropy and spec.fields[0] not in fields_on(Points):
        raise _only_on_points("anisotropy=True", spec.fields[0])
    if spec.solver == "vecchia" and space is not Points:
        raise _only_on_points("solver='vecchia'", spec.fields[0])
    return space


def _only_on_points(option: str, name: str) -> ValueError:
    return ValueError(f"{option} is for fields on points, such as 'spartan'; got {name!r}.")
