"""The U-process of equations 2 and 14, whose maximum is the test statistic.

The paper writes U(y, x) as a sum over pairs of rows. At each grid point x, it is also a cumulative
sum, in the order of Y, of one score for each row:

    sqrt(n) U(y, x) / sigma(x) = sum of score_i over the rows with Y_i <= y.

The scores depend on X alone, so the bootstrap can reuse them. The sum, as a function of y, is
called the path at that grid point.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rankreg._utils.arrays import Floats, Ints, blocks
from rankreg._utils.progress import with_progress
from rankreg.monotonicity.kernels import Kernel
from rankreg.ranks.ties import TieGroups


class Window(NamedTuple):
    """The rows near one grid point, and their scores."""

    point: int
    """The number of the grid point."""
    rows: slice
    scores: Floats


class _PairSums(NamedTuple):
    """For each row i near one grid point, the sums over its pairs with the other rows j."""

    rows: slice
    kernel: Floats
    """K_i, the row's kernel weight times its sampling weight."""
    signed: Floats
    """The sum of sgn(X_i - X_j) K_j."""
    squares: Floats
    """The sum of K_j^2 over the rows j for which that sign is not zero."""


@dataclass(frozen=True)
class Process:
    """The process of one group. Its rows are sorted by the first regressor."""

    x: Floats
    """Rows by regressors."""
    y: TieGroups
    """The order of the outcome, which is all of it that matters."""
    points: Floats
    """Grid points by regressors."""
    local_bandwidths: Floats
    """Grid points by regressors. They equal `bandwidths`, except in a window across a gap."""
    bandwidths: Floats
    """One for each regressor."""
    kernel: Kernel
    scale: str
    """How sigma is estimated: "u_statistic", or "density" as in the paper's remark 2.3."""
    sign: int
    """1 tests that Y rises with X, and -1 that it falls."""
    min_rows: int
    """A grid point with fewer rows in its window is skipped."""
    weights: Floats
    """Each row's sampling weight, with a mean of one. A pair counts by the product of its two."""
    units: Ints
    """Each row's cluster, or its own number, among those of all groups."""

    @property
    def n_regressors(self) -> int:
        return int(self.x.shape[1])

    def windows(self) -> Iterable[Window]:
        """Return the window of each grid point that has enough different rows near it."""
        # With one regressor, the rows can be many, and the scores are quick to compute again.
        # With several, it is the other way round.
        return self._computed_windows() if self.n_regressors == 1 else self._stored_windows

    @cached_property
    def _stored_windows(self) -> list[Window]:
        return list(self._computed_windows())

    def _computed_windows(self) -> Iterator[Window]:
        n = len(self.x)
        pair_sums = self._sums_by_sorting() if self.n_regressors == 1 else self._sums_of_all_pairs()
        for point, (rows, kernel, signed, squares) in enumerate(pair_sums):
            # The bandwidth cancels between U and sigma, so the kernel is not divided by it.
            if self.scale == "density":
                variance = 4 * self.kernel.variance * (kernel.sum() / n) ** 3
            else:
                # signed^2 - squares is the paper's sum over two different rows j and k.
                variance = 4 * (kernel**2 @ (signed**2 - squares)) / (n * (n - 1.0) * (n - 2))
            unscaled = kernel * signed
            has_enough_rows = np.count_nonzero(kernel) >= self.min_rows
            if has_enough_rows and variance > 1e-12 / n**3 and unscaled.any():
                factor = 2 * self.sign / (n - 1) / np.sqrt(n * variance)
                yield Window(point, rows, unscaled * factor)

    def _sums_by_sorting(self) -> Iterator[_PairSums]:
        """Yield each grid point's sums for one regressor, where they are cumulative sums."""
        x = self.x[:, 0]
        first_tied = np.searchsorted(x, x, "left")
        after_tied = np.searchsorted(x, x, "right")
        for point, bandwidth in with_progress(
            np.hstack([self.points, self.local_bandwidths]), "grid"
        ):
            start, stop = np.searchsorted(x, [point - bandwidth, point + bandwidth]).tolist()
            rows = slice(start, stop)
            kernel = self.kernel((x[rows] - point) / bandwidth) * self.weights[rows]
            running = np.append(0, np.cumsum(kernel))
            running_squares = np.append(0, np.cumsum(kernel * kernel))
            # Within the window, the rows before `low` have a lower X, and those from `high` on
            # have a higher one.
            low = first_tied[rows] - start
            high = after_tied[rows] - start
            signed = running[low] + running[high] - running[-1]
            squares = running_squares[-1] - (running_squares[high] - running_squares[low])
            yield _PairSums(rows, kernel, signed, squares)

    def _sums_of_all_pairs(self) -> Iterator[_PairSums]:
        """Yield each grid point's sums for several regressors.

        A pair of rows then has a sign only if one row is higher in every regressor.
        """
        # Each of these three arrays is rows by grid points.
        kernel = self.kernel((self.x[:, None] - self.points) / self.local_bandwidths).prod(axis=2)
        kernel *= self.weights[:, None]
        signed = np.empty_like(kernel)
        squares = np.empty_like(kernel)
        for rows in blocks(len(kernel), len(kernel), cells=2**22):
            above = np.logical_and.reduce([column[rows, None] > column for column in self.x.T])
            below = np.logical_and.reduce([column[rows, None] < column for column in self.x.T])
            signed[rows] = (above.astype(float) - below) @ kernel
            squares[rows] = (above | below) @ kernel**2
        for point in range(len(self.points)):
            yield _PairSums(slice(None), kernel[:, point], signed[:, point], squares[:, point])

    def peaks(self) -> tuple[Ints, Floats, Ints]:
        """Return the numbers of the usable grid points, and the heights and places of their peaks.

        A peak is the maximum of the path. Its place counts among the distinct values of Y.
        """
        points = []
        heights = []
        places = []
        for window in self.windows():
            path = np.cumsum(np.bincount(self.y.group[window.rows], window.scores))
            points.append(window.point)
            heights.append(max(path.max(), 0.0))
            places.append(path.argmax())
        return np.array(points, dtype=np.intp), np.array(heights), np.array(places, dtype=np.intp)
