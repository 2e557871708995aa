"""Where small sets of rows have to count as one unit for the errors, whatever the clusters."""

import numpy as np
from scipy import sparse

from rankreg.estimators.least_squares import ProjectedFit
from rankreg.inference.small_sample.rule import MOST_LOST
from rankreg.inference.small_sample.screen import share_of_level, weighted_variances
from rankreg.model.ranked import RankedModel
from rankreg.sampling.sampling import Sampling

SMALL_CELL = 25
"""A cell or a level with fewer rows than this is small."""


def sampling_of_errors(model: RankedModel) -> Sampling:
    """Return the fit's sampling design, in which each debiased small cell is one unit.

    After debiasing, much of a small cell's variance lies in pairs and triples of rows. No single
    row's influence shows that. With five rows a cell, errors from rows cover only 88%.
    """
    sampling = model.rows.sampling
    if not model.small_cells:
        return sampling
    cells = model.small_cells.cells
    is_small = np.bincount(cells, sampling.frequency) < SMALL_CELL
    return sampling.merged(cells, is_small[cells]) if is_small.sum() > 1 else sampling


def with_whole_levels(model: RankedModel) -> Sampling | None:
    """Return a design for draws that keeps small levels of fe() whole, or None if none need be.

    A level that loses one of its two rows in a draw loses both. In general, draws overstate a
    variance by about the share of its level that each unit holds. The levels are kept whole if
    that would lengthen some coefficient's interval by over 5%.
    """
    if not model.layout.absorbed or not isinstance(model.fit, ProjectedFit):
        return None
    finest = max(model.layout.absorbed, key=len)
    in_small_level = (finest.sizes() < SMALL_CELL)[finest.codes]
    regression = model.fit.regression
    design = model.rows.of_regression
    shares = [
        share_of_level(finest.codes, regression.weights, one_way)
        for _, one_way in design.dimensions()[: max(1, len(design.clusters))]
    ]
    each = sparse.eye_array(len(model.fit.solution))
    excess = weighted_variances(regression, design, each, in_small_level * np.max(shares, axis=0))
    if np.all(excess <= MOST_LOST * weighted_variances(regression, design, each, 1.0)):
        return None
    sampling = model.rows.sampling
    levels = np.zeros(len(sampling.weights), dtype=np.intp)
    levels[model.rows.regressed] = finest.codes
    is_merged = np.zeros(len(sampling.weights), dtype=bool)
    is_merged[model.rows.regressed] = in_small_level
    return sampling.merged(levels, is_merged)
