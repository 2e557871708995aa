"""Weighted least squares, and the finding of collinear columns. Dense or sparse.

A `matrix` X is rows by columns, and W is the diagonal matrix of the rows' weights. `upper` is
always the upper triangular factor R with R'R = X'WX, which `qr_factor` returns.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from rankreg._utils.arrays import Floats, Ints, Mask, Matrix, Rows, blocks
from rankreg._utils.memory import require_memory
from rankreg.errors import Degenerate

COLLINEAR = 1e-7
"""A column is collinear if the others leave less than this share of its norm, as in R's lm()."""
_SAFE_PIVOT = 1e-3
"""Cholesky is accurate enough if the earlier columns leave this share of each column's norm."""
_SPARSE_SHARE = 0.1
"""A product stays sparse if less than about this share of its entries are not zero."""


def effective_rows(weights: Floats, frequency: Floats | None) -> float:
    """Return Kish's effective sample size, (sum of weights)^2 / (sum of squared weights).

    A row with a `frequency` stands for that many identical rows, which share its weight equally.
    """
    unit_weights = weights if frequency is None else weights / frequency.clip(min=1)
    return float(weights.sum() ** 2 / (weights @ unit_weights))


def dense(matrix: Matrix) -> Floats:
    """Return the matrix as a NumPy array, after a check that a sparse one will fit in memory."""
    if not sparse.issparse(matrix):
        return np.asarray(matrix, dtype=float)
    rows, width = matrix.shape
    # Room for two is needed, since callers go on to copy it.
    require_memory(
        2 * rows * width, f"a table of {rows:,} rows by {width:,} columns", "Use fewer levels."
    )
    return np.asarray(matrix.toarray(), dtype=float)


def _is_repeated(matrix: Matrix) -> bool:
    """Say whether the matrix is one row, broadcast to all rows.

    The derivative of a design in a plain rank is such a matrix, and one row's work then serves all.
    """
    return isinstance(matrix, np.ndarray) and matrix.strides[0] == 0


def matvec(matrix: Matrix, vector: Floats) -> Floats:
    """Return matrix @ vector. The result may be a broadcast, which cannot be written to."""
    if _is_repeated(matrix):
        return np.broadcast_to(matrix[0] @ vector, len(matrix))
    return np.asarray(matrix @ vector)


def combine(coefficients: Matrix, matrix: Matrix) -> Matrix:
    """Return coefficients @ matrix.T: linear combinations of the columns, as combinations by rows.

    Each combination is contiguous in memory. The result is sparse if each touches few rows, as
    the coefficients of one group do. A sparse `matrix` should be in CSC format.
    """
    if sparse.issparse(coefficients):
        return (sparse.csr_array(matrix) @ sparse.csr_array(coefficients.T)).T
    if _is_repeated(matrix):
        return np.broadcast_to(coefficients @ matrix[:1].T, (len(coefficients), len(matrix)))
    if not sparse.issparse(matrix):
        # np.dot, unlike @, is quick with a single column.
        return np.asarray(np.dot(coefficients, matrix.T))
    entries_touched = (coefficients != 0) @ np.diff(matrix.indptr)
    if np.mean(entries_touched) < _SPARSE_SHARE * matrix.shape[0]:
        return sparse.csr_array(coefficients) @ matrix.T
    return np.array([matrix @ row for row in coefficients])


def scaled_columns(matrix: Matrix, factors: Floats | Mask) -> Matrix:
    """Return the matrix with each column multiplied by its factor."""
    if sparse.issparse(matrix):
        return sparse.csc_array(matrix @ sparse.diags_array(factors.astype(float)))
    return matrix * factors


def times_rows(matrix: Matrix, factors: Floats) -> Matrix:
    """Multiply by a factor for each row of the data, where those rows run along the second axis.

    That is the layout which `combine` returns. A sparse matrix keeps its format, CSR or CSC.
    """
    if not sparse.issparse(matrix):
        return matrix * factors
    if matrix.format == "csr":
        entries = factors[matrix.indices]
    else:
        entries = np.repeat(factors, np.diff(matrix.indptr))
    entries *= matrix.data
    return type(matrix)((entries, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def weighted(matrix: Matrix, weights: Floats) -> Matrix:
    """Do what `times_rows` does. If there are no weights, return the same matrix and no copy."""
    is_unweighted = len(weights) and weights.strides == (0,) and weights[0] == 1
    return matrix if is_unweighted else times_rows(matrix, weights)


def by_code(codes: Ints, count: int, values: Floats) -> Matrix:
    """Return a sparse matrix of `count` codes by rows, with each row's value at its code.

    Multiplied with a column, it gives the weighted sum of that column for each code.
    """
    return sparse.csc_array((values, codes, np.arange(len(codes) + 1)), (count, len(codes)))


def compact(matrix: Matrix) -> Matrix:
    """Give a sparse matrix 32-bit indices where they suffice, which its products then keep."""
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices = matrix.indices.astype(np.int32)
        matrix.indptr = matrix.indptr.astype(np.int32)
    return matrix


def add_gram(total: Floats, block: Matrix, weights: Floats) -> None:
    """Add X'WX of a sparse block of rows to `total`. Small blocks stay in the processor's cache."""
    product = (times_rows(block.T, weights).tocsr() @ block).tocoo()
    total[product.row, product.col] += product.data


def gram(matrix: Matrix, weights: Floats) -> Floats:
    """Return the Gram matrix X'WX, as a dense array."""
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


def root_of_gram(products: Floats) -> Floats:
    """Return the same factor from X'WX alone, where the rows are not at hand for a QR."""
    norms = np.sqrt(np.diag(products))
    with suppress(linalg.LinAlgError):
        upper: Floats = linalg.cholesky(products)
        if np.all(np.diag(upper) > _SAFE_PIVOT * norms):
            return upper
    divisors = np.where(norms > 0, norms, 1)
    squares, axes = np.linalg.eigh(products / np.outer(divisors, divisors))
    # The usual rule for a matrix's rank tells a collinearity from the rounding error that hides it.
    squares[squares < len(squares) * np.finfo(float).eps * squares.max()] = 0
    return np.asarray(np.linalg.qr((axes * np.sqrt(squares)).T * norms, mode="r"))


def _factor_by_qr(matrix: Matrix, weights: Floats) -> Floats:
    """Return the triangular factor by QR, taking in one block of rows at a time."""
    length, width = matrix.shape
    by_row = matrix.tocsr() if sparse.issparse(matrix) else matrix
    upper = np.zeros((width, width))
    for rows in blocks(length, width, cells=max(2**18, 4 * width**2)):
        block = dense(by_row[rows]) * np.sqrt(weights[rows].clip(min=0))[:, None]
        upper = np.asarray(np.linalg.qr(np.vstack([upper, block]), mode="r"))
    negative = np.flatnonzero(weights < 0)
    if not len(negative):
        return upper
    # A few replicate weights may be negative. With N their scaled rows, and N = S R, the product
    # that is wanted is R'R - N'N = R'(I - S'S)R.
    scaled = dense(by_row[negative]) * np.sqrt(-weights[negative])[:, None]
    shares = np.linalg.lstsq(upper.T, scaled.T)[0]
    try:
        return np.asarray(linalg.cholesky(np.eye(width) - shares @ shares.T) @ upper)
    except linalg.LinAlgError:
        raise Degenerate("negative weights outweighed the others in some regressor") from None


def is_singular(upper: Floats) -> bool:
    """Say whether any column is collinear with those before it."""
    return bool(np.any(np.abs(np.diag(upper)) <= COLLINEAR * np.linalg.norm(upper, axis=0)))


def solve_normal(upper: Floats, right: Floats) -> Floats:
    """Solve the normal equations R'R x = right."""
    return np.asarray(linalg.cho_solve((upper, False), right, check_finite=False))


def least_squares(matrix: Matrix, outcome: Floats, weights: Floats, upper: Floats) -> Floats:
    """Return the weighted least squares coefficients, for a matrix of independent columns."""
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
    upper_of_kept = np.asarray(np.linalg.qr(upper[:, kept], mode="r"))
    coefficients = np.zeros((len(upper), columns.shape[1]))
    coefficients[kept] = solve_normal(upper_of_kept, dense(matrix.T @ weighted)[kept])
    return coefficients, upper


@dataclass(frozen=True)
class Selection:
    """Independent columns, and how they make up the dropped ones in the fitted sample."""

    kept: Ints
    dropped: Ints
    relation: Floats
    """The coefficients of each dropped column on the kept ones: kept by dropped."""
    scale: Floats
    """The weighted root mean square of each dropped column."""

    @classmethod
    def of_all(cls, width: int) -> "Selection":
        """Keep every one of so many columns."""
        return cls(np.arange(width), np.arange(0), np.zeros((width, 0)), np.zeros(0))

    def apply(self, matrix: Matrix) -> Matrix:
        """Return the kept columns."""
        return matrix[:, self.kept] if len(self.dropped) else matrix

    def violations(self, matrix: Matrix) -> Mask:
        """Mark where new rows break the relation, as rows by dropped columns.

        The fitted sample says nothing about such a row, so no prediction can be made for it.
        """
        if not len(self.dropped):
            return np.zeros((matrix.shape[0], 0), dtype=bool)
        return np.asarray(np.abs(self.gaps(matrix)) > 1e-4 * self.scale + 1e-12)

    def gaps(self, matrix: Matrix) -> Floats:
        """Return the residuals of the dropped columns: each less its fit from the kept ones."""
        return np.asarray(dense(matrix[:, self.dropped]) - self.apply(matrix) @ self.relation)


def select_columns(matrix: Matrix, weights: Floats, priority: Ints | None = None) -> Selection:
    """Keep each column that the columns before it, in the order of `priority`, do not explain."""
    return independent_columns(qr_factor(matrix, weights), weights.sum(), priority)


def independent_columns(upper: Floats, total: float, priority: Ints | None = None) -> Selection:
    """Do what `select_columns` does, given the triangular factor and the `total` weight."""
    width = len(upper)
    if not is_singular(upper):
        return Selection.of_all(width)
    norms = np.linalg.norm(upper, axis=0)
    normalised = upper / np.where(norms > 0, norms, 1)
    # The first rows of this array are an orthonormal basis of the columns chosen so far.
    orthonormal = np.zeros((width, width))
    chosen: list[int] = []
    for column in np.arange(width) if priority is None else priority:
        span = orthonormal[: len(chosen)]
        residual = normalised[:, column]
        for _ in range(2):  # Gram-Schmidt needs a second pass to be accurate
            residual = residual - (span @ residual) @ span
        residual_norm = np.linalg.norm(residual)
        if residual_norm > COLLINEAR:
            orthonormal[len(chosen)] = residual / residual_norm
            chosen.append(int(column))
    kept = np.array(sorted(chosen), dtype=np.intp)
    dropped = np.setdiff1d(np.arange(width), kept)
    relation = np.linalg.lstsq(normalised[:, kept], upper[:, dropped])[0] / norms[kept, None]
    return Selection(kept, dropped, relation, norms[dropped] / np.sqrt(total))


@dataclass(frozen=True)
class Basis:
    """Covariates made orthonormal, so that neither their units nor their coding can matter."""

    rotation: Floats
    """The matrix that turns a vector of covariates into the orthonormal columns."""
    columns: Floats
    """Columns by rows, the constant first. With `patterns`, each distinct row stands only once."""
    patterns: Ints | None = None
    """For each row of the sample, the number of its pattern: its distinct row of covariates."""

    def in_rows(self, rows: Rows) -> Floats:
        """Return the columns at some rows of the sample, as columns by rows."""
        return self.columns[:, rows if self.patterns is None else self.patterns[rows]]

    def gram(self, rows: Ints, weights: Floats) -> Floats:
        """Return X'WX over some rows of the sample, which have these weights."""
        if self.patterns is None:
            return gram(self.columns[:, rows].T, weights)
        pattern_weights = np.bincount(self.patterns[rows], weights, self.columns.shape[1])
        return gram(self.columns.T, pattern_weights.astype(float))

    def by_row(self, values: Floats) -> Floats:
        """Spread values that were computed from `columns` over the rows of the sample."""
        return values if self.patterns is None else values[self.patterns]

    def by_pattern(self, values: Floats) -> Floats:
        """Add up the values of the rows that have the same covariates."""
        return values if self.patterns is None else np.bincount(self.patterns, values).astype(float)

    @classmethod
    def of(cls, covariates: Floats, weights: Floats) -> "Basis":
        """Orthonormalise independent covariates, given as rows by columns, the constant first."""
        upper = qr_factor(covariates, weights / weights.sum())
        upper = upper * np.sign(np.diag(upper))[:, None]
        rotation = linalg.solve_triangular(upper, np.eye(len(upper))).T
        return cls(rotation, rotation @ covariates.T)


def selecting(places: Ints, count: int) -> Floats:
    """Return the rows of the identity matrix that pick these places out of `count`."""
    return np.asarray(places[:, None] == np.arange(count), dtype=float)
