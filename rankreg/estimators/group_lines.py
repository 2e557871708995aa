"""Least squares with a line for each of very many groups. design/lines.py describes the design.

The numbers are those of least_squares.py. Only the inverse of X'WX is never formed: each group's
mean, each group's slope and the net controls are orthogonal, so it is applied to one at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from rankreg._utils import linalg
from rankreg._utils.arrays import Floats, Mask, Matrix, blocks
from rankreg.design.design import Design, DesignValues
from rankreg.design.lines import WithinGroups, null_combinations
from rankreg.estimators.least_squares import LeastSquares, normal_equation_partials
from rankreg.estimators.linear import Estimator, LinearFit
from rankreg.ranks.stage import Ranked
from rankreg.statistic import (
    ByGroup,
    Combinations,
    GroupRegression,
    Partial,
    Regression,
    ResidualTerm,
)


def least_squares(design: Design) -> Estimator:
    """Return the estimator of least squares that suits the design."""
    return GroupLines(design) if design.lines else LeastSquares(design)


@dataclass(frozen=True)
class GroupLines:
    design: Design

    def __call__(self, ranked: Ranked) -> "GroupLinesFit":
        lines = self.design.lines
        assert lines is not None
        data = DesignValues.of(self.design, ranked.inputs)
        weights = ranked.weights
        within = WithinGroups.of(lines, ranked.inputs[lines.stage], weights)
        solution, residuals = within.regress(data.outcome)
        is_unknown = np.zeros(lines.width, dtype=bool)
        is_unknown[[lines.intercepts, lines.slopes]] = ~within.has_line
        controls = None
        if len(lines.controls):
            controls = _Controls.of(within, data.matrix)
            is_unknown |= controls.is_unknown
            coefficients = linalg.solve_normal(controls.upper, (weights * residuals) @ controls.net)
            solution += controls.combinations @ coefficients
            residuals -= controls.net @ coefficients
        absorption = self.design.absorption(weights)
        return GroupLinesFit(
            data, ranked, absorption, solution, within, controls, is_unknown, residuals
        )


@dataclass(frozen=True)
class _Controls:
    """The controls that are independent under one set of weights, net of the groups' lines."""

    net: Floats
    """Rows by controls."""
    combinations: Floats
    """The model matrix times this is `net`. It also says how every coefficient moves with those of
    the controls."""
    upper: Floats
    """The triangular factor of the weighted cross products of `net`."""
    is_unknown: Mask
    """Marks the coefficients that depend on a collinear control. A draw can lack a category."""

    @classmethod
    def of(cls, within: WithinGroups, matrix: Matrix) -> "_Controls":
        weights = within.weights
        net, combinations = within.net_controls(matrix)
        upper = linalg.qr_factor(net, weights)
        selection = linalg.independent_columns(upper, weights.sum())
        null = np.abs(null_combinations(combinations, selection))
        if len(selection.dropped):
            upper = np.asarray(np.linalg.qr(upper[:, selection.kept], mode="r"))
        is_unknown = np.any(null > linalg.COLLINEAR * null.max(axis=0), axis=1)
        return cls(selection.apply(net), selection.apply(combinations), upper, is_unknown)

    def leverage(self) -> Floats:
        """Return each row's leverage in these controls, for one unit of its weight."""
        root = np.linalg.inv(self.upper)
        parts = (self.net[rows] @ root for rows in blocks(len(self.net), max(len(root), 1)))
        return np.concatenate([np.vecdot(part, part) for part in parts])


@dataclass(frozen=True)
class GroupLinesFit(LinearFit):
    within: WithinGroups
    controls: _Controls | None
    is_unknown: Mask
    """Marks the coefficients that these weights do not identify."""
    all_residuals: Floats
    """They are defined even in a group that has no line."""

    @cached_property
    def values(self) -> Floats:
        return np.where(self.is_unknown, np.nan, self.solution)

    @cached_property
    def residuals(self) -> Floats:
        return self.all_residuals

    def identifies(self, rows: Matrix) -> Mask:
        if not self.is_unknown.any():
            return np.ones(rows.shape[0], dtype=bool)
        return np.asarray(abs(rows) @ self.is_unknown.astype(float) == 0)

    def normal_solution(self, contrast: Floats) -> Floats:
        within = self.within
        lines = within.lines
        of_means = contrast[:, lines.intercepts]
        of_slopes = (contrast[:, lines.slopes] - of_means * within.mean_ranks) / within.squares
        result = np.zeros(contrast.shape)
        result[:, lines.slopes] = of_slopes
        result[:, lines.intercepts] = of_means / within.totals - of_slopes * within.mean_ranks
        if controls := self.controls:
            of_controls = linalg.solve_normal(controls.upper, (contrast @ controls.combinations).T)
            result += (controls.combinations @ of_controls).T
        return result

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        return normal_equation_partials(self, self.normal_solution(contrast))

    def equations(self) -> None:
        return None

    def by_group(self) -> ByGroup:
        lines = self.within.lines
        places = np.array([lines.intercepts, lines.slopes])
        if self.controls is None:
            return ByGroup(lines.codes, places)
        shared = Combinations(self, linalg.selecting(lines.controls, lines.width))
        return ByGroup(lines.codes, places, shared, self.controls.combinations)

    def residual_terms(self) -> list[ResidualTerm]:
        """The lines make one regression, and the controls net of the lines make another."""
        return self._residual_terms

    @cached_property
    def _residual_terms(self) -> list[ResidualTerm]:
        within = self.within
        lines = within.lines
        controls = self.controls
        regression = GroupRegression(
            codes=lines.codes,
            count=lines.count,
            weights=within.weights,
            residuals=self.residuals,
            centred=within.centred,
            of_controls=controls.leverage() if controls else 0.0,
        )
        # An intercept is the group's mean, less the slope times the group's mean rank.
        groups = np.arange(lines.count)
        ones = np.ones(lines.count)
        entries = np.concatenate([ones, -within.mean_ranks, ones])
        rows = np.concatenate([lines.intercepts, lines.intercepts, lines.slopes])
        columns = np.concatenate([groups, lines.count + groups, lines.count + groups])
        loadings = sparse.csr_array((entries, (rows, columns)), (lines.width, 2 * lines.count))
        terms = [ResidualTerm(regression, loadings)]
        if controls and controls.net.size:
            of_controls = Regression(controls.net, controls.upper, within.weights, self.residuals)
            terms.append(ResidualTerm(of_controls, sparse.csr_array(controls.combinations)))
        return terms
