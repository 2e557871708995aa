"""Exact ranks, in the whole sample or within cells (Chetverikov and Wilhelm, equation 9).

A cell is a set of rows that are ranked among themselves, such as those of one region.
"""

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
    """The ranks R = omega F(y) + (1 - omega) F(y-), plus (1 - omega)/n if `includes_self`.

    F(y) is the share of the cell's weight at or below y, F(y-) the share strictly below it, and n
    the number of rows in the cell. The `Ranks` protocol describes the methods.
    """

    ties: TieGroups
    weights: Floats
    omega: float
    includes_self: bool = True
    """Whether a row always counts itself in full, so that the lowest rank is 1/n at any omega."""

    def reweighted(self, weights: Floats) -> Self:
        return replace(self, weights=weights)

    def with_omega(self, omega: float) -> Self:
        return replace(self, omega=omega)

    def omega_in(self, groups: Ints) -> Floats | float:
        """Return the rule for ties in these tie groups. Only the ranks of bins.py vary it."""
        return self.omega

    @cached_property
    def cell_weights(self) -> Floats:
        """The total weight of each cell, to divide by."""
        totals = self.ties.cell_totals(self.weights)
        # A bootstrap draw may leave a cell empty. Its rows then count for nothing.
        return np.where(totals > 0, totals, 1.0)

    @cached_property
    def _offsets(self) -> Floats:
        """The term (1 - omega)/n of each cell."""
        if self.omega == 1 or not self.includes_self:
            return np.zeros(len(self.cell_weights))
        return (1 - self.omega) / np.maximum(self.ties.cell_totals(self.ties.frequency_or_ones), 1)

    def _group_cdf(self, omega: float) -> Floats:
        """Return omega F(y) + (1 - omega) F(y-) for each tie group."""
        ties = self.ties
        running = ties.running(self.weights)
        before_cell = running[ties.edges[:-1]]
        weight_below = _partial_sums(running, omega) - ties.spread(before_cell)
        return weight_below / ties.spread(self.cell_weights)

    @cached_in_threads
    def values(self) -> Floats:
        ranks = self._group_cdf(self.omega) + self.ties.spread(self._offsets)
        # The offset is an average row's share, which can exceed that of a light row at the top.
        return np.minimum(ranks, 1, out=ranks)[self.ties.group]

    def self_inclusion_bias(self, tied_weights: Floats) -> Floats:
        cells = self.ties.cells()
        return (self.omega - 0.5) * tied_weights / self.cell_weights[cells] + self._offsets[cells]

    def bounds(self) -> tuple[Floats, Floats]:
        group = self.ties.group
        return self._group_cdf(omega=0)[group], self._group_cdf(omega=1)[group]

    def of(self, keys: Keys, given: Keys) -> Floats:
        cells = given
        below, at_or_below = self.ties.bracket(keys, cells)
        running = self.ties.running(self.weights)
        weight_below = self.omega * running[at_or_below] + (1 - self.omega) * running[below]
        before_cell = running[self.ties.edges[cells]]
        ranks = (weight_below - before_cell) / self.cell_weights[cells] + self._offsets[cells]
        # Only a value above all the fitted ones can pass 1, by the offset, as it does in csranks.
        is_above_all = below >= self.ties.edges[cells + 1]
        return np.where(is_above_all, ranks, np.minimum(ranks, 1))

    def correction(self, gradient: Matrix) -> Floats:
        """Return sum_j g_j (I(y_i, y_j) - R_j) / W over the cell of row i, in linear time.

        I(y_i, y_j) is 1 if y_i < y_j, omega if they tie, and otherwise 0. W is the cell's weight.
        Many rows share one correction, so each estimate gets a table, in which rows look theirs up.
        """
        result = np.empty(gradient.shape)
        # mode="clip" changes no result here. It only spares np.take a buffer.
        if sparse.issparse(gradient):
            by_estimate = gradient.tocsr()
            for estimate, (start, stop) in enumerate(pairwise(by_estimate.indptr)):
                rows = by_estimate.indices[start:stop]
                heights, step_of_row = self._step_function(rows, by_estimate.data[start:stop])
                np.take(heights, step_of_row, out=result[estimate], mode="clip")
        else:
            for estimate, in_ranks in enumerate(gradient):
                by_group = self._group_corrections(in_ranks)
                np.take(by_group, self.ties.group, out=result[estimate], mode="clip")
        return result

    def _group_corrections(self, gradient: Floats) -> Floats:
        """Return the correction of each tie group, for one estimate's derivative in each rank."""
        ties = self.ties
        centre = ties.cell_totals(gradient, self.values)  # sum_j g_j R_j
        running = ties.running(gradient)
        # sum_j g_j I(y_i, y_j) is the running sum at the cell's end, less the sum over the groups
        # below i's, and less 1 - omega of the sum over i's group.
        at_cell_end = running[ties.edges[1:]]
        result = _partial_sums(running, 1 - self.omega)
        np.subtract(ties.spread(at_cell_end - centre), result, out=result)
        result /= ties.spread(self.cell_weights)
        return result

    def _step_function(self, rows: Ints, gradient: Floats) -> tuple[Floats, Keys]:
        """Return the correction for a derivative that is zero except in the ranks of `rows`.

        It is a step function of the tie group, and is returned as the height of each step and the
        step of each row. For each j in `rows`, I(y, y_j) - R_j jumps four times: where j's cell
        starts, before and after j's tie group, and where the cell ends.
        """
        edges = self.ties.edges
        groups = self.ties.group[rows]
        ranks = self.values[rows]
        cells = self.ties.cell_of_groups(groups)
        scaled = gradient / self.cell_weights[cells]
        places = np.concatenate([edges[cells], groups, groups + 1, edges[cells + 1]])
        jumps = np.concatenate(
            [jump * scaled for jump in (1 - ranks, self.omega - 1, -self.omega, ranks)]
        )
        order = np.argsort(places)
        heights = np.append(0, np.cumsum(jumps[order]))
        lengths = np.diff(places[order], prepend=0, append=self.ties.count)
        # Small integers stay in the processor's cache, which halves the time of the look-up.
        step_numbers = np.arange(len(lengths), dtype=np.min_scalar_type(len(lengths)))
        step_of_group = np.repeat(step_numbers, lengths)
        return heights, step_of_group.take(self.ties.group, mode="clip")


def _partial_sums(running: Floats, share: float) -> Floats:
    """Return the sum over the groups before each group, plus `share` of the sum within it.

    `running` comes from `TieGroups.running`, and the result may be a view of it.
    """
    if share == 0:
        return running[:-1]
    if share == 1:
        return running[1:]
    return share * running[1:] + (1 - share) * running[:-1]
