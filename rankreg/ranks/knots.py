"""The corrections of exact ranks, interpolated between knots (docs/performance.md).

With many estimates and many rows, the exact corrections would fill a table of estimates by rows.
But a correction is a nearly smooth function of a row's rank. So it is computed exactly at some tie
groups, the knots, and interpolated between them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Ints, Matrix, blocks
from rankreg._utils.linalg import compact
from rankreg.ranks.empirical import EmpiricalRanks


@dataclass(frozen=True)
class Knots:
    """Some tie groups, between which a correction is taken to be linear in the mid-rank."""

    ranks: EmpiricalRanks
    groups: Ints
    """The tie group of each knot, in rising order."""
    position: Floats
    """Where each tie group lies among the knots: 2.25 is a quarter of the way from 2 to 3."""

    @classmethod
    def of(cls, ranks: EmpiricalRanks, count: int) -> "Knots":
        """Put knots at `count` quantiles, and on both sides of each place where corrections jump.

        They jump between cells, and at every tie group that holds much of the weight.
        """
        ties = ranks.ties
        # Rows that are only ranked have no weight, and still need knots near them.
        running = ties.running(ranks.weights / ranks.weights.sum() + 0.25 / len(ranks.weights))
        spacing = running[-1] / count
        quantiles = np.searchsorted(running, spacing * np.arange(count))
        heavy = np.flatnonzero(np.diff(running) > spacing / 8)
        chosen = np.concatenate(
            [quantiles, heavy - 1, heavy, heavy + 1, ties.edges - 1, ties.edges]
        )
        groups = np.unique(chosen.clip(0, ties.count - 1))
        mid_ranks = (running[1:] + running[:-1]) / 2
        position = np.interp(mid_ranks, mid_ranks[groups], np.arange(len(groups)))
        return cls(ranks, groups, position)

    def _locate(self, rows: Ints) -> tuple[Ints, Floats]:
        """Return the knot at or below each row, and how far the row is toward the next one."""
        position = self.position[self.ranks.ties.group[rows]]
        left = position.astype(np.intp)
        return left, position - left

    def interpolation_matrix(self, rows: Ints) -> Matrix:
        """Return the sparse matrix, rows by knots, that interpolates from the knots to these rows.

        Its columns are the hat functions, which are the basis of linear splines.
        """
        n_knots = len(self.groups)
        left, fraction = self._locate(rows)
        shares = np.column_stack([1 - fraction, fraction])
        knots = np.column_stack([left, np.minimum(left + 1, n_knots - 1)])
        row_starts = 2 * np.arange(len(rows) + 1)
        hats = sparse.csr_array((shares.ravel(), knots.ravel(), row_starts), (len(rows), n_knots))
        return compact(hats)

    def corrections(self, gradient: Matrix, rows: Ints) -> Floats:
        """Return the exact correction at the knots, as estimates by knots.

        `gradient` holds the derivatives in the ranks of `rows`, as a CSC array of estimates by
        rows. `EmpiricalRanks.correction` gives the formula.
        """
        cells = self.ranks.ties.cell_of_groups(self.groups)
        total, tied, centre = self._sums_by_knot(gradient, rows) / self.ranks.cell_weights[cells]
        same_cell = cells[:, None] == cells
        # A row counts in full for the knots below it, and by omega for one that it ties with.
        return np.asarray(
            total @ np.tril(same_cell) - (1 - self.ranks.omega) * tied - centre @ same_cell
        )

    def _sums_by_knot(self, gradient: Matrix, rows: Ints) -> Floats:
        """Return three sums over the rows from each knot to the next, as 3 by estimates by knots.

        They add up the gradient g, then g for only the rows that tie with the knot, and then g
        times the rank.
        """
        n_estimates = gradient.shape[0]
        n_knots = len(self.groups)
        sums = np.zeros((3, n_estimates * n_knots))
        for block in blocks(len(rows), 1, cells=2**18):
            left, fraction = self._locate(rows[block])
            row_starts = gradient.indptr[block.start : block.stop + 1]
            entries = slice(row_starts[0], row_starts[-1])
            entries_per_row = np.diff(row_starts)
            estimates = gradient.indices[entries]
            places = estimates * np.intp(n_knots) + np.repeat(left, entries_per_row)
            factors = np.ones(len(left)), fraction == 0, self.ranks.values[rows[block]]
            for total, factor in zip(sums, factors, strict=True):
                terms = gradient.data[entries] * np.repeat(factor, entries_per_row)
                total += np.bincount(places, terms, len(total))
        return sums.reshape(3, n_estimates, n_knots)

    def missed(self, rows: Ints) -> Floats:
        """Return what interpolation misses of the effect of each row's weight on that row's rank.

        In that effect the row counts by omega. Interpolation counts it by 1 at the knot below and
        by 0 at the knot above, which gives 1 - fraction. At a knot, nothing is missed.
        """
        ties = self.ranks.ties
        fraction = self.position % 1
        missed = (fraction > 0) * (self.ranks.omega - 1 + fraction)
        by_group = missed / ties.spread(self.ranks.cell_weights)
        return np.asarray(by_group[ties.group[rows]])
