"""A quick, pessimistic guess at the precision of variances.

It spares most fits the costly computation in satterthwaite.py, and rests on two facts. An
estimate's variance is a sum over the rows, and its uncorrected estimate is too small by the mean
leverage of those rows. And no unit carries a larger share of the variance than its leverage in the
regressors, which puts a lower bound on the degrees of freedom.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from rankreg._utils.arrays import LARGE_SAMPLE, Floats, Ints, Matrix, generator
from rankreg._utils.linalg import dense, gram, is_singular, qr_factor
from rankreg.inference.small_sample.groups import GroupLeverage
from rankreg.inference.small_sample.hat import is_nested, quadratic_forms, weight_in_one_unit
from rankreg.inference.small_sample.satterthwaite import Precision
from rankreg.sampling.sampling import Sampling
from rankreg.statistic import Regression

_POWER_STEPS = 8
"""Steps of the power method, which come near enough to a cluster's largest leverage."""
_MOST_SUMS = 10**7
"""The power method is used only up to this number of clusters times columns."""
_HARMLESS = 0.01
"""A leverage below this is not worth a closer look."""
_HARMLESS_SHARE = 0.03
"""Nor is a share of a level below this, which shortens an interval by at most 1.5%."""


@dataclass(frozen=True)
class Screen:
    """Upper bounds on leverage, for one regression under one-way sampling."""

    regression: Regression
    sampling: Sampling

    @cached_property
    def _variances(self) -> Floats:
        """The variance of each scaled error in the working model, which is the sampling weight."""
        return self.sampling.per_observation(self.regression.weights)

    @cached_property
    def _in_regressors(self) -> Floats:
        """For each row, the largest leverage of its unit in the regressors."""
        regression = self.regression
        return self._unit_leverage(regression.weights, regression.upper, regression.inverse)

    @cached_property
    def leverage(self) -> Floats:
        """For each row, a bound on its unit's leverage in the regressors and absorbed effects."""
        weights = self.regression.weights
        shares = [
            share_of_level(codes, weights, self.sampling) for codes in self.regression.absorbed
        ]
        return sum(shares, start=self._in_regressors)

    @cached_property
    def _largest_share(self) -> Floats:
        """For each row, the largest share of any estimate's variance that its unit can carry."""
        spread = self._variances.max() / max(self._variances.min(), 1e-300)
        if spread == 1:
            return self._in_regressors
        if spread * self._in_regressors.max() < _HARMLESS:
            return np.asarray(spread * self._in_regressors)
        weights = self.regression.weights * self._variances
        upper = qr_factor(self.regression.columns, weights)
        if is_singular(upper):
            return np.ones(len(weights))
        return self._unit_leverage(
            weights, upper, linalg.cho_solve((upper, False), np.eye(len(upper)))
        )

    def at_worst(self) -> tuple[float, float]:
        """Return the largest leverage, and the largest share, of any unit."""
        return float(self.leverage.max()), float(self._largest_share.max())

    def sums(self, contrast: Matrix) -> Floats:
        """Return three sums over the rows for each contrast, as 3 by contrasts.

        The first is the variance in the working model. The second weights each row's part of it by
        `leverage`, and the third by `_largest_share`.
        """
        factors = (1.0, self.leverage, self._largest_share)
        return np.array(
            [
                weighted_variances(self.regression, self.sampling, contrast, factor)
                for factor in factors
            ]
        )

    def _unit_leverage(self, weights: Floats, upper: Floats, inverse: Floats) -> Floats:
        """Return, for each row, a bound on its unit's largest leverage under these weights.

        `upper` is the triangular factor of X'WX, and `inverse` is the inverse of X'WX. In large
        samples an estimate from the power method may replace the bound.
        """
        columns = self.regression.columns
        weights = weight_in_one_unit(weights, self.sampling)
        root = linalg.lapack.dtrtri(upper)[0]
        leverage = weights * quadratic_forms(columns, root, inverse)
        if not self.sampling.clusters:
            return leverage
        # The sum of a cluster's leverages is at least the largest eigenvalue of its block.
        clusters = self.sampling.unit_of_row
        by_cluster = np.bincount(clusters, leverage).astype(float)
        is_large = len(weights) >= LARGE_SAMPLE and len(by_cluster) * len(upper) <= _MOST_SUMS
        if is_large and by_cluster.max() > _HARMLESS:
            by_cluster = _largest_eigenvalues(columns, weights, root, clusters)
        return np.asarray(by_cluster[clusters], dtype=float)


def guessed_precision(
    screens: Sequence[Screen | GroupLeverage], contrasts: Sequence[Matrix] | None
) -> Precision:
    """Return a pessimistic guess at the precision, given a screen for each regression.

    `contrasts` has a matrix of estimates by coefficients for each regression. Without it, the
    result has a single entry, which holds for the worst possible contrast.
    """
    if contrasts is None:
        leverage, share = np.max([screen.at_worst() for screen in screens], axis=0)[:, None]
    else:
        pairs = zip(screens, contrasts, strict=True)
        sums = np.sum([screen.sums(contrast) for screen, contrast in pairs], axis=0)
        variances = np.maximum(sums[0], 1e-300)
        # With extreme weights, rounding can make a sum negative. The worst is then assumed.
        is_spoilt = np.any(sums < 0, axis=0)
        leverage = np.where(is_spoilt, 1, np.clip(sums[1], 0, variances) / variances)
        share = np.where(is_spoilt, 1, np.clip(sums[2], 0, variances) / variances)
    uncorrected = np.maximum(1 - leverage, 1e-3)
    return Precision(uncorrected / np.maximum(share, 1e-300), uncorrected, np.zeros(len(share)))


def weighted_variances(
    regression: Regression, sampling: Sampling, contrast: Matrix, factors: Floats | float
) -> Floats:
    """Return each contrast's variance in the working model, with each row's part times a factor."""
    weights = regression.weights * sampling.per_observation(regression.weights) * factors
    coordinates = dense(contrast @ regression.inverse)
    return np.asarray(np.vecdot(coordinates @ gram(regression.columns, weights), coordinates))


def share_of_level(levels: Ints, weights: Floats, sampling: Sampling) -> Floats:
    """Return the share of each row's level that its unit holds, or zero if that is all of it."""
    is_whole = is_nested(levels, sampling)
    if is_whole.all():
        return np.zeros(len(levels))
    held = weight_in_one_unit(weights, sampling)
    totals = np.where(is_whole, np.inf, np.maximum(np.bincount(levels, weights), 1e-300))[levels]
    if sampling.clusters:
        clusters = sampling.unit_of_row
        # A cluster holds at most its whole weight. That bound is quick, since it needs no sort.
        bound = np.bincount(clusters, held)[clusters] / totals
        if bound.max() < _HARMLESS_SHARE:
            return np.asarray(bound)
        cells = np.unique(clusters * len(is_whole) + levels, return_inverse=True)[1]
        held = np.bincount(cells, held).astype(float)[cells]
    return np.asarray(held / totals)


def _largest_eigenvalues(columns: Matrix, weights: Floats, root: Floats, clusters: Ints) -> Floats:
    """Estimate the largest eigenvalue of each cluster's block, by the power method."""
    entries = sparse.coo_array(columns) if sparse.issparse(columns) else None
    values = generator(0, "power method").standard_normal(len(clusters))
    for _ in range(_POWER_STEPS):
        norms = np.sqrt(np.maximum(np.bincount(clusters, weights * values**2), 1e-300))
        layout = weights * values / norms[clusters], clusters, np.arange(len(clusters) + 1)
        orthonormal = dense(sparse.csc_array(layout) @ columns) @ root
        coefficients = orthonormal @ root.T
        if entries is None:
            values = np.vecdot(columns, coefficients[clusters])
        else:
            products = entries.data * coefficients[clusters[entries.row], entries.col]
            values = np.bincount(entries.row, products, len(clusters)).astype(float)
    return np.asarray(np.sqrt(np.bincount(clusters, weights * values**2)))
