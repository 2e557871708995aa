"""The array types that pass between the layers, blocks of rows, and random streams."""

import zlib
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Keys: TypeAlias = NDArray[Any]
"""Values to be ranked: floats, or integers, which floats would merge beyond 2**53."""
Rows: TypeAlias = slice | Ints
"""Positions of rows. A slice stands for all of them, and spares a copy."""
Matrix: TypeAlias = Any
"""Rows by columns: a NumPy array, or a SciPy sparse array when most entries are zero."""

LARGE_SAMPLE = 100_000
"""The methods for large samples start at so many rows (docs/reference/large-data.md)."""
MANY_GROUPS = 200
"""From this many groups, each is fitted on its own, and no matrix of groups by groups is formed."""


def blocks(length: int, width: int, cells: int = 2**18) -> Iterator[slice]:
    """Yield slices that cut range(length) into blocks, so that temporary arrays stay small.

    If each item needs `width` numbers, a block needs about `cells`. It has at least one item.
    """
    size = max(1, cells // max(1, width))
    for start in range(0, length, size):
        yield slice(start, min(start + size, length))


def ones(length: int, dtype: type = float) -> NDArray[Any]:
    """Return a vector of ones that takes no memory, and cannot be written to."""
    return np.broadcast_to(dtype(1), length)


def renumbered(codes: Ints) -> Ints:
    """Return the codes without gaps, in the same order: [0, 5, 2, 5] becomes [0, 2, 1, 2]."""
    is_used = np.bincount(codes) > 0
    new_codes = np.cumsum(is_used) - 1
    return np.asarray(new_codes[codes])


def generator(seed: int, purpose: str, number: int = 0) -> np.random.Generator:
    """Return an independent random stream for each seed, purpose and number.

    The stream is never that of default_rng(seed). Users often simulate their data from that one,
    and our draws would then be correlated with the data.
    """
    key = zlib.crc32(purpose.encode(errors="replace")), number
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
