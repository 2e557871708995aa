"""Where small sets of rows have to count as one unit for the errors, whatever the clusters."""

import numpy as np

from rankreg.model.ranked import RankedModel
from rankreg.sampling.sampling import Sampling

SMALL_CELL = 25
"""Below this many rows, a cell or a level counts as one unit."""


def sampling_of_errors(model: RankedModel) -> Sampling:
    if model.small_cells:
        return _by_small_cells(model)
    is_resampled = model.plan.inference in ("bootstrap", "jackknife")
    if is_resampled and model.layout.absorbed and model.inflation > 1:
        return _by_small_levels(model)
    return model.rows.sampling


def _by_small_cells(model: RankedModel) -> Sampling:
    """After debiasing, much of a small cell's variance lies in pairs and triples of rows.

    No single row's influence shows that. With five rows a cell, errors from rows cover only 88%.
    """
    assert model.small_cells
    sampling, cells = model.rows.sampling, model.small_cells.cells
    is_small = np.bincount(cells, sampling.counts) < SMALL_CELL
    return sampling.merged(cells, is_small[cells]) if is_small.sum() > 1 else sampling


def _by_small_levels(model: RankedModel) -> Sampling:
    """A level of fe() that loses one of its two rows in a draw loses both, so it is drawn whole."""
    sampling, regressed = model.rows.sampling, model.rows.regressed
    finest = max(model.layout.absorbed, key=len)
    levels, is_small = (
        np.zeros(len(sampling.weights), dtype=np.intp),
        np.zeros(len(sampling.weights), dtype=bool),
    )
    levels[regressed], is_small[regressed] = (
        finest.codes,
        (finest.sizes() < SMALL_CELL)[finest.codes],
    )
    return sampling.merged(levels, is_small) if is_small.any() else sampling
