"""What is known about the sampling distribution of some estimates, as plain data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from rankreg._utils.arrays import Floats, Mask, Matrix
from rankreg.inference import normal, two_way
from rankreg.inference.degrees_of_freedom import DegreesOfFreedom, LargeSample


class CovariancePart(NamedTuple):
    """One of the covariances whose sum is that of the estimates. Most results have only one."""

    sign: int
    of: Callable[[Floats], Floats]
    """Takes a matrix of contrasts, and returns the covariance of contrast @ estimates. It is a
    function so that a test of two coefficients need not pay for the covariance of thousands."""

    @classmethod
    def from_matrix(cls, covariance: Floats, sign: int = 1) -> "CovariancePart":
        return cls(sign, partial(_of_matrix, np.nan_to_num(covariance)))

    @classmethod
    def from_root(cls, root: Floats) -> "CovariancePart":
        """The covariance is root @ root.T."""
        return cls(1, partial(_of_root, np.nan_to_num(root)))


def _of_root(root: Floats, contrast: Floats) -> Floats:
    of_contrast = contrast @ root
    return np.asarray(of_contrast @ of_contrast.T)


def _of_matrix(covariance: Floats, contrast: Floats) -> Floats:
    return np.asarray(contrast @ covariance @ contrast.T)


class RankingEffect(Protocol):
    """What ranking does to some estimates. It is an Influence, or what a file keeps of one."""

    @property
    def sample_size(self) -> int: ...

    @property
    def unclustered_variances(self) -> tuple[Floats, Floats]:
        """Each estimate's variance without clusters: in all, and that of H1 alone."""

    def with_and_without_ranking(self, contrast: Floats) -> tuple[Floats, Floats]:
        """Return two covariances of the contrasts without clusters: in all, and of H1 alone."""

    def bias(self, contrast: Matrix) -> Floats:
        """Return each contrast's bias of order 1/n."""

    def composed(self, values: Floats, gradients: Floats) -> "RankingEffect":
        """Return the effect on functions of the estimates, with these values and gradients."""


@dataclass(frozen=True)
class SummedRanking:
    """The sums of an influence function, without its rows. RankingEffect describes the members.

    This is what a file keeps, and what a fit by blocks adds up.
    """

    sample_size: int
    total: Floats
    of_h1: Floats
    biases: Floats

    @property
    def unclustered_variances(self) -> tuple[Floats, Floats]:
        return np.diag(self.total), np.diag(self.of_h1)

    def with_and_without_ranking(self, contrast: Floats) -> tuple[Floats, Floats]:
        total = contrast @ np.nan_to_num(self.total) @ contrast.T
        return total, contrast @ np.nan_to_num(self.of_h1) @ contrast.T

    def bias(self, contrast: Matrix) -> Floats:
        return np.asarray(contrast @ np.nan_to_num(self.biases))

    def composed(self, values: Floats, gradients: Floats) -> "SummedRanking":
        total, of_h1 = self.with_and_without_ranking(gradients)
        return SummedRanking(self.sample_size, total, of_h1, self.bias(gradients))


class Limits(NamedTuple):
    """The range in which each true value must lie, such as 0 to 1 for a share."""

    lower: Floats | float = -np.inf
    upper: Floats | float = np.inf
    use_logit: bool = False
    """Whether draws are compared on the logit scale of that range (logit_scale.py). Otherwise an
    interval is simply cut off at its ends."""


UNLIMITED = Limits()


class StoredTable(NamedTuple):
    """P-values and 95% intervals that do not follow from a covariance or from draws.

    They come from a file that lacks the draws which gave them, or from signal() or shrink().
    """

    p_values: Floats
    """They are all NaN if the method gives none."""
    lower: Floats
    upper: Floats
    refusal: str
    """What to say when anything else is asked for."""
    at_level: Callable[[float], Floats] | None = None
    """Returns the lower and the upper ends at any level, if those can be had."""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Estimates, with all that their intervals and tests need.

    Each adjustment in this package takes one of these, and returns another.
    """

    estimates: Floats
    sampling_se: Floats
    """The standard errors that the method gives, before any adjustment."""
    se: Floats
    """The standard errors that are reported. NaN marks an estimate that has none."""
    parts: tuple[CovariancePart, ...]
    """The covariances that add up, with their signs, to the sampling covariance."""
    df: Floats
    """The degrees of freedom of each estimate's interval. Infinity stands for the normal."""
    degrees_of_freedom: DegreesOfFreedom
    """Gives the degrees of freedom of combinations of the estimates, and of joint statements."""
    method: str
    """The name that the foot of a table shows, such as "analytic"."""
    description: str
    """The method in more words, for the summary."""
    seed: int
    """Fixes the simulation behind simultaneous intervals."""
    floor: float = two_way.ANALYTIC_FLOOR
    """With several parts, how far their sum may fall (two_way.py)."""
    draws: Floats | None = None
    """For a bootstrap: each draw less the estimates, at the scale of the full sample, as draws by
    estimates."""
    ranking: RankingEffect | None = None
    """For a statistic with a derivative, what shows whether its variance vanishes."""
    smallest_se: Floats | float = 0.0
    """The smallest standard error that each estimate can have, as its measure states it."""
    extremes: tuple["Uncertainty", ...] = ()
    """If the data only bound the size of a measurement error: the uncertainty at each bound."""
    limits: Limits = UNLIMITED
    corrected: Callable[[], "Uncertainty"] | None = None
    """If the rule for small samples could correct more of the estimates: computes that result."""
    omitted: str = ""
    """For a result that has no covariance, as from some files: why it has none."""
    table: StoredTable | None = None
    """For such a result: its p-values and intervals, if they do not follow from `se` and `df`."""

    def suited_to(self, contrast: Floats) -> "Uncertainty":
        """Return this, or the corrected uncertainty if an interval for some contrast needs it.

        A few rows can carry the sum of two coefficients, although they carry neither alone.
        """
        if self.corrected and self.degrees_of_freedom.lacks_correction(contrast):
            return self.corrected()
        return self

    @classmethod
    def of(
        cls,
        estimates: Floats,
        se: Floats,
        covariance: CovariancePart,
        **fields: Any,
    ) -> "Uncertainty":
        """Start from one covariance that is taken as known, with no adjustment."""
        return cls(
            estimates=estimates,
            sampling_se=se,
            se=se,
            parts=(covariance,),
            df=np.full(len(estimates), np.inf),
            degrees_of_freedom=LargeSample(np.inf, np.inf),
            **fields,
        )

    @property
    def has_intervals_alone(self) -> bool:
        """Whether there are no tests, as for shrunken estimates."""
        return self.table is not None and bool(np.isnan(self.table.p_values).all())

    @property
    def is_widened(self) -> Mask:
        """Marks the estimates whose standard error is larger than the method gave."""
        return self.se > self.sampling_se

    def sampling_covariance(self, contrast: Floats) -> Floats:
        """Return the covariance of contrast @ estimates, before any adjustment."""
        if len(self.parts) == 1:
            return self.parts[0].of(contrast)
        return two_way.signed_sum([(sign, of(contrast)) for sign, of in self.parts], self.floor)

    @cached_property
    def sampling_vcov(self) -> Floats:
        """The covariance matrix of all the estimates, before any adjustment."""
        normal.require_covariance_memory(len(self.estimates))
        return self.sampling_covariance(np.eye(len(self.estimates)))

    def vcov(self) -> Floats:
        """Return the covariance matrix that goes with `se`."""
        vcov = self.sampling_vcov.copy()
        vcov[self.is_widened, self.is_widened] = self.se[self.is_widened] ** 2
        lacking = np.isnan(self.se)
        vcov[lacking, :] = np.nan
        vcov[:, lacking] = np.nan
        return vcov
