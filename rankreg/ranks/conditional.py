"""Conditional ranks by distribution regression (Chernozhukov and others, algorithm 1).

A row's conditional rank is F(y | x), the share of the rows with its covariates x whose value is at
most its y. Distribution regression estimates F at a grid of thresholds t, by a logit or probit
regression of 1{y <= t} on x. The linear predictor x'beta(t) of such a regression is its index.

`DistributionModel` says what to fit, and its `fit` returns `ConditionalRanks`. The helpers are
`thresholds.py` (where to fit), `binary.py` (the regressions), `smoothing.py` (a penalty across
thresholds), `tails.py` (beyond the grid) and `scores.py` (the sums in the correction).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Self

import numpy as np

from rankreg._utils.arrays import Floats, Ints, Keys, Mask, Matrix, blocks
from rankreg._utils.linalg import Basis, dense, effective_rows
from rankreg._utils.memory import require_memory
from rankreg.errors import DataError
from rankreg.ranks import scores
from rankreg.ranks.binary import BinaryRegressions, fit_thresholds
from rankreg.ranks.links import LINKS, Link
from rankreg.ranks.smoothing import Roughness
from rankreg.ranks.tails import Tail, choose_tails
from rankreg.ranks.thresholds import choose_thresholds, interpolation, widened
from rankreg.ranks.ties import TieGroups

_UNRESOLVED = 0.005
"""The grid is widened if the rows beyond it leave over this share of the ranks' variance
unresolved. See `ConditionalRanks.unresolved`."""
_CERTAIN = 40.0
"""An index at which either link gives 0 or 1 to machine precision."""


@dataclass(frozen=True)
class DistributionModel:
    """All of a distribution regression that stays the same from one bootstrap draw to the next."""

    ties: TieGroups
    """The order of the variable that is ranked."""
    basis: Basis
    """The covariates."""
    thresholds: Ints
    """Places among the variable's distinct values, in rising order. -1 lies below them all."""
    tails: tuple[Tail, ...]
    link: Link
    roughness: Roughness | None = None
    """The penalty on differences between neighbouring thresholds' slopes, if there is one."""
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
        """Return a model with thresholds at the quantiles `levels` of the variable.

        If `tail_rows` is positive, the grid is trimmed to leave room for restricted tails.
        """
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
        """Return the model with more thresholds beyond both ends of its grid."""
        wider = replace(self, thresholds=widened(self.thresholds, self.ties.count))
        return wider.smoothed(weights, self.smoothing) if self.smoothing else wider

    def smoothed(self, weights: Floats, strength: float = 1.0) -> "DistributionModel":
        """Return the model with the penalty of `smoothing.py`, multiplied by `strength`."""
        weight_below = np.cumsum(self.ties.totals(weights))
        levels = weight_below[self.thresholds[self.fitted]] / weights.sum()
        sample_size = effective_rows(weights, self.ties.frequency)
        roughness = Roughness.of(levels, len(self.basis.columns), sample_size / strength)
        return replace(self, roughness=roughness, smoothing=strength)

    @cached_property
    def keys(self) -> Keys:
        """Each row's value of the variable."""
        return self.ties.distinct[self.ties.group]

    def regressions(self, weights: Floats) -> BinaryRegressions:
        """Return the binary regressions to be fitted under these weights."""
        problem = BinaryRegressions(
            basis=self.basis.columns,
            places=self.ties.group,
            thresholds=self.thresholds[self.fitted],
            weights=weights / weights.sum(),
            link=self.link,
            sample_size=int(np.count_nonzero(weights)),
        )
        if self.basis.patterns is None:
            return problem
        return problem.collapsed(self.basis.patterns)

    def fit(self, weights: Floats, omega: float, start: Floats | None = None) -> "ConditionalRanks":
        """Fit the thresholds, and then the tails.

        A bootstrap draw passes the sample's coefficients as `start`, to converge in a few steps.
        """
        self._require_memory()
        solver = self.roughness.fit if self.roughness else fit_thresholds
        solution = solver(self.regressions(weights), None if start is None else start[self.fitted])
        coefficients = np.zeros((len(self.thresholds), len(self.basis.columns)))
        coefficients[:, 0] = np.where(self.thresholds < 0, -_CERTAIN, _CERTAIN)
        coefficients[self.fitted] = solution.coefficients
        shifts = tuple(
            tail.fit(
                self.index_at(coefficients[tail.end]), self.keys, weights / weights.sum(), self.link
            )
            for tail in self.tails
        )
        return ConditionalRanks(self, weights, omega, coefficients, solution.information, shifts)

    def index_at(self, coefficients: Floats) -> Floats:
        """Return each row's index at the one threshold that has these coefficients."""
        return self.basis.by_row(coefficients @ self.basis.columns)

    def _require_memory(self) -> None:
        n_thresholds = len(self.thresholds)
        n_columns, n_rows = self.basis.columns.shape
        numbers_per_row = n_columns + 10
        if self.basis.patterns is not None:
            numbers_per_row += 6 * n_thresholds  # each pattern has a weight at each threshold
        require_memory(
            5 * n_thresholds * n_columns**2 + n_rows * numbers_per_row,
            f"conditional ranks of {n_rows:,} rows, {n_columns:,} columns and "
            f"{n_thresholds:,} thresholds",
            "Use fewer covariates, or a smaller grid=.",
        )


@dataclass(frozen=True)
class _Neighbours:
    """The two thresholds between which each row's F is interpolated. Each array is 2 by rows."""

    thresholds: Ints
    """The numbers of the threshold to the left of the row, and of the next one."""
    shares: Floats
    """Their weights in the interpolation, which sum to one."""
    index: Floats
    """The row's index at each of them."""

    def cdf(self, link: Link) -> Floats:
        """Return each row's interpolated F."""
        return np.asarray(np.sum(self.shares * link.cdf(self.index), axis=0))


@dataclass(frozen=True)
class ConditionalRanks:
    """The ranks U = omega F(y | x) + (1 - omega) F(y- | x), with F linear between thresholds.

    The `Ranks` protocol describes the methods that all kinds of rank share.
    """

    model: DistributionModel
    weights: Floats
    omega: float
    coefficients: Floats
    """Thresholds by columns, for all thresholds."""
    information: Floats
    """Minus the Hessian of each threshold that has a regression."""
    shifts: tuple[float, ...]
    """The one estimated parameter of each of the model's tails."""

    @property
    def ties(self) -> TieGroups:
        return self.model.ties

    def reweighted(self, weights: Floats) -> "ConditionalRanks":
        return self.model.fit(weights, self.omega, start=self.coefficients)

    def with_omega(self, omega: float) -> Self:
        return replace(self, omega=omega)

    def _neighbours(self, places: Floats, keys: Keys, basis: Basis) -> _Neighbours:
        """Return the neighbouring thresholds of rows with these places, values and covariates."""
        left, fraction = interpolation(self.model.thresholds, places)
        thresholds = np.stack([left, left + 1])
        if basis.patterns is not None:
            index = (self.coefficients @ basis.columns)[thresholds, basis.patterns]
        else:
            index = np.empty(thresholds.shape)
            for rows in blocks(len(left), len(basis.columns)):
                coefficients = self.coefficients[thresholds[:, rows]]  # sides by rows by columns
                index[:, rows] = np.einsum("snp,pn->sn", coefficients, basis.columns[:, rows])
        for tail, shift in zip(self.model.tails, self.shifts, strict=True):
            index += shift * tail.depth(keys)
        return _Neighbours(thresholds, np.stack([1 - fraction, fraction]), index)

    def _sample_neighbours(self, omega: float) -> _Neighbours:
        """Return the neighbouring thresholds of the sample's rows, under a rule for ties."""
        # F(y-) is F at the place before y's, and F is linear in between. So F at this place is
        # omega F(y) + (1 - omega) F(y-).
        places = self.ties.group.astype(float) + omega - 1
        return self._neighbours(places, self.model.keys, self.model.basis)

    @cached_property
    def values(self) -> Floats:
        return self._sample_neighbours(self.omega).cdf(self.model.link)

    def bounds(self) -> tuple[Floats, Floats]:
        low = self._sample_neighbours(omega=0).cdf(self.model.link)
        high = self._sample_neighbours(omega=1).cdf(self.model.link)
        return np.minimum(low, high), np.maximum(low, high)  # neighbouring fits can cross

    def self_inclusion_bias(self, tied_weights: Floats) -> Floats:
        basis = self.model.basis
        squared_norms = basis.by_row(np.sum(basis.columns**2, axis=0))
        leverage = squared_norms * tied_weights / self.weights.sum()
        return np.asarray((self.omega - 0.5) * leverage)

    def of(self, keys: Keys, given: Keys) -> Floats:
        below, at_or_below = self.ties.bracket(keys, np.zeros(len(keys), dtype=np.intp))
        places = self.omega * at_or_below + (1 - self.omega) * below - 1.0
        rotation = self.model.basis.rotation
        basis = Basis(rotation, rotation @ given.T)
        return self._neighbours(places, keys, basis).cdf(self.model.link)

    @cached_property
    def unresolved(self) -> tuple[float, float]:
        """The shares of the ranks' variance that are unresolved within the grid, and beyond it.

        Strong covariates can put much of a row's distribution between two thresholds, or beyond
        the last. Its rank is then a guess. If the outcome's and the regressor's ranks are guessed
        alike, they show a dependence that is not there.
        """
        neighbours = self._sample_neighbours(omega=0.5)
        left, right = self.model.thresholds[neighbours.thresholds]
        cdf_left, cdf_right = self.model.link.cdf(neighbours.index)
        # Interpolation errs little over a short step in F, and is a mere guess over a long one.
        # Thresholds at consecutive values have nothing between them to interpolate.
        within = np.where(right - left > 1, np.abs(cdf_right - cdf_left) ** 3, 0)
        beyond = np.zeros_like(within)
        places = self.ties.group
        ends = ((0, places <= left, cdf_left), (-1, places > right, 1 - cdf_right))
        for end, is_beyond, mass_beyond in ends:
            within[is_beyond] = 0
            if self._can_judge_beyond(end, is_beyond):
                # A rank that is held at the grid's edge misses by mass^2 / 3 in the mean square,
                # and ranks have the variance 1/12.
                beyond[is_beyond] = 4 * mass_beyond[is_beyond] ** 2
        mean_within, mean_beyond = np.average([within, beyond], axis=1, weights=self.weights)
        return float(mean_within), float(mean_beyond)

    def _can_judge_beyond(self, end: int, is_beyond: Mask) -> bool:
        """Say whether the fit at the first (0) or last (-1) threshold shows what is lost past it.

        Nothing is lost where a tail models those rows, or where F is known to be 0 or 1.
        """
        model = self.model
        if not model.fitted[end] or any(tail.end == end for tail in model.tails):
            return False
        # With few rows for its columns, an outer fit says little about what lies beyond it,
        # unless the penalty ties it to its neighbours.
        rows_needed = 0 if model.roughness else 2 * len(model.basis.columns)
        return bool(self.ties.frequency_or_ones @ is_beyond >= rows_needed)

    @cached_property
    def noise(self) -> float:
        """The mean sampling variance of a fitted rank, over that of a rank without covariates.

        Weak covariates give the number of columns. Strong ones give more, because only the rows
        near a threshold then say anything about it.
        """
        model = self.model
        neighbours = self._sample_neighbours(omega=0.5)
        nearer = neighbours.shares.argmax(axis=0), np.arange(len(self.weights))
        nearest_threshold = neighbours.thresholds[nearer]
        # By the delta method, n times the variance of a rank is density^2 x' information^-1 x.
        masses = self.weights * model.link.density(neighbours.index[nearer]) ** 2
        order = np.argsort(nearest_threshold)
        starts = np.searchsorted(nearest_threshold[order], np.arange(1, len(model.thresholds)))
        rows_by_threshold = compress(np.split(order, starts), model.fitted)
        total = 0.0
        for information, rows in zip(self.information, rows_by_threshold, strict=True):
            total += np.trace(np.linalg.solve(information, model.basis.gram(rows, masses[rows])))
        # Without covariates, n times the variance is F (1 - F), whose mean is 1/6.
        return float(6 * total / self.weights.sum())

    def widened_if_needed(self) -> "ConditionalRanks":
        """Fit again with thresholds beyond the grid, if it leaves too much unresolved there."""
        _, beyond_the_grid = self.unresolved
        if beyond_the_grid <= _UNRESOLVED:
            return self
        return self.model.widened(self.weights).fit(self.weights, self.omega)

    def expected_marginal_rank(self) -> Floats:
        """Return the marginal rank that the model expects of each row, given its covariates.

        It is one minus the integral of F(t | x) over the marginal rank of t.
        """
        model = self.model
        share_before = self.ties.running(self.weights / self.weights.sum())
        levels = share_before[model.thresholds + 1]
        midpoints = (levels[1:] + levels[:-1]) / 2
        widths = np.diff(np.concatenate([[0], midpoints, [1]]))
        expected = np.empty(model.basis.columns.shape[1])
        for rows in blocks(len(expected), len(levels)):
            index = self.coefficients @ model.basis.columns[:, rows]
            expected[rows] = 1 - widths @ model.link.cdf(index)
        return model.basis.by_row(expected)

    def correction(self, gradient: Matrix) -> Floats:
        """Return sum_k (x_i' d_k) score_ik for each row i, plus what passes through the tails.

        A row's weight moves the coefficients beta_k of each threshold k, and they move the ranks
        U_j. With the information J_k, the direction d_k is J_k^-1 sum_j g_j dU_j/dbeta_k.
        """
        model = self.model
        gradient = dense(gradient)
        neighbours = self._sample_neighbours(self.omega)
        rank_in_index = neighbours.shares * model.link.density(neighbours.index)
        in_coefficients = scores.gradient_in_coefficients(
            gradient, rank_in_index, neighbours.thresholds, model.basis, len(model.thresholds)
        )

        in_weights = np.zeros_like(gradient)
        for tail, shift in zip(model.tails, self.shifts, strict=True):
            in_shift = gradient @ (rank_in_index.sum(axis=0) * tail.depth(model.keys))
            shift_in_weights, shift_in_coefficients = self._shift_derivatives(tail, shift)
            in_weights += np.outer(in_shift, shift_in_weights)
            in_coefficients[tail.end] += np.outer(shift_in_coefficients, in_shift)

        solve = model.roughness.solve if model.roughness else np.linalg.solve
        directions = solve(self.information, in_coefficients[model.fitted]) / self.weights.sum()
        in_weights += self._summed_scores(directions)
        # The penalties keep the scores from averaging exactly zero, so the result is centred.
        return np.asarray(in_weights - in_weights @ self.weights[:, None] / self.weights.sum())

    def _summed_scores(self, directions: Floats) -> Floats:
        """Return sum_k (x_i' d_k) score_ik, as estimates by rows."""
        model = self.model
        coefficients = self.coefficients[model.fitted]
        if model.basis.patterns is None:
            return scores.summed_by_row(directions, coefficients, model.regressions(self.weights))
        first_threshold_above = np.searchsorted(model.thresholds[model.fitted], self.ties.group)
        return scores.summed_by_pattern(
            directions, coefficients, model.basis, model.link, first_threshold_above
        )

    def _shift_derivatives(self, tail: Tail, shift: float) -> tuple[Floats, Floats]:
        """Differentiate a tail's shift in the weights, and in its threshold's coefficients.

        The shift sets a weighted sum of scores to zero, so the implicit function theorem applies.
        """
        model = self.model
        index = model.index_at(self.coefficients[tail.end]) + shift
        score, curvature = tail.score_and_curvature(index, model.keys, model.link)
        curvature = curvature * self.weights
        information = curvature.sum()
        in_weights = score / information
        in_coefficients = -(model.basis.columns @ model.basis.by_pattern(curvature)) / information
        return in_weights, in_coefficients
