"""Logit or probit regressions of 1{y <= t} on the covariates, for all thresholds t at once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rankreg.arrays import Floats, Ints, blocks
from rankreg.errors import Degenerate
from rankreg.ranks.links import Link

RIDGE = 1e-6
"""Penalty on the variance of the index. It keeps a separated threshold finite."""
_MAX_STEP = 4.0
MAX_ITERATIONS = 200
NO_CONVERGENCE = (
    "the distribution regression did not converge. Check the covariates for extreme values, or "
    "use fewer of them"
)
_TOLERANCE = 1e-11
_COARSE = 8


@dataclass(frozen=True)
class Expansion:
    """Each threshold's penalised log-likelihood, its gradient, and minus its Hessian."""

    value: Floats
    gradient: Floats
    information: Floats


@dataclass(frozen=True)
class BinaryRegressions:
    basis: Floats
    """Columns by rows. The first column is constant; the rest are orthonormal."""
    places: Ints
    thresholds: Ints
    weights: Floats
    """They sum to one."""
    link: Link

    def only(self, chosen: Ints) -> "BinaryRegressions":
        return replace(self, thresholds=self.thresholds[chosen])

    def without_empty_rows(self) -> "BinaryRegressions":
        rows = np.flatnonzero(self.weights)
        if len(rows) == len(self.weights):
            return self
        basis = self.basis.take(rows, axis=1)
        return replace(self, basis=basis, places=self.places[rows], weights=self.weights[rows])

    def penalty(self) -> Floats:
        # A far smaller one on the intercept serves a draw that leaves one side of t empty.
        return np.append(1e-3 * RIDGE, np.full(len(self.basis) - 1, RIDGE))

    def by_block(self, coefficients: Floats) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
        """Yield rows, and their log-likelihood, score and curvature in each threshold's index."""
        for rows in blocks(len(self.places), max(len(self.thresholds), 64), cells=2**16):
            sign = 2.0 * (self.places[rows] <= self.thresholds[:, None]) - 1.0
            value, slope, curvature = self.link.log_cdf(sign * (coefficients @ self.basis[:, rows]))
            yield rows, value, np.multiply(slope, sign, out=slope), curvature

    def expand(self, coefficients: Floats) -> Expansion:
        count, width = coefficients.shape
        value, gradient = np.zeros(count), np.zeros((count, width))
        packed = np.zeros((count, width * (width + 1) // 2))
        for rows, log_likelihood, score, curvature in self.by_block(coefficients):
            columns, weights = self.basis[:, rows], self.weights[rows]
            weighted = columns * weights
            value += log_likelihood @ weights
            gradient += score @ weighted.T
            packed += curvature @ _column_products(columns, weighted).T
        penalty = self.penalty()
        return Expansion(
            value - 0.5 * coefficients**2 @ penalty,
            gradient - coefficients * penalty,
            packed[:, _unpacking(width)] + np.diag(penalty),
        )

    def intercepts_only(self) -> Floats:
        shares = np.cumsum(np.bincount(self.places, self.weights, self.thresholds[-1] + 1))
        coefficients = np.zeros((len(self.thresholds), len(self.basis)))
        coefficients[:, 0] = self.link.quantile(np.clip(shares[self.thresholds], 1e-6, 1 - 1e-6))
        return coefficients


def _column_products(columns: Floats, weighted: Floats) -> Floats:
    """Return the products of all pairs of columns, so that one matrix product gives all K."""
    width = len(columns)
    products, start = np.empty((width * (width + 1) // 2, columns.shape[1])), 0
    for first in range(width):
        np.multiply(weighted[first], columns[first:], out=products[start : start + width - first])
        start += width - first
    return products


def _unpacking(width: int) -> Ints:
    index = np.zeros((width, width), dtype=np.intp)
    upper = np.triu_indices(width)
    index[upper] = index.T[upper] = np.arange(len(upper[0]))
    return index


def fit_thresholds(problem: BinaryRegressions, start: Floats | None = None) -> Floats:
    """Return the coefficients, thresholds by columns."""
    problem = problem.without_empty_rows()
    return _newton(problem, _first_guess(problem) if start is None else start)


def _first_guess(problem: BinaryRegressions) -> Floats:
    """Fit every eighth threshold, and interpolate the rest."""
    count = len(problem.thresholds)
    if count <= 2 * _COARSE:
        return problem.intercepts_only()
    chosen = np.linspace(0, count - 1, count // _COARSE + 1).astype(np.intp)
    coarse = fit_thresholds(problem.only(chosen))
    return np.column_stack([np.interp(np.arange(count), chosen, path) for path in coarse.T])


def _newton(problem: BinaryRegressions, start: Floats) -> Floats:
    """Maximise by Newton's method with step halving. Thresholds leave as they converge."""
    best, step = start.copy(), np.zeros_like(start)
    value = np.full(len(start), -np.inf)
    active = np.arange(len(start))
    for _ in range(MAX_ITERATIONS):
        at = problem.only(active).expand(best[active] + step[active])
        better = at.value >= value[active] - 1e-13
        step[active[~better]] /= 2

        moved, gradient = active[better], at.gradient[better]
        best[moved] += step[moved]
        value[moved] = at.value[better]
        newton = np.linalg.solve(at.information[better], gradient[..., None])[..., 0]
        length = np.linalg.norm(newton, axis=1, keepdims=True)
        step[moved] = newton * _MAX_STEP / np.maximum(length, _MAX_STEP)

        done = moved[np.sum(newton * gradient, axis=1) < _TOLERANCE]
        best[done] += step[done]
        active = np.setdiff1d(active, done)
        if not len(active):
            return best
    raise Degenerate(NO_CONVERGENCE)
