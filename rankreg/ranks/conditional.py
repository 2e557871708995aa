"""Conditional ranks by distribution regression (Chernozhukov and others, algorithm 1)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Self

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Ints, Keys, Mask, Matrix, blocks
from rankreg._utils.linalg import Basis, dense, effective_rows
from rankreg._utils.memory import require_memory
from rankreg.errors import DataError
from rankreg.ranks.binary import BinaryRegressions, fit_thresholds
from rankreg.ranks.links import LINKS, Link
from rankreg.ranks.smoothing import Roughness
from rankreg.ranks.tails import Tail, choose_tails
from rankreg.ranks.thresholds import choose_thresholds, interpolation, widened
from rankreg.ranks.ties import TieGroups

_UNRESOLVED = 0.005
"""The share of the ranks' variance, left unresolved beyond the grid, at which it is widened."""
_CERTAIN = 40.0
"""An index at which either link gives 0 or 1 to machine precision."""


@dataclass(frozen=True)
class DistributionModel:
    """All of a distribution regression that stays the same from one draw to the next."""

    ties: TieGroups
    basis: Basis
    thresholds: Ints
    tails: tuple[Tail, ...]
    link: Link
    roughness: Roughness | None = None
    smoothing: float = 0.0
    """The strength of that penalty, from 0 to 1."""

    @classmethod
    def of(
        cls,
        ties: TieGroups,
        basis: Basis,
        weights: Floats,
        levels: Sequence[float],
        link: str,
        tail_rows: int = 0,
    ) -> "DistributionModel":
        thresholds = choose_thresholds(ties.totals(weights) / weights.sum(), levels)
        tails: tuple[Tail, ...] = ()
        if tail_rows:
            thresholds, tails = choose_tails(ties, thresholds, tail_rows)
        model = cls(ties, basis, thresholds, tails, LINKS[link])
        if len(thresholds) < 2 or not model.fitted.any():
            cure = "Lower tails=, or set it to 0." if tail_rows else "Widen grid=."
            raise DataError(f"there are too few rows for two thresholds. {cure}")
        return model

    @property
    def fitted(self) -> Mask:
        """Which thresholds need a regression. Below all values F is 0, and at the top it is 1."""
        return (self.thresholds > -1) & (self.thresholds < self.ties.count - 1)

    def widened(self, weights: Floats) -> "DistributionModel":
        wider = replace(self, thresholds=widened(self.thresholds, self.ties.count))
        return wider.smoothed(weights, self.smoothing) if self.smoothing else wider

    def smoothed(self, weights: Floats, strength: float = 1.0) -> "DistributionModel":
        levels = np.cumsum(self.ties.totals(weights))[self.thresholds[self.fitted]] / weights.sum()
        roughness = Roughness.of(
            levels, len(self.basis.columns), effective_rows(weights, self.ties.counts) / strength
        )
        return replace(self, roughness=roughness, smoothing=strength)

    @cached_property
    def keys(self) -> Keys:
        return self.ties.distinct[self.ties.group]

    def problem(self, weights: Floats) -> BinaryRegressions:
        thresholds, shares = self.thresholds[self.fitted], weights / weights.sum()
        rows = self.basis.columns, self.ties.group, thresholds, shares
        problem = BinaryRegressions(*rows, self.link, int(np.count_nonzero(weights)))
        return problem if self.basis.patterns is None else problem.collapsed(self.basis.patterns)

    def fit(self, weights: Floats, omega: float, start: Floats | None = None) -> "ConditionalRanks":
        count, (width, rows) = len(self.thresholds), self.basis.columns.shape
        require_memory(
            5 * count * width**2
            + rows * (width + 10 + 6 * count * (self.basis.patterns is not None)),
            f"conditional ranks of {rows:,} rows, {width:,} columns and {count:,} thresholds",
            "Use fewer covariates, or a smaller grid=.",
        )
        coefficients = np.zeros((count, width))
        coefficients[:, 0] = np.where(self.thresholds < 0, -_CERTAIN, _CERTAIN)
        problem = self.problem(weights)
        solver = self.roughness.fit if self.roughness else fit_thresholds
        solution = solver(problem, None if start is None else start[self.fitted])
        coefficients[self.fitted] = solution.coefficients
        shifts = tuple(
            tail.fit(
                self.basis.by_row(coefficients[tail.end] @ self.basis.columns),
                self.keys,
                weights / weights.sum(),
                self.link,
            )
            for tail in self.tails
        )
        return ConditionalRanks(self, weights, omega, coefficients, solution.information, shifts)


@dataclass(frozen=True)
class ConditionalRanks:
    """U = omega F(y | x) + (1 - omega) F(y- | x), with F linear between thresholds."""

    model: DistributionModel
    weights: Floats
    omega: float
    coefficients: Floats
    information: Floats
    shifts: tuple[float, ...]

    @property
    def ties(self) -> TieGroups:
        return self.model.ties

    def reweighted(self, weights: Floats) -> "ConditionalRanks":
        return self.model.fit(weights, self.omega, start=self.coefficients)

    def with_omega(self, omega: float) -> Self:
        return replace(self, omega=omega)

    def _neighbours(self, places: Floats, keys: Keys, basis: Basis) -> tuple[Ints, Floats, Floats]:
        """Return each row's two thresholds, their weights, and the row's index at each."""
        left, fraction = interpolation(self.model.thresholds, places)
        around = np.stack([left, left + 1])
        index = np.empty(around.shape)
        if basis.patterns is not None:
            index = (self.coefficients @ basis.columns)[around, basis.patterns]
        else:
            for rows in blocks(len(left), len(basis.columns)):
                near = self.coefficients[around[:, rows]]
                index[:, rows] = np.einsum("snp,pn->sn", near, basis.columns[:, rows])
        for tail, shift in zip(self.model.tails, self.shifts, strict=True):
            index += shift * tail.stretch(keys)
        return around, np.stack([1 - fraction, fraction]), index

    def _cdf(self, places: Floats, keys: Keys, basis: Basis) -> Floats:
        _, shares, index = self._neighbours(places, keys, basis)
        return np.asarray(np.sum(shares * self.model.link.cdf(index), axis=0))

    def _fitted_rows(self, omega: float) -> tuple[Floats, Keys, Basis]:
        # F is linear between neighbouring values, so F at this place is the omega-mix of the two.
        return self.ties.group.astype(float) + omega - 1, self.model.keys, self.model.basis

    @cached_property
    def values(self) -> Floats:
        return self._cdf(*self._fitted_rows(self.omega))

    def bounds(self) -> tuple[Floats, Floats]:
        low, high = self._cdf(*self._fitted_rows(0)), self._cdf(*self._fitted_rows(1))
        return np.minimum(low, high), np.maximum(low, high)  # neighbouring fits can cross

    def excess(self, own_weights: Floats) -> Floats:
        basis = self.model.basis
        leverage = basis.by_row(np.sum(basis.columns**2, axis=0)) * own_weights / self.weights.sum()
        return np.asarray((self.omega - 0.5) * leverage)

    def of(self, keys: Keys, given: Keys) -> Floats:
        low, high = self.ties.bracket(keys, np.zeros(len(keys), dtype=np.intp))
        places = self.omega * high + (1 - self.omega) * low - 1.0
        rotation = self.model.basis.rotation
        return self._cdf(places, keys, Basis(rotation, rotation @ given.T))

    @cached_property
    def unresolved(self) -> tuple[float, float]:
        """Return the share of the ranks' variance left unresolved within the grid, and beyond it.

        Strong covariates can put much of a row's distribution between two thresholds, or beyond
        the last. Its rank is then a guess, and the same guess on both sides fakes a dependence.
        """
        model, places = self.model, self.ties.group
        around, _, index = self._neighbours(*self._fitted_rows(0.5))
        (left, right), (low, high) = model.thresholds[around], model.link.cdf(index)
        # Interpolation errs little over a short step, and is a mere guess over a long one.
        errors = np.where(right - left > 1, np.abs(high - low) ** 3, 0)
        outside = np.zeros_like(errors)
        for end, beyond, rest in ((0, places <= left, low), (-1, places > right, 1 - high)):
            # With few rows for its columns, an outer fit says little about what lies beyond it,
            # unless it is tied to its neighbours.
            needed = 0 if model.roughness else 2 * len(model.basis.columns)
            has_rows_beyond = self.ties.copies @ beyond >= needed and model.fitted[end]
            has_no_tail_model = all(tail.end != end for tail in model.tails)
            # A rank held at the edge misses by rest^2 / 3 in the mean square, and ranks have the
            # variance 1/12.
            outside[beyond] = 4 * rest[beyond] ** 2 * (has_rows_beyond and has_no_tail_model)
            errors[beyond] = 0
        inner, outer = np.average([errors, outside], axis=1, weights=self.weights)
        return float(inner), float(outer)

    @cached_property
    def noise(self) -> float:
        """Return the mean variance of a fitted rank, over that of a rank without covariates.

        Weak covariates give the number of columns. Strong ones give more, because only the rows
        near a threshold then say anything about it.
        """
        model = self.model
        around, shares, index = self._neighbours(*self._fitted_rows(0.5))
        nearer = shares.argmax(axis=0), np.arange(len(self.weights))
        own, density = around[nearer], model.link.density(index[nearer])
        order, masses, total = np.argsort(own), self.weights * density**2, 0.0
        by_threshold = np.split(order, np.searchsorted(own[order], np.arange(1, len(model.fitted))))
        for information, rows in zip(
            self.information, compress(by_threshold, model.fitted), strict=True
        ):
            total += np.trace(np.linalg.solve(information, model.basis.gram(rows, masses[rows])))
        return float(6 * total / self.weights.sum())

    def widened_if_needed(self) -> "ConditionalRanks":
        """Fit again with thresholds beyond the grid, if it leaves too much unresolved there."""
        if self.unresolved[1] <= _UNRESOLVED:
            return self
        return self.model.widened(self.weights).fit(self.weights, self.omega)

    def location(self) -> Floats:
        """Return the marginal rank that the model expects of each row, given its covariates."""
        model = self.model
        below = self.ties.running(self.weights / self.weights.sum())
        levels = below[model.thresholds + 1]
        widths = np.diff(np.concatenate([[0], (levels[1:] + levels[:-1]) / 2, [1]]))
        result = np.empty(model.basis.columns.shape[1])
        for rows in blocks(len(result), len(levels)):
            index = self.coefficients @ model.basis.columns[:, rows]
            result[rows] = 1 - widths @ model.link.cdf(index)
        return model.basis.by_row(result)

    def correction(self, gradient: Matrix) -> Floats:
        """Return sum_k (x_i' d_k) score_ik, where d_k = J_k^-1 sum_j g_j dU_j/dbeta_k."""
        model, gradient = self.model, dense(gradient)
        around, shares, index = self._neighbours(*self._fitted_rows(self.omega))
        slopes = shares * model.link.density(index)
        in_coefficients = self._in_coefficients(gradient, around, slopes)

        result = np.zeros_like(gradient)
        for tail, shift in zip(model.tails, self.shifts, strict=True):
            in_shift = gradient @ (slopes.sum(axis=0) * tail.stretch(model.keys))
            by_weight, by_coefficient = self._shift_derivatives(tail, shift)
            result += np.outer(in_shift, by_weight)
            in_coefficients[tail.end] += np.outer(by_coefficient, in_shift)

        solve = model.roughness.solve if model.roughness else np.linalg.solve
        steps = solve(self.information, in_coefficients[model.fitted])
        through = self._by_row if model.basis.patterns is None else self._by_pattern
        result += through(steps / self.weights.sum())
        # The penalties keep the scores from averaging exactly zero.
        return np.asarray(result - result @ self.weights[:, None] / self.weights.sum())

    def _in_coefficients(self, gradient: Floats, around: Ints, slopes: Floats) -> Floats:
        """Return the derivative in the coefficients: thresholds by columns by estimates."""
        columns, patterns = self.model.basis.columns, self.model.basis.patterns
        shape = len(self.model.thresholds), columns.shape[1]
        if patterns is not None:
            places = (around * shape[1] + patterns).ravel()
            sums = (
                np.bincount(places, (slopes * own).ravel(), shape[0] * shape[1]) for own in gradient
            )
            return np.stack([own.reshape(shape) @ columns.T for own in sums], axis=2)
        rows = np.broadcast_to(np.arange(shape[1]), around.shape)
        in_index = sparse.csc_array((slopes.ravel(), (around.ravel(), rows.ravel())), shape=shape)
        return np.stack([in_index @ (gradient * column).T for column in columns], axis=1)

    def _by_row(self, steps: Floats) -> Floats:
        """Add up each row's scores over the thresholds, each times its step in that row's index."""
        model, columns = self.model, self.model.basis.columns
        flat, result = (
            steps.reshape(len(steps), -1).T,
            np.empty((steps.shape[2], len(self.weights))),
        )
        for block, _, score, _ in model.problem(self.weights).by_block(
            self.coefficients[model.fitted]
        ):
            moved = (flat @ score).reshape(len(columns), len(result), -1)
            result[:, block] = np.einsum("pkn,pn->kn", moved, columns[:, block])
        return result

    def _by_pattern(self, steps: Floats) -> Floats:
        """The same sum depends only on a row's pattern, and on the first threshold above it."""
        model, basis = self.model, self.model.basis
        index = self.coefficients[model.fitted] @ basis.columns
        if_below, if_above = model.link.log_cdf(index)[1], -model.link.log_cdf(-index)[1]
        first, result = np.searchsorted(model.thresholds[model.fitted], self.ties.group), []
        for own in steps.transpose(2, 0, 1):
            moved = own @ basis.columns
            sums = np.vstack([np.sum(moved * if_below, axis=0), moved * (if_above - if_below)])
            result.append(np.cumsum(sums, axis=0)[first, basis.patterns])
        return np.array(result)

    def _shift_derivatives(self, tail: Tail, shift: float) -> tuple[Floats, Floats]:
        """Differentiate a tail's shift in the weights, and in its threshold's coefficients."""
        basis = self.model.basis
        index = basis.by_row(self.coefficients[tail.end] @ basis.columns) + shift
        score, curvature = tail.terms(index, self.model.keys, self.model.link)
        curvature = curvature * self.weights
        return score / curvature.sum(), -(
            basis.columns @ basis.by_pattern(curvature)
        ) / curvature.sum()
