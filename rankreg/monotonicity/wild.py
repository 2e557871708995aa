"""Draws of the statistic for weighted or clustered rows, by a wild bootstrap.

Such rows cannot be shuffled, because they are neither alike nor independent. But the scores of a
window add up to zero, so its path is also

    sum over rows of score_i (1{Y_i <= y} - F(y)),

whose terms have mean zero if Y and X are independent. A draw flips the sign of each unit's terms at
random. These signs are the multipliers, and all windows and groups share them.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Matrix, blocks
from rankreg._utils.progress import with_progress
from rankreg.monotonicity.process import Process

_SIGNS_AT_A_TIME = 2**22


class _Path(NamedTuple):
    """The path at one grid point, at the distinct values of Y in its window."""

    steps: Matrix
    """Values by units: the sum of the unit's scores at that value."""
    cdf: Floats
    """F(y) in the whole group, as a column."""


def wild_peaks(processes: Sequence[Process], reps: int, rng: np.random.Generator) -> Floats:
    """Return `reps` draws of the largest statistic of all groups."""
    units = max(process.units.max() for process in processes) + 1
    paths = [path for process in processes for path in _paths(process, units)]
    rows = max(len(process.x) for process in processes)
    peaks = np.zeros(reps)
    for draws in with_progress(list(blocks(reps, max(rows, units), _SIGNS_AT_A_TIME)), "draws"):
        signs = rng.choice(np.array([-1, 1], np.float32), (units, draws.stop - draws.start))
        for steps, cdf in paths:
            heights = np.cumsum(steps @ signs, axis=0)
            heights -= cdf * heights[-1]
            peaks[draws] = np.maximum(peaks[draws], heights.max(axis=0))
    return peaks


def _paths(process: Process, units: int) -> Iterator[_Path]:
    """Yield the path of each window. Single precision is ample for draws, and twice as quick."""
    cdf = np.cumsum(process.y.totals(process.weights)) / process.weights.sum()
    for window in process.windows():
        has_score = window.scores != 0
        values, places = np.unique(process.y.group[window.rows][has_score], return_inverse=True)
        entries = window.scores[has_score], (places, process.units[window.rows][has_score])
        steps = sparse.csr_array(entries, (len(values), units), dtype=np.float32)
        yield _Path(steps, cdf[values, None].astype(np.float32))
