"""The covariance of many estimates in one pass over the rows (docs/reference/large-data.md).

The estimates are combinations of sparse equations, such as the normal equations of each group. A
row's weight moves an equation directly, and through the ranks of other rows. The second part, the
correction, is a smooth function of the row's rank. It is computed exactly at a few hundred ranks,
the knots, and interpolated between them.

So a row's influence on all the equations is L phi. The row's features phi are sparse: they are its
part in the equations that it enters, and its shares in its two nearest knots in each rank. L holds
the corrections at the knots. The covariance of the equations is then L (sum of phi phi') L'. It is
called the meat, because it is the middle of the sandwich formula: the covariance of the estimates
is loadings @ meat @ loadings'. With very many groups even the meat is too large, and by_group.py
computes only its diagonal from the same tables.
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
"""With fewer estimates than this, a pass over the rows for each of them is as quick."""
TOLERANCE = 1e-5
"""The relative error that interpolation may cause in a standard error."""
_KNOTS = 512
"""The knots of a rank. Ranks within cells get this many for each cell, up to four times as many."""
_MOST_CELLS = 32
"""With more cells than this, each would have too few knots."""
_SMOOTH_SHARE = 0.2
"""Beyond this share of a variance, the error from a correction's curvature could be seen."""
_ENTRIES = 2**15
"""About this many rows are handled at a time, so that their features take little memory."""


def applies(ranked: Ranked, value: Value) -> bool:
    """Say whether one pass is both possible and worthwhile for these estimates."""
    return (
        len(value.values) >= MANY_ESTIMATES
        and len(ranked.all_weights) >= LARGE_SAMPLE
        and all(_is_supported(stage) for stage in ranked.stages)
    )


def _is_supported(stage: RankStage) -> bool:
    """Say whether a stage's correction can be interpolated, or it needs no correction."""
    if isinstance(stage.ranks, KnownRanks):
        return True
    return isinstance(stage.ranks, EmpiricalRanks) and len(stage.ranks.cell_weights) <= _MOST_CELLS


@dataclass(frozen=True)
class Interpolated:
    """The corrections for one rank stage, tabulated at its knots."""

    stage: RankStage
    knots: Knots
    at_knots: Floats
    """The exact corrections, as equations by knots."""
    roughness: Matrix = None
    """The covariance, between equations, of what interpolation misses in a typical row."""

    @classmethod
    def of(cls, stage: RankStage, gradient: Matrix) -> tuple["Interpolated", Matrix]:
        """Return the tabulated corrections, and what they miss in the equations that a row enters.

        `gradient` is the derivative in the stage's ranks. Both it and the second result are
        equations by the regression's rows.
        """
        assert isinstance(stage.ranks, EmpiricalRanks)
        cells = len(stage.ranks.cell_weights)
        total = stage.ranks.weights.sum()
        knots = Knots.of(stage.ranks, _KNOTS * min(cells, 4))
        if stage.scale != 1:
            gradient = gradient * stage.scale
        rows = np.arange(len(stage.ranks.weights))[stage.rows]
        at_knots = knots.corrections(gradient, rows)
        # Between two knots, what is missed is a Brownian bridge.
        roughness = sparse.csr_array(gram(gradient.T, np.ones(gradient.shape[1]))) * (
            (cells / total) ** 2 / (6 * len(knots.groups))
        )
        tabulated = cls(stage, knots, at_knots, roughness)
        return tabulated, times_rows(gradient, tabulated.missed())

    def missed(self) -> Floats:
        """Return what interpolation misses of each regression row's effect on its own rank."""
        rows = np.arange(len(self.stage.ranks.weights))[self.stage.rows]
        missed = self.knots.missed(rows)
        if self.stage.is_reference is not None:
            missed *= self.stage.is_reference[rows]
        return missed

    def interpolation_matrix(self, rows: Ints) -> Matrix:
        """Return the shares of some weighted rows in their two nearest knots, as rows by knots.

        A row that nothing is ranked against in this stage moves no rank, so its shares are zero.
        """
        members = self.stage.members
        places = rows
        moves_ranks = np.ones(len(rows))
        if not isinstance(members, slice):
            places = np.searchsorted(members, rows).clip(max=len(members) - 1)
            moves_ranks *= members[places] == rows
        if self.stage.is_reference is not None:
            moves_ranks *= self.stage.is_reference[places]
        shares = self.knots.interpolation_matrix(places)
        shares.data *= np.repeat(moves_ranks, 2)  # Each row has exactly two entries.
        return shares


def runs(starts: Ints, entries: int = _ENTRIES) -> Iterator[slice]:
    """Cut the rows of a CSR matrix into runs of about so many entries, given its `indptr`."""
    cuts = np.unique([0, *np.searchsorted(starts, range(0, starts[-1], entries)), len(starts) - 1])
    return map(slice, cuts[:-1], cuts[1:])


def _among_all_rows(by_equation: Matrix, ranked: Ranked) -> Matrix:
    """Turn equations by the regression's rows into all weighted rows by equations.

    The rows that are not in the regression are empty.
    """
    by_row = sparse.csr_array(by_equation.T)
    total = len(ranked.all_weights)
    ends = np.zeros(total + 1, dtype=by_row.indptr.dtype)
    ends[1:][ranked.rows] = by_row.indptr[1:]
    # An empty row ends where the row before it does, hence the running maximum.
    return sparse.csr_array(
        (by_row.data, by_row.indices, np.maximum.accumulate(ends)), (total, by_row.shape[1])
    )


def _products(features: Callable[[Ints], Matrix], weights: Floats, sampling: Sampling) -> Floats:
    """Return the sum, over independent units, of the outer products of their weighted features.

    `features` returns a sparse matrix, rows by features, for the rows that it is given.
    """
    sums = sampling.signed_sums()
    return np.asarray(
        sum(sign * _products_of_sums(features, weights, matrix) for sign, matrix in sums)
    )


def _products_of_sums(
    features: Callable[[Ints], Matrix], weights: Floats, summing: Matrix
) -> Floats:
    """Do that for the units that are the rows of one of `Sampling.signed_sums`."""
    width = features(np.arange(1)).shape[1]
    total = np.zeros((width, width))
    nearly_dense = []
    for units in with_progress(list(runs(summing.indptr)), "errors"):
        run = summing[units]
        # The same sums, with weights, and with a column only for each row of these units.
        weighted_sums = sparse.csr_array(
            (run.data * weights[run.indices], np.arange(run.nnz), run.indptr),
            (run.shape[0], run.nnz),
        )
        scores = compact(weighted_sums) @ features(run.indices)
        if scores.nnz < 0.05 * np.prod(scores.shape):
            add_gram(total, scores, np.ones(scores.shape[0]))
        else:
            nearly_dense.append(scores)
    if nearly_dense:  # A large cluster has most of the features, so a dense product is quicker.
        scores = sparse.vstack(nearly_dense, format="csr")
        for rows in blocks(scores.shape[0], width, cells=2**22):
            part = dense(scores[rows])
            total += part.T @ part
    return total


@dataclass(frozen=True)
class OnePass:
    """The influence of every row on the equations, in a form that takes little memory."""

    weights: Floats
    loadings: Floats
    """How each estimate moves with each equation, as estimates by equations."""
    direct: Matrix
    """H1 of each weighted row, in each equation."""
    direct_and_missed: Matrix
    """The same, plus the effect of the row's weight on its own rank that interpolation misses."""
    stages: tuple[Interpolated, ...]

    @classmethod
    def of(cls, ranked: Ranked, equations: Equations) -> "OnePass":
        # The partials are summed by stage. Those in the weights, H1, have the stage None.
        sums: dict[RankStage | None, Matrix] = {}
        for partial in equations.partials:
            values = sparse.csc_array(partial.values)
            sums[partial.stage] = sums[partial.stage] + values if partial.stage in sums else values
            del partial, values
        count = equations.loadings.shape[1]
        require_memory(
            5 * (count + 2 * _KNOTS) ** 2,
            f"the standard errors of {count:,} estimates",
            "Use fe(), or fewer groups.",
        )
        direct = sums.pop(None)
        direct_and_missed = direct
        stages = []
        for stage in filter(None, list(sums)):
            if isinstance(stage.ranks, EmpiricalRanks):
                interpolated, missed = Interpolated.of(stage, sums.pop(stage))
                stages.append(interpolated)
                direct_and_missed = direct_and_missed + missed
                del missed
        direct = _among_all_rows(direct, ranked)
        return cls(
            weights=ranked.all_weights,
            loadings=equations.loadings,
            direct=direct,
            direct_and_missed=_among_all_rows(direct_and_missed, ranked),
            stages=tuple(stages),
        )

    @cached_property
    def _at_knots(self) -> Floats:
        """The corrections of all stages side by side, as equations by knots."""
        no_knots = np.empty((self.direct.shape[1], 0))
        return np.hstack([no_knots, *(stage.at_knots for stage in self.stages)])

    def _features(self, rows: Ints) -> Matrix:
        """Return phi for some rows. It has a column for each equation, then one for each knot."""
        in_knots = [stage.interpolation_matrix(rows) for stage in self.stages]
        return sparse.hstack([self.direct_and_missed[rows], *in_knots], format="csr")

    def meat(self, sampling: Sampling) -> tuple[Floats, Floats]:
        """Return the covariance of the equations, and that of their corrections alone."""
        products = _products(self._features, self.weights, sampling)
        count = self.direct.shape[1]
        crossed = products[:count, count:] @ self._at_knots.T
        of_ranks = self._at_knots @ products[count:, count:] @ self._at_knots.T
        return products[:count, :count] + crossed + crossed.T + of_ranks, of_ranks

    def direct_meat(self, sampling: Sampling) -> Floats:
        """Return the covariance that the equations would have if the ranks were known (H1)."""
        return _products(self.direct.__getitem__, self.weights, sampling)

    def diagonal(self, meat: Matrix) -> Floats:
        """Return the variance of each estimate, given a covariance of the equations."""
        return np.asarray(np.vecdot(self.loadings @ meat, self.loadings))

    def needs_exact_variance(self, variances: Floats, of_ranks: Floats, sampling: Sampling) -> Mask:
        """Mark the estimates whose standard errors could be off by more than the tolerance.

        `variances` are those of the estimates, and `of_ranks` is the second result of `meat`.
        """
        noise = np.zeros(len(variances))
        for stage in self.stages:
            noise += self.diagonal(stage.roughness)
        # The noise of all a unit's rows adds up, and four standard deviations of it must stay
        # within the tolerance. Four of a single row's noise are added, for the chance that two
        # rows of a tiny group lie between the same knots.
        unit_squares = sampling.summing().power(2) @ self.weights**2
        row_squares = sampling.per_observation(sampling.weights**2)
        size = _typical_weight(unit_squares) + _typical_weight(row_squares)
        is_noisy = noise * (4 * size) ** 2 > TOLERANCE**2 * variances
        return np.asarray(is_noisy | (self.diagonal(of_ranks) > _SMOOTH_SHARE * variances))


def _typical_weight(squares: Floats) -> float:
    """Return the root of the mean of squared weights, in which each counts by its own size."""
    return float(np.sqrt(squares @ squares / squares.sum()))
