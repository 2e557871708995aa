"""Draws of one group's statistic when Y and X are independent.

Shuffling Y against X gives the exact distribution, at a cost that grows with the rows. The
multiplier bootstrap draws from the normal limit of the process instead, and suits large samples.
"""

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Matrix, blocks
from rankreg.inference import normal
from rankreg.monotonicity.process import Process, Window

_OUTCOME_BINS = 128
"""The normal limit is drawn at about this many quantiles of Y. `_OVERSHOOT` allows for the rest."""
_ROW_BINS = 20_000
"""Rows are merged into at least this many bins, to correlate the scores of the grid points."""
_MIN_ROWS_FOR_LIMIT = 500
"""A smaller group is shuffled, which is quick for so few rows, and needs no normal limit."""
_MIN_VARIANCE = 25
"""The normal limit needs this variance in a window's count of rows below some y: 100 rows of a
continuous outcome, or about 25 events of a rare one."""
_OVERSHOOT = 0.5826
"""How far a Brownian path rises above its values on a grid, in standard deviations of a step
(Broadie, Glasserman and Kou 1997)."""


def shuffled_peaks(process: Process, reps: int, rng: np.random.Generator) -> Floats:
    """Return `reps` draws of the statistic, with Y shuffled against X."""
    scores = np.zeros((len(process.x), len(process.points)))
    usable = []
    for window in process.windows():
        scores[window.rows, window.point] = window.scores
        usable.append(window.point)
    scores = np.ascontiguousarray(scores[:, usable])
    # Tied values of Y enter together, so a path is read only at the last row of each tie group.
    group_ends = np.cumsum(process.y.totals()).astype(np.intp) - 1
    has_ties = len(group_ends) < len(scores)
    peaks = np.empty(reps)
    for draw in range(reps):
        paths = scores[rng.permutation(len(scores))]
        np.cumsum(paths, axis=0, out=paths)
        peaks[draw] = paths[group_ends].max() if has_ties else paths.max()
    return peaks


def multiplier_peaks(process: Process, reps: int, rng: np.random.Generator) -> Floats:
    """Return `reps` draws of the statistic from the normal limit of the process.

    A thin window, one with too few rows for that limit to hold, is shuffled instead.
    """
    if len(process.x) < _MIN_ROWS_FOR_LIMIT:
        return shuffled_peaks(process, reps, rng)
    group_sizes = process.y.totals()
    cdf = np.cumsum(group_sizes) / group_sizes.sum()
    variance_per_row = max(np.max(cdf * (1 - cdf)), 1e-300)
    root, thin_windows = _covariance_root(process, min_rows=_MIN_VARIANCE / variance_per_row)
    peaks = np.zeros(reps)
    if thin_windows:
        peaks = _shuffled_peaks_of_thin_windows(process, thin_windows, reps, rng)
    if root.size:
        peaks = np.maximum(_brownian_peaks(root, group_sizes, reps, rng), peaks)
    return peaks


def _brownian_peaks(
    root: Floats, group_sizes: Floats, reps: int, rng: np.random.Generator
) -> Floats:
    """Return draws of the maximum of the limiting paths, at a cost that does not grow with rows.

    Under independence, the path at each grid point is a Brownian bridge in F(y), and the paths
    have the covariance root' root. `group_sizes` holds the number of rows at each value of Y. The
    values are put into bins, and each bin gets normal multipliers.
    """
    n_rows = group_sizes.sum()
    cdf = np.cumsum(group_sizes) / n_rows
    # Bins end where tie groups do, and a large tie group has a bin to itself.
    ends = np.searchsorted(cdf, np.arange(1, _OUTCOME_BINS + 1) / _OUTCOME_BINS - 1e-9)
    is_large = (group_sizes[ends] > n_rows / _OUTCOME_BINS) & (ends > 0)
    ends = np.union1d(ends, ends[is_large] - 1)
    widths = np.diff(cdf[ends], prepend=0)
    values_in_bin = np.diff(ends, prepend=-1)

    # A path also peaks inside the bins, unless a bin holds a single value. The end of each bin is
    # lifted by the mean of what is missed in the two bins beside it.
    missed_in_bin = _OVERSHOOT * np.sqrt(widths) * (1 - values_in_bin**-0.5)
    missed_at_end = (missed_in_bin + np.append(missed_in_bin[1:], 0)) / 2
    overshoot = np.outer(missed_at_end, np.linalg.norm(root, axis=0))

    peaks = np.empty(reps)
    for draws in blocks(reps, overshoot.size):
        steps = rng.standard_normal((draws.stop - draws.start, len(ends), len(root)))
        bridges = np.cumsum(steps * np.sqrt(widths)[:, None], axis=1)
        bridges -= cdf[ends, None] * bridges[:, -1:]
        peaks[draws] = (bridges @ root + overshoot).max(axis=(1, 2))
    return peaks


def _shuffled_peaks_of_thin_windows(
    process: Process, windows: list[Matrix], reps: int, rng: np.random.Generator
) -> Floats:
    """Return draws of the maximum over these windows, each a sparse column of scores.

    A draw gives the windows' rows random values of Y, without replacement. Only the rows that do
    not get Y's most common value are drawn one by one, so a rare event costs little.
    """
    scores = sparse.hstack(windows, format="csr")
    scores = scores[np.diff(scores.indptr) > 0]
    n_window_rows = scores.shape[0]
    total = scores.sum(axis=0)
    mode = process.y.totals().argmax()
    other_values = process.y.group[process.y.group != mode]
    n_at_mode = len(process.x) - len(other_values)
    peaks = np.empty(reps)
    for draw in range(reps):
        n_other = rng.hypergeometric(len(other_values), n_at_mode, n_window_rows)
        values = np.append(rng.choice(other_values, n_other, replace=False), mode)
        other_scores = scores[rng.choice(n_window_rows, n_other, replace=False)].toarray()
        # All the rows at the mode enter the paths together, as one last row.
        steps = np.vstack([other_scores, total - other_scores.sum(axis=0)])
        order = np.argsort(values)
        paths = np.cumsum(steps[order], axis=0)
        ends_tie_group = np.diff(values[order], append=-1) != 0
        peaks[draw] = paths[ends_tie_group].max()
    return peaks


def _covariance_root(process: Process, min_rows: float) -> tuple[Floats, list[Matrix]]:
    """Return a root R of the covariance between grid points, and the thin windows.

    R is factors by grid points, and R'R holds the inner products of their scores. A window with
    fewer than `min_rows` rows is left out of R, and returned as a sparse column of scores.
    """
    n_rows = len(process.x)
    # With one regressor, neighbouring rows have nearly the same scores, and can be binned.
    rows_per_bin = max(1, n_rows // _ROW_BINS) if process.n_regressors == 1 else 1
    bins = np.arange(n_rows) // rows_per_bin
    binned_scores = []
    norms = []
    thin_windows = []
    for window in process.windows():
        if np.count_nonzero(window.scores) < min_rows:
            thin_windows.append(_sparse_column(window, n_rows))
        else:
            binned_scores.append(np.bincount(bins[window.rows], window.scores, bins[-1] + 1))
            norms.append(np.linalg.norm(window.scores))
    if not binned_scores:
        return np.empty((0, 0)), thin_windows
    binned = np.array(binned_scores, dtype=float)
    eigenvalues, eigenvectors = np.linalg.eigh(normal.correlation(binned @ binned.T))
    # Neighbouring grid points are so alike that most factors are negligible.
    kept = eigenvalues > 1e-4
    root = (eigenvectors[:, kept] * np.sqrt(eigenvalues[kept])).T * norms
    return np.asarray(root), thin_windows


def _sparse_column(window: Window, n_rows: int) -> Matrix:
    """Return a window's scores as a sparse column over all the rows of its group."""
    nonzero = np.flatnonzero(window.scores)
    rows = nonzero + (window.rows.start or 0)
    return sparse.csc_array((window.scores[nonzero], rows, [0, len(rows)]), (n_rows, 1))
