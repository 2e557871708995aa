"""The slope of the true values (section 2), by integration over the fitted model."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rankreg._utils.arrays import Floats, blocks
from rankreg.measurement_error.anchoring import anchored_slope, correlation, mid_ranks
from rankreg.measurement_error.joint import Latent
from rankreg.statistic import Numbers

_CELLS = 100
"""The slope is a sum over a grid with this many cells for each side's conditional rank."""
_POOLED_POINTS = 1001
"""An unconditional cdf has corners for every row. This many points of it are faster to search."""


def by_block(latent: Latent, width: int) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield the weights, and each side's covariates, for blocks of the distinct rows.

    `width` is how many numbers the caller computes for each row, which sets the size of a block.
    """
    of_outcome, of_regressor = latent.covariates.columns
    for rows in blocks(len(latent.shares), width):
        yield latent.shares[rows], of_outcome[:, rows], of_regressor[:, rows]


def pooled_quantiles(latent: Latent, side: int, ranks: Floats) -> Floats:
    """Return the unconditional quantiles of one side's true value at these ranks."""
    values, cdf = latent.pooled(side)
    return np.asarray(np.interp(ranks, cdf, values))


def slope(latent: Latent) -> float:
    """Return the rank-rank slope of the true values, as the fit reports it."""
    return anchored_slope(latent) if latent.anchor else model_slope(latent)


def model_slope(latent: Latent) -> float:
    """Return Spearman's rho of the true values, over a fine grid of conditional ranks."""
    edges = np.linspace(0, 1, _CELLS + 1)
    middles = edges[1:] - 0.5 / _CELLS
    masses = latent.parameters.copula.masses(edges, edges)
    ranks = np.linspace(0, 1, _POOLED_POINTS)
    coefficients = [latent.margin(side).at(middles) for side in (0, 1)]
    quantiles = [pooled_quantiles(latent, side, ranks) for side in (0, 1)]

    def centred_ranks(side: int, columns: Floats) -> Floats:
        """Return the unconditional rank, less 1/2, of each row's true value in each cell."""
        values = columns.T @ coefficients[side].T
        return np.asarray(np.interp(values, quantiles[side], ranks) - 0.5)

    moments = np.zeros(3)
    for shares, outcome_columns, regressor_columns in by_block(latent, _CELLS):
        u = centred_ranks(0, outcome_columns)
        v = centred_ranks(1, regressor_columns)
        by_row = [np.sum(u @ masses * v, axis=1), np.mean(u * u, axis=1), np.mean(v * v, axis=1)]
        moments += np.array(by_row) @ shares
    covariance, outcome_variance, regressor_variance = moments
    return float(covariance / np.sqrt(outcome_variance * regressor_variance))


@dataclass(frozen=True)
class Line:
    """Measures of the form constant + multiple * slope.

    True ranks have mean 1/2, so the slope fixes the intercept and every point of the line.
    """

    constants: tuple[float, ...]
    multiples: tuple[float, ...]

    def __call__(self, latent: Latent) -> Numbers:
        return Numbers(np.array(self.constants) + np.array(self.multiples) * slope(latent))


def observed_slope(latent: Latent) -> float:
    """Return the rank correlation of the values as they are in the data."""
    outcome, regressor = (mid_ranks(side.values, latent.all_weights) for side in latent.sides)
    return float(correlation(outcome, regressor, latent.all_weights))
