"""Assembles a dense or a sparse matrix from its entries, without ever building a dummy."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Matrix
from rankreg._utils.linalg import compact


class Entry(NamedTuple):
    """One value in each row of a matrix, and the column in which it stands.

    Each field is either a single number for all rows, or an array with a number for each row. A
    numeric variable has a single column and many values. A category has the single value 1, in a
    column that varies from row to row. A negative column means that the row has no such entry.
    """

    column: Any
    value: Any


def dense_matrix(entries: list[Entry], shape: tuple[int, int]) -> Matrix:
    if not any(np.ndim(entry.column) or np.ndim(entry.value) for entry in entries):
        # With only an intercept and ranks, the matrix is all ones and needs no memory.
        return np.broadcast_to(1.0, shape)
    matrix = np.zeros(shape, order="F")
    for column, value in entries:
        if np.ndim(column):
            rows = np.flatnonzero(column >= 0)
            matrix[rows, column[rows]] = np.broadcast_to(value, len(column))[rows]
        elif column >= 0:
            matrix[:, column] = value
    return matrix


def sparse_matrix(entries: list[Entry], shape: tuple[int, int]) -> Matrix:
    rows = shape[0]
    columns = np.column_stack([np.broadcast_to(entry.column, rows) for entry in entries])
    values = np.column_stack([np.broadcast_to(entry.value, rows) for entry in entries])
    kept = (columns >= 0) & (values != 0)
    row_starts = np.append(0, np.cumsum(kept.sum(axis=1)))
    return compact(sparse.csr_array((values[kept], columns[kept], row_starts), shape)).tocsc()
