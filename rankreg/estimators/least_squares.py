"""Least squares on ranks, with the derivative behind H1, H2 and H3 (Chetverikov and Wilhelm)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from rankreg import linalg
from rankreg.arrays import Floats, Mask, Matrix
from rankreg.design.design import Design, DesignValues
from rankreg.estimators.linear import LinearFit
from rankreg.stages.stage import Ranked
from rankreg.statistic import Partial


@dataclass(frozen=True)
class LeastSquares:
    """The coefficients b that solve sum_j w_j Z_j (y_j - Z_j' b) = 0."""

    design: Design

    def __call__(self, ranked: Ranked) -> "LeastSquaresFit":
        data, weights = DesignValues(self.design, ranked.ranks), ranked.weights
        upper = linalg.qr_factor(data.matrix, weights)
        # A draw can lack a rare category. The coefficients that do not depend on it remain.
        selection, solution = linalg.independent_columns(upper, weights.sum()), np.zeros(len(upper))
        if len(selection.dropped):
            upper = np.asarray(np.linalg.qr(upper[:, selection.kept], mode="r"))
        kept = selection.apply(data.matrix)
        solution[selection.kept] = linalg.least_squares(kept, data.outcome, weights, upper)
        return LeastSquaresFit(data, ranked, solution, upper, selection)


@dataclass(frozen=True)
class LeastSquaresFit(LinearFit):
    upper: Floats
    """The triangular factor of A = Z'WZ."""
    selection: linalg.Selection

    @cached_property
    def values(self) -> Floats:
        is_known = self.identifies(sparse.eye_array(len(self.solution), format="csc"))
        return np.where(is_known, self.solution, np.nan)

    def identifies(self, rows: Matrix) -> Mask:
        return ~np.asarray(self.selection.breaches(rows).any(axis=1))

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        """Differentiate the normal equations: db = A^-1 sum_j d(w_j Z_j e_j), as in theorem 1."""
        weights, uses = self.ranked.weights, self.data.design.regressors.uses
        bread = linalg.solve_normal(self.upper, contrast.T).T
        projected = linalg.combine(bread, self.data.matrix)
        yield Partial("H1", projected * self.residuals)
        projected *= weights
        yield from self.through_residuals(projected)
        for stage, derivative in self.data.derivatives.items():
            moved = linalg.combine(bread[:, uses[stage]], derivative)
            moved *= weights * self.residuals
            yield Partial("H3", moved, self.ranked.stages[stage])
