"""Statistics that are smooth functions of weighted means, and their exact derivatives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rankreg._utils.arrays import Floats, Ints, Mask
from rankreg.ranks.stage import RankStage
from rankreg.statistic import Partial, jacobian

_INDEPENDENT = np.array([0, 0, 1 / 12, 1 / 12, 0])
"""The five moments of independent ranks."""


@dataclass(frozen=True)
class Grouping:
    """A division of the regression's rows. Without groups, every row is in group 0."""

    codes: Ints
    count: int

    @classmethod
    def single(cls, rows: int) -> "Grouping":
        return cls(np.zeros(rows, dtype=np.intp), 1)

    def sums(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.codes, values, self.count), dtype=float)

    def weights(self, weights: Floats) -> Floats:
        """Return each group's total weight. A draw can leave a group none, which counts as one."""
        totals = self.sums(weights)
        return np.where(totals > 0, totals, 1.0)


@dataclass(frozen=True)
class PairMoments:
    """Each group's means of u, v, u^2, v^2 and uv, where u = U - 1/2 and v = V - 1/2."""

    outcome: RankStage
    regressor: RankStage
    weights: Floats
    grouping: Grouping
    means: Floats

    @classmethod
    def of(
        cls, outcome: RankStage, regressor: RankStage, weights: Floats, grouping: Grouping
    ) -> "PairMoments":
        u, v = outcome.shares - 0.5, regressor.shares - 0.5
        sums = [grouping.sums(weights * term) for term in (u, v, u * u, v * v, u * v)]
        return cls(
            outcome, regressor, weights, grouping, np.array(sums) / grouping.weights(weights)
        )

    @property
    def varies(self) -> Mask:
        """Marks the groups in which both ranks take more than one value."""
        return np.asarray(np.all(self.means[2:4] - self.means[:2] ** 2 > 1e-12, axis=0))

    def partials(self, by_mean: Floats) -> Iterator[Partial]:
        """Yield the partials of statistics whose derivative in the means is `by_mean`.

        Its axes are statistics, groups and the five means.
        """
        weights, codes = self.weights, self.grouping.codes
        u, v = self.outcome.shares - 0.5, self.regressor.shares - 0.5
        scaled = by_mean / self.grouping.weights(weights)[:, None]
        d_u, d_v, d_uu, d_vv, d_uv = (scaled[:, codes, mean] for mean in range(5))
        centre = np.einsum("kgm,mg->kg", scaled, self.means)[:, codes]
        yield Partial("H1", (d_u + d_uu * u + d_uv * v) * u + (d_v + d_vv * v) * v - centre)
        yield Partial(
            "H2", weights / self.outcome.scale * (d_u + 2 * d_uu * u + d_uv * v), self.outcome
        )
        yield Partial(
            "H2", weights / self.regressor.scale * (d_v + 2 * d_vv * v + d_uv * u), self.regressor
        )


@dataclass(frozen=True)
class PairValue:
    """A function of the pair's moments. Its values run over its outputs, then the groups."""

    moments: PairMoments
    values: Floats
    derivative: Floats

    @classmethod
    def of(cls, moments: PairMoments, function: Callable[[Any], Any]) -> "PairValue":
        # A group whose ranks do not vary has no value, and must not spoil those of the others.
        varies = moments.varies
        means = np.where(varies, moments.means, _INDEPENDENT[:, None])
        derivative = jacobian(function, means).reshape(-1, len(varies), 5) * varies[:, None]
        return cls(moments, np.where(varies, function(means), np.nan).ravel(), derivative)

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        by_output = contrast.reshape(len(contrast), *self.derivative.shape[:2])
        return self.moments.partials(np.einsum("kog,ogm->kgm", by_output, self.derivative))
