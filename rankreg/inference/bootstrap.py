"""The exchangeable bootstrap (Chernozhukov and others, algorithms 2 and 3)."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import optimize, special

from rankreg._utils.arrays import Floats, Mask
from rankreg._utils.memory import require_memory
from rankreg.errors import DataError
from rankreg.inference import Wald, normal
from rankreg.inference.resampler import Resampler
from rankreg.sampling.resampling import Resampling
from rankreg.statistic import Statistic

_STILL = 1e-9
_LARGE_BIAS = 2
"""In standard errors."""
_NORMAL_IQR = 2 * float(special.ndtri(0.75))


@dataclass(frozen=True)
class NullDistribution:
    """The draws of a statistic that is like a chi with `df` degrees of freedom under the null.

    The p-value is k / (B + 1) at the k-th largest draw, and linear in between. Beyond the largest
    it falls as the chi's does. Critical values invert exactly this, so the two always agree.
    """

    draws: Floats
    df: int = 1

    @property
    def is_stuck(self) -> bool:
        """Whether most draws equal the estimate. The chi distribution is then used instead."""
        return not len(self.draws) or bool(np.median(self.draws) < _STILL)

    @cached_property
    def _curve(self) -> tuple[Floats, Floats]:
        points = np.zeros(1) if self.is_stuck else np.append(0, np.sort(self.draws))
        return points, 1 - np.arange(len(points)) / len(points)

    def p_value(self, statistic: float) -> float:
        points, levels = self._curve
        if statistic <= points[-1]:
            return 1.0 if statistic == 0 else float(np.interp(statistic, points, levels))
        far, last = special.chdtrc(self.df, np.square([statistic, points[-1]]))
        return float(levels[-1] * far / last) if far > 0 else 0.0

    def critical_value(self, level: float) -> float:
        points, levels = self._curve
        if 1 - level >= levels[-1]:
            return float(np.interp(level, 1 - levels, points))
        last = points[-1]
        return float(optimize.brentq(lambda t: self.p_value(t) - (1 - level), last, last + 40))


def robust_scale(deviations: Floats) -> Floats:
    """Return the interquartile range, scaled to estimate a normal standard deviation."""
    low, high = np.quantile(deviations, [0.25, 0.75], axis=0)
    spread = deviations.std(axis=0, ddof=1)
    # A share near zero can be the same in half of the draws, and still be uncertain.
    moves = np.minimum(high - low, np.median(np.abs(deviations), axis=0)) > _STILL * spread
    return np.asarray(np.where(moves, (high - low) / _NORMAL_IQR, spread))


def robust_covariance(deviations: Floats) -> Floats:
    scale = robust_scale(deviations)
    shape = normal.correlation(np.atleast_2d(np.cov(deviations, rowvar=False)))
    return np.asarray(shape * np.outer(scale, scale))


@dataclass(frozen=True)
class Draws(ABC):
    """Errors, intervals and tests from bootstrap draws, wherever those came from."""

    estimate: Floats
    df: ClassVar[float] = np.inf

    @property
    @abstractmethod
    def deviations(self) -> Floats:
        """Each good draw less the estimate, at the scale of the full sample."""

    @abstractmethod
    def describe(self) -> str: ...

    @cached_property
    def _columns(self) -> list[Floats]:
        """Each estimate's deviations, in the draws that gave one."""
        return [own[~np.isnan(own)] for own in self.deviations.T]

    @cached_property
    def _se(self) -> Floats:
        se, holes = robust_scale(self._filled), np.isnan(self.deviations)
        for place in np.flatnonzero(holes.any(axis=0)):
            own = self._columns[place]
            se[place] = robust_scale(own) if len(own) else np.nan
        return se

    @cached_property
    def _filled(self) -> Floats:
        """The deviations with zeros in the holes, scaled so that each variance stays the same."""
        shares = np.isfinite(self.deviations).mean(axis=0)
        return np.asarray(np.nan_to_num(self.deviations) / np.sqrt(np.maximum(shares, 0.5)))

    def se(self) -> Floats:
        return self._se

    def vcov(self) -> Floats:
        normal.require_covariance_memory(len(self.estimate))
        shape = normal.correlation(np.atleast_2d(np.cov(self._filled, rowvar=False)))
        return np.asarray(shape * np.outer(self._se, self._se))

    def covariance(self, contrast: Floats) -> Floats:
        used = contrast.any(axis=0)
        return np.asarray(contrast[:, used] @ self.vcov()[np.ix_(used, used)] @ contrast.T[used])

    @cached_property
    def _scales(self) -> Floats:
        return np.where(self._se > 0, self._se, np.inf)

    def _nulls(self) -> list[NullDistribution]:
        pairs = zip(self._columns, self._scales, strict=True)
        return [NullDistribution(np.abs(draws) / scale) for draws, scale in pairs]

    def p_values(self, statistics: Floats) -> Floats:
        pairs = zip(self._nulls(), np.abs(statistics), strict=True)
        return np.array([null.p_value(t) for null, t in pairs])

    def critical_values(self, level: float, simultaneous: bool) -> Floats:
        each = np.array([null.critical_value(level) for null in self._nulls()])
        if not simultaneous:
            return each
        largest = np.max(np.abs(self._filled) / self._scales, axis=1)
        return each.clip(min=NullDistribution(largest).critical_value(level))

    def wald(self, contrast: Floats, gap: Floats) -> Wald:
        deviations, se = self._filled @ contrast.T, np.nan_to_num(self._se)
        if np.count_nonzero(contrast) == 1:  # exactly the test of the table
            deviations = self._columns[np.abs(contrast).argmax()][:, None] * contrast.sum()
        # Equations that hold by construction leave only rounding error.
        deviations[:, deviations.std(axis=0) < 1e-10 * (np.abs(contrast) @ se)] = 0
        if len(deviations) < 5 * len(gap):
            raise DataError(
                f"a joint test of {len(gap)} equations needs reps={5 * len(gap)} or more"
            )
        # One equation uses the robust error that tidy() shows. Several use the plain covariance.
        vcov = robust_covariance(deviations) if len(gap) == 1 else _spread(deviations)
        whitener = normal.whitener(vcov, gap)
        size, df = float(np.linalg.norm(whitener @ gap)), len(whitener)
        squares = np.sum((deviations @ whitener.T) ** 2, axis=1)
        if df > 1:
            squares = _left_out(squares, len(squares))
        null = NullDistribution(np.sqrt(squares), df)
        reference = "chi-squared" if null.is_stuck else f"from {len(squares):,} bootstrap draws"
        return Wald(size**2, df, null.p_value(size), reference)


@dataclass(frozen=True)
class Bootstrap(Draws):
    resampling: Resampling
    resampler: Resampler
    statistic: Statistic
    labels: Sequence[object]
    wanted: Mask

    @cached_property
    def deviations(self) -> Floats:
        resampling, count = self.resampling, len(self.estimate)
        require_memory(
            4 * resampling.reps * count,
            f"{resampling.reps:,} draws of {count:,} estimates",
            "Lower reps=, or ask for fewer estimates.",
        )
        draws = self.resampler.run(self.statistic, self.labels, self.wanted)
        return (draws - self.estimate) * resampling.scale

    def describe(self) -> str:
        resampling = self.resampling
        failed = resampling.reps - min(len(own) for own in self._columns if len(own))
        few = " (few, so the errors are rough)" if resampling.reps < 100 else ""
        return resampling.describe() + few + (f"; up to {failed:,} failed" if failed else "")


def _spread(deviations: Floats) -> Floats:
    """Return the draws' covariance, with their squared bias added if it is large.

    Where ranking fixes a combination of the estimates, its draws hardly vary around a small bias.
    Measured against that variance alone, every draw would look extreme, and no test could reject.
    """
    vcov, bias = np.cov(deviations, rowvar=False), deviations.mean(axis=0)
    variances, axes = normal.principal_axes(vcov)
    z = normal.ratios(bias, np.sqrt(np.diag(vcov)))
    is_large = np.sum((axes.T @ z) ** 2 / variances) > _LARGE_BIAS**2
    return np.asarray(vcov + np.outer(bias, bias) if is_large else vcov)


def _left_out(squares: Floats, draws: int) -> Floats:
    """Return each draw's quadratic form under a covariance estimated without that draw.

    The estimate plays no part in the covariance either. Without this, a large test over-rejects.
    """
    return squares * (draws - 2) / np.maximum(draws - 1 - squares, 1e-9)
