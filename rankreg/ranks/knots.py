"""The corrections of exact ranks, interpolated between knots (docs/performance.md)."""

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
    position: Floats
    """Where each tie group lies among the knots: 2.25 is a quarter of the way from 2 to 3."""

    @classmethod
    def of(cls, ranks: EmpiricalRanks, count: int) -> "Knots":
        """Put knots at quantiles, at the ends of cells, and at and around every heavy tie group."""
        ties = ranks.ties
        # Rows that are only ranked have no weight, and still need knots near them.
        running = ties.running(ranks.weights / ranks.weights.sum() + 0.25 / len(ranks.weights))
        step = running[-1] / count
        heavy = np.flatnonzero(np.diff(running) > step / 8)
        quantiles = np.searchsorted(running, step * np.arange(count))
        chosen = np.concatenate(
            [quantiles, heavy - 1, heavy, heavy + 1, ties.edges - 1, ties.edges]
        )
        groups = np.unique(chosen.clip(0, ties.count - 1))
        middles = (running[1:] + running[:-1]) / 2
        return cls(ranks, groups, np.interp(middles, middles[groups], np.arange(len(groups))))

    def _around(self, rows: Ints) -> tuple[Ints, Floats]:
        """Return the knot at or below each row, and how far the row is toward the next one."""
        position = self.position[self.ranks.ties.group[rows]]
        left = position.astype(np.intp)
        return left, position - left

    def hats(self, rows: Ints) -> Matrix:
        """Return the matrix, rows by knots, that interpolates."""
        (left, share), width = self._around(rows), len(self.groups)
        shares, knots = (
            np.column_stack([1 - share, share]),
            np.column_stack([left, np.minimum(left + 1, width - 1)]),
        )
        hats = sparse.csr_array(
            (shares.ravel(), knots.ravel(), 2 * np.arange(len(rows) + 1)), (len(rows), width)
        )
        return compact(hats)

    def corrections(self, gradient: Matrix, rows: Ints) -> Floats:
        """Return the exact correction at the knots, for a CSC gradient in these rows' ranks."""
        cells = np.searchsorted(self.ranks.ties.edges, self.groups, "right") - 1
        count, width = gradient.shape[0], len(self.groups)
        # The sums, by the knot at or below each row, of g, of g at the knot itself, and of g R.
        sums = np.zeros((3, count * width))
        for block in blocks(len(rows), 1, cells=2**18):
            (left, share), ends = (
                self._around(rows[block]),
                gradient.indptr[block.start : block.stop + 1],
            )
            entries, sizes = slice(ends[0], ends[-1]), np.diff(ends)
            places = gradient.indices[entries] * np.intp(width) + np.repeat(left, sizes)
            for total, factor in zip(
                sums, (np.ones(len(left)), share == 0, self.ranks.values[rows[block]]), strict=True
            ):
                total += np.bincount(
                    places, gradient.data[entries] * np.repeat(factor, sizes), len(total)
                )
        whole, tied, centre = sums.reshape(3, count, width) / self.ranks.cell_weights[cells]
        same_cell = cells[:, None] == cells
        # A row counts in full for the knots below it, and by omega for one that it ties with.
        return np.asarray(
            whole @ np.tril(same_cell) - (1 - self.ranks.omega) * tied - centre @ same_cell
        )

    def missed(self, rows: Ints) -> Floats:
        """Return what interpolation misses of each row's effect on its own rank."""
        ties, share = self.ranks.ties, self.position % 1
        return np.asarray(
            ((share > 0) * (self.ranks.omega - 1 + share) / ties.spread(self.ranks.cell_weights))[
                ties.group[rows]
            ]
        )
