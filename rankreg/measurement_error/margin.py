"""A variable's true value given the covariates, and its error (the paper's assumptions 2, 4, 6)."""

from dataclasses import dataclass

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.measurement_error.noise import Noise

SMALLEST_SD = 0.07
"""The least error, in residual standard deviations. Below it the likelihood turns jagged."""


@dataclass(frozen=True)
class Margin:
    """Quantiles that are linear in the covariates, and linear between levels from 0 to 1.

    Methods take covariates as `columns` by rows, and return rows first.
    """

    levels: Floats
    coefficients: Floats
    """Levels by columns."""
    noise: Noise

    def at(self, levels: Floats) -> Floats:
        return np.column_stack([np.interp(levels, self.levels, c) for c in self.coefficients.T])

    def nodes(self, columns: Floats) -> Floats:
        return columns.T @ self.coefficients.T

    def cdf(self, values: Floats, columns: Floats) -> Floats:
        """Return F(value | x) for each row and each of the values."""
        nodes = self.nodes(columns)
        low, high = nodes[:, :1], nodes[:, -1:]
        # Each row gets a stretch of the line to itself, so that one interpolation serves all.
        starts = 2.0 * np.arange(len(nodes))[:, None]
        places = starts + np.clip((values - low) / (high - low), 0, 1)
        line = starts + (nodes - low) / (high - low)
        return np.asarray(np.interp(places, line.ravel(), np.tile(self.levels, len(nodes))))

    def quantile(self, levels: Floats, columns: Floats) -> Floats:
        """Return each row's quantile at its own level."""
        return np.asarray(np.sum(self.at(levels) * columns.T, axis=1))

    def pooled(self, columns: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """Return the corners (values, cdf) of the distribution over all rows, which is exact."""
        nodes = self.nodes(columns)
        density = shares[:, None] * np.diff(self.levels) / np.diff(nodes, axis=1)
        order = np.argsort(nodes, axis=None)
        values = nodes.ravel()[order]
        slopes = np.cumsum(np.diff(density, axis=1, prepend=0, append=0).ravel()[order])
        cdf = np.append(0, np.cumsum(np.maximum(slopes[:-1], 0) * np.diff(values)))
        return values, cdf / cdf[-1]

    def joint(self, observed: Floats, columns: Floats, scales: Floats | None = None) -> Floats:
        """Return the density of the observed value and a true value in each cell between levels.

        That is [G(y - q_l) - G(y - q_l+1)] (tau_l+1 - tau_l) / (q_l+1 - q_l), for error cdf G.
        `scales` multiplies each row's error.
        """
        nodes = self.nodes(columns)
        errors = (observed[:, None] - nodes) / (1 if scales is None else scales[:, None])
        cdf = sum(
            share * self.noise.shape.cdf_and_density((errors - mean) / scale)[0]
            for share, mean, scale in self.noise.components.T
        )
        return np.maximum(-np.diff(cdf, axis=1), 0) * np.diff(self.levels) / np.diff(nodes, axis=1)


def reach(slopes: Floats, columns: Floats) -> tuple[Floats, Floats]:
    """For each row of slopes, return the most that -slopes @ x reaches in the data, and that x.

    A quantile's growth is a + slopes @ x, so no quantiles cross as long as this stays below a.
    """
    index = slopes @ columns
    lowest = index.argmin(axis=1)
    return -index[np.arange(len(slopes)), lowest], columns[:, lowest].T
