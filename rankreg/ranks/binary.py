"""Logit or probit regressions of 1{y <= t} on the covariates, for all thresholds t at once.

The regressions share their covariates, so one pass over the rows serves them all. A row's index at
a threshold is its linear predictor there, x'beta(t). Start reading at `fit_thresholds`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from rankreg._utils.arrays import LARGE_SAMPLE, Floats, Ints, blocks
from rankreg._utils.progress import with_progress
from rankreg.errors import Degenerate
from rankreg.ranks.links import Link

RIDGE = 1e-6
"""The penalty on the variance of the index. It keeps the coefficients finite at a threshold where
the covariates separate the rows below it from those above."""
MAX_ITERATIONS = 200
"""Newton's method usually needs fewer than ten steps, so this many mean that it has failed."""
SUFFICIENT_GAIN = 0.1
"""Armijo's rule accepts a step that achieves this share of the gain that the gradient promised.
If any gain were enough, steps could bounce across a narrow valley for ever."""
NO_CONVERGENCE = (
    "the distribution regression did not converge. Check the covariates for extreme values, or "
    "use fewer of them"
)
_MAX_STEP = 1.0
"""Longer Newton steps are damped. The covariates are orthonormal, so a step of this length moves
the index by one in the root mean square."""
_SINGLE_TOLERANCE = 1e-6
"""The Newton decrement at which to stop in single precision, which cannot resolve much less."""
_DOUBLE_TOLERANCE = 1e-11
"""The Newton decrement at which to stop in double precision. One last step follows, and squares
the error that is left."""
_COARSE_SPACING = 8
"""The starting values come from one threshold in so many, since neighbours have similar fits."""


@dataclass(frozen=True)
class Quadratic:
    """The second-order expansion of each threshold's penalised log-likelihood."""

    value: Floats
    """One log-likelihood for each threshold."""
    gradient: Floats
    """Thresholds by columns."""
    information: Floats
    """Minus the Hessian: thresholds by columns by columns."""


@dataclass(frozen=True)
class BinaryRegressions:
    """The data of the regressions. Coefficients are always an array of thresholds by columns."""

    basis: Floats
    """The covariates, columns by rows. The first column is constant; the rest are orthonormal."""
    places: Ints
    """The place of each row's y among the distinct values of y, counted from 0."""
    thresholds: Ints
    """The place of each threshold on the same scale, in rising order."""
    weights: Floats
    """The weight of each row. They sum to one."""
    link: Link
    sample_size: int
    """The number of the sample's rows that have any weight."""
    shares: Floats | None = None
    """Thresholds by rows: how much of each row's weight counts, if not all. See `collapsed`."""

    def collapsed(self, patterns: Ints) -> "BinaryRegressions":
        """Return an equivalent problem with two rows for each pattern of covariates.

        A pattern is a distinct row of covariates. Here `basis` must hold each pattern once, and
        `patterns` gives the pattern of each row of the sample. Of a pattern's two rows, one lies
        below all thresholds and one above. At each threshold, they count with the shares of the
        pattern's weight that lie on those two sides.
        """
        n_thresholds = len(self.thresholds)
        n_patterns = self.basis.shape[1]
        first_threshold_above = np.searchsorted(self.thresholds, self.places)
        weight_between = np.bincount(
            first_threshold_above * n_patterns + patterns,
            self.weights,
            (n_thresholds + 1) * n_patterns,
        )
        weight_below = np.cumsum(weight_between.reshape(-1, n_patterns), axis=0)
        pattern_weights = weight_below[-1]
        share_below = weight_below[:-1] / np.where(pattern_weights > 0, pattern_weights, 1)
        return replace(
            self,
            basis=np.tile(self.basis, 2),
            places=np.repeat([-1, self.thresholds[-1] + 1], n_patterns),
            weights=np.tile(pattern_weights, 2).astype(float),
            shares=np.hstack([share_below, 1 - share_below]),
        )

    def at_thresholds(self, chosen: Ints) -> "BinaryRegressions":
        """Return the regressions at some of the thresholds, which are given by their numbers."""
        shares = None if self.shares is None else self.shares[chosen]
        return replace(self, thresholds=self.thresholds[chosen], shares=shares)

    def without_empty_rows(self) -> "BinaryRegressions":
        """Leave out the rows of no weight, which are over a third of a bootstrap resample."""
        rows = np.flatnonzero(self.weights)
        if len(rows) == len(self.weights) or self.shares is not None:
            return self
        basis = self.basis.take(rows, axis=1)
        return replace(self, basis=basis, places=self.places[rows], weights=self.weights[rows])

    def penalty(self) -> Floats:
        """Return the ridge penalty on each column's coefficient."""
        # The intercept gets a far smaller penalty. It is needed when a draw has no row above t.
        return np.append(1e-3 * RIDGE, np.full(len(self.basis) - 1, RIDGE))

    def in_single_precision(self) -> "BinaryRegressions":
        """Return the problem in single precision, where a pass takes about a third of the time."""
        basis = np.asarray(self.basis, dtype=np.float32)
        weights = np.asarray(self.weights, dtype=np.float32)
        return replace(self, basis=cast(Floats, basis), weights=cast(Floats, weights))

    def by_block(self, coefficients: Floats) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
        """Yield each block of rows, with its log-likelihoods, scores and curvatures.

        These three are thresholds by rows. The score is the derivative of the log-likelihood in
        the index, and the curvature is minus its second derivative.
        """
        coefficients = coefficients.astype(self.basis.dtype)
        n_rows = len(self.places)
        row_blocks: Iterable[slice] = list(blocks(n_rows, max(coefficients.shape), cells=2**16))
        if n_rows >= LARGE_SAMPLE:
            row_blocks = with_progress(row_blocks, "thresholds")
        for rows in row_blocks:
            sign = (self.places[rows] <= self.thresholds[:, None]).astype(self.basis.dtype)
            sign += sign - 1  # 1 at or below the threshold, and -1 above it
            signed_index = sign * (coefficients @ self.basis[:, rows])
            log_likelihood, score, curvature = self.link.log_cdf(signed_index)
            score *= sign
            yield rows, log_likelihood, score, curvature

    def quadratic(self, coefficients: Floats) -> Quadratic:
        """Return the penalised log-likelihoods and their derivatives at these coefficients."""
        n_thresholds, n_columns = coefficients.shape
        value = np.zeros(n_thresholds)
        gradient = np.zeros((n_thresholds, n_columns))
        # The information is symmetric, so only its upper triangle is added up.
        upper = np.triu_indices(n_columns)
        triangles = np.zeros((n_thresholds, len(upper[0])))
        for rows, log_likelihood, score, curvature in self.by_block(coefficients):
            columns = self.basis[:, rows]
            weights = self.weights[rows]
            if self.shares is not None:
                for terms in (log_likelihood, score, curvature):
                    terms *= self.shares[:, rows]
            weighted = columns * weights
            value += log_likelihood @ weights
            gradient += score @ weighted.T
            # Both branches give the same sums. Each builds the smaller array in between.
            if 2 * n_thresholds < n_columns:
                triangles += ((curvature[:, None] * weighted) @ columns.T)[:, *upper]
            else:
                triangles += curvature @ _column_products(columns, weighted).T
        place_in_triangle = np.zeros((n_columns, n_columns), dtype=np.intp)
        place_in_triangle[upper] = place_in_triangle.T[upper] = np.arange(len(upper[0]))
        penalty = self.penalty()
        return Quadratic(
            value=value - 0.5 * coefficients**2 @ penalty,
            gradient=gradient - coefficients * penalty,
            information=triangles[:, place_in_triangle] + np.diag(penalty),
        )

    def intercepts_only(self) -> Floats:
        """Return the coefficients that fit best when all slopes are zero."""
        if self.shares is None:
            weight_at_place = np.bincount(self.places, self.weights, self.thresholds[-1] + 1)
            share_below = np.cumsum(weight_at_place, dtype=float)[self.thresholds]
        else:
            share_below = self.shares @ (self.weights * (self.places < 0))
        coefficients = np.zeros((len(self.thresholds), len(self.basis)))
        coefficients[:, 0] = self.link.quantile(np.clip(share_below, 1e-6, 1 - 1e-6))
        return coefficients


def _column_products(columns: Floats, weighted: Floats) -> Floats:
    """Return the weighted product of each pair of columns, as pairs by rows.

    The pairs are in the order of np.triu_indices. One matrix product of the result with the
    curvatures then gives every threshold's Hessian.
    """
    n_columns, n_rows = columns.shape
    products = np.empty((n_columns * (n_columns + 1) // 2, n_rows), dtype=columns.dtype)
    start = 0
    for first in range(n_columns):
        stop = start + n_columns - first
        np.multiply(weighted[first], columns[first:], out=products[start:stop])
        start = stop
    return products


@dataclass(frozen=True)
class Solution:
    """The fitted regressions."""

    coefficients: Floats
    """Thresholds by columns."""
    information: Floats
    """Minus the Hessian. It was computed one negligible Newton step before the coefficients."""


def fit_thresholds(problem: BinaryRegressions, start: Floats | None = None) -> Solution:
    """Fit each threshold's regression by maximum likelihood.

    Without `start`, most steps are taken in single precision, and the last few in double. A
    bootstrap draw passes the sample's coefficients as `start`, and is fitted less exactly.
    """
    problem = problem.without_empty_rows()
    single = problem.in_single_precision()
    if start is not None:
        # With p columns and n rows, sampling noise moves the mean log-likelihood by about p / n.
        # An error of a twentieth of that does not matter to a draw.
        tolerance = max(0.05 * len(single.basis) / single.sample_size, _SINGLE_TOLERANCE)
        return _newton(single, start, tolerance)
    approximate = _newton(single, _starting_values(single), _SINGLE_TOLERANCE)
    return _newton(problem, approximate.coefficients, _DOUBLE_TOLERANCE)


def _starting_values(problem: BinaryRegressions) -> Floats:
    """Fit every eighth threshold roughly, and interpolate the coefficients of the rest."""
    n_thresholds = len(problem.thresholds)
    if n_thresholds <= 2 * _COARSE_SPACING:
        return problem.intercepts_only()
    chosen = np.linspace(0, n_thresholds - 1, n_thresholds // _COARSE_SPACING + 1).astype(np.intp)
    coarse = problem.at_thresholds(chosen)
    coefficients = _newton(coarse, coarse.intercepts_only(), 100 * _SINGLE_TOLERANCE).coefficients
    return np.column_stack(
        [np.interp(np.arange(n_thresholds), chosen, column) for column in coefficients.T]
    )


def _damped_steps(information: Floats, gradient: Floats) -> Floats:
    """Return Newton's steps, shortened where a nearly flat likelihood would make them long.

    The damping is Levenberg's: a multiple of the identity is added to the information.
    """
    steps = np.linalg.solve(information, gradient[..., None])[..., 0]
    too_long = np.linalg.norm(steps, axis=1) > _MAX_STEP
    damping = np.linalg.norm(gradient[too_long], axis=1) / _MAX_STEP
    damped = information[too_long] + damping[:, None, None] * np.eye(gradient.shape[1])
    steps[too_long] = np.linalg.solve(damped, gradient[too_long, :, None])[..., 0]
    return np.asarray(steps)


def _newton(problem: BinaryRegressions, start: Floats, tolerance: float) -> Solution:
    """Maximise each threshold's likelihood by Newton's method with step halving.

    A threshold has converged, and is left out of later passes, once its Newton decrement (the
    step times the gradient, called the expected gain here) is below `tolerance`.
    """
    n_thresholds, n_columns = start.shape
    best = start.copy()
    best_value = np.full(n_thresholds, -np.inf)
    information = np.empty((n_thresholds, n_columns, n_columns))
    step = np.zeros_like(start)
    expected_gain = np.zeros(n_thresholds)
    rounding = 100 * np.finfo(problem.basis.dtype).eps
    active = np.arange(n_thresholds)
    for _ in range(MAX_ITERATIONS):
        trial = problem.at_thresholds(active).quadratic(best[active] + step[active])
        required = best_value[active] + SUFFICIENT_GAIN * expected_gain[active] - rounding
        is_better = trial.value >= required

        rejected = active[~is_better]
        step[rejected] /= 2
        expected_gain[rejected] /= 2

        accepted = active[is_better]
        best[accepted] += step[accepted]
        best_value[accepted] = trial.value[is_better]
        information[accepted] = trial.information[is_better]
        gradient = trial.gradient[is_better]
        step[accepted] = _damped_steps(information[accepted], gradient)
        expected_gain[accepted] = np.abs(np.sum(step[accepted] * gradient, axis=1))

        converged = accepted[expected_gain[accepted] < tolerance]
        best[converged] += step[converged]
        active = np.setdiff1d(active, converged)
        if not len(active):
            return Solution(best, information)
    raise Degenerate(NO_CONVERGENCE)
