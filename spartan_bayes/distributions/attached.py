"""Constraints and transforms that belong to one lattice or graph."""

from typing import Generic, TypeVar

Structure = TypeVar("Structure")


class Attached(Generic[Structure]):
    """Makes `structure` static for JAX. It is compared by identity, since it may be large."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure

    def tree_flatten(self) -> tuple[tuple[()], tuple[tuple[()], dict[str, Structure]]]:
        return (), ((), {"structure": self.structure})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, type(self)) and self.structure is other.structure
