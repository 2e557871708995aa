"""A fit's own coefficients, and which of them are slopes or belong to one term."""

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Mask
from rankreg.data.cells import Cells
from rankreg.design.groups import grouping_factors
from rankreg.design.matrix import Column
from rankreg.formula.terms import Term
from rankreg.formula.tree import Marker, Node
from rankreg.inference.uncertainty import UNLIMITED, Limits
from rankreg.measurement_error.integrals import Line
from rankreg.measures.definition import Measure, limits_of
from rankreg.model import LatentModel, Model, RankedModel


def coefficients(model: Model) -> Measure:
    """Return the coefficients as a measure, so that they get their errors as any other does."""
    if isinstance(model, LatentModel):
        names = pd.Index(["Intercept", model.plan.stages[1].label])
        # Both true ranks are uniform, so the line passes through the middle rank of each.
        middle = model.plan.options.scale / 2
        limits = limits_of(model, np.array([0.0, -1.0]), np.array([2 * middle, 1.0]))
        return Measure("Coefficients", names, Line((middle, 0.0), (-middle, 1.0)), limits=limits)
    columns = model.layout.columns.kept
    return Measure(
        "Coefficients",
        pd.Index([column.name for column in columns]),
        (model.for_draws or model).estimator,
        withheld=model.singletons.coefficients,
        absorbable=_absorbable(model),
        limits=_limits(model),
        refits_effects=True,
        parts=tuple(column.names for column in columns),
    )


def _absorbable(model: RankedModel) -> Mask:
    """Mark the dummies of categories, and with them the intercept."""
    columns = model.layout.columns
    factors = columns.spec.factors
    terms = [column.term for column in columns.kept]
    marked = np.array([all(factors[node].levels for node in term) for term in terms], dtype=bool)
    has_dummies = any(term for term, is_marked in zip(terms, marked, strict=True) if is_marked)
    return np.asarray(marked & has_dummies)


def _limits(model: RankedModel) -> Limits:
    """A slope is bounded only if it is estimated as a correlation."""
    if model.plan.estimator != "correlation":
        return UNLIMITED
    bounds = np.where(slopes(model), 1.0, np.inf)
    return Limits(-bounds, bounds)


def slopes(model: Model) -> Mask:
    """Mark the coefficients that involve a rank. There may be none."""
    if isinstance(model, LatentModel):
        return np.array([False, True])
    return model.layout.design.regressors.ranked_columns()


def term_columns(model: Model) -> dict[tuple[str, ...], list[int]]:
    """Return the coefficients of each term of the formula, under its factors' labels.

    The term that stands in for the intercept has none, because it has no baseline.
    """
    if isinstance(model, LatentModel):
        return {(model.plan.stages[1].label,): [1]}
    columns = model.layout.columns
    found: dict[Term, list[int]] = {}
    for place, column in enumerate(columns.kept):
        found.setdefault(column.term, []).append(place)
    if not columns.spec.intercept:
        factors = columns.spec.factors
        categorical = [term for term in found if all(factors[node].levels for node in term)]
        if categorical:
            found[categorical[0]] = []
    return {tuple(map(model.plan.label, term)): places for term, places in found.items() if term}


def equal_slopes(model: Model) -> Floats:
    """Return contrasts that are zero when each ranked regressor's slope is the same in all groups.

    Without groups, they compare the slopes of the ranked regressors with each other.
    """
    if isinstance(model, LatentModel):
        return np.empty((0, 2))
    layout = model.layout
    columns = layout.columns.kept
    families: list[Floats] = []
    for stage, groups in layout.groups.items():
        used = np.flatnonzero(layout.design.regressors.uses[stage]).tolist()
        families += _slopes_by_group(columns, used, groups)
    if all(len(family) == 1 for family in families):
        # There are no groups. The plain ranks, without interactions, then make up one family.
        is_plain_rank = [
            len(column.parts) == 1 and isinstance(column.parts[0][0], Marker) for column in columns
        ]
        plain = [family[0] for family in families if (family[0] * is_plain_rank).any()]
        families = [np.array(plain)]
    contrasts = [np.diff(family, axis=0) for family in families if len(family) > 1]
    return np.vstack([np.empty((0, len(columns))), *contrasts])


def equal_groups(model: Model) -> Floats:
    """Return contrasts that are zero when the groups have all their coefficients in common."""
    if isinstance(model, LatentModel):
        return np.empty((0, 2))
    columns = model.layout.columns.kept
    nodes = [
        node
        for term in model.plan.terms
        for node in grouping_factors(model.plan, term, model.variables)
    ]
    groups = Cells.of(list(dict.fromkeys(nodes)), model.variables)
    # Fixed effects may hold the groups' intercepts, so those are then left out.
    used = [
        place
        for place, column in enumerate(columns)
        if not model.plan.absorbed or set(column.term) - set(nodes)
    ]
    families = _slopes_by_group(columns, used, groups)
    contrasts = np.vstack(
        [np.empty((0, len(columns))), *(np.diff(family, axis=0) for family in families)]
    )
    return np.asarray(contrasts[contrasts.any(axis=1)])


def _slopes_by_group(columns: list[Column], used: list[int], groups: Cells) -> list[Floats]:
    """Return the matrices, of groups by coefficients, that give each group's slopes.

    The `used` columns that differ only in their groups' dummies form a family, such as r(x) and
    r(x):sex[m]. Each family has one matrix, whose rows add up the coefficients that apply to a
    group.
    """
    families: dict[frozenset[tuple[Node, int]], Floats] = {}
    for place in used:
        parts = dict(columns[place].parts)
        applies = np.ones(len(groups), dtype=bool)
        for node, levels in zip(groups.nodes, groups.members.T, strict=True):
            if node in parts:
                applies &= levels == parts.pop(node)
        key = frozenset(parts.items())
        if key not in families:
            families[key] = np.zeros((len(groups), len(columns)))
        families[key][applies, place] = 1
    return list(families.values())
