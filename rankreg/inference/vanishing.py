"""Valid errors and tests where the first-order variance vanishes (docs/inference.md).

The mean rank in a cell is 1/2 + 1/(2n) whatever the data. So some estimates have no first-order
variance: in their influence function, the corrections for ranking cancel H1. What is left of such
an estimate is a bias of order 1/n, which then has to count as part of its error.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from rankreg._utils.arrays import Floats, Mask
from rankreg.errors import DataError
from rankreg.inference import Uncertainty, Wald, normal, small_groups
from rankreg.inference.covariance import FromCovariance
from rankreg.inference.summed import Summed

_CANCELLED = 0.25
"""The corrections count as cancelling H1 if they leave less than this share of its variance."""
_HARMLESS_BIAS = 1 / 3
"""A bias of up to this many standard errors keeps a 5% test's size below 6.3%."""


class Cancellation(Protocol):
    """What shows whether the corrections cancel H1: an Influence, or what a file keeps of one."""

    @property
    def sample_size(self) -> int: ...

    @property
    def variances(self) -> Floats:
        """Three rows: with any clusters, without them, and of H1 alone."""

    def with_and_without_ranking(self, contrast: Floats) -> tuple[Floats, Floats]: ...

    def bias(self, contrast: Floats) -> Floats: ...

    def composed(self, values: Floats, gradients: Floats) -> "Cancellation": ...


def _shortfall(remaining: Floats, squared_bias: Floats | float, rows: float) -> Floats:
    """Return the variance to add. Every quantity is a share of the variance of H1."""
    bias = np.where(squared_bias > _HARMLESS_BIAS**2 * remaining, squared_bias, 0)
    return np.maximum(bias, 1 / rows - remaining)


def added_variances(influence: Cancellation) -> Floats:
    """Return what each estimate's variance lacks, taken on its own."""
    _clustered, total, direct = influence.variances
    added = np.zeros(len(total))
    if len(places := np.flatnonzero(total < _CANCELLED * direct)):
        contrast = np.zeros((len(places), len(total)))
        contrast[np.arange(len(places)), places] = 1
        remaining, bias = (
            total[places] / direct[places],
            influence.bias(contrast) ** 2 / direct[places],
        )
        added[places] = direct[places] * _shortfall(remaining, bias, influence.sample_size)
    return added


def added_covariance(influence: Cancellation, contrast: Floats) -> Floats:
    """Return what the covariance of these contrasts lacks, in any combination of them."""
    total, direct = influence.with_and_without_ranking(contrast)
    scale = np.sqrt(np.diag(total + direct))
    variances, axes = normal.principal_axes(total + direct)
    to_white = (axes / np.sqrt(variances)).T / np.where(scale > 0, scale, 1)
    # Along these axes both covariances are diagonal, and the two variances add up to one.
    shares, turn = np.linalg.eigh(to_white @ total @ to_white.T)
    cancelled = shares < _CANCELLED * (1 - shares)
    if not cancelled.any():
        return np.zeros_like(total)
    shares, turn = shares[cancelled], turn[:, cancelled]
    bias = turn.T @ to_white @ influence.bias(contrast) / np.sqrt(1 - shares)
    added = (1 - shares) * _shortfall(shares / (1 - shares), bias @ bias, influence.sample_size)
    back = scale[:, None] * (axes * np.sqrt(variances)) @ turn
    return np.asarray((back * added) @ back.T)


@dataclass(frozen=True)
class Widened:
    """Another Uncertainty, widened where its variance vanishes, and withheld where it has none."""

    inner: Uncertainty
    influence: Cancellation | None
    """None for a statistic that has no derivative."""
    smallest: Floats | float
    """The smallest standard error that each estimate can have, as its measure states it."""
    withheld: Mask
    seed: int
    method: str
    clusters: float = np.inf
    """The number of clusters, which limits what a joint test can know of the covariance."""
    group_df: Floats | float = np.inf
    """For estimates of many groups, the degrees of freedom of each one's own variance."""

    @cached_property
    def _se(self) -> Floats:
        se = self.inner.se()
        if self.influence is not None:
            se = np.hypot(se, np.sqrt(added_variances(self.influence)))
        return np.where(self.withheld, np.nan, np.maximum(se, self.smallest))

    @property
    def df(self) -> float:
        return self.inner.df

    @property
    def own_df(self) -> Floats:
        return np.broadcast_to(self.group_df, len(self.withheld))

    @property
    def widened(self) -> Mask:
        return self._se > self.inner.se()

    def se(self) -> Floats:
        return self._se

    def vcov(self) -> Floats:
        vcov, lacking = self.inner.vcov().copy(), np.isnan(self._se)
        vcov[self.widened, self.widened] = self._se[self.widened] ** 2
        vcov[lacking] = vcov[:, lacking] = np.nan
        return vcov

    def p_values(self, statistics: Floats) -> Floats:
        usual = self.inner.p_values(np.nan_to_num(statistics, posinf=np.inf, neginf=-np.inf))
        by_normal = normal.p_values(statistics, self.df)
        return np.where(self.widened | np.isnan(self._se), by_normal, usual)

    def critical_values(self, level: float, simultaneous: bool) -> Floats:
        if not simultaneous:
            usual = self.inner.critical_values(level, simultaneous)
            return np.where(self.widened, normal.two_sided(level, self.df), usual)
        factors = small_groups.widening(self.own_df, level)
        if not (self.widened | np.isnan(self._se)).any():
            return self.inner.critical_values(level, simultaneous) * factors
        joint = normal.sup_t(np.nan_to_num(self.inner.vcov()), level, self.seed, self.df)
        return np.asarray(self.critical_values(level, simultaneous=False).clip(min=joint) * factors)

    def below_smallest(self) -> Floats:
        """Return what each variance lacks of the smallest that it can be."""
        return np.asarray(
            np.nan_to_num(np.square(self.smallest) - self.inner.se() ** 2).clip(min=0)
        )

    def _added(self, contrast: Floats) -> Floats:
        if np.isnan(self._se[contrast.any(axis=0)]).any():
            raise DataError(
                "this cannot be tested, because it involves an estimate that has no standard "
                "error. tidy() shows which, and the warnings say why."
            )
        added = (contrast * self.below_smallest()) @ contrast.T
        if self.influence is not None:
            added += added_covariance(self.influence, contrast)
        return np.asarray(added)

    def covariance(self, contrast: Floats) -> Floats:
        return self._added(contrast) + self.inner.covariance(contrast)

    def for_tests(self, contrast: Floats, equations: int) -> tuple[list[Floats], float]:
        """Return the covariances under which a test has to reject, and their degrees of freedom.

        A covariance from G clusters has G - 1. Taken as known, it rejects 20 true equations in
        half of all samples of 50 clusters. One equation keeps the test that the table shows.
        """
        if equations == 1:
            return [self.covariance(contrast)], self.df
        df = min(self.df, self.clusters - 1)
        if not isinstance(self.inner, Summed):
            return [self.covariance(contrast)], df
        added = self._added(contrast)
        return [own + added for own in self.inner.for_joint_tests(contrast)], df

    def wald(self, contrast: Floats, gap: Floats) -> Wald:
        test, df = self._wald(contrast, gap), self.own_df[contrast.any(axis=0)]
        if test.df == 1 or np.isinf(df).all():
            return test
        return small_groups.rescaled(test, df, self.clusters)

    def _wald(self, contrast: Floats, gap: Floats) -> Wald:
        if isinstance(self.inner, FromCovariance) or self._added(contrast).any():
            covariances, df = self.for_tests(contrast, len(gap))
            return normal.weakest_wald(covariances, gap, df)
        test = self.inner.wald(contrast, gap)
        if test.df == 1 or np.isinf(self.clusters):
            return test
        # The draws all come from the same clusters, so they too take the covariance as known.
        by_f = normal.hotelling(test.statistic, test.df, self.clusters - 1)
        return max(test, by_f, key=lambda own: own.p_value)

    def describe(self) -> str:
        return self.inner.describe()
