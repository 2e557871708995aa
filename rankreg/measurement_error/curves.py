"""From the parameters of `specification` to quantile coefficients, and the chain rule back."""

from dataclasses import dataclass

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.measurement_error.margin import largest_decrease
from rankreg.measurement_error.specification import SCORES, Specification

_SCORE_STEPS = np.diff(SCORES)
"""The width of each cell in normal scores, which is dz."""
_MEDIAN_NODE = len(SCORES) // 2
_LOG_GROWTH_RANGE = (-15, 8)
"""S is cut off far beyond any standardised variable's, so that exp(S) is finite and positive."""
_NODE_SHIFTS = np.triu(np.ones((len(_SCORE_STEPS), len(SCORES))), 1)
"""Cells by nodes: how far each node moves if one cell grows by one.

The median stays in place, so a cell above it raises the higher nodes, and a cell below it lowers
the lower nodes.
"""
_NODE_SHIFTS[:_MEDIAN_NODE] -= 1


@dataclass(frozen=True)
class QuantileCurves:
    """The quantile coefficients at one value of the parameters, and the steps that led to them."""

    spec: Specification
    raw_gamma: Floats
    """Knots by covariates, without the constant."""
    shrinkage: Floats
    """A column with one factor for each knot: gamma is raw_gamma times this."""
    shrinkage_gradient: Floats
    """The gradient of each knot's factor in that knot's raw_gamma."""
    growth: Floats
    """Cells by columns: how much each coefficient grows across each cell."""
    coefficients: Floats
    """Nodes by columns."""

    @classmethod
    def of(cls, spec: Specification, columns: Floats, parameters: Floats) -> "QuantileCurves":
        """Compute the curves. `columns` holds the covariates, as columns by rows."""
        # If raw_gamma'x falls to -d in the data, dividing by sqrt(1 + d^2) keeps it above -1. So
        # 1 + gamma'x is positive in every row, and quantiles cannot cross.
        raw_gamma = parameters[spec.parts.raw_gamma].reshape(spec.knots, -1)
        decrease, worst_row = largest_decrease(raw_gamma, columns[1:])
        shrinkage = (1 + decrease[:, None] ** 2) ** -0.5
        shrinkage_gradient = shrinkage**3 * decrease[:, None] * worst_row

        log_growth = np.clip(spec.spline @ parameters[spec.parts.log_growth], *_LOG_GROWTH_RANGE)
        gamma = np.column_stack([np.ones(len(log_growth)), spec.spline @ (raw_gamma * shrinkage)])
        growth = (np.exp(log_growth) * _SCORE_STEPS)[:, None] * gamma

        path = np.vstack([np.zeros(spec.width), np.cumsum(growth, axis=0)])
        coefficients = path - path[_MEDIAN_NODE] + parameters[spec.parts.median]
        return cls(spec, raw_gamma, shrinkage, shrinkage_gradient, growth, coefficients)

    def gradient(self, d_coefficients: Floats) -> Floats:
        """Turn a gradient in the coefficients into one in the median, S and raw gamma.

        Here and below, `d_name` is the derivative of one and the same function in `name`.
        """
        d_median = d_coefficients.sum(axis=0)
        d_growth = _NODE_SHIFTS @ d_coefficients
        d_log_growth = np.sum(d_growth * self.growth, axis=1) @ self.spec.spline
        d_gamma = self.spec.spline.T @ (d_growth[:, 1:] * self.growth[:, :1])
        d_shrinkage = np.sum(d_gamma * self.raw_gamma, axis=1, keepdims=True)
        d_raw_gamma = d_gamma * self.shrinkage + d_shrinkage * self.shrinkage_gradient
        return np.concatenate([d_median, d_log_growth, d_raw_gamma.ravel()])

    def row_gradients(self, d_nodes: Floats, columns: Floats) -> Floats:
        """Return `gradient` for each row, as rows by parameters.

        `d_nodes` is nodes by rows, and holds each row's gradient in that row's quantiles.
        """
        to_knots = self.spec.spline.T
        covariates = columns[1:]
        d_median = d_nodes.sum(axis=0) * columns
        d_growth = _NODE_SHIFTS @ d_nodes
        d_log_growth = to_knots @ (d_growth * (self.growth @ columns))
        # The index is gamma'x. Its gradient in raw gamma is knots by covariates by rows.
        d_index = (to_knots * self.growth[:, 0]) @ d_growth
        direct = self.shrinkage[:, :, None] * covariates
        indirect = self.shrinkage_gradient[:, :, None] * (self.raw_gamma @ covariates)[:, None]
        d_raw_gamma = d_index[:, None] * (direct + indirect)
        return np.vstack([d_median, d_log_growth, d_raw_gamma.reshape(-1, columns.shape[1])]).T
