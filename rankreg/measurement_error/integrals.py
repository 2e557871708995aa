"""The slope of the true values (section 2), by integration over the fitted model."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rankreg._utils.arrays import Floats, blocks
from rankreg.measurement_error.anchoring import anchored_slope, correlation, mid_ranks
from rankreg.measurement_error.joint import Latent
from rankreg.statistic import Numbers

_CELLS = 100


def by_block(latent: Latent, width: int) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield the weights, and each side's covariates, for blocks of the distinct rows."""
    of_outcome, of_regressor = latent.covariates.columns
    for rows in blocks(len(latent.shares), width):
        yield latent.shares[rows], of_outcome[:, rows], of_regressor[:, rows]


def pooled_quantiles(latent: Latent, side: int, ranks: Floats) -> Floats:
    values, cdf = latent.pooled(side)
    return np.asarray(np.interp(ranks, cdf, values))


def _thinned(values: Floats, cdf: Floats) -> tuple[Floats, Floats]:
    ranks = np.linspace(0, 1, 1001)
    return np.interp(ranks, cdf, values), ranks


def slope(latent: Latent) -> float:
    return anchored_slope(latent) if latent.anchor else model_slope(latent)


def model_slope(latent: Latent) -> float:
    """Return Spearman's rho of the true values, over a fine grid of conditional ranks."""
    edges = np.linspace(0, 1, _CELLS + 1)
    masses = latent.parameters.copula.masses(edges, edges)
    sides = [
        (latent.margin(s).at(edges[1:] - 0.5 / _CELLS), _thinned(*latent.pooled(s))) for s in (0, 1)
    ]
    moments = np.zeros(3)
    for shares, *columns in by_block(latent, _CELLS):
        u, v = (
            np.interp(own.T @ coefficients.T, *pooled) - 0.5
            for own, (coefficients, pooled) in zip(columns, sides, strict=True)
        )
        moments += (
            np.array([np.sum(u @ masses * v, 1), np.mean(u * u, 1), np.mean(v * v, 1)]) @ shares
        )
    return float(moments[0] / np.sqrt(moments[1] * moments[2]))


@dataclass(frozen=True)
class Line:
    """Combinations a + b * slope. True ranks have mean 1/2, so the slope fixes the whole line."""

    constants: tuple[float, ...]
    multiples: tuple[float, ...]

    def __call__(self, latent: Latent) -> Numbers:
        return Numbers(np.array(self.constants) + np.array(self.multiples) * slope(latent))


def observed_slope(latent: Latent) -> float:
    """Return the rank correlation of the values as they are in the data."""
    outcome, regressor = (mid_ranks(side.values, latent.all_weights) for side in latent.sides)
    return float(correlation(outcome, regressor, latent.all_weights))
