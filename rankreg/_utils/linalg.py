"""Weighted least squares, and the finding of collinear columns. Dense or sparse."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from rankreg._utils.arrays import Floats, Ints, Mask, Matrix, Rows, blocks
from rankreg._utils.memory import require_memory

COLLINEAR = 1e-7
"""A column is collinear if the others leave less than this share of its norm, as in R's lm()."""
_SAFE_PIVOT = 1e-3
_SPARSE_SHARE = 0.1


def effective_rows(weights: Floats, counts: Floats | None) -> float:
    """Return Kish's effective sample size. A row's weight is shared by its `counts` copies."""
    return float(
        weights.sum() ** 2
        / (weights @ (weights if counts is None else weights / counts.clip(min=1)))
    )


def dense(matrix: Matrix) -> Floats:
    if not sparse.issparse(matrix):
        return np.asarray(matrix, dtype=float)
    rows, width = matrix.shape
    # Callers go on to copy it.
    require_memory(
        2 * rows * width, f"a table of {rows:,} rows by {width:,} columns", "Use fewer levels."
    )
    return np.asarray(matrix.toarray(), dtype=float)


def _is_repeated(matrix: Matrix) -> bool:
    """Whether all rows are one row in memory, as those of a plain rank's derivative are."""
    return isinstance(matrix, np.ndarray) and matrix.strides[0] == 0


def matvec(matrix: Matrix, vector: Floats) -> Floats:
    if _is_repeated(matrix):
        return np.broadcast_to(matrix[0] @ vector, len(matrix))
    return np.asarray(matrix @ vector)


def combine(coefficients: Matrix, matrix: Matrix) -> Matrix:
    """Return coefficients @ matrix.T, with each combination contiguous in memory.

    It is sparse where each combination touches few rows, as a group's coefficients do.
    """
    if sparse.issparse(coefficients):
        return (sparse.csr_array(matrix) @ sparse.csr_array(coefficients.T)).T
    if _is_repeated(matrix):
        return np.broadcast_to(coefficients @ matrix[:1].T, (len(coefficients), len(matrix)))
    if not sparse.issparse(matrix):
        # np.dot, unlike @, is quick with a single column.
        return np.asarray(np.dot(coefficients, matrix.T))
    if np.mean((coefficients != 0) @ np.diff(matrix.indptr)) < _SPARSE_SHARE * matrix.shape[0]:
        return sparse.csr_array(coefficients) @ matrix.T
    return np.array([matrix @ row for row in coefficients])


def scaled_columns(matrix: Matrix, factors: Floats | Mask) -> Matrix:
    if sparse.issparse(matrix):
        return sparse.csc_array(matrix @ sparse.diags_array(factors.astype(float)))
    return matrix * factors


def times_rows(matrix: Matrix, factors: Floats) -> Matrix:
    """Multiply combinations by rows, as `combine` returns them, by a factor for each row."""
    if not sparse.issparse(matrix):
        return matrix * factors
    if matrix.format == "csr":
        entries = factors[matrix.indices]
    else:
        entries = np.repeat(factors, np.diff(matrix.indptr))
    entries *= matrix.data
    return type(matrix)((entries, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def compact(matrix: Matrix) -> Matrix:
    """Give a sparse matrix 32-bit indices where they suffice, which its products then keep."""
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices, matrix.indptr = (
            own.astype(np.int32) for own in (matrix.indices, matrix.indptr)
        )
    return matrix


def add_gram(total: Floats, block: Matrix, weights: Floats) -> None:
    """Add X'WX for a sparse block of rows. Small blocks stay in the processor's cache."""
    product = (times_rows(block.T, weights).tocsr() @ block).tocoo()
    total[product.row, product.col] += product.data


def gram(matrix: Matrix, weights: Floats) -> Floats:
    total = np.zeros((matrix.shape[1], matrix.shape[1]))
    if sparse.issparse(matrix):
        by_row = matrix.tocsr()
        for rows in blocks(len(weights), 1, cells=2**15):
            add_gram(total, by_row[rows], weights[rows])
        return total
    for rows in blocks(len(matrix), len(total), cells=2**17):
        total += (matrix[rows].T * weights[rows]) @ matrix[rows]
    return total


def qr_factor(matrix: Matrix, weights: Floats) -> Floats:
    """Return the upper triangular R with R'R = X'WX.

    Cholesky is quick but loses twice the digits, so nearly collinear columns go through QR.
    """
    products = gram(matrix, weights)
    try:
        upper: Floats = linalg.cholesky(products)
    except linalg.LinAlgError:
        return _factor_by_qr(matrix, weights)
    safe = np.all(np.diag(upper) > _SAFE_PIVOT * np.sqrt(np.diag(products)))
    return upper if safe else _factor_by_qr(matrix, weights)


def _factor_by_qr(matrix: Matrix, weights: Floats) -> Floats:
    length, width = matrix.shape
    by_row = matrix.tocsr() if sparse.issparse(matrix) else matrix
    upper = np.zeros((width, width))
    for rows in blocks(length, width, cells=max(2**18, 4 * width**2)):
        block = dense(by_row[rows]) * np.sqrt(weights[rows])[:, None]
        upper = np.asarray(np.linalg.qr(np.vstack([upper, block]), mode="r"))
    return upper


def is_singular(upper: Floats) -> bool:
    return bool(np.any(np.abs(np.diag(upper)) <= COLLINEAR * np.linalg.norm(upper, axis=0)))


def solve_normal(upper: Floats, right: Floats) -> Floats:
    """Solve R'R x = right."""
    return np.asarray(linalg.cho_solve((upper, False), right, check_finite=False))


def least_squares(matrix: Matrix, outcome: Floats, weights: Floats, upper: Floats) -> Floats:
    coefficients = solve_normal(upper, matrix.T @ (weights * outcome))
    # One step of refinement recovers the digits that the normal equations lose.
    residuals = outcome - matrix @ coefficients
    return coefficients + solve_normal(upper, matrix.T @ (weights * residuals))


def regress_columns(columns: Matrix, matrix: Matrix, weights: Floats) -> tuple[Floats, Floats]:
    """Return the coefficients of each column on a matrix, and the matrix's triangular factor.

    A column of the matrix that the others explain gets coefficients of zero.
    """
    upper = qr_factor(matrix, weights)
    kept = independent_columns(upper, weights.sum()).kept
    weighted = sparse.diags_array(weights) @ columns
    coefficients, part = (
        np.zeros((len(upper), columns.shape[1])),
        np.linalg.qr(upper[:, kept], mode="r"),
    )
    coefficients[kept] = solve_normal(np.asarray(part), dense(matrix.T @ weighted)[kept])
    return coefficients, upper


@dataclass(frozen=True)
class Selection:
    """Independent columns, and how they make up the dropped ones in the fitted sample."""

    kept: Ints
    dropped: Ints
    relation: Floats
    scale: Floats

    def apply(self, matrix: Matrix) -> Matrix:
        return matrix[:, self.kept] if len(self.dropped) else matrix

    def breaches(self, matrix: Matrix) -> Mask:
        """Mark where each new row breaks the relation of each dropped column to the others."""
        if not len(self.dropped):
            return np.zeros((matrix.shape[0], 0), dtype=bool)
        return np.asarray(np.abs(self.gaps(matrix)) > 1e-4 * self.scale + 1e-12)

    def gaps(self, matrix: Matrix) -> Floats:
        """Return each dropped column, less what the kept ones make of it."""
        return np.asarray(dense(matrix[:, self.dropped]) - self.apply(matrix) @ self.relation)


def select_columns(matrix: Matrix, weights: Floats, priority: Ints | None = None) -> Selection:
    """Keep each column that the columns before it, in the order of `priority`, do not explain."""
    return independent_columns(qr_factor(matrix, weights), weights.sum(), priority)


def independent_columns(upper: Floats, total: float, priority: Ints | None = None) -> Selection:
    """Do the same from the triangular factor, and the total weight."""
    width = len(upper)
    if not is_singular(upper):
        return Selection(np.arange(width), np.arange(0), np.zeros((width, 0)), np.zeros(0))
    norms = np.linalg.norm(upper, axis=0)
    units = upper / np.where(norms > 0, norms, 1)
    basis, chosen = np.zeros((width, width)), list[int]()
    for column in np.arange(width) if priority is None else priority:
        rest, span = units[:, column], basis[: len(chosen)]
        for _ in range(2):  # Gram-Schmidt needs a second pass to be accurate
            rest = rest - (span @ rest) @ span
        if (size := np.linalg.norm(rest)) > COLLINEAR:
            basis[len(chosen)] = rest / size
            chosen.append(int(column))
    kept = np.array(sorted(chosen), dtype=np.intp)
    dropped = np.setdiff1d(np.arange(width), kept)
    relation = np.linalg.lstsq(units[:, kept], upper[:, dropped])[0] / norms[kept, None]
    return Selection(kept, dropped, relation, norms[dropped] / np.sqrt(total))


@dataclass(frozen=True)
class Basis:
    """Covariates made orthonormal, so that neither their units nor their coding can matter."""

    rotation: Floats
    columns: Floats
    """Columns by rows, the constant first. With `patterns`, each distinct row stands only once."""
    patterns: Ints | None = None
    """For each row of the sample, its place among the distinct ones."""

    def in_rows(self, rows: Rows) -> Floats:
        return self.columns[:, rows if self.patterns is None else self.patterns[rows]]

    def gram(self, rows: Ints, weights: Floats) -> Floats:
        """Return X'WX over some rows of the sample, which have these weights."""
        if self.patterns is None:
            return gram(self.columns[:, rows].T, weights)
        return gram(
            self.columns.T,
            np.bincount(self.patterns[rows], weights, self.columns.shape[1]).astype(float),
        )

    def by_row(self, values: Floats) -> Floats:
        """Spread values that were computed from `columns` over the rows of the sample."""
        return values if self.patterns is None else values[self.patterns]

    def by_pattern(self, values: Floats) -> Floats:
        """Do the reverse: add up the values of the rows that have the same covariates."""
        return values if self.patterns is None else np.bincount(self.patterns, values).astype(float)

    @classmethod
    def of(cls, covariates: Floats, weights: Floats) -> "Basis":
        upper = qr_factor(covariates, weights / weights.sum())
        upper = upper * np.sign(np.diag(upper))[:, None]
        rotation = linalg.solve_triangular(upper, np.eye(len(upper))).T
        return cls(rotation, rotation @ covariates.T)
