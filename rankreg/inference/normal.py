"""Quadratic forms and maxima of a normal vector whose covariance may be singular."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import optimize, special

from rankreg._utils.arrays import Floats, blocks, generator
from rankreg._utils.memory import require_memory
from rankreg._utils.progress import shown
from rankreg.errors import DataError
from rankreg.inference import Wald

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


def wald(vcov: Floats, gap: Floats, df: float = np.inf) -> Wald:
    white = whitener(vcov, gap) @ gap
    return hotelling(float(white @ white), len(white), df)


def hotelling(statistic: float, count: int, df: float) -> Wald:
    """Judge the Wald statistic of `count` equations, given the covariance's degrees of freedom."""
    reference = "chi-squared"
    if np.isfinite(df):
        reference = f"as F with {count} and {_rest(df, count):,.0f} degrees of freedom"
    return Wald(statistic, count, wald_p_value(statistic, count, df), reference)


def wald_p_value(statistic: float, count: float, df: float) -> float:
    if np.isinf(df):
        return float(special.chdtrc(count, statistic))
    rest = _rest(df, count)
    return float(special.fdtrc(count, rest, statistic * rest / (count * df)))


def weakest_wald(covariances: Sequence[Floats], gap: Floats, df: float) -> Wald:
    """Return the test with the largest p-value, among the covariances that allow one."""
    tests, refusals = [], []
    for vcov in covariances:
        try:
            tests.append(wald(vcov, gap, df))
        except DataError as refusal:
            refusals.append(refusal)
    if not tests:
        raise refusals[0]
    return max(tests, key=lambda test: (test.p_value, -test.statistic))


def critical_wald(level: float, count: int, df: float) -> float:
    """Return the statistic at which `wald` has the p-value 1 - level."""
    if np.isinf(df):
        return float(special.chdtri(count, 1 - level))
    return float(special.fdtri(count, _rest(df, count), level) * count * df / _rest(df, count))


def _rest(df: float, count: float) -> float:
    if count > df:
        raise DataError(f"a test of {count} equations needs more than {count} clusters")
    return df - count + 1


def standard_draws(vcov: Floats, count: int, seed: int) -> Iterator[Floats]:
    """Yield blocks of normal draws that have the correlation of `vcov`."""
    variances, axes = principal_axes(vcov)
    root, rng = (axes * np.sqrt(variances)).T, generator(seed, "normal")
    for rows in shown(list(blocks(count, len(vcov), cells=2**20)), "normal draws"):
        yield rng.standard_normal((rows.stop - rows.start, len(root))) @ root


def t_scales(count: int, df: float, seed: int) -> Floats | float:
    """Return the factors that turn normal draws into those of a t distribution."""
    return 1.0 if np.isinf(df) else np.sqrt(df / generator(seed, "chi").chisquare(df, count))


def p_values(statistics: Floats, df: float) -> Floats:
    below = -np.abs(statistics)
    return np.asarray(2 * (special.ndtr(below) if np.isinf(df) else special.stdtr(df, below)))


def two_sided(level: float, df: float = np.inf) -> float:
    tail = (1 - level) / 2
    return float(-(special.ndtri(tail) if np.isinf(df) else special.stdtrit(df, tail)))


def partly_identified(bounds: Floats, errors: Floats, level: float) -> Floats:
    """Return an interval for a value that lies between two estimated bounds.

    It needs one-sided critical values where the bounds are far apart, and two-sided ones where
    they meet (Imbens and Manski 2004, equation 7).
    """
    gap = max(bounds[1] - bounds[0], 0) / max(errors.max(), 1e-300)
    critical = optimize.brentq(lambda c: special.ndtr(c + gap) - special.ndtr(-c) - level, -40, 40)
    return np.asarray(bounds + critical * errors * [-1, 1])


def sup_t(vcov: Floats, level: float, seed: int, df: float) -> float:
    """Return the quantile of the largest |t|, by simulation. Sidak's bound caps it."""
    largest = [np.abs(block).max(axis=1) for block in standard_draws(vcov, _DRAWS, seed)]
    simulated = np.quantile(np.concatenate(largest) * t_scales(_DRAWS, df, seed), level)
    return float(np.clip(simulated, two_sided(level, df), two_sided(level ** (1 / len(vcov)), df)))


def require_covariance_memory(count: int) -> None:
    require_memory(
        3 * count**2, f"the covariance of {count:,} estimates", "Ask for fewer at a time."
    )
