"""Draws of the statistic for weighted or clustered rows, by a multiplier bootstrap.

Such rows cannot be shuffled, because they are neither alike nor independent. But the scores of a
window add up to zero, so its path is also

    sum over rows of score_i (1{Y_i <= y} - F(y)),

whose terms have mean zero if Y and X are independent. A draw takes each unit a Poisson number of
times, and multiplies its terms by that number less one. All windows and groups share these
multipliers.

Each draw is then standardised anew, as the sample was. A window that happens to lack its heavy rows
has both an unusual path and a small variance, and without this step the draws would miss that.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Matrix, blocks
from rankreg._utils.progress import with_progress
from rankreg.monotonicity.process import Process

_MULTIPLIERS_AT_A_TIME = 2**22
_EMPTY = 1e-4
"""A window that keeps less than this share of its variance in a draw has no rows to speak of."""


class _Path(NamedTuple):
    """The path at one grid point, at the distinct values of Y in its window."""

    steps: Matrix
    """Values by units: the sum of the unit's scores at that value."""
    cdf: Floats
    """F(y) in the whole group, as a column."""
    shares: Matrix
    """One row, with each unit's share of the squared scores."""


def design_peaks(processes: Sequence[Process], reps: int, rng: np.random.Generator) -> Floats:
    """Return `reps` draws of the largest statistic of all groups."""
    units = max(process.units.max() for process in processes) + 1
    paths = [path for process in processes for path in _paths(process, units)]
    rows = max(len(process.x) for process in processes)
    peaks = np.zeros(reps)
    batches = list(blocks(reps, max(rows, units), _MULTIPLIERS_AT_A_TIME))
    for draws in with_progress(batches, "draws"):
        multipliers = rng.poisson(1, (units, draws.stop - draws.start)).astype(np.float32) - 1
        for steps, cdf, shares in paths:
            heights = np.cumsum(steps @ multipliers, axis=0)
            heights -= cdf * heights[-1]
            variances = 1 + (shares @ multipliers)[0]
            scales = np.sqrt(np.where(variances > _EMPTY, variances, np.inf))
            peaks[draws] = np.maximum(peaks[draws], heights.max(axis=0) / scales)
    return peaks


def _paths(process: Process, units: int) -> Iterator[_Path]:
    """Yield the path of each window. Single precision is ample for draws, and twice as quick."""
    cdf = np.cumsum(process.y.totals(process.weights)) / process.weights.sum()
    for window in process.windows():
        has_score = window.scores != 0
        values, places = np.unique(process.y.group[window.rows][has_score], return_inverse=True)
        scores = window.scores[has_score]
        unit_of_row = process.units[window.rows][has_score]
        steps = sparse.csr_array(
            (scores, (places, unit_of_row)), (len(values), units), dtype=np.float32
        )
        squares = scores**2 / (scores @ scores)
        shares = sparse.csr_array(
            (squares, (0 * places, unit_of_row)), (1, units), dtype=np.float32
        )
        yield _Path(steps, cdf[values, None].astype(np.float32), shares)
