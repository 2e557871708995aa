"""The corrections of exact ranks, interpolated between knots (docs/reference/large-data.md).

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
    def of(cls, ranks: EmpiricalRanks, count: int, tied_share: Floats | float = 1.0) -> "Knots":
        """Put knots at `count` quantiles, and on both sides of each place where corrections jump.

        They jump between cells, and at every tie group that holds much of the weight. Where the
        groups are bins, only the `tied_share` of that weight makes a jump.
        """
        ties = ranks.ties
        # Rows that are only ranked have no weight, and still need knots near them.
        running = ties.running(ranks.weights / ranks.weights.sum() + 0.25 / len(ranks.weights))
        spacing = running[-1] / count
        quantiles = np.searchsorted(running, spacing * np.arange(count))
        heavy = np.flatnonzero(np.diff(running) * tied_share > spacing / 8)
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

    def interpolated(self, at_knots: Floats, rows: Ints) -> Floats:
        """Interpolate from estimates by knots to estimates by rows, where the estimates are few."""
        left, fraction = self._locate(rows)
        rises = np.diff(at_knots, axis=1, append=0)
        result = rises.take(left, axis=1)
        result *= fraction
        result += at_knots.take(left, axis=1)
        return result

    def corrections(self, gradient: Matrix, rows: Ints) -> Floats:
        """Return the exact correction at the knots, as estimates by knots.

        `gradient` holds the derivatives in the ranks of `rows`, as estimates by rows. It is dense,
        or a CSC array. `EmpiricalRanks.correction` gives the formula.
        """
        cells = self.ranks.ties.cell_of_groups(self.groups)
        summing = self._sums_by_knot if sparse.issparse(gradient) else self._dense_sums_by_knot
        total, tied, centre = summing(gradient, rows) / self.ranks.cell_weights[cells]
        # Every cell has knots, and they follow one another.
        first_knots = np.flatnonzero(np.diff(cells, prepend=-1))
        # A row counts in full for the knots below it, and by omega for one that it ties with.
        to_end_of_cell = np.cumsum(np.add.reduceat(total, first_knots, axis=1), axis=1)[:, cells]
        at_or_above = to_end_of_cell - np.cumsum(total, axis=1) + total
        centres = np.add.reduceat(centre, first_knots, axis=1)[:, cells]
        return np.asarray(at_or_above - (1 - self.ranks.omega_in(self.groups)) * tied - centres)

    def _dense_sums_by_knot(self, gradient: Floats, rows: Ints) -> Floats:
        """Return the same as `_sums_by_knot`, for a dense gradient."""
        n_knots = len(self.groups)
        left, fraction = self._locate(rows)
        # The rows at a knot get an even number, and those just past it the next odd one.
        halves = 2 * left + (fraction > 0)
        ranks = self.ranks.values[rows]
        sums = np.empty((3, len(gradient), n_knots))
        for estimate, in_ranks in enumerate(gradient):
            at_knot, past_knot = np.bincount(halves, in_ranks, 2 * n_knots).reshape(-1, 2).T
            times_rank = np.bincount(left, in_ranks * ranks, n_knots)
            sums[:, estimate] = at_knot + past_knot, at_knot, times_rank
        return sums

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
