"""Analytic errors for the transition matrix of a large sample, where draws would be slow.

A share has steps in the ranks. In a large sample, the rows near a bin's edge show what moving that
edge would do: so for the derivative alone, each row is spread over a short stretch of ranks.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import LARGE_SAMPLE, MANY_GROUPS, Floats, Ints, Matrix
from rankreg._utils.linalg import by_code, dense, times_rows
from rankreg.measures import origins
from rankreg.model import RankedModel
from rankreg.ranks.bins import BinRanks
from rankreg.ranks.stage import RankStage
from rankreg.statistic import ByGroup, Partial

_MOST_PASSES = 500
"""Each estimate takes a pass over the rows, as a draw does, except that very many groups share
theirs. Beyond this many passes, the draws are quicker."""
ROWS_IN_A_CELL = 20_000
"""With fewer rows in a cell of the ranks, too few lie near an edge to show what moving it does."""


def is_analytic(model: RankedModel, stages: list[RankStage], estimates: int, groups: int) -> bool:
    """Say whether the sample is large enough for analytic errors, and no draws were asked for."""
    plan = model.plan
    passes = estimates // groups if groups >= MANY_GROUPS else estimates
    return (
        plan.inference == "analytic"
        and not {"reps", "scheme"} & set(plan.options.given)
        and model.rows.of_regression.effective_size >= LARGE_SAMPLE / 2
        and len(model.distributions.weights) >= LARGE_SAMPLE
        and passes <= _MOST_PASSES
        and min(map(rows_in_a_cell, stages)) >= ROWS_IN_A_CELL
    )


def rows_in_a_cell(stage: RankStage) -> float:
    """Return the mean number of rows in the cells within which the ranks are computed."""
    ranks = stage.ranks
    rows = ranks.rows if isinstance(ranks, BinRanks) else np.count_nonzero(ranks.weights)
    return rows / (len(ranks.ties.edges) - 1)


@dataclass(frozen=True)
class Crossings:
    """How rows near an edge move from bin to bin, as one end of their tie group rises."""

    stage: RankStage
    """The ranks of that end of each tie group."""
    rows: Ints
    """The rows whose stretch of ranks contains an edge."""
    rates: Matrix
    """The derivative of each of those rows' share in each bin, as rows by bins."""

    @classmethod
    def of(cls, stage: RankStage, edges: origins.Edges) -> Iterator["Crossings"]:
        """Yield the crossings for the lower end of the tie groups, and then for the upper end."""
        low, high = stage.bounds()
        cuts = np.array(edges[1:-1])
        # The stretch narrows as the ranks become more precise, but is never below the tie group.
        width = np.maximum(high - low, 4 / np.sqrt(rows_in_a_cell(stage)))
        start = (low + high - width) / 2
        rows = np.flatnonzero(np.searchsorted(cuts, start) < np.searchsorted(cuts, start + width))
        below = (cuts - start[rows, None]) / width[rows, None]
        is_cut = (below >= 0) & (below < 1)
        for omega, share in ((0, 1 - below), (1, below)):
            upward = is_cut * share / width[rows, None]
            end = replace(stage, ranks=stage.ranks.with_omega(omega), scale=1.0)
            yield cls(end, rows, sparse.csr_array(-np.diff(upward, axis=1, prepend=0, append=0)))

    def partial(self, rates: Matrix, weights: Floats) -> Partial:
        """Return the partial of weighted sums, given how the rows near an edge move each of them.

        `rates` is those rows by sums, and `weights` has the weights of all rows.
        """
        among_all = by_code(self.rows, len(weights), weights[self.rows])
        return Partial("H2", sparse.csc_array((among_all @ rates).T), self.stage)


@dataclass(frozen=True)
class TransitionValue:
    """The shares, by group, then origin, then destination, with their derivatives."""

    values: Floats
    outcome: RankStage
    regressor: RankStage
    weights: Floats
    groups: Ints
    edges: origins.Edges

    def _joint(self, groups: Ints, of_origin: Matrix, of_destination: Matrix) -> Matrix:
        """Multiply each row's origins by its destinations, and return rows by estimates."""
        bins = len(self.edges) - 1
        origin = of_origin.tocoo()
        both = times_rows(of_destination[origin.row].T, origin.data).T.tocoo()
        rows = origin.row[both.row]
        places = (groups[rows] * bins + origin.col[both.row]) * bins + both.col
        return sparse.csr_array((both.data, (rows, places)), (len(groups), len(self.values)))

    @cached_property
    def _parts(self) -> tuple[Matrix, list[tuple[Crossings, Matrix]]]:
        """Each row's share in each estimate, and how that moves with the ranks on both sides."""
        origin = origins.bin_shares(self.regressor, self.edges)
        destination = origins.bin_shares(self.outcome, self.edges)
        moves = []
        for crossings in Crossings.of(self.regressor, self.edges):
            rows = crossings.rows
            rates = self._joint(self.groups[rows], crossings.rates, destination[rows])
            moves.append((crossings, rates))
        for crossings in Crossings.of(self.outcome, self.edges):
            rows = crossings.rows
            rates = self._joint(self.groups[rows], origin[rows], crossings.rates)
            moves.append((crossings, rates))
        return self._joint(self.groups, origin, destination), moves

    @cached_property
    def _origin_weights(self) -> Floats:
        """The total weight of each origin. An empty one gets infinity, and so has no influence."""
        joint, _ = self._parts
        totals = (self.weights @ joint).reshape(-1, len(self.edges) - 1).sum(axis=1, keepdims=True)
        return np.where(totals > 0, totals, np.inf)

    def by_group(self) -> ByGroup | None:
        groups = len(self.values) // (len(self.edges) - 1) ** 2
        return ByGroup.in_order(self.groups, groups, len(self.values))

    def partials_of_cells(self) -> Iterator[Partial]:
        """Yield the sparse partials of the weight in each cell, of which the shares are ratios."""
        joint, moves = self._parts
        yield Partial("H1", joint.T)
        for crossings, rates in moves:
            yield crossings.partial(rates, self.weights)

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        """A share is a ratio of two sums, and each row adds to both."""
        shares = np.nan_to_num(self.values).reshape(-1, len(self.edges) - 1)
        joint, moves = self._parts
        by_origin = contrast.reshape(len(contrast), *shares.shape)
        net = (by_origin - np.sum(by_origin * shares, axis=2, keepdims=True)) / self._origin_weights
        net = net.reshape(contrast.shape)
        yield Partial("H1", np.array([joint @ combination for combination in net]))
        for crossings, rates in moves:
            values = dense(rates @ net.T).T * self.weights[crossings.rows]
            entries = (
                values.ravel(),
                np.tile(crossings.rows, len(net)),
                len(crossings.rows) * np.arange(len(net) + 1),
            )
            yield Partial(
                "H2", sparse.csr_array(entries, (len(net), len(self.weights))), crossings.stage
            )
