"""Checks on the regressors and their groups."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from rankreg.data.cells import Cells
from rankreg.data.evaluate import columns_of
from rankreg.data.levels import spelled_twice
from rankreg.data.values import kind_of
from rankreg.design.absorption import connected_sets
from rankreg.design.columns import IndependentColumns
from rankreg.design.groups import grouping_factors
from rankreg.diagnostics.wording import Finding
from rankreg.formula.terms import Term, factors_of, term_text
from rankreg.formula.tree import Marker, Name, markers_in
from rankreg.model import RankedModel
from rankreg.ranks.stage import RankStage

_MANY_DUMMIES = 20
"""Ordered labels with this many dummies are more likely a number, such as age, than categories."""
_STRONG_F = 10
"""The first-stage F from which instruments count as strong (Staiger and Stock 1997)."""


_EXACT_FIT = 1e-10
"""Residuals below this share of the outcome's range are no more than rounding errors."""


def check(model: RankedModel) -> Iterator[Finding]:
    """Run the checks on the regressors, the fixed effects and the instruments."""
    if model.inestimable:
        sentences = [groups.description for groups in model.inestimable]
        yield Finding("inestimable_groups", groups=" And ".join(sentences))
    for term in model.plan.terms:
        yield from _numeric_groups(model, term)
        if categories := grouping_factors(model.plan, term, model.variables):
            yield from _groups_not_given(model, term, categories)
    yield from columns(model.layout.columns, "the regression")
    if model.layout.instruments:
        yield from columns(model.layout.instruments, "the instruments")
    yield from _singleton_levels(model)
    yield from _unconnected_effects(model)
    yield from _labelled_numbers(model)
    yield from _look_alike_levels(model)
    yield from _weak_instruments(model)


def columns(built: IndependentColumns, where: str) -> Iterator[Finding]:
    """Report the columns that were dropped, and categories that have a single level.

    `where` names the matrix in the message, as in "the instruments".
    """
    for factor in built.spec.factors.values():
        if factor.levels and factor.width == 1:
            yield Finding("single_level", label=factor.label)
    # Only fixed effects imply terms. They leave nothing of a column that they absorb.
    is_empty = (built.selection.scale == 0) & bool(built.implied)
    absorbed = {built.built[column].name for column in built.selection.dropped[is_empty]}
    if names := [name for name in built.dropped if name in absorbed]:
        yield Finding("absorbed", where=where, names=names)
    if names := [name for name in built.dropped if name not in absorbed]:
        yield Finding("collinear", where=where, names=names)


def _labelled_numbers(model: RankedModel) -> Iterator[Finding]:
    """A number such as age, with a label on every value, comes from a file as ordered labels."""
    for node, factor in model.layout.columns.spec.factors.items():
        if isinstance(node, Name) and factor.levels and factor.width >= _MANY_DUMMIES:
            series = model.variables.series(node)
            labels = factor.levels.labels()
            is_ordered = kind_of(series) == "categories" and series.cat.ordered
            if is_ordered and sum(label[:1].isdigit() for label in labels) > len(labels) / 2:
                yield Finding("labelled_number", name=node, levels=len(labels))


def _look_alike_levels(model: RankedModel) -> Iterator[Finding]:
    """Find a category, absorbed or not, that has both "7" and "7.0" among its levels."""
    factors = model.layout.columns.spec.factors
    categories = {node: factor.levels for node, factor in factors.items() if factor.levels}
    cells = [source.given for source in model.sources if isinstance(source.given, Cells)]
    for combination in (*model.layout.absorbed, *cells):
        categories.update(zip(combination.nodes, combination.levels, strict=True))
    for node, levels in categories.items():
        if pair := spelled_twice(levels.values):
            yield Finding("look_alike", column=node, first=pair[0], second=pair[1])


def _weak_instruments(model: RankedModel) -> Iterator[Finding]:
    """Find endogenous terms whose first-stage F is low, or cannot be computed."""
    if unknown := [strength.name for strength in model.strengths if np.isnan(strength.f)]:
        unit = "cluster" if model.rows.sampling.clusters else "row"
        yield Finding("unknown_strength", names=unknown, unit=unit)
    weak = [
        Finding("strength", name=strength.name, value=strength.f)
        for strength in model.strengths
        if strength.f < _STRONG_F
    ]
    if weak:
        cure = Finding("try_anderson_rubin") if len(model.strengths) == 1 else None
        yield Finding("weak_instruments", terms=weak, enough=_STRONG_F, cure=cure)


def _numeric_groups(model: RankedModel, term: Term) -> Iterator[Finding]:
    """Point out r(x):zone where zone holds codes, which makes one product and no groups."""
    if len(term) != 2 or any((factor,) in model.plan.terms for factor in term):
        return
    for marker, other in (term, term[::-1]):
        if isinstance(marker, Marker) and isinstance(other, Name):
            values = model.variables.series(other)
            if kind_of(values) == "numbers" and np.all(values % 1 == 0):
                yield Finding("numeric_groups", marker=marker, codes=other)


def _groups_not_given(model: RankedModel, term: Term, categories: Term) -> Iterator[Finding]:
    """A subgroup's slope is a rank correlation only if the ranks are conditional on the group."""
    for planned, stage in zip(model.plan.stages, model.distributions.stages, strict=True):
        if planned.kind != "cr" or planned.marker not in markers_in(*term, model.plan.response):
            continue
        given = set(columns_of(factors_of(planned.given)))
        for group in categories:
            is_given = set(columns_of([group])) <= given
            if not is_given and not _holds_whole_cells(Cells.of([group], model.variables), stage):
                yield Finding("group_not_given", group=group)


def _holds_whole_cells(groups: Cells, stage: RankStage) -> bool:
    """Say whether the ranks are within cells, each of which lies in one of these groups."""
    cells = stage.ranks.ties.cells()[stage.rows]
    return len(np.unique(cells * len(groups) + groups.codes)) == len(np.unique(cells)) > 1


def _singleton_levels(model: RankedModel) -> Iterator[Finding]:
    """Name the levels that lie in one row or cluster, and the coefficients that rest on them."""
    places = np.flatnonzero(model.singletons.coefficients)
    if len(places):
        names = [model.layout.columns.kept[place].name for place in places]
        unit = model.rows.sampling.unit_name
        yield Finding("singleton_levels", levels=model.singletons.names, names=names, unit=unit)


def _unconnected_effects(model: RankedModel) -> Iterator[Finding]:
    """Find two factors of fixed effects whose levels fall into sets that no row links."""
    for first, second in combinations(model.layout.absorbed, 2):
        sets = connected_sets(first.codes, second.codes)
        # With as many sets as levels, one factor lies within the other, as counties do within
        # states. That surprises nobody.
        if 1 < sets < min(len(first), len(second)):
            names = [term_text(levels.nodes) for levels in (first, second)]
            yield Finding("unconnected", first=names[0], second=names[1], sets=sets)


def exact_fit(model: RankedModel) -> Iterator[Finding]:
    """Find a regression that leaves no residuals, so that its errors mean nothing."""
    if np.nanmax(np.abs(model.fit.residuals)) <= _EXACT_FIT * np.ptp(model.fit.data.outcome):
        yield Finding("exact_fit")
