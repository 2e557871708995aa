"""A variable's true value given the covariates, and its error (the paper's assumptions 2, 4, 6)."""

from dataclasses import dataclass

import numpy as np

from rankreg._utils.arrays import Floats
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

    def cdf(self, values: Floats, columns: Floats) -> Floats:
        """Return the true value's cdf F(value | x), for each row and each of the values."""
        nodes = self.nodes(columns)
        low, high = nodes[:, :1], nodes[:, -1:]
        # Row i is mapped onto the interval from 2i to 2i + 1, so that one interpolation serves all.
        offsets = 2.0 * np.arange(len(nodes))[:, None]
        mapped_values = offsets + np.clip((values - low) / (high - low), 0, 1)
        mapped_nodes = offsets + (nodes - low) / (high - low)
        levels = np.tile(self.levels, len(nodes))
        return np.asarray(np.interp(mapped_values, mapped_nodes.ravel(), levels))

    def quantile(self, levels: Floats, columns: Floats) -> Floats:
        """Return one quantile for each row. `levels` holds one level for each row."""
        return np.asarray(np.sum(self.at(levels) * columns.T, axis=1))

    def pooled(self, columns: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """Return the true value's unconditional cdf, when the rows have these shares.

        That cdf is piecewise linear, so it is given exactly by its corners: their values, and the
        cdf at each.
        """
        nodes = self.nodes(columns)
        row_densities = shares[:, None] * np.diff(self.levels) / np.diff(nodes, axis=1)
        jumps = np.diff(row_densities, axis=1, prepend=0, append=0)
        order = np.argsort(nodes, axis=None)
        values = nodes.ravel()[order]
        density = np.cumsum(jumps.ravel()[order])
        cdf = np.append(0, np.cumsum(np.maximum(density[:-1], 0) * np.diff(values)))
        return values, cdf / cdf[-1]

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
