"""The strength of instruments: a robust first-stage F that allows for the ranking."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rankreg._utils.arrays import Floats, Mask
from rankreg.design.design import Outcome
from rankreg.design.layout import Layout, columns_in_terms
from rankreg.design.matrix import Column
from rankreg.estimators.least_squares import LeastSquares, LeastSquaresFit
from rankreg.estimators.two_stage import TwoStageFit
from rankreg.formula.terms import Term, factors_of
from rankreg.formula.tree import Node
from rankreg.inference import normal
from rankreg.inference.influence import Influence
from rankreg.inference.methods import with_leverage_correction
from rankreg.inference.small_sample.rule import SmallSample
from rankreg.inference.two_way import for_joint_tests
from rankreg.model.ranked import RankedModel, Strength
from rankreg.model.singleton_levels import singleton_levels
from rankreg.plan.plan import Plan

_FEW_LEFT_OUT = 0.1
"""The share of the instruments that may lack a variance, and still leave the F meaningful."""


@dataclass(frozen=True)
class Endogenous:
    """The endogenous columns and the excluded instruments, sorted by term and by group."""

    by_term: dict[str, list[int]]
    """The regressors' columns that add up to each endogenous variable, one for each group."""
    group_of: dict[int, str]
    """The name of the group that each of those columns belongs to."""
    instruments: dict[str, list[int]]
    """Each group's columns among the instruments."""

    @classmethod
    def of(cls, plan: Plan, layout: Layout) -> "Endogenous":
        assert layout.instruments is not None
        endogenous = _numbered(layout.columns.kept, plan.endogenous)
        excluded = _numbered(layout.instruments.kept, plan.instruments)
        products = [dict(column.parts) for column in (*endogenous.values(), *excluded.values())]
        # A category defines groups if it multiplies the whole bracket, and so all these columns.
        groups = [
            node
            for node, factor in layout.columns.spec.factors.items()
            if factor.levels
            and node not in factors_of(plan.bracketed)
            and all(node in product for product in products)
        ]
        result = cls({}, {}, {})
        for place, column in endogenous.items():
            name, group = _split_name(column, groups)
            result.by_term.setdefault(name, []).append(place)
            result.group_of[place] = group
        for place, column in excluded.items():
            _, group = _split_name(column, groups)
            result.instruments.setdefault(group, []).append(place)
        return result


def _numbered(columns: Sequence[Column], terms: Sequence[Term]) -> dict[int, Column]:
    """Return the columns of these terms, under their places."""
    return {
        place: columns[place] for place in np.flatnonzero(columns_in_terms(columns, terms)).tolist()
    }


def _split_name(column: Column, groups: Sequence[Node]) -> tuple[str, str]:
    """Return a column's name without its group, and the name of its group."""
    names = dict(zip([node for node, _ in column.parts], column.names, strict=True))
    group = ":".join(names.pop(node) for node in groups)
    return ":".join(names.values()), group


def instruments_without_variance(model: RankedModel) -> Mask:
    """Mark the instruments that rest on a level in one cluster or row."""
    layout = model.layout
    assert layout.instruments is not None
    design = layout.design.reduced_form(layout.design.outcome)
    first_stage = replace(layout, design=design, columns=layout.instruments)
    clusters = model.rows.of_regression.clusters
    levels = singleton_levels(model.plan, first_stage, model.variables, model.fit.ranked, clusters)
    return levels.coefficients


def with_strengths(model: RankedModel) -> RankedModel:
    """Add the first-stage F of each endogenous term, in each group.

    With several endogenous terms, each F is for what the others leave of one of them. That is the
    conditional F of Sanderson and Windmeijer (2016). Otherwise one strong instrument would make
    every first stage look strong.
    """
    fit = model.fit
    assert isinstance(fit, TwoStageFit)
    design = model.layout.design
    columns = Endogenous.of(model.plan, model.layout)
    lacks_variance = instruments_without_variance(model)
    is_excluded = np.isin(
        np.arange(len(lacks_variance)), np.hstack([*columns.instruments.values()])
    )
    strengths = []
    for places in columns.by_term.values():
        outcome = Outcome().plus(design.regressors, _net_of_others(fit, places))
        first_stage = LeastSquares(design.reduced_form(outcome))(fit.ranked)
        influences = _influences(model, first_stage, is_excluded & ~lacks_variance)
        for place in places:
            instruments = columns.instruments[columns.group_of[place]]
            tested = [column for column in instruments if not lacks_variance[column]]
            f = np.nan
            # A few instruments without a variance are left out. More make the F unknown, because
            # they bias the slope all the same.
            is_known = lacks_variance[instruments].mean() <= _FEW_LEFT_OUT
            if is_known and len(tested) <= model.rows.sampling.joint_df:
                df = max(len(tested) - len(columns.by_term) + 1, 1)
                f = _statistic(influences, tested) / df
            strengths.append(Strength(model.layout.columns.kept[place].name, f))
    return replace(model, strengths=tuple(strengths))


def _influences(
    model: RankedModel, first_stage: LeastSquaresFit, tested: Mask
) -> list[tuple[int, Influence]]:
    """Return a first stage's influence in each dimension of clusters, after its sign."""
    ranked = first_stage.ranked
    sampling = model.rows.sampling
    rule = SmallSample.of(first_stage.residual_terms(), sampling, ranked.rows, tested)
    is_corrected = rule.to_correct(False if sampling.is_survey else model.plan.options.small_sample)
    influences = []
    for (sign, one_way), dimension in zip(sampling.dimensions(), rule.dimensions, strict=True):
        influence = Influence(ranked, first_stage, one_way)
        if is_corrected.any():
            influence = with_leverage_correction(influence, dimension, is_corrected)
        influences.append((sign, influence))
    return influences


def _statistic(influences: list[tuple[int, Influence]], places: list[int]) -> float:
    """Return the Wald statistic for the hypothesis that these coefficients are zero."""
    values = influences[0][1].value.values
    contrast = np.asarray(np.array(places)[:, None] == np.arange(len(values)), dtype=float)
    parts = [(sign, influence.covariance(contrast)) for sign, influence in influences]
    covariances = for_joint_tests(parts)
    if len(places) == 1:
        return _wald(values[places], covariances[0])
    return min(_wald(values[places], vcov) for vcov in covariances)


def _net_of_others(fit: TwoStageFit, places: list[int]) -> Floats:
    """Return the combination of regressors that the instrumented other columns leave of these."""
    combination = np.zeros(len(fit.solution))
    combination[places] = 1
    others = combination == 0
    scale = np.linalg.norm(fit.upper[:, others], axis=0)
    explained = np.linalg.lstsq(fit.upper[:, others] / scale, fit.upper @ combination)[0]
    combination[others] = -explained / scale
    return combination


def _wald(values: Floats, vcov: Floats) -> float:
    """Unlike a test, this must not fail where the covariance is singular."""
    z = normal.ratios(values, np.sqrt(np.diag(vcov)))
    if not np.isfinite(z).all():
        return np.inf
    variances, axes = normal.principal_axes(vcov)
    return float(np.sum((axes.T @ z) ** 2 / variances))
