"""Statistics that are smooth functions of weighted means, and their exact derivatives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import MANY_GROUPS, Floats, Ints, Mask
from rankreg.ranks.stage import RankStage
from rankreg.statistic import ByGroup, GroupRegression, Partial, ResidualTerm, jacobian

_INDEPENDENT_MEANS = np.array([0, 0, 1 / 12, 1 / 12, 0])
"""The five moments of independent ranks."""


@dataclass(frozen=True)
class Grouping:
    """A division of the regression's rows. Without groups, every row is in group 0."""

    codes: Ints
    """The group of each row, numbered from 0."""
    count: int
    """The number of groups."""

    @classmethod
    def single(cls, rows: int) -> "Grouping":
        """Return the division that puts all of so many rows in one group."""
        return cls(np.zeros(rows, dtype=np.intp), 1)

    def sums(self, values: Floats) -> Floats:
        """Return the sum of the rows' values in each group."""
        if self.count == 1:  # several times quicker
            return np.array([values.sum()], dtype=float)
        return np.asarray(np.bincount(self.codes, values, self.count), dtype=float)

    def weights(self, weights: Floats) -> Floats:
        """Return each group's total weight. A draw can leave a group none, which counts as one."""
        totals = self.sums(weights)
        return np.where(totals > 0, totals, 1.0)


@dataclass(frozen=True)
class PairMoments:
    """Each group's weighted means of u, v, u^2, v^2 and uv.

    Here u = U - 1/2 and v = V - 1/2, where U and V are the ranks of the outcome and of the
    regressor, from 0 to 1.
    """

    outcome: RankStage
    regressor: RankStage
    weights: Floats
    grouping: Grouping
    means: Floats
    """The five means by the groups."""

    @classmethod
    def of(
        cls, outcome: RankStage, regressor: RankStage, weights: Floats, grouping: Grouping
    ) -> "PairMoments":
        u = outcome.shares - 0.5
        v = regressor.shares - 0.5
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
        weights = self.weights
        codes = self.grouping.codes
        u = self.outcome.shares - 0.5
        v = self.regressor.shares - 0.5
        scaled = by_mean / self.grouping.weights(weights)[:, None]
        # Each is statistics by rows: the derivative in one weighted sum of the row's group.
        d_u, d_v, d_uu, d_vv, d_uv = (scaled[:, codes, mean] for mean in range(5))
        # A row's weight moves a mean by the row's term less that mean, hence the centre.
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
    """The derivative of the values in the means, as outputs by groups by the five means."""

    @classmethod
    def of(cls, moments: PairMoments, function: Callable[[Any], Any]) -> "PairValue":
        """Apply a function of the means, which must accept complex numbers (see `jacobian`)."""
        # A group whose ranks do not vary has no value, and must not spoil those of the others.
        varies = moments.varies
        means = np.where(varies, moments.means, _INDEPENDENT_MEANS[:, None])
        derivative = jacobian(function, means).reshape(-1, len(varies), 5) * varies[:, None]
        return cls(moments, np.where(varies, function(means), np.nan).ravel(), derivative)

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        by_output = contrast.reshape(len(contrast), *self.derivative.shape[:2])
        return self.moments.partials(np.einsum("kog,ogm->kgm", by_output, self.derivative))

    def residual_terms(self) -> list[ResidualTerm]:
        """Express the values through each group's regression of u on v.

        Its intercept a and slope b, with v centred, give two of the five means: mean(u) = a, and
        mean(uv) = a mean(v) + b var(v). The others hardly vary, because these are ranks.
        """
        moments = self.moments
        groups = moments.grouping
        weights = moments.weights
        codes = groups.codes
        totals = groups.weights(weights)
        u = moments.outcome.shares - 0.5
        v = moments.regressor.shares - 0.5
        mean_u = groups.sums(weights * u) / totals
        mean_v = groups.sums(weights * v) / totals
        centred = v - mean_v[codes]
        squares = groups.sums(weights * centred**2)
        squares = np.where(squares > 1e-12 * totals, squares, totals)
        slopes = groups.sums(weights * centred * u) / squares
        residuals = u - mean_u[codes] - slopes[codes] * centred
        # For each output, its derivatives in the groups' intercepts, and then in their slopes.
        blocks = [
            [
                sparse.diags_array(by_mean[:, 0] + by_mean[:, 4] * mean_v),
                sparse.diags_array(by_mean[:, 4] * squares / totals),
            ]
            for by_mean in self.derivative
        ]
        regression = GroupRegression(codes, groups.count, weights, residuals, centred)
        return [regression.term(sparse.block_array(blocks, format="csr"))]

    def by_group(self) -> ByGroup | None:
        groups = self.moments.grouping
        if groups.count < MANY_GROUPS:
            return None
        return ByGroup(groups.codes, np.arange(len(self.values)).reshape(-1, groups.count))
