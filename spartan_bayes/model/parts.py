"""The parts of a linear predictor that can be predicted by themselves."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spartan_bayes._checks import check_choice
from spartan_bayes.model.predictor import LinearPredictor, Targets
from spartan_bayes.model.terms.base import Loader, Term
from spartan_bayes.model.terms.field import FIELD
from spartan_bayes.model.terms.model_fields import LASTING
from spartan_bayes.model.varying_sd import VaryingSd
from spartan_bayes.solvers.components import Loading

TREND = "trend"
_FIELDS = FIELD, LASTING


@dataclass(frozen=True)
class Part:
    """How rows load on some of the terms. It reads only the columns that those need.

    Attributes:
        columns: Those, where they are not simply the columns of its terms.
        varying_sd: The model's, which counts unless all these terms belong to the trend.
    """

    loaders: Mapping[Term, Loader]
    offset: Callable[[pd.DataFrame], np.ndarray] | None = None
    columns: Sequence[Hashable] | None = None
    varying_sd: VaryingSd | None = None

    @property
    def is_kriged(self) -> bool:
        return any(term.component.is_kriged for term in self.loaders)

    @property
    def needs_places(self) -> bool:
        has_bumps = self._sd is not None and len(self._sd.centres) > 0
        return has_bumps or any(term.needs_places for term in self.loaders)

    def without_noise(self) -> "Part":
        return replace(self, loaders={t: own for t, own in self.loaders.items() if not t.is_noise})

    def covariates(self, new_groups: bool = False) -> list[Hashable]:
        """The columns that targets need, other than those of their place."""
        of_sd = self._sd.declared.columns if self._sd else ()
        if self.columns is not None:
            return list(dict.fromkeys([*self.columns, *of_sd]))
        needed = [
            name
            for term in self.loaders
            for name in term.declared.columns
            if not (new_groups and name in term.group_columns)
        ]
        return list(dict.fromkeys([*needed, *of_sd]))

    def at(self, terms: Sequence[Term], table: pd.DataFrame, rows: np.ndarray) -> Targets:
        """Rows that miss a covariate are left out."""
        loadings = tuple(self.loaders.get(term, _unloaded(term))(table) for term in terms)
        offset = np.zeros(len(table)) if self.offset is None else self.offset(table)
        sd_basis = self._sd.basis(table) if self._sd else np.empty((len(table), 0))
        numbers = [sd_basis, *(each.weights for each in loadings)]
        is_complete = ~np.isnan(offset + sum(each.sum(axis=1) for each in numbers))
        targets = Targets(table, rows, offset, loadings, sd_basis)
        return targets if is_complete.all() else targets.take(is_complete)

    @property
    def _sd(self) -> VaryingSd | None:
        is_whole = self.offset is not None and self.columns is None  # its noise has the factor too
        return self.varying_sd if is_whole or not all(t.is_trend for t in self.loaders) else None


def whole(predictor: LinearPredictor, new_groups: bool = False, warn_beyond: bool = True) -> Part:
    """With `new_groups`, each target is a level of its own that the data lack."""
    loaders: dict[Term, Loader] = {
        term: term.loading if warn_beyond else term.quiet_loading for term in predictor.terms
    }
    if new_groups:
        loaders |= {term: term.in_new_groups for term in predictor.terms if term.group_columns}
    return Part(loaders, predictor.coefficients.design.offset_at, varying_sd=predictor.varying_sd)


def shown_as(label: str, term: Term, predictor: LinearPredictor) -> str:
    """A covariate may be called "field" or "trend"; the parts of those names come first."""
    has_lasting = any(each.label == LASTING for each in predictor.terms)
    return (
        f"{label}_"
        if label in (FIELD, TREND, *[LASTING] * has_lasting) and label != term.label
        else label
    )


def summands(predictor: LinearPredictor, new_groups: bool = False) -> dict[str, Part]:
    """The parts that add up to the whole, by label: those of the formula, then the field."""
    design = predictor.coefficients.design
    parts = {
        shown_as(label, term, predictor): Part(
            {term: term.in_new_groups if new_groups and term.group_columns else loader},
            columns=term.part_columns(label),
            varying_sd=predictor.varying_sd,
        )
        for term in sorted(predictor.terms, key=lambda term: term.label in _FIELDS)
        for label, loader in term.parts().items()
    }
    offsets = " + ".join(design.offset_labels)
    return parts | ({offsets: Part({}, design.offset_at, design.fixed_columns)} if offsets else {})


def slopes(predictor: LinearPredictor) -> dict[str, Part]:
    """Each coefficient that varies, with its mean included."""
    coefficients = predictor.coefficients
    return {
        f"coefficient({label})": Part(
            {term: loader, coefficients: functools.partial(coefficients.slope, label)},
            columns=(),
            varying_sd=predictor.varying_sd,
        )
        for term in predictor.terms
        for label, loader in term.slopes().items()
    }


def surfaces(predictor: LinearPredictor) -> dict[str, Part]:
    """The parts that depend on the place alone. A varying sd's covariates count as typical."""
    fields = {
        term.label: summands(predictor)[term.label]
        for term in predictor.terms
        if term.label in _FIELDS
    }
    by_place = predictor.varying_sd and predictor.varying_sd.by_place_alone()
    each = slopes(predictor) | fields
    return {label: replace(part, varying_sd=by_place) for label, part in each.items()}


def named_parts(predictor: LinearPredictor, new_groups: bool = False) -> dict[str, Part]:
    """The summands, the trend, and each coefficient that varies."""
    trend = {term: term.loading for term in predictor.terms if term.is_trend}
    whole_trend = {TREND: Part(trend, predictor.coefficients.design.offset_at)}
    return summands(predictor, new_groups) | whole_trend | slopes(predictor)


def find_part(predictor: LinearPredictor, name: str | None, new_groups: bool = False) -> Part:
    """The whole for None. Spaces in a label do not matter."""
    if name is None:
        return whole(predictor, new_groups)
    parts = named_parts(predictor, new_groups)
    by_spelling = {"".join(label.split()): label for label in parts}
    label = by_spelling.get("".join(str(name).split()), name)
    check_choice("part", label, list(parts))
    return parts[label]


def on_one_term(terms: Sequence[Term], term: Term, loading: Loading) -> Targets:
    """Targets that are no rows of a table, such as those of a profile."""
    rows = np.arange(len(loading.where))
    return Part({term: lambda _: loading}).at(terms, pd.DataFrame(index=rows), rows)


def stacked(each: Sequence[Targets]) -> Targets:
    """One after the other, without their tables."""
    offset = np.concatenate([targets.offset for targets in each])
    loadings = tuple(
        Loading(*map(np.concatenate, zip(*of_term, strict=True)))
        for of_term in zip(*(targets.loadings for targets in each), strict=True)
    )
    rows = np.arange(len(offset))
    width = max(targets.sd_basis.shape[1] for targets in each)
    bases = [np.pad(own.sd_basis, ((0, 0), (0, width - own.sd_basis.shape[1]))) for own in each]
    return Targets(pd.DataFrame(index=rows), rows, offset, loadings, np.vstack(bases))


def _unloaded(term: Term) -> Loader:
    def loading(table: pd.DataFrame) -> Loading:
        where, weights = term.fitted.take(np.zeros(len(table), int))
        return Loading(where, np.zeros_like(weights))

    return loading
