"""Room among some estimates for others that have no value, such as those of unfitted groups."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rankreg._utils.arrays import Floats, Ints, Matrix
from rankreg.inference.degrees_of_freedom import DegreesOfFreedom, JointReference, Simultaneous
from rankreg.inference.uncertainty import CovariancePart, RankingEffect, Uncertainty


@dataclass(frozen=True)
class Padding:
    places: Ints
    """Where the given estimates go."""
    count: int
    """The number of all estimates."""

    def spread(self, values: Any, filler: float = np.nan) -> Any:
        """Put values in their places along the last axis. A single number stays as it is."""
        if np.ndim(values) == 0:
            return values
        result = np.full((*values.shape[:-1], self.count), filler, dtype=float)
        result[..., self.places] = values
        return result

    def narrowed(self, contrast: Matrix) -> Matrix:
        """Return a contrast of all estimates as one of those that were given."""
        return contrast[:, self.places]

    def later(self, errors: Callable[[], Uncertainty]) -> Uncertainty:
        """Compute an uncertainty, and pad it."""
        return self.uncertainty(errors())

    def uncertainty(self, errors: Uncertainty) -> Uncertainty:
        limits = errors.limits
        return replace(
            errors,
            estimates=self.spread(errors.estimates),
            sampling_se=self.spread(errors.sampling_se),
            se=self.spread(errors.se),
            parts=tuple(CovariancePart(sign, partial(self._of, of)) for sign, of in errors.parts),
            df=self.spread(errors.df, errors.df.max()),
            degrees_of_freedom=_PaddedDegreesOfFreedom(errors.degrees_of_freedom, self),
            draws=None if errors.draws is None else self.spread(errors.draws),
            ranking=errors.ranking and _PaddedRanking(errors.ranking, self),
            smallest_se=self.spread(errors.smallest_se, 0),
            extremes=tuple(map(self.uncertainty, errors.extremes)),
            limits=limits._replace(
                lower=self.spread(limits.lower, np.min(limits.lower)),
                upper=self.spread(limits.upper, np.max(limits.upper)),
            ),
            corrected=errors.corrected and partial(self.later, errors.corrected),
        )

    def _of(self, covariance: Callable[[Floats], Floats], contrast: Floats) -> Floats:
        return covariance(self.narrowed(contrast))


@dataclass(frozen=True)
class _PaddedDegreesOfFreedom:
    """DegreesOfFreedom describes the methods."""

    given: DegreesOfFreedom
    padding: Padding

    @property
    def joint_df(self) -> float:
        return self.given.joint_df

    def of_estimates(self, count: int) -> Floats:
        df = self.given.of_estimates(len(self.padding.places))
        return np.asarray(self.padding.spread(df, df.max()))

    def of_each(self, contrast: Floats) -> Floats:
        return self.given.of_each(self.padding.narrowed(contrast))

    def of_joint_test(self, contrast: Floats) -> JointReference | None:
        return self.given.of_joint_test(self.padding.narrowed(contrast))

    def simultaneous(self) -> Simultaneous:
        common_df, df, shares = self.given.simultaneous()
        spread = self.padding.spread
        return Simultaneous(common_df, spread(df, np.inf), spread(shares, 1))

    def composed(self, gradients: Floats) -> DegreesOfFreedom:
        return self.given.composed(self.padding.narrowed(gradients))

    def lacks_correction(self, contrast: Floats) -> bool:
        return self.given.lacks_correction(self.padding.narrowed(contrast))


@dataclass(frozen=True)
class _PaddedRanking:
    """RankingEffect describes the members."""

    given: RankingEffect
    padding: Padding

    @property
    def sample_size(self) -> int:
        return self.given.sample_size

    @property
    def unclustered_variances(self) -> tuple[Floats, Floats]:
        total, of_h1 = self.given.unclustered_variances
        return self.padding.spread(total, 0), self.padding.spread(of_h1, 0)

    def with_and_without_ranking(self, contrast: Floats) -> tuple[Floats, Floats]:
        return self.given.with_and_without_ranking(self.padding.narrowed(contrast))

    def bias(self, contrast: Matrix) -> Floats:
        return self.given.bias(self.padding.narrowed(contrast))

    def composed(self, values: Floats, gradients: Floats) -> RankingEffect:
        return self.given.composed(values, self.padding.narrowed(gradients))
