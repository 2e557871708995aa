"""Analytic errors for the transition matrix of a large sample, where draws would be slow.

A share has steps in the ranks. In a large sample, the rows near a bin's edge show what moving that
edge would do: so for the derivative alone, each row is spread over a short stretch of ranks.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import LARGE_SAMPLE, Floats, Ints, Matrix
from rankreg._utils.linalg import dense, times_rows
from rankreg.measures import origins
from rankreg.model import RankedModel
from rankreg.ranks.stage import RankStage
from rankreg.statistic import Partial

_MOST_ESTIMATES = 500
"""Each takes a pass over the rows, as a draw does."""
_ROWS_IN_A_CELL = 20_000


def is_analytic(model: RankedModel, stages: list[RankStage], estimates: int) -> bool:
    plan = model.plan
    return (
        plan.inference == "analytic"
        and not {"reps", "scheme"} & set(plan.options.given)
        and model.rows.of_regression.effective_size >= LARGE_SAMPLE / 2
        and len(model.distributions.weights) >= LARGE_SAMPLE
        and estimates <= _MOST_ESTIMATES
        and min(map(_rows_in_a_cell, stages)) >= _ROWS_IN_A_CELL
    )


def _rows_in_a_cell(stage: RankStage) -> float:
    return np.count_nonzero(stage.ranks.weights) / (len(stage.ranks.ties.edges) - 1)


@dataclass(frozen=True)
class _Crossings:
    """How rows near an edge move from bin to bin, as one end of their tie group rises."""

    stage: RankStage
    """The ranks of that end of each tie group."""
    rows: Ints
    rates: Matrix
    """Those rows by bins."""

    @classmethod
    def of(cls, stage: RankStage, edges: origins.Edges) -> Iterator["_Crossings"]:
        (low, high), cuts = stage.bounds(), np.array(edges[1:-1])
        width = np.maximum(high - low, 4 / np.sqrt(_rows_in_a_cell(stage)))
        start = (low + high - width) / 2
        rows = np.flatnonzero(np.searchsorted(cuts, start) < np.searchsorted(cuts, start + width))
        below = (cuts - start[rows, None]) / width[rows, None]
        is_cut = (below >= 0) & (below < 1)
        for omega, share in ((0, 1 - below), (1, below)):
            upward = is_cut * share / width[rows, None]
            end = replace(stage, ranks=stage.ranks.with_omega(omega), scale=1.0)
            yield cls(end, rows, sparse.csr_array(-np.diff(upward, axis=1, prepend=0, append=0)))


@dataclass(frozen=True)
class TransitionValue:
    values: Floats
    outcome: RankStage
    regressor: RankStage
    weights: Floats
    groups: Ints
    edges: origins.Edges

    def _joint(self, groups: Ints, of_origin: Matrix, of_destination: Matrix) -> Matrix:
        """Multiply each row's origins by its destinations, and return rows by estimates."""
        bins, start = len(self.edges) - 1, of_origin.tocoo()
        both = times_rows(of_destination[start.row].T, start.data).T.tocoo()
        rows = start.row[both.row]
        places = (groups[rows] * bins + start.col[both.row]) * bins + both.col
        return sparse.csr_array((both.data, (rows, places)), (len(groups), len(self.values)))

    @cached_property
    def _parts(self) -> tuple[Matrix, list[tuple[_Crossings, Matrix]]]:
        """Each row's share in each estimate, and how that moves with the ranks on both sides."""
        origin, destination = (
            origins.bin_shares(own, self.edges) for own in (self.regressor, self.outcome)
        )
        moves = [
            (own, self._joint(self.groups[own.rows], own.rates, destination[own.rows]))
            for own in _Crossings.of(self.regressor, self.edges)
        ] + [
            (own, self._joint(self.groups[own.rows], origin[own.rows], own.rates))
            for own in _Crossings.of(self.outcome, self.edges)
        ]
        return self._joint(self.groups, origin, destination), moves

    @cached_property
    def _origin_weights(self) -> Floats:
        totals = (
            (self.weights @ self._parts[0])
            .reshape(-1, len(self.edges) - 1)
            .sum(axis=1, keepdims=True)
        )
        return np.where(totals > 0, totals, np.inf)

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        """A share is a ratio of two sums, and each row adds to both."""
        shares, (joint, moves) = (
            np.nan_to_num(self.values).reshape(-1, len(self.edges) - 1),
            self._parts,
        )
        by_origin = contrast.reshape(len(contrast), *shares.shape)
        net = (by_origin - np.sum(by_origin * shares, axis=2, keepdims=True)) / self._origin_weights
        net = net.reshape(contrast.shape)
        yield Partial("H1", np.array([joint @ own for own in net]))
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
