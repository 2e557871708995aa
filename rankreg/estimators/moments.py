"""Statistics that are smooth functions of weighted means, and their exact derivatives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rankreg.arrays import Floats, Ints, Mask
from rankreg.errors import Degenerate
from rankreg.stages.stage import RankStage
from rankreg.statistic import Differentiable, Partial

_STEP = 1e-30
_INDEPENDENT = np.array([0, 0, 1 / 12, 1 / 12, 0])
"""The five moments of independent ranks."""


def jacobian(function: Callable[[Any], Any], at: Floats) -> Floats:
    """Differentiate along the first axis of `at`, by a complex step, which has no rounding error.

    The result has the function's own shape, with the inputs added as a last axis.
    """
    steps = np.eye(len(at)).reshape(len(at), len(at), *[1] * (at.ndim - 1))
    return np.stack([np.imag(function(at + 1j * _STEP * step)) / _STEP for step in steps], axis=-1)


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
        u, v = outcome.values - 0.5, regressor.values - 0.5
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
        u, v = self.outcome.values - 0.5, self.regressor.values - 0.5
        scaled = by_mean / self.grouping.weights(weights)[:, None]
        d_u, d_v, d_uu, d_vv, d_uv = (scaled[:, codes, mean] for mean in range(5))
        centre = np.einsum("kgm,mg->kg", scaled, self.means)[:, codes]
        yield Partial("H1", (d_u + d_uu * u + d_uv * v) * u + (d_v + d_vv * v) * v - centre)
        yield Partial("H2", weights * (d_u + 2 * d_uu * u + d_uv * v), self.outcome)
        yield Partial("H2", weights * (d_v + 2 * d_vv * v + d_uv * u), self.regressor)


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


@dataclass(frozen=True)
class Composed:
    """A smooth function of the values of other statistics, by the chain rule."""

    parts: tuple[Differentiable, ...]
    values: Floats
    derivative: Floats

    @classmethod
    def of(cls, function: Callable[[Any], Any], *parts: Differentiable) -> "Composed":
        inputs = np.concatenate([part.values for part in parts])
        if np.isnan(inputs).any():
            raise Degenerate("a rank takes a single value in the sample")
        return cls(parts, function(inputs), jacobian(function, inputs))

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        ends = np.cumsum([len(part.values) for part in self.parts])
        pieces = np.split(contrast @ self.derivative, ends[:-1], axis=1)
        for part, piece in zip(self.parts, pieces, strict=True):
            yield from part.partials(piece)
