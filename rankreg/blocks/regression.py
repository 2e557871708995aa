"""The coefficients, from the products of the columns. A fixed effect takes a pass before that."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
from scipy import linalg, sparse

from rankreg._utils.arrays import Floats, Ints, Matrix
from rankreg._utils.linalg import (
    COLLINEAR,
    Selection,
    by_code,
    dense,
    qr_factor,
    root_of_gram,
    times_rows,
)
from rankreg.blocks.sums import Largest
from rankreg.design.design import Design, DesignValues
from rankreg.estimators.least_squares import LeastSquaresFit
from rankreg.plan.engine import needs_memory
from rankreg.ranks.stage import Ranked

_SPARSE_SHARE = 0.1
"""Columns stay sparse net of the effects, if the levels' means have at most this share filled."""


class LevelSums(NamedTuple):
    """Sums over the rows in each level of a fixed effect."""

    weights: Floats
    squared_weights: Floats
    outcome: Floats
    regressors: Matrix

    @classmethod
    def of(
        cls, data: DesignValues, weights: Floats, per_observation: Floats, levels: int
    ) -> "LevelSums":
        (codes,) = data.design.absorbed
        summing = by_code(codes, levels, weights)
        return cls(
            summing.sum(axis=1),
            summing @ per_observation,
            summing @ data.outcome,
            summing @ data.matrix,
        )


@dataclass(frozen=True)
class LevelMeans:
    """The mean outcome and the mean regressors in each level of a fixed effect."""

    weights: Floats
    sizes: Floats
    """Kish's effective number of observations in each level."""
    outcome: Floats
    regressors: Matrix

    @classmethod
    def of(cls, sums: LevelSums) -> "LevelMeans":
        weights = sums.weights
        regressors = sparse.diags_array(1 / weights) @ sums.regressors
        if sparse.issparse(regressors):
            is_sparse = regressors.nnz < _SPARSE_SHARE * np.prod(regressors.shape)
            regressors = sparse.csr_array(regressors) if is_sparse else dense(regressors)
        return cls(weights, weights**2 / sums.squared_weights, sums.outcome / weights, regressors)

    def net(self, matrix: Matrix, codes: Ints) -> Matrix:
        """Return the regressors of rows in these levels, less the means."""
        if sparse.issparse(self.regressors):
            return sparse.csc_array(matrix - self.regressors[codes])
        return dense(matrix) - self.regressors[codes]

    def explained_squares(self) -> Floats:
        """Return the sum of squares that the effects explain, of each regressor and the outcome."""
        of_regressors = self.weights @ (self.regressors * self.regressors)
        return np.append(of_regressors, self.weights @ self.outcome**2)


@dataclass(frozen=True)
class _Triangle:
    """The triangular factor of some rows. Adding these, not their products, keeps all digits."""

    upper: Floats

    def __add__(self, other: "_Triangle") -> "_Triangle":
        return _Triangle(np.asarray(np.linalg.qr(np.vstack([self.upper, other.upper]), mode="r")))


class Products(NamedTuple):
    """The products of the regressors and, as a last column, the outcome."""

    of_columns: "_Triangle | Matrix"
    """They are net of any fixed effect. Sparse columns give a sparse X'WX."""
    of_outcome: _Triangle
    """The factor of a constant and the outcome itself, which gives its variance."""
    extremes: Largest
    """The largest outcome, and the negative of the smallest."""

    @classmethod
    def of(cls, data: DesignValues, weights: Floats, means: LevelMeans | None) -> "Products":
        matrix = data.matrix
        outcome = data.outcome
        of_outcome = _Triangle(qr_factor(_beside(np.ones((len(outcome), 1)), outcome), weights))
        extremes = Largest(np.array([outcome.max(), -outcome.min()]))
        if means:
            (codes,) = data.design.absorbed
            matrix = means.net(matrix, codes)
            outcome = outcome - means.outcome[codes]
        if not sparse.issparse(matrix):
            return cls(
                _Triangle(qr_factor(_beside(matrix, outcome), weights)), of_outcome, extremes
            )
        columns = sparse.hstack([matrix, sparse.csc_array(outcome[:, None])], format="csr")
        return cls(times_rows(columns.T, weights).tocsr() @ columns, of_outcome, extremes)

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.of_columns, _Triangle)

    def upper(self, means: LevelMeans | None) -> Floats:
        """Return the triangular factor, in which a column that the effects absorb is zero."""
        if isinstance(self.of_columns, _Triangle):
            remaining = np.sum(self.of_columns.upper**2, axis=0)
        else:
            remaining = self.of_columns.diagonal()
        explained = means.explained_squares() if means else 0
        remains = remaining > COLLINEAR**2 * (remaining + explained)
        if isinstance(self.of_columns, _Triangle):
            return np.asarray(np.linalg.qr(self.of_columns.upper * remains, mode="r"))
        return root_of_gram(dense(self.of_columns) * np.outer(remains, remains))


def _beside(matrix: Floats, last: Floats) -> Floats:
    joined = np.empty((len(last), matrix.shape[1] + 1), order="F")
    joined[:, :-1] = matrix
    joined[:, -1] = last
    return joined


@dataclass(frozen=True)
class Solution:
    """The regression in the whole table."""

    coefficients: Floats
    upper: Floats
    """The triangular factor of the columns that are kept."""
    means: LevelMeans | None
    residual_squares: float
    within_squares: float
    """The outcome's sum of squares net of any fixed effect."""
    total_squares: float
    is_sparse: bool
    """Whether the regressors are sparse, net of any fixed effect."""

    @classmethod
    def of(
        cls, products: Products, upper: Floats, kept: Ints, means: LevelMeans | None
    ) -> "Solution":
        """`upper` is the factor of all columns, and `kept` lists the independent regressors."""
        within_squares = float(upper[:, -1] @ upper[:, -1])
        if len(kept) < len(upper) - 1:
            upper = np.asarray(np.linalg.qr(upper[:, [*kept, -1]], mode="r"))
            if means:
                regressors = means.regressors[:, kept]
                means = LevelMeans(means.weights, means.sizes, means.outcome, regressors)
        return cls(
            coefficients=linalg.solve_triangular(upper[:-1, :-1], upper[:-1, -1]),
            upper=np.asfortranarray(upper[:-1, :-1]),
            means=means,
            residual_squares=float(upper[-1, -1] ** 2),
            within_squares=within_squares,
            total_squares=float(products.of_outcome.upper[1, 1] ** 2),
            is_sparse=products.is_sparse,
        )

    @cached_property
    def effects(self) -> list[Floats]:
        if self.means is None:
            return []
        return [self.means.outcome - self.means.regressors @ self.coefficients]

    def in_rows(self, design: Design, ranked: Ranked) -> "FitInRows":
        """Return this regression as it shows in some rows, which have this design."""
        data = DesignValues.of(design, ranked.inputs)
        return FitInRows(
            data=data,
            ranked=ranked,
            absorption=design.absorption(ranked.weights),
            solution=self.coefficients,
            upper=self.upper,
            selection=Selection.of_all(len(self.upper)),
            columns=self.means.net(data.matrix, design.absorbed[0]) if self.means else data.matrix,
            whole=self,
        )


@dataclass(frozen=True)
class FitInRows(LeastSquaresFit):
    """The whole table's coefficients and effects, with the residuals and partials of some rows."""

    whole: Solution

    @cached_property
    def effects(self) -> list[Floats]:
        return self.whole.effects

    def outcome_effects(self) -> Floats:
        assert self.whole.means is not None
        return self.whole.means.outcome[self.absorption.factors[0]]

    def r_squared(self, within: bool = False) -> float:
        whole = self.whole
        return 1 - whole.residual_squares / (
            whole.within_squares if within else whole.total_squares
        )


@dataclass(frozen=True)
class NoEstimator:
    """Stands in for the estimator, so that nothing is ever estimated from only some rows."""

    design: Design

    def __call__(self, ranked: Ranked, /) -> NoReturn:
        raise needs_memory("estimating again under other weights")
