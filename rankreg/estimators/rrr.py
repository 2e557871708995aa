"""Least squares on ranks, with the derivative behind H1, H2 and H3 (Chetverikov and Wilhelm)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from rankreg.arrays import Floats, Ints, Mask, Matrix
from rankreg.linalg import (
    Selection,
    combine,
    independent_columns,
    is_singular,
    least_squares,
    qr_factor,
    solve_normal,
)
from rankreg.statistic import Partial, Ranked


@dataclass(frozen=True)
class Regressors:
    """Every column is a fixed column times some ranks, so that only the ranks change in a draw."""

    fixed: Matrix
    uses: Mapping[int, Mask]
    """For each rank stage on the right side, the columns that it multiplies."""

    def ranked_columns(self) -> Mask:
        return np.asarray(np.any([np.zeros(self.fixed.shape[1]), *self.uses.values()], axis=0))

    def select(self, columns: Ints) -> "Regressors":
        uses = {stage: used[columns] for stage, used in self.uses.items() if used[columns].any()}
        first, last = columns[0], columns[-1] + 1
        is_run = last - first == len(columns)  # a slice makes no copy
        return Regressors(self.fixed[:, slice(first, last) if is_run else columns], uses)

    def at(self, ranks: Sequence[Floats], without: int | None = None) -> Matrix:
        """Return the model matrix, leaving out the ranks of the stage `without`."""
        if not self.uses.keys() - {without}:
            return self.fixed
        matrix = self.fixed.copy() if sparse.issparse(self.fixed) else self.fixed.copy("F")
        for stage, used in self.uses.items():
            if stage == without:
                continue
            if sparse.issparse(matrix):
                entries = np.repeat(used, np.diff(matrix.indptr))
                matrix.data[entries] *= ranks[stage][matrix.indices[entries]]
            else:
                for column in np.flatnonzero(used):
                    matrix[:, column] *= ranks[stage]
        return matrix

    def slope(self, ranks: Sequence[Floats], stage: int) -> Matrix:
        """Return the derivative, in a stage's ranks, of the columns that use it."""
        return self.select(np.flatnonzero(self.uses[stage])).at(ranks, without=stage)


@dataclass(frozen=True)
class Regression:
    regressors: Regressors
    response: int | Floats
    """A rank stage, or values that are not ranked."""
    offset: Floats | None = None

    def outcome(self, ranked: Ranked) -> Floats:
        values = ranked.ranks[self.response] if isinstance(self.response, int) else self.response
        return values if self.offset is None else values - self.offset

    def __call__(self, ranked: Ranked) -> "RegressionFit":
        matrix = self.regressors.at(ranked.ranks)
        upper = qr_factor(matrix, ranked.weights)
        outcome, weights = self.outcome(ranked), ranked.weights
        if not is_singular(upper):
            solution = least_squares(matrix, outcome, weights, upper)
            return RegressionFit(self, ranked, matrix, upper, solution)
        # A draw can lack a rare category. The coefficients that do not depend on it remain.
        selection, solution = independent_columns(upper, weights.sum()), np.zeros(len(upper))
        kept_upper = np.linalg.qr(upper[:, selection.kept], mode="r")
        kept = selection.apply(matrix)
        solution[selection.kept] = least_squares(kept, outcome, weights, np.asarray(kept_upper))
        return RegressionFit(self, ranked, matrix, upper, solution, selection)


@dataclass(frozen=True)
class RegressionFit:
    regression: Regression
    ranked: Ranked
    matrix: Matrix
    upper: Floats
    solution: Floats
    """Coefficients that give the fitted values, even if some are not identified."""
    selection: Selection | None = None

    @cached_property
    def values(self) -> Floats:
        if self.selection is None:
            return self.solution
        return np.where(
            self.identifies(sparse.eye_array(len(self.solution), format="csc")),
            self.solution,
            np.nan,
        )

    def identifies(self, rows: Matrix) -> Mask:
        """Say whether the sample determines the prediction at each row of regressors."""
        if self.selection is None:
            return np.ones(rows.shape[0], dtype=bool)
        return ~np.asarray(self.selection.breaches(rows).any(axis=1))

    @cached_property
    def residuals(self) -> Floats:
        return np.asarray(self.regression.outcome(self.ranked) - self.matrix @ self.solution)

    @cached_property
    def slopes(self) -> dict[int, tuple[Matrix, Floats]]:
        """For each ranked regressor, D = dZ/dR and the fitted slope D theta of each row."""
        regressors, slopes = self.regression.regressors, {}
        for stage, used in regressors.uses.items():
            slope = regressors.slope(self.ranked.ranks, stage)
            slopes[stage] = slope, slope @ self.values[used]
        return slopes

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        """Differentiate the normal equations, sum_j w_j Z_j e_j = 0 (theorem 1)."""
        regression, stages, weights = self.regression, self.ranked.stages, self.ranked.weights
        bread = solve_normal(self.upper, contrast.T).T
        lever = combine(bread, self.matrix)
        yield Partial("H1", lever * self.residuals)
        lever *= weights
        if isinstance(regression.response, int):
            yield Partial("H2", lever, stages[regression.response])
        for stage, (columns, slope) in self.slopes.items():
            yield Partial("H2", -(lever * slope), stages[stage])
            moved = combine(bread[:, regression.regressors.uses[stage]], columns)
            moved *= weights
            moved *= self.residuals
            yield Partial("H3", moved, stages[stage])

    def homoskedastic_variances(self) -> Floats:
        """Return the textbook variances, which take the ranks as known."""
        weights, width = self.ranked.weights, len(self.values)
        noise = weights @ self.residuals**2 / (len(weights) - width)
        return np.asarray(noise * np.diag(solve_normal(self.upper, np.eye(width))))

    def robust_variances(self, clusters: Ints | None = None) -> Floats:
        """Return the Eicker-White or the clustered variances, which take the ranks as known."""
        scores = self.ranked.weights * self.residuals
        if clusters is None:
            meat = qr_factor(self.matrix, scores**2)
        else:
            sums = sparse.csr_array((scores, (clusters, np.arange(len(scores))))) @ self.matrix
            count = len(np.unique(clusters))
            meat = qr_factor(sums, np.full(sums.shape[0], count / (count - 1)))
        return np.asarray(np.sum(solve_normal(self.upper, meat.T) ** 2, axis=1))
