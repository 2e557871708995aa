"""Quadratic forms and maxima of a normal vector whose covariance may be singular."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from rankreg._utils.arrays import Floats, blocks, generator
from rankreg._utils.memory import require_memory
from rankreg._utils.progress import with_progress
from rankreg.errors import DataError

_NULL_VARIANCE = 1e-10
"""An eigenvalue of a correlation matrix below this is rounding error."""
_DRAWS = 100_000
"""The normal draws behind a simultaneous critical value. They give it about three digits."""
_MOST_IN_A_COVARIANCE = 20_000
"""The covariance of this many estimates takes 3.2 GB."""


class Wald(NamedTuple):
    """The result of a Wald test."""

    statistic: float
    df: int
    """The number of independent equations."""
    p_value: float
    reference: str
    """The distribution behind the p-value, in words."""


def ratios(values: Floats, scale: Floats) -> Floats:
    """Return values / scale, with 0 / 0 taken as zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((values == 0) & ~np.isnan(scale), 0.0, values / scale)


def correlation(vcov: Floats) -> Floats:
    """Return the correlation matrix. An estimate with no variance keeps its zeros."""
    scale = np.sqrt(np.diag(vcov))
    scale = np.where(scale > 0, scale, 1.0)
    return np.asarray(vcov / np.outer(scale, scale))


def principal_axes(vcov: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues of the correlation matrix that are not zero, and their eigenvectors.

    The eigenvectors are the columns of the second result.
    """
    variances, axes = np.linalg.eigh(correlation(vcov))
    kept = variances > _NULL_VARIANCE
    return variances[kept], axes[:, kept]


def whitener(vcov: Floats, gap: Floats) -> Floats:
    """Return W such that |W gap|^2 is the Wald statistic, with a row for each degree of freedom.

    `gap` holds how far each equation is from its hypothesised value, and `vcov` is its covariance.
    A gap in a direction that has no variance cannot be tested, and raises DataError.
    """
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
    """Test that `gap` has the mean zero. Its covariance `vcov` has `df` degrees of freedom."""
    white = whitener(vcov, gap) @ gap
    return hotelling(float(white @ white), len(white), df)


def hotelling(statistic: float, equations: float, df: float) -> Wald:
    """Judge a Wald statistic, given the degrees of freedom of the covariance behind it."""
    reference = "chi-squared"
    if np.isfinite(df):
        denominator = format_df(_denominator_df(df, equations))
        reference = f"as F with {equations:g} and {denominator} degrees of freedom"
    return Wald(statistic, round(equations), wald_p_value(statistic, equations, df), reference)


def format_df(df: float) -> str:
    """Write degrees of freedom, with one decimal if they are few and not whole."""
    return f"{df:,.0f}" if df >= 100 or df == round(df) else f"{df:.1f}"


def wald_p_value(statistic: float, equations: float, df: float) -> float:
    """Return the tail of Hotelling's T-squared distribution, or with infinite `df` chi-squared."""
    if np.isinf(df):
        return float(special.chdtrc(equations, statistic))
    denominator = _denominator_df(df, equations)
    return float(special.fdtrc(equations, denominator, statistic * denominator / (equations * df)))


def critical_wald(level: float, equations: int, df: float) -> float:
    """Return the statistic at which `wald` has the p-value 1 - level."""
    if np.isinf(df):
        return float(special.chdtri(equations, 1 - level))
    denominator = _denominator_df(df, equations)
    return float(special.fdtri(equations, denominator, level) * equations * df / denominator)


def _denominator_df(df: float, equations: float) -> float:
    """Return the second degrees of freedom of the F distribution that Hotelling's turns into."""
    if df <= equations - 1:
        raise DataError(f"a test of {equations} equations needs more than {equations} clusters")
    return df - equations + 1


def standard_draws(vcov: Floats, count: int, seed: int) -> Iterator[Floats]:
    """Yield `count` standard normal vectors with the correlation of `vcov`, in blocks of rows."""
    variances, axes = principal_axes(vcov)
    root = (axes * np.sqrt(variances)).T
    rng = generator(seed, "normal")
    for rows in with_progress(list(blocks(count, len(vcov), cells=2**20)), "normal draws"):
        yield rng.standard_normal((rows.stop - rows.start, len(root))) @ root


def t_scales(count: int, df: float, seed: int) -> Floats | float:
    """Return the factors that turn normal draws into those of a t distribution."""
    return 1.0 if np.isinf(df) else np.sqrt(df / generator(seed, "chi").chisquare(df, count))


def p_values(statistics: Floats, df: Floats | float) -> Floats:
    """Return the two-sided p-values of t statistics. Infinite `df` stand for the normal."""
    below = -np.abs(statistics)
    by_t = special.stdtr(np.where(np.isinf(df), 1, df), below)
    return np.asarray(2 * np.where(np.isinf(df), special.ndtr(below), by_t))


def critical_values(level: float, df: Floats | float) -> Floats:
    """Return the |t| at which the two-sided p-value is 1 - level."""
    tail = (1 - level) / 2
    by_t = special.stdtrit(np.where(np.isinf(df), 1, df), tail)
    return np.asarray(-np.where(np.isinf(df), special.ndtri(tail), by_t))


def two_sided(level: float, df: float = np.inf) -> float:
    """Return `critical_values` for a single number of degrees of freedom."""
    return float(critical_values(level, df))


def partly_identified(bounds: Floats, errors: Floats, level: float) -> Floats:
    """Return an interval for a value that lies between two estimated bounds.

    It needs one-sided critical values where the bounds are far apart, and two-sided ones where they
    meet (Imbens and Manski 2004, equation 7).

    `bounds`, their standard `errors` and the result each hold a lower and an upper entry.
    """
    gap = max(bounds[1] - bounds[0], 0) / max(errors.max(), 1e-300)
    critical = optimize.brentq(lambda c: special.ndtr(c + gap) - special.ndtr(-c) - level, -40, 40)
    return np.asarray(bounds + critical * errors * [-1, 1])


def sup_t(vcov: Floats, level: float, seed: int, df: float) -> float:
    """Return the quantile of the largest |t|, by simulation. Sidak's bound caps it."""
    largest = [np.abs(block).max(axis=1) for block in standard_draws(vcov, _DRAWS, seed)]
    simulated = np.quantile(np.concatenate(largest) * t_scales(_DRAWS, df, seed), level)
    return float(np.clip(simulated, two_sided(level, df), sidak(level, len(vcov), df)))


def sidak(level: float, count: int, df: float) -> float:
    """Return a critical value for the largest of `count` values of |t|, however correlated."""
    return two_sided(level ** (1 / count), df)


def require_covariance_memory(count: int) -> None:
    what = f"the covariance of {count:,} estimates"
    cure = "se() needs no such matrix, and combine() or test() need only the estimates they name."
    if count > _MOST_IN_A_COVARIANCE:
        raise DataError(f"{what} is past the limit of {_MOST_IN_A_COVARIANCE:,}. {cure}")
    require_memory(3 * count**2, what, cure)
