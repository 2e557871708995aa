"""A fit's own coefficients, and which of them are slopes or belong to one term."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints, Mask
from rankreg._utils.linalg import dense
from rankreg.data.cells import Cells
from rankreg.design.groups import grouping_factors
from rankreg.design.matrix import Column
from rankreg.formula.terms import Term
from rankreg.formula.tree import Marker, Node
from rankreg.inference.uncertainty import UNLIMITED, Limits
from rankreg.measures.correcting import corrected_coefficients
from rankreg.measures.definition import Measure, limits_of
from rankreg.model import CorrectedModel, RankedModel, model_for_draws


def coefficients(model: RankedModel) -> Measure:
    """Return the coefficients as a measure, so that they get their errors as any other does."""
    columns = model.layout.columns.kept
    return Measure(
        "Coefficients",
        pd.Index([column.name for column in columns]),
        corrected_coefficients
        if isinstance(model, CorrectedModel)
        else model_for_draws(model).estimator,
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
    if isinstance(model, CorrectedModel):
        # The line of two true ranks passes through the middle, so its slope bounds its intercept.
        is_slope = slopes(model)
        lowest = np.where(is_slope, -1.0, 0.0)
        return limits_of(model, lowest, np.where(is_slope, 1.0, model.plan.options.scale))
    bounds = np.where(slopes(model), 1.0, np.inf)
    return limits_of(model, -bounds, bounds)


def slopes(model: RankedModel) -> Mask:
    """Mark the coefficients that involve a rank. There may be none."""
    return model.layout.design.regressors.ranked_columns()


def of_interest(model: RankedModel) -> Ints:
    """Return the places of the coefficients that involve a rank or, if none does, of all."""
    is_slope = slopes(model)
    return np.flatnonzero(is_slope) if is_slope.any() else np.arange(len(is_slope))


def units(model: RankedModel) -> pd.Series:
    """Return the `Measure.unit` of each coefficient of interest, and NaN for the others.

    It is the coefficient at which the column alone would vary as much as the outcome does. A
    group's column counts as if all rows were in the group, so a slope between ranks gets about one.
    """
    columns = model.layout.columns.kept
    result = pd.Series(np.nan, [column.name for column in columns])
    outcome_sd = np.std(model.fit.data.outcome)
    for place in of_interest(model):
        values = dense(model.fit.data.matrix[:, [place]]).ravel()
        filled = values[values != 0]
        result.iloc[place] = outcome_sd / (filled.std() if np.ptp(filled) else abs(filled[0]))
    return result


def term_columns(model: RankedModel) -> dict[tuple[str, ...], list[int]]:
    """Return the coefficients of each term of the formula, under its factors' labels.

    The term that stands in for the intercept has none, because it has no baseline.
    """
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


def equal_slopes(model: RankedModel) -> Floats:
    """Return contrasts that are zero when each ranked regressor's slope is the same in all groups.

    Without groups, they compare the slopes of the ranked regressors with each other.
    """
    layout = model.layout
    columns = layout.columns.kept
    families: list[Floats] = []
    for stage, groups in layout.groups.items():
        used = np.flatnonzero(layout.design.regressors.uses[stage]).tolist()
        families += slopes_by_group(columns, used, groups).values()
    if all(len(family) == 1 for family in families):
        # There are no groups. The plain ranks, without interactions, then make up one family.
        is_plain_rank = [
            len(column.parts) == 1 and isinstance(column.parts[0][0], Marker) for column in columns
        ]
        plain = [family[0] for family in families if (family[0] * is_plain_rank).any()]
        families = [np.array(plain)]
    contrasts = [np.diff(family, axis=0) for family in families if len(family) > 1]
    return np.vstack([np.empty((0, len(columns))), *contrasts])


def equal_groups(model: RankedModel) -> Floats:
    """Return contrasts that are zero when the groups have all their coefficients in common."""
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
    families = slopes_by_group(columns, used, groups).values()
    contrasts = np.vstack(
        [np.empty((0, len(columns))), *(np.diff(family, axis=0) for family in families)]
    )
    return np.asarray(contrasts[contrasts.any(axis=1)])


def slopes_by_group(
    columns: Sequence[Column], used: Iterable[int], groups: Cells
) -> dict[frozenset[tuple[Node, int]], Floats]:
    """Return the matrices, of groups by coefficients, that give each group's slopes.

    The `used` columns that differ only in their groups' dummies form a family, such as r(x) and
    r(x):sex[m]. Each family has one matrix, whose rows add up the coefficients that apply to a
    group. Its key holds the parts that its columns have in common.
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
    return families
