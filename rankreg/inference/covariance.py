"""Uncertainty that follows from a covariance alone, through the normal or the t distribution."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rankreg._utils.arrays import Floats, Mask
from rankreg.inference import Wald, normal
from rankreg.inference.influence import Influence
from rankreg.inference.resampler import Resampler
from rankreg.statistic import Statistic


@dataclass(frozen=True)
class FromCovariance(ABC):
    count: int
    """The number of estimates."""
    df: float
    """The degrees of freedom of t tests. Infinity stands for z tests."""
    seed: int

    @abstractmethod
    def se(self) -> Floats: ...

    @abstractmethod
    def covariance(self, contrast: Floats) -> Floats: ...

    @abstractmethod
    def _method(self) -> str: ...

    @cached_property
    def _vcov(self) -> Floats:
        normal.require_covariance_memory(self.count)
        return self.covariance(np.eye(self.count))

    def vcov(self) -> Floats:
        return self._vcov

    def p_values(self, statistics: Floats) -> Floats:
        return normal.p_values(statistics, self.df)

    def critical_values(self, level: float, simultaneous: bool) -> Floats:
        if simultaneous:
            return np.full(self.count, normal.sup_t(self._vcov, level, self.seed, self.df))
        return np.full(self.count, normal.two_sided(level, self.df))

    def wald(self, contrast: Floats, gap: Floats) -> Wald:
        return normal.wald(self.covariance(contrast), gap, self.df)

    def describe(self) -> str:
        tests = (
            "z tests" if np.isinf(self.df) else f"t tests with {self.df:,.0f} degrees of freedom"
        )
        return f"{self._method()}; {tests}"


@dataclass(frozen=True)
class Analytic(FromCovariance):
    influence: Influence
    inflation: float
    """A factor for the degrees of freedom that many coefficients use up."""

    @cached_property
    def _factors(self) -> Floats:
        """Only the residuals shrink, so the corrections' own variance needs no inflation."""
        if self.inflation == 1:
            return np.ones(self.count)
        variances = self.influence.variances[0]
        of_ranks = self.influence.correction_variances(np.eye(self.count))
        shares = normal.ratios(np.maximum(variances - of_ranks, 0), variances)
        return np.asarray(np.sqrt(1 + (self.inflation - 1) * shares))

    def se(self) -> Floats:
        return np.asarray(np.sqrt(self.influence.variances[0]) * self._factors)

    def covariance(self, contrast: Floats) -> Floats:
        # The factors belong to the estimates, so that every test agrees with vcov().
        return self.influence.covariance(contrast * self._factors)

    def _method(self) -> str:
        text = "analytic (H1 + H2 + H3)" if self.influence.ranked.stages else "Eicker-White errors"
        if self.inflation > 1:
            text += ", widened for the degrees of freedom of many coefficients"
        return text


@dataclass(frozen=True)
class Jackknife(FromCovariance):
    """V = (G - 1) / G sum_g (b_g - b)(b_g - b)', where b_g leaves out unit g and ranks again."""

    resampler: Resampler
    statistic: Statistic
    estimate: Floats
    labels: Sequence[object]
    wanted: Mask

    @cached_property
    def _scores(self) -> Floats:
        sampling = self.resampler.resampling.sampling
        gaps = self.resampler.run(self.statistic, self.labels, self.wanted) - self.estimate
        return np.asarray(gaps.T * np.sqrt(sampling.copies * (1 - 1 / sampling.units)))

    def se(self) -> Floats:
        return np.asarray(np.linalg.norm(self._scores, axis=1))

    def covariance(self, contrast: Floats) -> Floats:
        scores = contrast @ np.nan_to_num(self._scores)
        return np.asarray(scores @ scores.T)

    def _method(self) -> str:
        return (
            f"jackknife of {'clusters' if self.resampler.resampling.sampling.clusters else 'rows'}"
        )
