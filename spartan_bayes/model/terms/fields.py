"""The three kinds of place that a field lives on."""

from spartan_bayes._checks import check_choice
from spartan_bayes.kernels.names import FIELDS
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.terms.graph_field import GRAPH_FIELDS, GraphField
from spartan_bayes.model.terms.lattice_field import LATTICE_FIELDS, LatticeField
from spartan_bayes.model.terms.point_field import PointField


def field_class(inputs: Inputs) -> type[PointField] | type[GraphField] | type[LatticeField]:
    """Which kind the inputs ask for. Options that it would ignore are refused."""
    spec, name = inputs.spec, inputs.spec.fields[0]
    for each in spec.fields:
        check_choice("field", each, [*FIELDS, *LATTICE_FIELDS, *GRAPH_FIELDS])
        if each not in FIELDS and len(spec.fields) > 1:
            raise ValueError(f"Only kernels on points can be summed; {each!r} must stand alone.")
    if name in GRAPH_FIELDS and inputs.graph is None:
        raise ValueError(f"field={name!r} needs graph=..., or polygons as the data.")
    if name not in GRAPH_FIELDS and inputs.graph is not None:
        raise ValueError(
            f"field={name!r} needs coords and no graph. On a graph, use {', '.join(GRAPH_FIELDS)}."
        )
    if name not in GRAPH_FIELDS and spec.id is not None:
        raise ValueError("id matches rows to a graph, and this fit has none. Drop id.")
    if name in FIELDS:
        return PointField
    if spec.anisotropy or spec.solver == "vecchia":
        option = "anisotropy=True" if spec.anisotropy else "solver='vecchia'"
        raise ValueError(f"{option} is for fields on points, such as 'spartan'; got {name!r}.")
    return GraphField if name in GRAPH_FIELDS else LatticeField
