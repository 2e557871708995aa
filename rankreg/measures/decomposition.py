"""Persistence within and between groups, and shares of variance (Chernozhukov and others, 2)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg.design.design import Regressors
from rankreg.diagnostics.wording import Finding
from rankreg.errors import FormulaError
from rankreg.estimators.least_squares import LeastSquares
from rankreg.estimators.linear import LinearFit
from rankreg.estimators.moments import Grouping, PairMoments, PairValue
from rankreg.estimators.pair_slope import SLOPES
from rankreg.estimators.small_cells import SmallCells
from rankreg.formula.terms import Term, term_set
from rankreg.formula.tree import is_derived
from rankreg.inference.uncertainty import Limits
from rankreg.measures.definition import Measure, measure
from rankreg.model import RankedModel
from rankreg.ranks.conditional import ConditionalRanks
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.stage import Ranked, RankStage
from rankreg.statistic import Composed, Partial, Regression, ResidualTerm

_PARTS = ["overall", "within", "between", "within_share", "between_means", "between_covariances"]


@measure(("crrr",))
def decompose(model: RankedModel) -> Measure:
    plan = model.plan
    kinds = [stage.kind for stage in plan.stages]
    is_plain = plan.is_plain and not plan.imputation and not any(map(is_derived, plan.factors()))
    if len(kinds) == 2 and plan.response == plan.stages[0].marker and is_plain:
        marker = plan.stages[1].marker
        controls = [term for term in plan.terms if marker not in term]
        is_marginal = kinds == ["r", "cr"] and not plan.stages[0].given
        if is_marginal and controls and len(plan.terms) == len(controls) + 1:
            return _variance_shares(model, controls)
        if "cr" in kinds and len(plan.terms) == 1:
            return _within_and_between(model)
    raise FormulaError(
        "decompose() applies to cr(y) ~ cr(x) | a, for within and between persistence, and to "
        "r(y) ~ cr(x | a) + a, for shares of variance, with no fe(), instruments, impute= or "
        "functions of ranks"
    )


def _within_and_between(model: RankedModel) -> Measure:
    (outcome, regressor), findings = model.plan.stages, []
    if any(len(groups) > 1 for groups in model.layout.groups.values()):
        findings.append(Finding("groups_pooled"))
    elif len(model.plan.terms[0]) > 1:
        raise FormulaError("decompose() needs the ranked regressor alone, or by group")
    same = outcome.kind == regressor.kind and term_set(outcome.given) == term_set(regressor.given)
    if not same:
        findings.append(Finding("between_not_split"))
    u, v = (_marginal(own) for own in model.distributions.stages)
    statistic = Persistence(model.plan.estimator, (u, v), same, model.small_cells)
    overall, within = np.abs(statistic(model.distributions).values[:2])
    # Where the covariates have no effect, fitting them leaves a bias of about this size in
    # "between" and its parts, and hardly any variance.
    bias = (
        within * sum(map(_columns, model.distributions.stages)) / model.rows.sampling.effective_size
    )
    # The correction for small cells takes it out of "between", but not out of its two parts.
    remaining = bias * (1 - model.debiasing) if model.small_cells else bias
    smallest = np.array([0, 0, remaining, remaining / overall, bias, bias])
    # "overall" is a correlation, and by default so is "within".
    bounds = np.full(len(_PARTS) if same else 4, np.inf)
    bounds[: 2 if model.plan.estimator == "correlation" else 1] = 1
    return Measure(
        f"Persistence from {regressor.marker.value} to {outcome.marker.value}",
        pd.Index(_PARTS if same else _PARTS[:4]),
        statistic,
        tuple(findings),
        smallest_se=smallest if same else smallest[:4],
        limits=Limits(-bounds, bounds),
    )


def _marginal(stage: RankStage) -> RankStage:
    ranks = EmpiricalRanks(stage.ranks.ties.pooled(), stage.ranks.weights, stage.ranks.omega, False)
    return replace(stage, ranks=ranks, scale=1.0)


def _columns(stage: RankStage) -> int:
    """Count the covariates' columns or cells, less the constant."""
    if isinstance(ranks := stage.ranks, ConditionalRanks):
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
    means: Floats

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
        return [_as_a_mean(self._products, self.ranked.weights)]

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        mean_u, mean_v = self.means
        weights = self.ranked.weights
        scaled = contrast / weights.sum()
        yield Partial("H1", scaled * (self._products - self.values))
        yield Partial("H2", scaled * (weights * mean_v), self.marginal[0])
        yield Partial("H2", scaled * (weights * mean_u), self.marginal[1])


def _as_a_mean(values: Floats, weights: Floats) -> ResidualTerm:
    """Describe a weighted mean of these values, for the rule for small samples."""
    one_group = np.zeros(len(values), dtype=np.intp)
    return ResidualTerm(Regression.of_means(values, one_group, 1, weights), np.ones((1, 1)))


def _conditional_means(ranked: Ranked, values: Floats) -> Floats:
    """Average within the cells, or project on the covariates and the model's expected ranks."""
    fitted = [
        (own.ranks, own.rows) for own in ranked.stages if isinstance(own.ranks, ConditionalRanks)
    ]
    if not fitted:
        cells = ranked.stages[0].ranks.ties.cells()[ranked.stages[0].rows]
        totals = np.maximum(np.bincount(cells, ranked.weights), 1e-300)
        return np.array([np.bincount(cells, ranked.weights * v) / totals for v in values])[:, cells]
    covariates = fitted[0][0].model.basis.in_rows(fitted[0][1])
    columns = np.vstack(
        [covariates, *(ranks.expected_marginal_rank()[rows] for ranks, rows in fitted)]
    )
    weighted = columns * ranked.weights
    solution = np.linalg.lstsq(weighted @ columns.T, weighted @ values.T, rcond=1e-12)[0]
    return np.asarray(solution.T @ columns)


@dataclass(frozen=True)
class Persistence:
    """overall, within, between, within_share and, if `split`, the two parts of between."""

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


def _correlation_and_scale(means: Any) -> Any:
    u, v, uu, vv, _ = means
    return np.stack([SLOPES["correlation"](*means), np.sqrt((uu - u * u) * (vv - v * v))])


def _persistence(inputs: Any) -> Any:
    overall, scale, within, *covariance = inputs  # without ties, the scale is the paper's 1/12
    between = overall - within
    parts = [part for c in covariance for part in (c / scale, between - c / scale)]
    return np.array([overall, within, between, within / overall, *parts])


def _variance_shares(model: RankedModel, controls: list[Term]) -> Measure:
    plan, full = model.plan, model.layout.design
    if not term_set(controls) <= term_set(plan.stages[1].given) or 1 not in full.regressors.uses:
        raise FormulaError(
            "the shares of variance add up only if the rank is conditional on every control. "
            "Write r(y) ~ cr(x | a) + a, with the same a in both places."
        )
    if (plan.stages[1].marker,) not in plan.terms:
        raise FormulaError("decompose() needs the conditional rank as a term of its own")
    covariates = full.regressors.select(np.flatnonzero(~full.regressors.uses[1]))
    constant = Regressors(np.ones((model.variables.rows, 1)), {})
    # Covariates with no effect still explain this share, by chance, and with hardly any variance.
    chance = (covariates.fixed.shape[1] - 1) / model.rows.of_regression.effective_size
    designs = replace(full, regressors=constant), replace(full, regressors=covariates), full
    return Measure(
        f"Shares of the variance of {plan.stages[0].label}",
        pd.Index(["conditional_rank", "covariates", "unexplained"]),
        VarianceShares(tuple(map(LeastSquares, designs))),
        smallest_se=np.array([0, chance, chance]),
        limits=Limits(0, 1),
    )


@dataclass(frozen=True)
class VarianceShares:
    regressions: tuple[LeastSquares, ...]
    """On a constant, on the covariates, and on everything (Chernozhukov and others, 2.5)."""

    def __call__(self, ranked: Ranked) -> Composed:
        return Composed.of(_shares, *(ResidualVariance(own(ranked)) for own in self.regressions))


def _shares(variances: Any) -> Any:
    total, beyond_covariates, unexplained = variances
    return (
        np.array([beyond_covariates - unexplained, total - beyond_covariates, unexplained]) / total
    )


@dataclass(frozen=True)
class ResidualVariance:
    """The mean squared residual. The coefficients minimise it, so its derivative omits them."""

    fit: LinearFit

    @property
    def values(self) -> Floats:
        return np.average(
            np.nan_to_num(self.fit.residuals) ** 2, weights=self.fit.ranked.weights, keepdims=True
        )

    def residual_terms(self) -> list[ResidualTerm]:
        return [_as_a_mean(np.nan_to_num(self.fit.residuals) ** 2, self.fit.ranked.weights)]

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        fit, ranked = self.fit, self.fit.ranked
        scaled = contrast / ranked.weights.sum()
        yield Partial("H1", scaled * (fit.residuals**2 - self.values))
        yield from fit.through_residuals(scaled * (2 * ranked.weights * fit.residuals))
