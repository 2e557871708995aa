"""Logit or probit regressions of 1{y <= t} on the covariates, for all thresholds t at once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from rankreg._utils.arrays import LARGE_SAMPLE, Floats, Ints, blocks
from rankreg._utils.progress import shown
from rankreg.errors import Degenerate
from rankreg.ranks.links import Link

RIDGE = 1e-6
"""Penalty on the variance of the index. It keeps a separated threshold finite."""
_MAX_STEP = 1.0
MAX_ITERATIONS = 200
NO_CONVERGENCE = (
    "the distribution regression did not converge. Check the covariates for extreme values, or "
    "use fewer of them"
)
_ROUGH, _EXACT = 1e-6, 1e-11
"""Newton decrements at which to stop, in single and in double precision."""
_COARSE = 8


@dataclass(frozen=True)
class Quadratic:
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
    sample_size: int
    """The number of the sample's rows that have any weight."""
    shares: Floats | None = None
    """Thresholds by rows: how much of each row's weight counts, if not all. See `collapsed`."""

    def collapsed(self, patterns: Ints) -> "BinaryRegressions":
        """Return the same problem, where `basis` holds only the distinct rows, as `patterns` says.

        Each becomes two rows: one below all thresholds, and one above. At each threshold they
        have the shares of its weight that lie on those sides.
        """
        count, size = len(self.thresholds), self.basis.shape[1]
        first = np.searchsorted(self.thresholds, self.places)
        below = np.bincount(first * size + patterns, self.weights, (count + 1) * size)
        below = np.cumsum(below.reshape(-1, size), axis=0)
        shares = below[:-1] / np.where(below[-1] > 0, below[-1], 1)
        places = np.repeat([-1, self.thresholds[-1] + 1], size)
        basis, weights = np.tile(self.basis, 2), np.tile(below[-1], 2).astype(float)
        return replace(
            self,
            basis=basis,
            places=places,
            weights=weights,
            shares=np.hstack([shares, 1 - shares]),
        )

    def only(self, chosen: Ints) -> "BinaryRegressions":
        shares = None if self.shares is None else self.shares[chosen]
        return replace(self, thresholds=self.thresholds[chosen], shares=shares)

    def without_empty_rows(self) -> "BinaryRegressions":
        rows = np.flatnonzero(self.weights)
        if len(rows) == len(self.weights) or self.shares is not None:
            return self
        basis = self.basis.take(rows, axis=1)
        return replace(self, basis=basis, places=self.places[rows], weights=self.weights[rows])

    def penalty(self) -> Floats:
        # The intercept gets a far smaller penalty. It is needed when a draw has no row above t.
        return np.append(1e-3 * RIDGE, np.full(len(self.basis) - 1, RIDGE))

    def rough(self) -> "BinaryRegressions":
        """Return the problem in single precision, where a pass takes about a third of the time."""
        basis, weights = (np.asarray(a, dtype=np.float32) for a in (self.basis, self.weights))
        return replace(self, basis=cast(Floats, basis), weights=cast(Floats, weights))

    def by_block(self, coefficients: Floats) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
        """Yield rows, and their log-likelihood, score and curvature in each threshold's index."""
        coefficients = coefficients.astype(self.basis.dtype)
        parts = list(blocks(len(self.places), max(*coefficients.shape), cells=2**16))
        for rows in shown(parts, "thresholds") if len(self.places) >= LARGE_SAMPLE else parts:
            sign = (self.places[rows] <= self.thresholds[:, None]).astype(self.basis.dtype)
            sign += sign - 1
            value, slope, curvature = self.link.log_cdf(sign * (coefficients @ self.basis[:, rows]))
            yield rows, value, np.multiply(slope, sign, out=slope), curvature

    def quadratic(self, coefficients: Floats) -> Quadratic:
        count, width = coefficients.shape
        value, gradient = np.zeros(count), np.zeros((count, width))
        upper = np.triu_indices(width)
        packed = np.zeros((count, len(upper[0])))
        for rows, log_likelihood, score, curvature in self.by_block(coefficients):
            columns, weights = self.basis[:, rows], self.weights[rows]
            if self.shares is not None:
                for own in (log_likelihood, score, curvature):
                    own *= self.shares[:, rows]
            weighted = columns * weights
            value += log_likelihood @ weights
            gradient += score @ weighted.T
            if 2 * count < width:
                packed += ((curvature[:, None] * weighted) @ columns.T)[:, *upper]
            else:
                packed += curvature @ _column_products(columns, weighted).T
        place = np.zeros((width, width), dtype=np.intp)
        place[upper] = place.T[upper] = np.arange(len(upper[0]))
        penalty = self.penalty()
        return Quadratic(
            value - 0.5 * coefficients**2 @ penalty,
            gradient - coefficients * penalty,
            packed[:, place] + np.diag(penalty),
        )

    def intercepts_only(self) -> Floats:
        if self.shares is None:
            below = np.cumsum(
                np.bincount(self.places, self.weights, self.thresholds[-1] + 1), dtype=float
            )[self.thresholds]
        else:
            below = self.shares @ (self.weights * (self.places < 0))
        coefficients = np.zeros((len(self.thresholds), len(self.basis)))
        coefficients[:, 0] = self.link.quantile(np.clip(below, 1e-6, 1 - 1e-6))
        return coefficients


def _column_products(columns: Floats, weighted: Floats) -> Floats:
    """Multiply all pairs of columns. One matrix product then gives every threshold's Hessian."""
    width, start = len(columns), 0
    products = np.empty((width * (width + 1) // 2, columns.shape[1]), dtype=columns.dtype)
    for first in range(width):
        np.multiply(weighted[first], columns[first:], out=products[start : start + width - first])
        start += width - first
    return products


@dataclass(frozen=True)
class Solution:
    coefficients: Floats
    """Thresholds by columns."""
    information: Floats
    """Minus the Hessian. It was computed one negligible Newton step before the coefficients."""


def fit_thresholds(problem: BinaryRegressions, start: Floats | None = None) -> Solution:
    """Fit to full precision, or, from a `start`, only as far as a bootstrap draw needs."""
    problem = problem.without_empty_rows()
    rough = problem.rough()
    if start is not None:
        # Sampling noise moves the mean log-likelihood by about p / n, so a twentieth of it will do.
        return _newton(rough, start, max(0.05 * len(rough.basis) / rough.sample_size, _ROUGH))
    near = _newton(rough, _first_guess(rough), _ROUGH)
    return _newton(problem, near.coefficients, _EXACT)


def _first_guess(problem: BinaryRegressions) -> Floats:
    """Fit every eighth threshold, and interpolate the rest."""
    count = len(problem.thresholds)
    if count <= 2 * _COARSE:
        return problem.intercepts_only()
    chosen = np.linspace(0, count - 1, count // _COARSE + 1).astype(np.intp)
    few = problem.only(chosen)
    coarse = _newton(few, few.intercepts_only(), 100 * _ROUGH).coefficients
    return np.column_stack([np.interp(np.arange(count), chosen, path) for path in coarse.T])


def _damped_steps(information: Floats, gradient: Floats) -> Floats:
    """Return Newton's steps, shortened where a nearly flat likelihood would make them long."""
    steps = np.linalg.solve(information, gradient[..., None])[..., 0]
    long = np.linalg.norm(steps, axis=1) > _MAX_STEP
    damping = np.linalg.norm(gradient[long], axis=1) / _MAX_STEP
    damped = information[long] + damping[:, None, None] * np.eye(gradient.shape[1])
    steps[long] = np.linalg.solve(damped, gradient[long, :, None])[..., 0]
    return np.asarray(steps)


def _newton(problem: BinaryRegressions, start: Floats, tolerance: float) -> Solution:
    """Maximise by Newton's method with step halving. Thresholds leave as they converge."""
    best, step = start.copy(), np.zeros_like(start)
    value, information = np.full(len(start), -np.inf), np.empty((*start.shape, start.shape[1]))
    rounding = 100 * np.finfo(problem.basis.dtype).eps
    active, expected_gain = np.arange(len(start)), np.zeros(len(start))
    for _ in range(MAX_ITERATIONS):
        at = problem.only(active).quadratic(best[active] + step[active])
        # Armijo's rule. Mere improvement would let a step bounce across a narrow valley for ever.
        better = at.value >= value[active] + 0.1 * expected_gain[active] - rounding
        step[active[~better]] /= 2
        expected_gain[active[~better]] /= 2

        moved, gradient = active[better], at.gradient[better]
        best[moved] += step[moved]
        value[moved], information[moved] = at.value[better], at.information[better]
        step[moved] = _damped_steps(information[moved], gradient)
        expected_gain[moved] = np.abs(np.sum(step[moved] * gradient, axis=1))

        done = moved[expected_gain[moved] < tolerance]
        best[done] += step[done]
        active = np.setdiff1d(active, done)
        if not len(active):
            return Solution(best, information)
    raise Degenerate(NO_CONVERGENCE)
