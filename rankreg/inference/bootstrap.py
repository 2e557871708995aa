"""Errors, critical values and tests from bootstrap draws (Chernozhukov and others, algorithm 3).

Throughout, `draws` has a row for each draw and a column for each estimate. It holds the draw less
the estimate, and NaN where a draw could not give that estimate.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import optimize, special

from rankreg._utils.arrays import Floats
from rankreg.errors import DataError
from rankreg.inference import normal
from rankreg.inference.normal import Wald
from rankreg.inference.uncertainty import CovariancePart, Uncertainty

_NO_MOVEMENT = 1e-9
"""A draw that is nearer to the estimate than this, in standard errors, counts as equal to it."""
_LARGE_BIAS = 2
"""From this many standard errors, the draws' bias counts as part of their spread."""
_DRAWS_FOR_AN_EQUATION = 5
"""A joint test needs this many draws for each equation, to estimate their covariance."""
_NORMAL_IQR = 2 * float(special.ndtri(0.75))
"""The interquartile range of the standard normal distribution."""


@dataclass(frozen=True)
class NullDistribution:
    """The draws of a statistic that is like a chi with `df` degrees of freedom under the null.

    A chi is the root of a chi-squared, so with one degree of freedom it is |t|. Among B draws, the
    p-value is k / (B + 1) at the k-th largest, and linear in between. Beyond the largest it falls
    as the chi's does. Critical values invert exactly this, so the two always agree.
    """

    draws: Floats
    df: int = 1

    @property
    def is_degenerate(self) -> bool:
        """Whether most draws equal the estimate. The chi distribution is then used instead."""
        return not len(self.draws) or bool(np.median(self.draws) < _NO_MOVEMENT)

    @cached_property
    def _curve(self) -> tuple[Floats, Floats]:
        """Values of the statistic in rising order, and the p-value at each."""
        points = np.zeros(1) if self.is_degenerate else np.append(0, np.sort(self.draws))
        return points, 1 - np.arange(len(points)) / len(points)

    def p_value(self, statistic: float) -> float:
        points, p_values = self._curve
        if statistic == 0:
            return 1.0
        if statistic <= points[-1]:
            return float(np.interp(statistic, points, p_values))
        tail, tail_at_last = special.chdtrc(self.df, np.square([statistic, points[-1]]))
        return float(p_values[-1] * tail / tail_at_last) if tail > 0 else 0.0

    def critical_value(self, level: float) -> float:
        points, p_values = self._curve
        if 1 - level >= p_values[-1]:
            return float(np.interp(level, 1 - p_values, points))
        last = points[-1]
        return float(optimize.brentq(lambda t: self.p_value(t) - (1 - level), last, last + 40))


def from_draws(estimates: Floats, draws: Floats, **fields: Any) -> Uncertainty:
    """Return the uncertainty that these draws show. `fields` are further ones of Uncertainty."""
    se = _standard_errors(draws)
    covariance = CovariancePart(1, partial(_covariance, draws, np.nan_to_num(se)))
    return Uncertainty.of(estimates, se, covariance, draws=draws, **fields)


def robust_scale(deviations: Floats) -> Floats:
    """Return the interquartile range, scaled to estimate a normal standard deviation."""
    low, high = np.quantile(deviations, [0.25, 0.75], axis=0)
    spread = deviations.std(axis=0, ddof=1)
    # A share near zero can be the same in half of the draws, and still be uncertain.
    typical = np.minimum(high - low, np.median(np.abs(deviations), axis=0))
    return np.asarray(np.where(typical > _NO_MOVEMENT * spread, (high - low) / _NORMAL_IQR, spread))


def _successful(column: Floats) -> Floats:
    """Return one estimate's deviations, in the draws that gave one."""
    return column[~np.isnan(column)]


def _filled(draws: Floats) -> Floats:
    """Put zeros where draws failed, and rescale so that each variance stays the same."""
    shares = np.isfinite(draws).mean(axis=0)
    return np.asarray(np.nan_to_num(draws) / np.sqrt(np.maximum(shares, 0.5)))


def _standard_errors(draws: Floats) -> Floats:
    """Return each estimate's robust standard error, from the draws in which it has a value."""
    se = robust_scale(_filled(draws))
    for place in np.flatnonzero(np.isnan(draws).any(axis=0)):
        successful = _successful(draws[:, place])
        se[place] = robust_scale(successful) if len(successful) else np.nan
    return se


def _covariance(draws: Floats, se: Floats, contrast: Floats) -> Floats:
    """Return the contrasts' covariance, from the draws' correlations and the robust errors `se`."""
    used = contrast.any(axis=0)
    if not used.any():
        return np.zeros((len(contrast), len(contrast)))
    correlation = normal.correlation(np.atleast_2d(np.cov(_filled(draws[:, used]), rowvar=False)))
    scaled = contrast[:, used] * se[used]
    return np.asarray(scaled @ correlation @ scaled.T)


def _standardised(draws: Floats, se: Floats) -> Floats:
    """Return |t| in each draw. An estimate without a standard error gets zero."""
    return np.abs(draws) / np.where(se > 0, se, np.inf)


def _null_distributions(draws: Floats, se: Floats) -> list[NullDistribution]:
    return [NullDistribution(_successful(column)) for column in _standardised(draws, se).T]


def p_values(draws: Floats, se: Floats, statistics: Floats) -> Floats:
    """Return the two-sided p-value of each estimate's t statistic."""
    pairs = zip(_null_distributions(draws, se), np.abs(statistics), strict=True)
    return np.array([null.p_value(statistic) for null, statistic in pairs])


def critical_values(draws: Floats, se: Floats, level: float) -> Floats:
    """Return the |t| at which each estimate's p-value is 1 - level."""
    return np.array([null.critical_value(level) for null in _null_distributions(draws, se)])


def simultaneous_critical_value(draws: Floats, se: Floats, level: float) -> float:
    """Return the quantile of the largest |t| among the estimates."""
    largest = _standardised(_filled(draws), se).max(axis=1)
    return NullDistribution(largest).critical_value(level)


def wald(draws: Floats, se: Floats, contrast: Floats, gap: Floats) -> Wald:
    """Test that gap = contrast @ estimates - target is zero, against the draws' own statistics."""
    deviations = _filled(draws) @ contrast.T
    if np.count_nonzero(contrast) == 1:  # exactly the test of the table
        deviations = _successful(draws[:, np.abs(contrast).argmax()])[:, None] * contrast.sum()
    # Equations that hold by construction leave only rounding error.
    rounding = 1e-10 * (np.abs(contrast) @ np.nan_to_num(se))
    deviations[:, deviations.std(axis=0) < rounding] = 0
    needed = _DRAWS_FOR_AN_EQUATION * len(gap)
    if len(deviations) < needed:
        raise DataError(f"a joint test of {len(gap)} equations needs reps={needed} or more")
    # One equation uses the robust error that tidy() shows. Several use the plain covariance.
    vcov = np.diag(robust_scale(deviations) ** 2) if len(gap) == 1 else _spread(deviations)
    whitener = normal.whitener(vcov, gap)
    distance = float(np.linalg.norm(whitener @ gap))
    df = len(whitener)
    squares = np.sum((deviations @ whitener.T) ** 2, axis=1)
    if df > 1:
        squares = _leaving_each_out(squares)
    null = NullDistribution(np.sqrt(squares), df)
    reference = "chi-squared" if null.is_degenerate else f"from {len(squares):,} bootstrap draws"
    return Wald(distance**2, df, null.p_value(distance), reference)


def _spread(deviations: Floats) -> Floats:
    """Return the draws' covariance, with their squared bias added if it is large.

    Where ranking fixes a combination of the estimates, its draws hardly vary around a small bias.
    Measured against that variance alone, every draw would look extreme, and no test could reject.
    """
    vcov = np.cov(deviations, rowvar=False)
    bias = deviations.mean(axis=0)
    variances, axes = normal.principal_axes(vcov)
    z = normal.ratios(bias, np.sqrt(np.diag(vcov)))
    is_large = np.sum((axes.T @ z) ** 2 / variances) > _LARGE_BIAS**2
    return np.asarray(vcov + np.outer(bias, bias) if is_large else vcov)


def _leaving_each_out(squares: Floats) -> Floats:
    """Return each draw's quadratic form under a covariance estimated without that draw.

    `squares` holds the forms under the covariance of all the draws. The sample's own statistic
    plays no part in that covariance, so the draws must be treated alike. Otherwise a test of many
    equations rejects too often.
    """
    count = len(squares)
    return squares * (count - 2) / np.maximum(count - 1 - squares, 1e-9)
