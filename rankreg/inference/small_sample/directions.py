"""Each unit's block of the hat matrix, taken apart into its eigenvectors.

An eigenvector of P_gg is a *direction* among the unit's rows, and its eigenvalue is the leverage of
that direction. Along it, the correction is a single factor, 1 / sqrt(1 - leverage). Without
clusters the directions are the rows themselves. A large cluster has only as many as it has columns.

Hat defines the matrices F and M, for which P = F M F'.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Ints, Mask, Matrix, blocks
from rankreg._utils.linalg import dense, gram
from rankreg._utils.progress import with_progress
from rankreg.inference.small_sample.hat import Hat, weight_in_one_unit
from rankreg.sampling.sampling import Sampling
from rankreg.statistic import Regression

_ROUNDING = 1e-10
"""An eigenvalue below this is zero."""
FULL_LEVERAGE = 1 - 1e-7
"""From this leverage, a direction's residual is zero whatever its error."""
_SMALL_CLUSTER = 16
"""Clusters of up to this many rows are always taken apart many at a time."""
_MOST_STEPS = 2e10
"""The most arithmetic, as a sum of cubed sizes, for taking the clusters apart: under a minute."""
_MOST_NUMBERS = 1e8
"""The most numbers that the directions may take."""


@dataclass(frozen=True)
class _Batch:
    """The directions of some units.

    Here V is the matrix, rows by directions, whose columns they are. Every field has the directions
    along its first axis.
    """

    unit: Ints
    """The unit to which each direction belongs."""
    leverage: Floats
    columns: Matrix
    """V'F, for the columns F of the hat matrix."""
    weighted_columns: Matrix
    """V' diag(w) F, where w is the variance of each scaled error in the working model."""
    error_covariance: Matrix
    """V' diag(w) V."""


@dataclass(frozen=True)
class Directions(_Batch):
    """The directions of all units, for one regression and one dimension of clusters."""

    hat: Hat
    weighted_gram: Matrix
    """F' diag(w) F, over all the observations."""
    residual_change: Floats
    """What the correction adds to each row's residual."""
    is_exact: bool
    """False if some leverage was only approximated, row by row."""

    @classmethod
    def of(cls, regression: Regression, sampling: Sampling) -> "Directions":
        """Find the directions of a regression whose rows have this one-way `sampling`."""
        hat = Hat.of(regression, sampling)
        variances = sampling.per_observation(regression.weights)
        root_weights = np.sqrt(weight_in_one_unit(regression.weights, sampling))
        residuals = root_weights * np.nan_to_num(regression.residuals)
        # If the clusters cost too much to take apart, try without the absorbed effects' columns.
        # If they still do, each row is corrected on its own.
        is_exact = True
        if sampling.clusters and not _is_affordable(hat, sampling):
            hat = Hat.of(regression, sampling, with_effects=False)
            is_exact = _is_affordable(hat, sampling)
        if sampling.clusters and is_exact:
            batch, corrected = _by_cluster(hat, sampling, variances, residuals)
        else:
            batch, corrected = _by_row(hat, sampling, variances, residuals)
        row_frequency = sampling.unit_frequency[sampling.unit_of_row]
        return cls(
            **vars(batch),
            hat=hat,
            weighted_gram=hat.columns.T @ _scaled(hat.columns, variances * row_frequency),
            residual_change=(corrected - residuals) / np.where(root_weights > 0, root_weights, 1),
            is_exact=is_exact and not hat.other_leverage.any(),
        )

    @property
    def is_lost(self) -> Mask:
        """Marks the directions whose noise leaves no trace in the residuals."""
        return self.leverage >= FULL_LEVERAGE

    @property
    def correction(self) -> Floats:
        """The factor along each direction. The pseudo-inverse makes it zero where that is lost."""
        return np.where(self.is_lost, 0, leverage_factors(self.leverage))

    @cached_property
    def regressors(self) -> Matrix:
        """The part of `columns` that holds the regressors, as directions by coefficients."""
        return self.columns[:, : len(self.hat.coordinates)]


def leverage_factors(leverage: Floats) -> Floats:
    """Return 1 / sqrt(1 - leverage). Where the residual is zero anyway, it is left alone."""
    return np.asarray(1 / np.sqrt(np.where(leverage < FULL_LEVERAGE, 1 - leverage, 1)))


def _scaled(matrix: Matrix, factors: Floats) -> Matrix:
    """Multiply each row of a sparse matrix by its factor."""
    return sparse.csr_array(sparse.diags_array(factors) @ matrix)


def _by_row(
    hat: Hat, sampling: Sampling, variances: Floats, residuals: Floats
) -> tuple[_Batch, Floats]:
    """Take each row as a direction. Return the directions and the corrected residuals.

    For each row, `variances` holds w, and `residuals` the residual times the root of its weight.
    """
    leverage = hat.diagonal().clip(0, 1)
    batch = _Batch(
        unit=sampling.unit_of_row,
        leverage=leverage,
        columns=hat.columns,
        weighted_columns=_scaled(hat.columns, variances),
        error_covariance=sparse.diags_array(variances, format="csr"),
    )
    return batch, residuals * leverage_factors(leverage)


def _widths(hat: Hat, sampling: Sampling) -> Ints:
    """Count the columns in which each cluster has any entry."""
    return np.asarray(np.diff((sampling.summing() @ abs(hat.columns)).indptr))


def _is_affordable(hat: Hat, sampling: Sampling) -> bool:
    """Say whether finding the directions of every cluster fits the limits on time and memory."""
    widths = _widths(hat, sampling).astype(float)
    directions = np.minimum(np.bincount(sampling.unit_of_row), widths)
    return bool(np.sum(directions**3) <= _MOST_STEPS and directions @ widths <= _MOST_NUMBERS)


def by_size(unit: Ints, wanted: Mask, width: int) -> Iterator[Ints]:
    """Yield the positions of the wanted units' members, in batches of units of equal size.

    `unit` gives the unit of each member, which is a row or a direction, and `wanted` has an entry
    for each unit. A batch is a matrix of units by members. It is small enough that `width` numbers
    can be held for every member.
    """
    order = np.argsort(unit, kind="stable")
    sizes = np.bincount(unit, minlength=len(wanted))
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[wanted & (sizes > 0)]).tolist():
        chosen = starts[wanted & (sizes == size)]
        for block in blocks(len(chosen), size * max(size, width), cells=2**21):
            yield order[chosen[block, None] + np.arange(size)]


def _by_cluster(
    hat: Hat, sampling: Sampling, variances: Floats, residuals: Floats
) -> tuple[_Batch, Floats]:
    """Return the directions of all clusters and the corrected residuals, as `_by_row` does.

    A cluster's eigenvectors are found from its rows or from its columns of F, whichever are fewer.
    """
    clusters = sampling.unit_of_row
    sizes = np.bincount(clusters)
    is_small = sizes <= np.maximum(_widths(hat, sampling), _SMALL_CLUSTER)
    # Leverage that the hat matrix leaves out is corrected for first, row by row.
    residuals = residuals * leverage_factors(hat.other_leverage)
    corrected = residuals.copy()
    batches = []
    if is_small.any():
        batch, directions = _small_clusters(hat, clusters, is_small, variances)
        corrected += directions.T @ (
            (leverage_factors(batch.leverage) - 1) * (directions @ residuals)
        )
        batches.append(batch)
    if not is_small.all():
        batch, change = _large_clusters(hat, clusters, ~is_small, variances, residuals)
        corrected += change
        batches.append(batch)
    unit = np.concatenate([batch.unit for batch in batches])
    leverage = np.concatenate([batch.leverage for batch in batches])
    other_leverage = (np.bincount(clusters, hat.other_leverage) / sizes)[unit]
    joined = _Batch(
        unit=unit,
        leverage=(1 - (1 - leverage) * (1 - other_leverage)).clip(0, 1),
        columns=sparse.vstack([batch.columns for batch in batches], format="csr"),
        weighted_columns=sparse.vstack([batch.weighted_columns for batch in batches], format="csr"),
        error_covariance=sparse.block_diag([batch.error_covariance for batch in batches], "csr"),
    )
    return joined, corrected


def _small_clusters(
    hat: Hat, clusters: Ints, is_small: Mask, variances: Floats
) -> tuple[_Batch, Matrix]:
    """Find the eigenvectors of each P_gg itself. Also return them, as directions by rows."""
    units = []
    leverages = []
    members = []
    entries = []
    for rows in by_size(clusters, is_small, len(hat.root)):
        eigenvalues, eigenvectors = np.linalg.eigh(hat.diagonal_blocks(rows))
        largest = eigenvalues[:, -1:].clip(min=_ROUNDING)
        cluster, direction = np.nonzero(eigenvalues > _ROUNDING * largest)
        units.append(clusters[rows[cluster, 0]])
        leverages.append(eigenvalues[cluster, direction])
        members.append(rows[cluster])
        entries.append(eigenvectors[cluster, :, direction])
    directions = _stacked(entries, members, len(clusters))
    weighted = directions @ sparse.diags_array(variances)
    batch = _Batch(
        unit=np.concatenate(units),
        leverage=np.concatenate(leverages),
        columns=directions @ hat.columns,
        weighted_columns=weighted @ hat.columns,
        error_covariance=weighted @ directions.T,
    )
    return batch, directions


def _large_clusters(
    hat: Hat, clusters: Ints, is_large: Mask, variances: Floats, residuals: Floats
) -> tuple[_Batch, Floats]:
    """Find each cluster's directions as combinations of its columns.

    Also return what the correction adds to the residuals.
    """
    all_columns = _dense_if_full(hat.columns)
    change = np.zeros(len(residuals))
    units = []
    leverages = []
    places = []
    unweighted = []
    weighted = []
    covariances = []
    members = [rows for same_size in by_size(clusters, is_large, 1) for rows in same_size]
    for rows in with_progress(members, "leverage"):
        columns = all_columns[rows]
        used = np.flatnonzero(np.ones(len(rows)) @ abs(columns))
        columns = _dense_if_full(columns[:, used])
        products = gram(columns, np.ones(len(rows)))
        leverage, combinations = _eigenvectors(products, hat.metric(used))
        along = combinations.T @ (columns.T @ residuals[rows])
        change[rows] = columns @ (combinations @ ((leverage_factors(leverage) - 1) * along))
        units.append(np.full(len(leverage), clusters[rows[0]]))
        leverages.append(leverage)
        places.append(np.broadcast_to(used, combinations.T.shape))
        unweighted.append(combinations.T @ products)
        weighted.append(combinations.T @ gram(columns, variances[rows]))
        covariances.append(weighted[-1] @ combinations)
    width = hat.columns.shape[1]
    batch = _Batch(
        unit=np.concatenate(units),
        leverage=np.concatenate(leverages),
        columns=_stacked(unweighted, places, width),
        weighted_columns=_stacked(weighted, places, width),
        error_covariance=sparse.block_diag(covariances, format="csr"),
    )
    return batch, change


def _dense_if_full(matrix: Matrix) -> Matrix:
    if sparse.issparse(matrix) and matrix.nnz > 0.25 * np.prod(matrix.shape):
        return dense(matrix)
    return matrix


def _eigenvectors(products: Floats, metric: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues of F M F', and its eigenvectors as combinations of the columns F.

    `products` is F'F, and `metric` is M.
    """
    # First an orthonormal basis of the columns, and then the rotation of it that is diagonal in P.
    scale = np.sqrt(np.diag(products))
    sizes, axes = np.linalg.eigh(products / np.outer(scale, scale))
    is_kept = sizes > _ROUNDING
    basis = axes[:, is_kept] / np.sqrt(sizes[is_kept]) / scale[:, None]
    in_basis = basis.T @ products
    eigenvalues, rotation = np.linalg.eigh(in_basis @ metric @ in_basis.T)
    return eigenvalues, basis @ rotation


def _stacked(values: list[Floats], places: list[Ints], width: int) -> Matrix:
    """Stack some matrices into a sparse one, in which `places` gives each value's column."""
    lengths = np.concatenate([np.full(len(block), block.shape[1]) for block in values])
    layout = (
        np.concatenate(values, axis=None),
        np.concatenate(places, axis=None),
        np.append(0, np.cumsum(lengths)),
    )
    return sparse.csr_array(layout, (len(lengths), width))
