"""The U-process of equations 2 and 14.

At each grid point x, the scaled process is a cumulative sum, in the order of Y, of one score for
each row: sqrt(n) U(y, x) / sigma(x) = sum of score_i over Y_i <= y.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial
from scipy import sparse

from rankreg._utils.arrays import Floats, Ints, Matrix, blocks
from rankreg._utils.progress import shown
from rankreg.inference import normal
from rankreg.ranks.ties import TieGroups

_BINS, _ROW_BINS, _FEWEST_FOR_LIMIT = 128, 20_000, 500
_LEAST_VARIANCE = 25
"""The normal limit needs this variance in a window's count of rows below some y: 100 rows of a
continuous outcome, or about 25 events of a rare one."""
_OVERSHOOT = 0.5826
"""How far a Brownian path rises above its values on a grid, in standard deviations of a step."""


@dataclass(frozen=True)
class Kernel:
    """A polynomial on [-1, 1]."""

    polynomial: Polynomial

    def __call__(self, u: Floats) -> Floats:
        return np.asarray(np.maximum(self.polynomial(np.clip(u, -1, 1)), 0))

    @cached_property
    def _signed(self) -> Polynomial:
        """q(u), the integral of sgn(u - w) K(w)."""
        return Polynomial(2 * self.polynomial.integ().coef)

    @cached_property
    def variance(self) -> float:
        return _integral((self._signed * self.polynomial) ** 2)

    @cached_property
    def curvature(self) -> float:
        """lambda, of equation 8."""
        k, q = self.polynomial, self._signed
        return -_integral(6 * q * k**2 * k.deriv() + q**2 * k * k.deriv(2)) / self.variance


def _integral(polynomial: Polynomial) -> float:
    return float(polynomial.integ(lbnd=-1)(1))


KERNELS = {
    "epanechnikov": Kernel(0.75 * Polynomial([1, 0, -1])),
    "biweight": Kernel(15 / 16 * Polynomial([1, 0, -1]) ** 2),
}


@dataclass(frozen=True)
class Process:
    """One group's rows, sorted by the first regressor."""

    x: Floats
    """Rows by regressors."""
    y: TieGroups
    points: Floats
    """Grid points by regressors."""
    reaches: Floats
    """The bandwidths at each point. They are the common ones, except across a gap."""
    bandwidths: Floats
    kernel: Kernel
    scale: str
    sign: int
    """1 tests that Y rises with X, and -1 that it falls."""
    fewest: int
    """The fewest rows near a grid point for it to count."""

    def scores(self) -> Iterator[tuple[int, slice, Floats]]:
        """Yield each usable grid point's number, the rows near it, and their scores."""
        n = len(self.x)
        for number, rows, k, s, squares in (
            self._single() if self.x.shape[1] == 1 else self._vector()
        ):
            # The bandwidth cancels between U and sigma, so the kernel is not divided by it.
            if self.scale == "density":
                variance = 4 * self.kernel.variance * (k.sum() / n) ** 3
            else:
                variance = 4 * (k**2 @ (s**2 - squares)) / (n * (n - 1.0) * (n - 2))
            if variance > 1e-12 / n**3 and np.count_nonzero(k) >= self.fewest and (k * s).any():
                yield number, rows, k * s * (2 * self.sign / (n - 1) / np.sqrt(n * variance))

    def _single(self) -> Iterator[tuple[int, slice, Floats, Floats, Floats]]:
        """Yield K_i, sum_j sgn(X_i - X_j) K_j, and the sum of K_j^2 over untied j, by sorting."""
        x = self.x[:, 0]
        first_tied, after_tied = np.searchsorted(x, x, "left"), np.searchsorted(x, x, "right")
        for number, (point, width) in enumerate(
            shown(np.hstack([self.points, self.reaches]), "grid")
        ):
            rows = slice(*np.searchsorted(x, [point - width, point + width]).tolist())
            k = self.kernel((x[rows] - point) / width)
            sums, squares = np.append(0, np.cumsum(k)), np.append(0, np.cumsum(k * k))
            low, high = first_tied[rows] - rows.start, after_tied[rows] - rows.start
            untied = squares[-1] - (squares[high] - squares[low])
            yield number, rows, k, sums[low] + sums[high] - sums[-1], untied

    def _vector(self) -> Iterator[tuple[int, slice, Floats, Floats, Floats]]:
        """The same, where a pair has a sign only if all its regressors are ordered alike."""
        k = self.kernel((self.x[:, None] - self.points) / self.reaches).prod(axis=2)
        s, untied = np.empty_like(k), np.empty_like(k)
        for rows in blocks(len(k), len(k), cells=2**22):
            above = np.logical_and.reduce([own[rows, None] > own for own in self.x.T])
            below = np.logical_and.reduce([own[rows, None] < own for own in self.x.T])
            s[rows], untied[rows] = (above.astype(float) - below) @ k, (above | below) @ k**2
        for number in range(len(self.points)):
            yield number, slice(None), k[:, number], s[:, number], untied[:, number]

    def peaks(self) -> tuple[Ints, Floats, Ints]:
        """Return the usable grid points, the largest value over y at each, and that y's place."""
        found = []
        for number, rows, scores in self._kept_scores or self.scores():
            path = np.cumsum(np.bincount(self.y.group[rows], scores))
            found.append((number, max(path.max(), 0.0), path.argmax()))
        numbers, values, places = np.array(found, dtype=float).reshape(-1, 3).T
        return numbers.astype(np.intp), values, places.astype(np.intp)

    @cached_property
    def _kept_scores(self) -> list[tuple[int, slice, Floats]]:
        """Several regressors make the scores slow to find, and few enough to keep."""
        return list(self.scores()) if self.x.shape[1] > 1 else []

    def shuffled_peaks(self, reps: int, rng: np.random.Generator) -> Floats:
        """Return the statistic with Y shuffled against X, which makes the two independent."""
        matrix, used = np.zeros((len(self.x), len(self.points))), []
        for number, rows, scores in self._kept_scores or self.scores():
            matrix[rows, number] = scores
            used.append(number)
        matrix = np.ascontiguousarray(matrix[:, used])
        ends = np.cumsum(self.y.totals()).astype(np.intp) - 1
        peaks = np.empty(reps)
        for draw in range(reps):
            paths = matrix[rng.permutation(len(matrix))]
            np.cumsum(paths, axis=0, out=paths)
            peaks[draw] = (paths if len(ends) == len(paths) else paths[ends]).max()
        return peaks

    def simulated_peaks(self, reps: int, rng: np.random.Generator) -> Floats:
        """Return the same from the process's normal limit, at a cost that does not grow with rows.

        Under independence, the path at each grid point is a Brownian bridge in F(y), and the
        paths are correlated as their scores are. Each bin of y gets normal multipliers.
        """
        if len(self.x) < _FEWEST_FOR_LIMIT:
            return self.shuffled_peaks(reps, rng)
        totals = self.y.totals()
        shares = np.cumsum(totals) / totals.sum()
        root, thin = self._score_root(_LEAST_VARIANCE / max(np.max(shares * (1 - shares)), 1e-300))
        of_thin = self._thin_peaks(thin, reps, rng) if thin else np.zeros(reps)
        if not root.size:
            return of_thin
        # Bins end where tie groups do, and a large tie group has one to itself.
        ends = np.searchsorted(shares, np.arange(1, _BINS + 1) / _BINS - 1e-9)
        ends = np.union1d(ends, (ends - 1)[(totals[ends] > totals.sum() / _BINS) & (ends > 0)])
        widths, values = np.diff(shares[ends], prepend=0), np.diff(ends, prepend=-1)
        # A path peaks between the ends of bins too (Broadie, Glasserman and Kou 1997).
        missed = _OVERSHOOT * np.sqrt(widths) * (1 - values**-0.5)
        missed = np.outer((missed + np.append(missed[1:], 0)) / 2, np.linalg.norm(root, axis=0))
        peaks = np.empty(reps)
        for draws in blocks(reps, missed.size):
            steps = rng.standard_normal((draws.stop - draws.start, len(ends), len(root)))
            paths = np.cumsum(steps * np.sqrt(widths)[:, None], axis=1)
            paths -= shares[ends, None] * paths[:, -1:]
            peaks[draws] = (paths @ root + missed).max(axis=(1, 2))
        return np.maximum(peaks, of_thin)

    def _thin_peaks(self, windows: list[Matrix], reps: int, rng: np.random.Generator) -> Floats:
        """Shuffle Y among the rows of these windows, each of which is a sparse column of scores.

        Only the rows outside Y's largest tie group are drawn, so a rare event costs little.
        """
        matrix = sparse.hstack(windows, format="csr")
        matrix = matrix[np.diff(matrix.indptr) > 0]
        rows, total, common = matrix.shape[0], matrix.sum(axis=0), self.y.totals().argmax()
        others, peaks = self.y.group[self.y.group != common], np.empty(reps)
        for draw in range(reps):
            count = rng.hypergeometric(len(others), len(self.x) - len(others), rows)
            groups = np.append(rng.choice(others, count, replace=False), common)
            scores = matrix[rng.choice(rows, count, replace=False)].toarray()
            order = np.argsort(groups)
            paths = np.cumsum(np.vstack([scores, total - scores.sum(axis=0)])[order], axis=0)
            peaks[draw] = paths[np.diff(groups[order], append=-1) != 0].max()
        return peaks

    def _score_root(self, fewest: float) -> tuple[Floats, list[Matrix]]:
        """Return R such that R'R holds the products of the scores, for each pair of grid points.

        Windows of fewer rows than `fewest` are left out of that, and returned as they are.
        """
        # With one regressor, neighbouring rows have nearly the same scores, and can be binned.
        size = max(1, len(self.x) // _ROW_BINS) if self.x.shape[1] == 1 else 1
        bins, columns, norms, thin = np.arange(len(self.x)) // size, [], [], []
        for _, rows, scores in self._kept_scores or self.scores():
            if np.count_nonzero(scores) < fewest:
                places = np.flatnonzero(scores)
                entries = scores[places], places + (rows.start or 0), [0, len(places)]
                thin.append(sparse.csc_array(entries, (len(self.x), 1)))
            else:
                columns.append(np.bincount(bins[rows], scores, bins[-1] + 1))
                norms.append(np.linalg.norm(scores))
        if not columns:
            return np.empty((0, 0)), thin
        binned = np.array(columns, dtype=float)
        variances, axes = np.linalg.eigh(normal.correlation(binned @ binned.T))
        kept = variances > 1e-4
        return np.asarray((axes[:, kept] * np.sqrt(variances[kept])).T * norms), thin
