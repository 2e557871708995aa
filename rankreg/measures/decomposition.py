"""Persistence within and between groups (Chernozhukov and others, section 2).

Overall persistence is the correlation of the marginal ranks, which are those in the whole sample.
Persistence within groups is the slope of the conditional ranks, and that between groups is the
difference. `decompose` also gives shares of variance, which are in `variance_shares.py`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arrays import MANY_GROUPS, Floats
from rankreg._utils.checks import flag
from rankreg.diagnostics.wording import Finding
from rankreg.errors import FormulaError
from rankreg.estimators.moments import Grouping, PairMoments, PairValue
from rankreg.estimators.pair_slope import SLOPES
from rankreg.estimators.small_cells import SmallCells
from rankreg.formula.terms import term_set
from rankreg.formula.tree import is_derived
from rankreg.inference.uncertainty import Limits
from rankreg.measures import pairs
from rankreg.measures.definition import LATENT, Measure, measure, product_index
from rankreg.measures.true_persistence import true_persistence
from rankreg.measures.variance_shares import as_a_mean, variance_shares
from rankreg.model import CorrectedModel, RankedModel
from rankreg.ranks.conditional import ConditionalRanks
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.stage import Ranked, RankStage
from rankreg.ranks.ties import TieGroups
from rankreg.statistic import Composed, Partial, ResidualTerm, jacobian

_PARTS = ["overall", "within", "between", "within_share", "between_means", "between_covariances"]


@measure(("crrr", *LATENT), by_group=flag)
def decompose(model: RankedModel, by_group: bool = False) -> Measure:
    """Build whichever decomposition suits the formula."""
    if by_group:
        _require_groups(model)
    if isinstance(model, CorrectedModel):
        return true_persistence(model, by_group)
    plan = model.plan
    kinds = [stage.kind for stage in plan.stages]
    is_plain = plan.is_plain and not plan.imputation and not any(map(is_derived, plan.factors()))
    if len(kinds) == 2 and plan.response == plan.stages[0].marker and is_plain:
        marker = plan.stages[1].marker
        controls = [term for term in plan.terms if marker not in term]
        is_marginal = kinds == ["r", "cr"] and not plan.stages[0].given
        if is_marginal and not by_group and controls and len(plan.terms) == len(controls) + 1:
            return variance_shares(model, controls)
        if "cr" in kinds and len(plan.terms) == 1:
            return _in_each_group(model) if by_group else _within_and_between(model)
    raise FormulaError(
        "decompose() applies to cr(y) ~ cr(x) | a, for within and between persistence, and to "
        "r(y) ~ cr(x | a) + a, for shares of variance, with no fe(), instruments, impute= or "
        "functions of ranks"
    )


def _require_groups(model: RankedModel) -> None:
    count = len(model.layout.groups[pairs.regressor_stage(model, None)])
    if count == 1:
        raise FormulaError("by_group=True needs groups, as in cr(y) ~ cr(x):g | a + g")
    if count >= MANY_GROUPS:
        raise FormulaError(
            f"by_group=True takes fewer than {MANY_GROUPS} groups. For more, slopes() gives the "
            "persistence within, and spearman() of r(y) ~ r(x):g gives the overall one."
        )


def _in_each_group(model: RankedModel) -> Measure:
    """Decompose as if each group were the whole sample. Its rows are ranked among themselves."""
    outcome, regressor = model.plan.stages
    ranked = model.distributions
    groups = pairs.grouping(model, 1)
    sampling = model.rows.of_regression

    def among_own_rows(stage: RankStage) -> RankStage:
        ties = TieGroups.of(stage.ranks.ties.places()[stage.rows], sampling.frequency)
        ranks = EmpiricalRanks(ties.within(groups.codes), ranked.weights, stage.ranks.omega, False)
        return RankStage(ranks, ranked.rows, ranked.rows)

    u, v = map(among_own_rows, ranked.stages)
    statistic = GroupPersistence(model.plan.estimator, (u, v), groups, model.small_cells)
    overall, within = np.abs(statistic(ranked).values.reshape(groups.count, -1).T[:2])
    # The floor is that of the whole sample, in which each group bears its share of the columns.
    bias = within * sum(map(_columns, ranked.stages)) / sampling.effective_size
    if model.small_cells:
        bias = bias * (1 - model.debiasing)
    bounds = np.array([1, 1 if model.plan.estimator == "correlation" else np.inf, np.inf, np.inf])
    bounds = np.tile(bounds, groups.count)
    return Measure(
        f"Persistence from {regressor.marker.value} to {outcome.marker.value}",
        product_index(pairs.group_labels(model, 1), pd.Index(_PARTS[:4], name="part")),
        statistic,
        smallest_se=np.nan_to_num([0 * bias, 0 * bias, bias, bias / overall]).T.ravel(),
        limits=Limits(-bounds, bounds),
        groups=groups.count,
        group_codes=groups.codes,
    )


def _within_and_between(model: RankedModel) -> Measure:
    outcome, regressor = model.plan.stages
    findings = []
    if any(len(groups) > 1 for groups in model.layout.groups.values()):
        findings.append(Finding("groups_pooled"))
    elif len(model.plan.terms[0]) > 1:
        raise FormulaError("decompose() needs the ranked regressor alone, or by group")
    # "between" splits into its two parts only if both sides have the same covariates.
    same_covariates = term_set(outcome.given) == term_set(regressor.given)
    is_split = outcome.kind == regressor.kind and same_covariates
    if not is_split:
        findings.append(Finding("between_not_split"))
    names = _PARTS if is_split else _PARTS[:4]
    u, v = (_marginal(stage) for stage in model.distributions.stages)
    statistic = Persistence(model.plan.estimator, (u, v), is_split, model.small_cells)
    overall, within = np.abs(statistic(model.distributions).values[:2])
    # Where the covariates have no effect, fitting them leaves a bias of about this size in
    # "between" and its parts, and hardly any variance.
    columns = sum(map(_columns, model.distributions.stages))
    bias = within * columns / model.rows.sampling.effective_size
    # The correction for small cells takes it out of "between", but not out of its two parts.
    remaining = bias * (1 - model.debiasing) if model.small_cells else bias
    smallest = np.array([0, 0, remaining, remaining / overall, bias, bias])
    # "overall" is a correlation, and by default so is "within".
    bounds = np.full(len(names), np.inf)
    bounds[0] = 1
    if model.plan.estimator == "correlation":
        bounds[1] = 1
    return Measure(
        f"Persistence from {regressor.marker.value} to {outcome.marker.value}",
        pd.Index(names),
        statistic,
        tuple(findings),
        smallest_se=smallest[: len(names)],
        limits=Limits(-bounds, bounds),
    )


def _marginal(stage: RankStage) -> RankStage:
    """Return the ranks of the same variable in the whole sample, from 0 to 1."""
    ranks = EmpiricalRanks(stage.ranks.ties.pooled(), stage.ranks.weights, stage.ranks.omega, False)
    return replace(stage, ranks=ranks, scale=1.0)


def _columns(stage: RankStage) -> int:
    """Count the covariates' columns or cells, less the constant."""
    ranks = stage.ranks
    if isinstance(ranks, ConditionalRanks):
        return len(ranks.model.basis.columns) - 1
    return len(ranks.ties.edges) - 2


@dataclass(frozen=True)
class CovarianceOfMeans:
    """Cov[E(U | X), E(V | X)] for the marginal ranks U and V.

    It is written as E[m_U V + U m_V - m_U m_V], where the error in the means m is of second order.
    """

    ranked: Ranked
    marginal: tuple[RankStage, RankStage]
    centred: Floats
    """U and V less their means, as two by rows."""
    means: Floats
    """The conditional means m of those, in the same shape."""

    @classmethod
    def of(cls, ranked: Ranked, marginal: tuple[RankStage, RankStage]) -> "CovarianceOfMeans":
        ranks = np.array([side.values for side in marginal])
        centred = ranks - np.average(ranks, axis=1, weights=ranked.weights)[:, None]
        return cls(ranked, marginal, centred, _conditional_means(ranked, centred))

    @property
    def values(self) -> Floats:
        return np.array([np.average(self.means.prod(axis=0), weights=self.ranked.weights)])

    @property
    def _products(self) -> Floats:
        """Each row's term in that mean."""
        u, v = self.centred
        mean_u, mean_v = self.means
        return np.asarray(mean_u * v + u * mean_v - mean_u * mean_v)

    def residual_terms(self) -> list[ResidualTerm]:
        return [as_a_mean(self._products, self.ranked.weights)]

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        mean_u, mean_v = self.means
        weights = self.ranked.weights
        scaled = contrast / weights.sum()
        yield Partial("H1", scaled * (self._products - self.values))
        yield Partial("H2", scaled * (weights * mean_v), self.marginal[0])
        yield Partial("H2", scaled * (weights * mean_u), self.marginal[1])


def _conditional_means(ranked: Ranked, values: Floats) -> Floats:
    """Average within the cells, or project on the covariates and the model's expected ranks."""
    fitted = [
        (stage.ranks, stage.rows)
        for stage in ranked.stages
        if isinstance(stage.ranks, ConditionalRanks)
    ]
    if not fitted:
        cells = ranked.stages[0].ranks.ties.cells()[ranked.stages[0].rows]
        totals = np.maximum(np.bincount(cells, ranked.weights), 1e-300)
        means = np.array([np.bincount(cells, ranked.weights * side) / totals for side in values])
        return means[:, cells]
    first_ranks, first_rows = fitted[0]
    covariates = first_ranks.model.basis.in_rows(first_rows)
    columns = np.vstack(
        [covariates, *(ranks.expected_marginal_rank()[rows] for ranks, rows in fitted)]
    )
    weighted = columns * ranked.weights
    solution = np.linalg.lstsq(weighted @ columns.T, weighted @ values.T, rcond=1e-12)[0]
    return np.asarray(solution.T @ columns)


@dataclass(frozen=True)
class Persistence:
    """The statistic whose values `_PARTS` names. The last two are there only if `split`."""

    estimator: str
    marginal: tuple[RankStage, RankStage]
    split: bool
    small_cells: SmallCells | None

    def __call__(self, ranked: Ranked) -> Composed:
        pooled = Grouping.single(len(ranked.weights))
        u, v = (side.reweighted(ranked.all_weights) for side in self.marginal)
        overall = PairValue.of(PairMoments.of(u, v, ranked.weights, pooled), _correlation_and_scale)
        conditional = PairMoments.of(ranked.stages[0], ranked.stages[1], ranked.weights, pooled)
        if self.small_cells:
            conditional = self.small_cells.corrected(conditional)
        within = PairValue.of(conditional, lambda means: SLOPES[self.estimator](*means))
        means = [CovarianceOfMeans.of(ranked, (u, v))] if self.split else []
        return Composed.of(_persistence, overall, within, *means)


@dataclass(frozen=True)
class GroupPersistence:
    """The first four of `_PARTS`, for each group."""

    estimator: str
    marginal: tuple[RankStage, RankStage]
    grouping: Grouping
    small_cells: SmallCells | None

    def __call__(self, ranked: Ranked) -> Composed:
        u, v = (side.reweighted(ranked.all_weights) for side in self.marginal)
        marginal = PairMoments.of(u, v, ranked.weights, self.grouping)
        overall = PairValue.of(marginal, lambda means: SLOPES["correlation"](*means))
        stages = ranked.stages
        conditional = PairMoments.of(stages[0], stages[1], ranked.weights, self.grouping)
        if self.small_cells:
            conditional = self.small_cells.corrected(conditional)
        within = PairValue.of(conditional, lambda means: SLOPES[self.estimator](*means))
        # A group whose ranks do not vary has no parts, and must not spoil those of the others.
        inputs = np.concatenate([overall.values, within.values])
        derivative = jacobian(_parts_by_group, np.nan_to_num(inputs, nan=1.0))
        return Composed((overall, within), _parts_by_group(inputs), derivative)


def _parts_by_group(inputs: Any) -> Any:
    overall, within = inputs.reshape(2, -1)
    return np.column_stack([overall, within, overall - within, within / overall]).ravel()


def _correlation_and_scale(means: Any) -> Any:
    """Return the correlation and the product of the two standard deviations, from the moments."""
    u, v, uu, vv, _ = means
    return np.stack([SLOPES["correlation"](*means), np.sqrt((uu - u * u) * (vv - v * v))])


def _persistence(inputs: Any) -> Any:
    """Combine the values that `Persistence` computes into the parts that it reports."""
    overall, scale, within = inputs[:3]  # without ties, the scale is the paper's 1/12
    between = overall - within
    parts = [overall, within, between, within / overall]
    if len(inputs) > 3:
        between_means = inputs[3] / scale
        parts += [between_means, between - between_means]
    return np.array(parts)
