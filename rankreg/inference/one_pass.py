"""The covariance of many estimates in one pass over the rows (docs/performance.md).

A correction is a smooth function of the row's rank. So a row's influence on all the equations is
L phi, where phi is sparse: the row's part in its own equations, and its two nearest knots in each
rank. L holds the corrections at the knots. The covariance is then L (sum of phi phi') L'.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import LARGE_SAMPLE, Floats, Ints, Mask, Matrix, blocks
from rankreg._utils.linalg import add_gram, compact, dense, gram, times_rows
from rankreg._utils.memory import require_memory
from rankreg._utils.progress import with_progress
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.knots import Knots
from rankreg.ranks.known import KnownRanks
from rankreg.ranks.stage import Ranked, RankStage
from rankreg.sampling.sampling import Sampling
from rankreg.statistic import Equations, Value

MANY_ESTIMATES = 40
"""With fewer, a pass for each is as quick."""
TOLERANCE = 1e-5
_KNOTS, _MOST_CELLS = 512, 32
_SMOOTH_SHARE = 0.2
"""Beyond this share of a variance, the error from a correction's curvature could be seen."""
_ENTRIES = 2**15


def applies(ranked: Ranked, value: Value) -> bool:
    def has_knots(stage: RankStage) -> bool:
        return (
            isinstance(stage.ranks, EmpiricalRanks) and len(stage.ranks.cell_weights) <= _MOST_CELLS
        )

    return (
        len(value.values) >= MANY_ESTIMATES
        and len(ranked.all_weights) >= LARGE_SAMPLE
        and all(has_knots(own) or isinstance(own.ranks, KnownRanks) for own in ranked.stages)
    )


@dataclass(frozen=True)
class _Interpolated:
    """One stage's corrections."""

    stage: RankStage
    knots: Knots
    at_knots: Floats
    """Equations by knots."""
    roughness: Matrix
    """The covariance, between equations, of what interpolation misses in a typical row."""

    @classmethod
    def of(cls, stage: RankStage, gradient: Matrix) -> tuple["_Interpolated", Matrix]:
        """Also return what interpolation misses in each row's own equations."""
        assert isinstance(stage.ranks, EmpiricalRanks)
        cells, total = len(stage.ranks.cell_weights), stage.ranks.weights.sum()
        knots, gradient = (
            Knots.of(stage.ranks, _KNOTS * min(cells, 4)),
            gradient if stage.scale == 1 else gradient * stage.scale,
        )
        rows = np.arange(len(stage.ranks.weights))[stage.rows]
        at_knots, missed = knots.corrections(gradient, rows), knots.missed(rows)
        if stage.is_reference is not None:
            missed *= stage.is_reference[rows]
        # Between two knots, what is missed is a Brownian bridge.
        roughness = sparse.csr_array(gram(gradient.T, np.ones(gradient.shape[1]))) * (
            (cells / total) ** 2 / (6 * len(knots.groups))
        )
        return cls(stage, knots, at_knots, roughness), times_rows(gradient, missed)

    def interpolation_matrix(self, rows: Ints) -> Matrix:
        """Return the interpolating matrix for some of all the weighted rows."""
        members, counts = self.stage.members, np.ones(len(rows))
        if not isinstance(members, slice):
            places = np.searchsorted(members, rows).clip(max=len(members) - 1)
            rows, counts = places, counts * (members[places] == rows)
        hats = self.knots.interpolation_matrix(rows)
        hats.data *= np.repeat(
            counts if self.stage.is_reference is None else counts * self.stage.is_reference[rows], 2
        )
        return hats


def _runs(starts: Ints) -> Iterator[slice]:
    """Cut the rows of a sparse matrix into runs with about the same number of entries."""
    cuts = np.unique([0, *np.searchsorted(starts, range(0, starts[-1], _ENTRIES)), len(starts) - 1])
    return map(slice, cuts[:-1], cuts[1:])


def _among_all_rows(by_equation: Matrix, ranked: Ranked) -> Matrix:
    """Transpose, and add empty rows for those that are not in the regression."""
    own, total = sparse.csr_array(by_equation.T), len(ranked.all_weights)
    ends = np.zeros(total + 1, dtype=own.indptr.dtype)
    ends[1:][ranked.rows] = own.indptr[1:]
    return sparse.csr_array(
        (own.data, own.indices, np.maximum.accumulate(ends)), (total, own.shape[1])
    )


def _products(features: Callable[[Ints], Matrix], weights: Floats, sampling: Sampling) -> Floats:
    """Return the sum, over independent units, of the outer products of their weighted features."""
    summing, width = sampling.summing(), features(np.arange(1)).shape[1]
    total, crowded = np.zeros((width, width)), []
    for units in with_progress(list(_runs(summing.indptr)), "errors"):
        own = summing[units]
        local = own.data * weights[own.indices], np.arange(own.nnz), own.indptr
        scores = compact(sparse.csr_array(local, (own.shape[0], own.nnz))) @ features(own.indices)
        if scores.nnz < 0.05 * np.prod(scores.shape):
            add_gram(total, scores, np.ones(scores.shape[0]))
        else:
            crowded.append(scores)
    if crowded:  # large clusters have most of the features
        scores = sparse.vstack(crowded, format="csr")
        for rows in blocks(scores.shape[0], width, cells=2**22):
            part = dense(scores[rows])
            total += part.T @ part
    return total


@dataclass(frozen=True)
class OnePass:
    weights: Floats
    loadings: Floats
    direct: Matrix
    """H1 of each weighted row, in each equation."""
    own: Matrix
    """The same, plus what interpolation misses there."""
    stages: tuple[_Interpolated, ...]

    @classmethod
    def of(cls, ranked: Ranked, equations: Equations) -> "OnePass":
        sums: dict[RankStage | None, Matrix] = {}
        for partial in equations.partials:
            values = sparse.csc_array(partial.values)
            sums[partial.stage] = sums[partial.stage] + values if partial.stage in sums else values
            del partial, values
        count = equations.loadings.shape[1]
        require_memory(
            5 * (count + 2 * _KNOTS) ** 2,
            f"the errors of {count:,} estimates",
            "Use fe(), or fewer groups.",
        )
        direct = own = sums.pop(None)
        stages = []
        for stage in filter(None, list(sums)):
            if isinstance(stage.ranks, EmpiricalRanks):
                interpolated, missed = _Interpolated.of(stage, sums.pop(stage))
                stages.append(interpolated)
                own = own + missed
                del missed
        direct = _among_all_rows(direct, ranked)
        return cls(
            ranked.all_weights,
            equations.loadings,
            direct,
            _among_all_rows(own, ranked),
            tuple(stages),
        )

    @cached_property
    def _at_knots(self) -> Floats:
        return np.hstack([np.empty((self.own.shape[1], 0)), *(own.at_knots for own in self.stages)])

    def _features(self, rows: Ints) -> Matrix:
        return sparse.hstack(
            [self.own[rows], *(stage.interpolation_matrix(rows) for stage in self.stages)],
            format="csr",
        )

    def meat(self, sampling: Sampling) -> tuple[Floats, Floats]:
        """Return the covariance of the equations, and that of their corrections alone."""
        products, count = _products(self._features, self.weights, sampling), self.own.shape[1]
        crossed = products[:count, count:] @ self._at_knots.T
        of_ranks = self._at_knots @ products[count:, count:] @ self._at_knots.T
        return products[:count, :count] + crossed + crossed.T + of_ranks, of_ranks

    def direct_meat(self, sampling: Sampling) -> Floats:
        return _products(self.direct.__getitem__, self.weights, sampling)

    def diagonal(self, meat: Matrix) -> Floats:
        return np.asarray(np.vecdot(self.loadings @ meat, self.loadings))

    def unsure(self, variances: Floats, of_ranks: Floats, sampling: Sampling) -> Mask:
        """Mark the estimates whose standard errors could be off by more than the tolerance."""
        squares = sampling.summing().power(2) @ self.weights**2
        noise = sum((self.diagonal(own.roughness) for own in self.stages), np.zeros(len(variances)))
        # The noise of all a unit's rows adds up. Four standard deviations of that must fit, and as
        # many of one row's, for the chance that two rows of a tiny group lie between the same
        # knots.
        each = sampling.per_observation(sampling.weights**2)
        sizes = np.sqrt(squares @ squares / squares.sum()) + np.sqrt(each @ each / each.sum())
        is_noisy = noise * (4 * sizes) ** 2 > TOLERANCE**2 * variances
        return np.asarray(is_noisy | (self.diagonal(of_ranks) > _SMOOTH_SHARE * variances))
