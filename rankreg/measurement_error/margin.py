"""A variable's true value given the covariates, and its error (the paper's assumptions 2, 4, 6)."""

from dataclasses import dataclass

import numpy as np

from rankreg._utils.arrays import Floats, Ints
from rankreg.measurement_error.noise import Noise

SMALLEST_SD = 0.07
"""The least error, in residual standard deviations. Below it the likelihood turns jagged."""


@dataclass(frozen=True)
class Margin:
    """The true value's conditional quantiles, and the distribution of the error.

    The quantiles are linear in the covariates, and are interpolated linearly between `levels`. A
    *node* is a row's quantile at one of these levels, and a *cell* lies between two neighbouring
    nodes. Methods take the covariates as `columns` by rows, and their results have rows first.
    """

    levels: Floats
    """They rise from 0 to 1."""
    coefficients: Floats
    """Levels by columns."""
    noise: Noise

    def at(self, levels: Floats) -> Floats:
        """Return the quantile coefficients at any levels, as levels by columns."""
        return np.column_stack(
            [np.interp(levels, self.levels, curve) for curve in self.coefficients.T]
        )

    def nodes(self, columns: Floats) -> Floats:
        """Return each row's quantiles at `self.levels`, as rows by levels."""
        return columns.T @ self.coefficients.T

    def cdf(self, values: Floats | float, columns: Floats, rows: Ints | None = None) -> Floats:
        """Return the true value's cdf F(value | x), at the covariates of each value's row.

        `rows` says which row that is. By default there is one value for each row, or one for all.
        """
        nodes = self.nodes(columns)
        if rows is None:
            rows = np.arange(len(nodes))
        low = nodes[:, 0]
        span = nodes[:, -1] - low
        # Row i is mapped onto the interval from 2i to 2i + 1, so that one interpolation serves all.
        offsets = 2.0 * np.arange(len(nodes))
        mapped_values = offsets[rows] + np.clip((values - low[rows]) / span[rows], 0, 1)
        mapped_nodes = offsets[:, None] + (nodes - low[:, None]) / span[:, None]
        levels = np.tile(self.levels, len(nodes))
        return np.asarray(np.interp(mapped_values, mapped_nodes.ravel(), levels))

    def quantile(self, levels: Floats, columns: Floats, rows: Ints | None = None) -> Floats:
        """Return one quantile for each level, at the covariates of the row that goes with it.

        `rows` says which row that is. By default there is one level for each row, in order.
        """
        nodes = self.nodes(columns)
        if rows is None:
            rows = np.arange(len(nodes))
        cells = np.searchsorted(self.levels[1:-1], levels)
        way_across = (levels - self.levels[cells]) / np.diff(self.levels)[cells]
        places = rows * len(self.levels) + cells
        lower = nodes.take(places)
        return np.asarray(lower + way_across * (nodes.take(places + 1) - lower))

    def joint(self, observed: Floats, columns: Floats, scales: Floats | None = None) -> Floats:
        """Return the joint density of the observed value and the true value's cell, rows by cells.

        That is [G(y - q_l) - G(y - q_l+1)] (tau_l+1 - tau_l) / (q_l+1 - q_l), for the error's cdf
        G, the nodes q and the levels tau. `scales` multiplies each row's error.
        """
        nodes = self.nodes(columns)
        errors = observed[:, None] - nodes
        if scales is not None:
            errors /= scales[:, None]
        cdf = sum(
            share * self.noise.shape.cdf_and_density((errors - mean) / scale)[0]
            for share, mean, scale in self.noise.components.T
        )
        return np.maximum(-np.diff(cdf, axis=1), 0) * np.diff(self.levels) / np.diff(nodes, axis=1)


def largest_decrease(slopes: Floats, columns: Floats) -> tuple[Floats, Floats]:
    """For each row of slopes, return the largest -slopes @ x in the data, and the x that gives it.

    From one level to the next, a quantile grows by a + slopes @ x. So no quantiles cross as long as
    the largest decrease stays below a.
    """
    index = slopes @ columns
    lowest = index.argmin(axis=1)
    return -index[np.arange(len(slopes)), lowest], columns[:, lowest].T
