"""The parameters of the paper's section 2, by integration over the fitted model: no simulation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from rankreg.arrays import Floats, blocks
from rankreg.estimators.measurement_error.joint import Latent
from rankreg.statistic import Numbers

_CELLS = 100
_STEPS = 200


def _by_block(latent: Latent, width: int) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield the weights, and each side's covariates, for blocks of the distinct rows."""
    of_outcome, of_regressor = latent.covariates.columns
    for rows in blocks(len(latent.shares), width):
        yield latent.shares[rows], of_outcome[:, rows], of_regressor[:, rows]


def _pooled_quantiles(latent: Latent, side: int, ranks: Floats) -> Floats:
    values, cdf = latent.pooled(side)
    return np.asarray(np.interp(ranks, cdf, values))


def _thinned(values: Floats, cdf: Floats) -> tuple[Floats, Floats]:
    ranks = np.linspace(0, 1, 1001)
    return np.interp(ranks, cdf, values), ranks


def slope(latent: Latent) -> float:
    """Return Spearman's rho of the true values, over a fine grid of conditional ranks."""
    edges = np.linspace(0, 1, _CELLS + 1)
    masses = latent.parameters.copula.masses(edges, edges)
    sides = [
        (latent.margin(s).at(edges[1:] - 0.5 / _CELLS), _thinned(*latent.pooled(s))) for s in (0, 1)
    ]
    moments = np.zeros(3)
    for shares, *columns in _by_block(latent, _CELLS):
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


@dataclass(frozen=True)
class Transitions:
    """Equation 5."""

    bins: int

    def __call__(self, latent: Latent) -> Numbers:
        ranks = np.linspace(0, 1, self.bins + 1)
        edges = [_pooled_quantiles(latent, side, ranks[1:-1]) for side in (0, 1)]
        joint = np.minimum.outer(ranks, ranks)  # right on the border, and overwritten inside
        joint[1:-1, 1:-1] = 0
        for shares, *columns in _by_block(latent, self.bins**2):
            u, v = (latent.margin(side).cdf(edges[side], columns[side]) for side in (0, 1))
            cdf = latent.parameters.copula.cdf(u[:, None, :], v[:, :, None])
            joint[1:-1, 1:-1] += np.tensordot(shares, cdf, 1)
        return Numbers(self.bins * np.maximum(np.diff(np.diff(joint, axis=0), axis=1), 0).ravel())


@dataclass(frozen=True)
class UpwardMobility:
    bins: int
    delta: float

    def __call__(self, latent: Latent) -> Numbers:
        steps = self.bins * -(-_STEPS // self.bins)
        ranks = np.linspace(0, 1, steps + 1)
        origins = _pooled_quantiles(latent, 1, ranks)
        hurdles = _pooled_quantiles(latent, 0, ranks[1:] - 0.5 / steps + self.delta)
        risen = np.zeros(steps)
        for shares, of_outcome, of_regressor in _by_block(latent, steps):
            u = latent.margin(0).cdf(hurdles, of_outcome)
            v = latent.margin(1).cdf(origins, of_regressor)
            below = latent.parameters.copula.h(u, (v[:, 1:] + v[:, :-1]) / 2)
            risen += shares @ (np.diff(v, axis=1) * (1 - below))
        return Numbers(self.bins * risen.reshape(self.bins, -1).sum(axis=1))


@dataclass(frozen=True)
class _AtRegressor:
    points: tuple[float, ...]
    at: tuple[float, ...]
    fixed: tuple[Floats, Floats] | None
    """Each side's covariates, as columns by rows. None averages over the sample's (equation 3)."""

    def given(self, latent: Latent) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield weights, the outcome's covariates, and the regressor's conditional rank."""
        columns, shares = latent.covariates.columns, latent.shares
        if self.fixed is not None:
            rows = self.fixed[0].shape[1]
            columns, shares = self.fixed, np.full(rows, 1 / rows)
        for value in self.at:
            yield shares, columns[0], latent.margin(1).cdf(np.array([value]), columns[1])[:, 0]


def _cdf(value: float, latent: Latent, shares: Floats, columns: Floats, v: Floats) -> float:
    u = latent.margin(0).cdf(np.array([value]), columns)[:, 0]
    return float(shares @ latent.parameters.copula.h(u, v))


class ConditionalCdf(_AtRegressor):
    """Equation 9."""

    def __call__(self, latent: Latent) -> Numbers:
        cases = self.given(latent)
        return Numbers(np.array([_cdf(y, latent, *case) for case in cases for y in self.points]))


class ConditionalQuantile(_AtRegressor):
    """Equation 10. Over several rows, it is the quantile of their average distribution."""

    def __call__(self, latent: Latent) -> Numbers:
        cases = self.given(latent)
        return Numbers(
            np.array([_quantile(p, latent, *case) for case in cases for p in self.points])
        )


def _quantile(level: float, latent: Latent, shares: Floats, columns: Floats, v: Floats) -> float:
    ranks = latent.parameters.copula.h_inverse(np.array(level), v)
    own = latent.margin(0).quantile(ranks, columns)

    def excess(value: float) -> float:
        return _cdf(value, latent, shares, columns, v) - level

    low, high = own.min(), own.max()
    if excess(low) >= 0 or excess(high) <= 0:
        return float(low if excess(low) >= 0 else high)
    return float(optimize.brentq(excess, low, high, xtol=1e-10 * (high - low)))


@dataclass(frozen=True)
class QuantileCoefficients:
    levels: tuple[float, ...]
    rotations: tuple[Floats, ...]
    """From each side's own covariates to the orthonormal ones."""

    def __call__(self, latent: Latent) -> Numbers:
        levels = np.array(self.levels)
        sides = [
            latent.margin(s).at(levels) @ rotation for s, rotation in enumerate(self.rotations)
        ]
        return Numbers(np.concatenate(sides, axis=None))


def parameters(latent: Latent) -> Numbers:
    """Return the copula's parameter and tau, then each error's size, components and age factors."""
    copula = latent.parameters.copula
    values = [copula.parameter, copula.kendall_tau()]
    for side, fit in zip(latent.sides, latent.parameters.sides, strict=True):
        if side.sd == 0:
            continue
        noise = fit.margin.noise
        values += [fit.sd, fit.reliability]
        if noise.components.shape[1] > 1:
            values += noise.components[:, noise.components[2].argsort()].T.ravel().tolist()
        values += fit.factors.tolist()
    return Numbers(np.array(values))
