"""Within and between persistence, and variance shares (Chernozhukov and others, 2.2 and 2.5)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rankreg.arrays import Floats
from rankreg.estimators.crrr import SLOPES
from rankreg.estimators.moments import Composed, Grouping, PairMoments, PairValue
from rankreg.estimators.rrr import Regression, RegressionFit
from rankreg.ranks import Ranks
from rankreg.ranks.conditional import ConditionalRanks
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.statistic import Partial, Ranked


@dataclass(frozen=True)
class CovarianceOfMeans:
    """Cov[E(U | X), E(V | X)] for the marginal ranks U and V.

    It is written as E[m_U V + U m_V - m_U m_V], where the error in the means m is of second order.
    """

    ranked: Ranked
    marginal: tuple[Ranks, Ranks]
    centred: Floats
    means: Floats

    @classmethod
    def of(cls, ranked: Ranked, marginal: tuple[Ranks, Ranks]) -> "CovarianceOfMeans":
        ranks = np.array([side.values[ranked.rows] for side in marginal])
        centred = ranks - np.average(ranks, axis=1, weights=ranked.weights)[:, None]
        return cls(ranked, marginal, centred, _conditional_means(ranked, centred))

    @property
    def values(self) -> Floats:
        return np.array([np.average(self.means.prod(axis=0), weights=self.ranked.weights)])

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        (u, v), (mean_u, mean_v), weights = self.centred, self.means, self.ranked.weights
        scaled = contrast / weights.sum()
        yield Partial("H1", scaled * (mean_u * v + u * mean_v - mean_u * mean_v - self.values))
        yield Partial("H2", scaled * (weights * mean_v), self.marginal[0])
        yield Partial("H3", scaled * (weights * mean_u), self.marginal[1])


def _conditional_means(ranked: Ranked, values: Floats) -> Floats:
    """Average within the cells, or project on the covariates and the model's expected ranks."""
    fitted = [stage for stage in ranked.stages if isinstance(stage, ConditionalRanks)]
    if not fitted:
        cells = ranked.stages[0].ties.cells()[ranked.rows]
        totals = np.maximum(np.bincount(cells, ranked.weights), 1e-300)
        return np.array([np.bincount(cells, ranked.weights * v) / totals for v in values])[:, cells]
    columns = np.vstack([fitted[0].model.basis.columns, *(stage.location() for stage in fitted)])
    columns = columns[:, ranked.rows]
    weighted = columns * ranked.weights
    solution = np.linalg.lstsq(weighted @ columns.T, weighted @ values.T, rcond=1e-12)[0]
    return np.asarray(solution.T @ columns)


@dataclass(frozen=True)
class Persistence:
    """overall, within, between, within_share and, if `split`, the two parts of between."""

    estimator: str
    marginal: tuple[EmpiricalRanks, EmpiricalRanks]
    split: bool

    def __call__(self, ranked: Ranked) -> Composed:
        pooled = Grouping.single(len(ranked.weights))
        u, v = (side.reweighted(ranked.all_weights) for side in self.marginal)
        overall = PairValue.of(PairMoments.of(ranked, u, v, pooled), _correlation_and_scale)
        conditional = PairMoments.of(ranked, ranked.stages[0], ranked.stages[1], pooled)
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


@dataclass(frozen=True)
class ResidualVariance:
    """The mean squared residual. The coefficients minimise it, so its derivative omits them."""

    fit: RegressionFit

    @property
    def values(self) -> Floats:
        return np.average(self.fit.residuals**2, weights=self.fit.ranked.weights, keepdims=True)

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        fit, ranked = self.fit, self.fit.ranked
        scaled = contrast / ranked.weights.sum()
        yield Partial("H1", scaled * (fit.residuals**2 - self.values))
        gradient = scaled * (2 * ranked.weights * fit.residuals)
        if isinstance(fit.regression.response, int):
            yield Partial("H2", gradient, ranked.stages[fit.regression.response])
        for stage, (_, slope) in fit.slopes.items():
            yield Partial("H3", gradient * -slope, ranked.stages[stage])


@dataclass(frozen=True)
class VarianceShares:
    """The shares of the conditional rank, the covariates and the rest in the outcome's variance."""

    constant: Regression
    covariates: Regression
    full: Regression

    def __call__(self, ranked: Ranked) -> Composed:
        fits = (regression(ranked) for regression in (self.constant, self.covariates, self.full))
        return Composed.of(_shares, *map(ResidualVariance, fits))


def _shares(variances: Any) -> Any:
    total, beyond_covariates, unexplained = variances
    return (
        np.array([beyond_covariates - unexplained, total - beyond_covariates, unexplained]) / total
    )
