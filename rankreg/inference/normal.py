"""Quadratic forms and maxima of a normal vector whose covariance may be singular."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from rankreg.arrays import Floats, blocks, generator
from rankreg.errors import DataError
from rankreg.inference import Wald
from rankreg.memory import require_memory

_NULL_VARIANCE = 1e-10
_DRAWS = 100_000


def ratios(values: Floats, scale: Floats) -> Floats:
    """Return values / scale, with 0 / 0 taken as zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((values == 0) & ~np.isnan(scale), 0.0, values / scale)


def correlation(vcov: Floats) -> Floats:
    scale = np.sqrt(np.diag(vcov))
    scale = np.where(scale > 0, scale, 1.0)
    return np.asarray(vcov / np.outer(scale, scale))


def principal_axes(vcov: Floats) -> tuple[Floats, Floats]:
    """Return the principal axes of the correlation matrix that have any variance."""
    variances, axes = np.linalg.eigh(correlation(vcov))
    kept = variances > _NULL_VARIANCE
    return variances[kept], axes[:, kept]


def whitener(vcov: Floats, gap: Floats) -> Floats:
    """Return W such that |W gap|^2 is the Wald statistic, with a row for each degree of freedom."""
    scale = np.sqrt(np.diag(vcov))
    variances, axes = principal_axes(vcov)
    z = ratios(gap, scale)
    finite = np.all(np.isfinite(z)) and len(variances)
    if len(gap) == 1 and not finite:
        raise DataError(
            "this hypothesis cannot be tested: the sample shows no variation in it, as in an empty "
            "cell, or in shares that always sum to one"
        )
    if not finite or not np.allclose(axes @ (axes.T @ z), z, atol=1e-4):
        raise DataError(
            "this hypothesis cannot be tested: some combination of its equations has no sampling "
            "variance. Test fewer equations, and fewer than there are clusters."
        )
    return np.asarray((axes / np.sqrt(variances)).T / np.where(scale > 0, scale, 1.0))


def wald(vcov: Floats, gap: Floats) -> Wald:
    white = whitener(vcov, gap) @ gap
    statistic, df = float(white @ white), len(white)
    return Wald(statistic, df, float(special.chdtrc(df, statistic)), "chi-squared")


def standard_draws(vcov: Floats, count: int, seed: int) -> Iterator[Floats]:
    """Yield blocks of normal draws that have the correlation of `vcov`."""
    variances, axes = principal_axes(vcov)
    root, rng = (axes * np.sqrt(variances)).T, generator(seed, "normal")
    for rows in blocks(count, len(vcov), cells=2**20):
        yield rng.standard_normal((rows.stop - rows.start, len(root))) @ root


def two_sided(level: float) -> float:
    return float(-special.ndtri((1 - level) / 2))


def sup_t(vcov: Floats, level: float, seed: int) -> float:
    """Return the quantile of the largest |t|, by simulation. Sidak's bound caps it."""
    largest = [np.abs(block).max(axis=1) for block in standard_draws(vcov, _DRAWS, seed)]
    sidak = two_sided(level ** (1 / len(vcov)))
    return float(np.clip(np.quantile(np.concatenate(largest), level), two_sided(level), sidak))


def require_covariance_memory(count: int) -> None:
    require_memory(
        3 * count**2, f"the covariance of {count:,} estimates", "Ask for fewer at a time."
    )
