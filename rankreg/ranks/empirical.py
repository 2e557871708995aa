"""Exact ranks, in the whole sample or within cells (Chetverikov and Wilhelm, equation 9)."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Ints, Keys, Matrix
from rankreg._utils.threads import cached_in_threads
from rankreg.ranks.ties import TieGroups


@dataclass(frozen=True)
class EmpiricalRanks:
    """R = omega F(y) + (1 - omega) F(y-), plus (1 - omega)/n if `counts_self`.

    F is the weighted share of the row's cell, and n the number of rows in that cell.
    """

    ties: TieGroups
    weights: Floats
    omega: float
    counts_self: bool = True

    def reweighted(self, weights: Floats) -> Self:
        return replace(self, weights=weights)

    def with_omega(self, omega: float) -> Self:
        return replace(self, omega=omega)

    def _running(self) -> Floats:
        return self.ties.running(self.weights)

    @cached_property
    def cell_weights(self) -> Floats:
        totals = self.ties.cell_totals(self.weights)
        # A bootstrap draw may leave a cell empty. Its rows then count for nothing.
        return np.where(totals > 0, totals, 1.0)

    @cached_property
    def _offsets(self) -> Floats:
        if self.omega == 1 or not self.counts_self:
            return np.zeros(len(self.cell_weights))
        return (1 - self.omega) / np.maximum(self.ties.cell_totals(self.ties.copies), 1)

    def _by_group(self, omega: float) -> Floats:
        running, ties = self._running(), self.ties
        mass = _between(running, omega) - ties.spread(running[ties.edges[:-1]])
        return mass / ties.spread(self.cell_weights)

    @cached_in_threads
    def values(self) -> Floats:
        ranks = self._by_group(self.omega) + self.ties.spread(self._offsets)
        # The offset is an average row's share, which can exceed that of a light row at the top.
        return np.minimum(ranks, 1, out=ranks)[self.ties.group]

    def excess(self, own_weights: Floats) -> Floats:
        cells = self.ties.cells()
        return (self.omega - 0.5) * own_weights / self.cell_weights[cells] + self._offsets[cells]

    def bounds(self) -> tuple[Floats, Floats]:
        return self._by_group(0)[self.ties.group], self._by_group(1)[self.ties.group]

    def of(self, keys: Keys, given: Keys) -> Floats:
        low, high = self.ties.bracket(keys, given)
        running = self._running()
        mass = self.omega * running[high] + (1 - self.omega) * running[low]
        before = running[self.ties.edges[given]]
        ranks = (mass - before) / self.cell_weights[given] + self._offsets[given]
        # Only a value above all the fitted ones can pass 1, by the offset, as it does in csranks.
        return np.where(low < self.ties.edges[given + 1], np.minimum(ranks, 1), ranks)

    def correction(self, gradient: Matrix) -> Floats:
        """Return sum_j g_j (I(v_i, v_j) - R_j) / W over the cell of row i, in linear time."""
        if sparse.issparse(gradient):
            own = gradient.tocsr()
            entries = (slice(*ends) for ends in pairwise(own.indptr))
            tables = (self._steps(own.indices[part], own.data[part]) for part in entries)
        else:
            tables = ((self._by_tie_group(row), self.ties.group) for row in gradient)
        result = np.empty(gradient.shape)
        for (table, places), out in zip(tables, result, strict=True):
            np.take(table, places, out=out, mode="clip")  # "clip" only avoids a buffer
        return result

    def _by_tie_group(self, gradient: Floats) -> Floats:
        """Return the correction of each tie group."""
        ties = self.ties
        centre, running = ties.cell_totals(gradient, self.values), ties.running(gradient)
        change = _between(running, 1 - self.omega)
        np.subtract(ties.spread(running[ties.edges[1:]] - centre), change, out=change)
        change /= ties.spread(self.cell_weights)
        return change

    def _steps(self, rows: Ints, gradient: Floats) -> tuple[Floats, Keys]:
        """A sparse gradient gives a step function. Return the steps' heights, and each row's step.

        I(v, v_j) - R_j jumps where j's cell starts, before and after j's group, and at the end.
        """
        edges, groups, ranks = self.ties.edges, self.ties.group[rows], self.values[rows]
        cells = np.searchsorted(edges, groups, "right") - 1
        scaled = gradient / self.cell_weights[cells]
        places = np.concatenate([edges[cells], groups, groups + 1, edges[cells + 1]])
        jumps = np.concatenate(
            [j * scaled for j in (1 - ranks, self.omega - 1, -self.omega, ranks)]
        )
        order = np.argsort(places)
        lengths = np.diff(places[order], prepend=0, append=self.ties.count)
        # Small integers stay in the processor's cache, which halves the time of the gather.
        steps = np.repeat(np.arange(len(lengths), dtype=np.min_scalar_type(len(lengths))), lengths)
        return np.append(0, np.cumsum(jumps[order])), steps.take(self.ties.group, mode="clip")


def _between(running: Floats, share: float) -> Floats:
    """Return the sum before each group, plus this share of the group's own."""
    if share in (0, 1):
        return running[1:] if share else running[:-1]
    return share * running[1:] + (1 - share) * running[:-1]
