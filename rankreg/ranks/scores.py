"""The sums over rows and thresholds that make up the correction of conditional ranks.

`ConditionalRanks.correction` gives the formula. Each sum has a general form, and a quicker one for
covariates with few patterns, that is, few distinct rows.
"""

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Ints
from rankreg._utils.linalg import Basis
from rankreg.ranks.binary import BinaryRegressions
from rankreg.ranks.links import Link


def gradient_in_coefficients(
    gradient: Floats, rank_in_index: Floats, neighbours: Ints, basis: Basis, n_thresholds: int
) -> Floats:
    """Return the estimates' derivatives in the coefficients: thresholds by columns by estimates.

    `gradient` holds their derivatives in the ranks, as estimates by rows. A rank depends only on
    the two thresholds around it. `neighbours` holds their numbers, and `rank_in_index` the rank's
    derivative in the index at each. Both are 2 by rows.
    """
    columns = basis.columns
    shape = n_thresholds, columns.shape[1]
    if basis.patterns is None:
        rows = np.broadcast_to(np.arange(shape[1]), neighbours.shape)
        in_index = sparse.csc_array(
            (rank_in_index.ravel(), (neighbours.ravel(), rows.ravel())), shape=shape
        )
        return np.stack([in_index @ (gradient * column).T for column in columns], axis=1)

    # The rows of one pattern share their index at each threshold, so they are added up first.
    places = (neighbours * shape[1] + basis.patterns).ravel()
    by_estimate = []
    for in_ranks in gradient:
        sums = np.bincount(places, (rank_in_index * in_ranks).ravel(), shape[0] * shape[1])
        by_estimate.append(sums.reshape(shape) @ columns.T)
    return np.stack(by_estimate, axis=2)


def summed_by_row(directions: Floats, coefficients: Floats, problem: BinaryRegressions) -> Floats:
    """Return sum_k (x_i' d_k) score_ik over the thresholds k, as estimates by rows.

    `directions` holds the d_k, as thresholds by columns by estimates.
    """
    n_thresholds, n_columns, n_estimates = directions.shape
    stacked = directions.reshape(n_thresholds, -1).T
    result = np.empty((n_estimates, len(problem.weights)))
    for rows, _, score, _ in problem.by_block(coefficients):
        over_thresholds = (stacked @ score).reshape(n_columns, n_estimates, -1)
        result[:, rows] = np.einsum("pkn,pn->kn", over_thresholds, problem.basis[:, rows])
    return result


def summed_by_pattern(
    directions: Floats, coefficients: Floats, basis: Basis, link: Link, first_threshold_above: Ints
) -> Floats:
    """Return the same as `summed_by_row`, for a basis that holds each pattern once.

    A row's sum depends only on its pattern, and on the first threshold at or above its value. So
    the sums are tabulated for every such pair, and each row looks its sum up.
    """
    index = coefficients @ basis.columns
    score_if_below = link.log_cdf(index)[1]
    score_if_above = -link.log_cdf(-index)[1]
    by_estimate = []
    for direction in directions.transpose(2, 0, 1):
        index_change = direction @ basis.columns
        # Begin with a row below all thresholds. Each threshold that it passes swaps one score.
        below_all = np.sum(index_change * score_if_below, axis=0)
        swaps = index_change * (score_if_above - score_if_below)
        table = np.cumsum(np.vstack([below_all, swaps]), axis=0)
        by_estimate.append(table[first_threshold_above, basis.patterns])
    return np.array(by_estimate)
