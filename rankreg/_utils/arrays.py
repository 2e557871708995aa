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
"""The number of rows from which the methods for large samples are used (docs/performance.md)."""


def blocks(length: int, width: int, cells: int = 2**18) -> Iterator[slice]:
    """Cut range(length) into slices of about `cells` numbers, at `width` numbers an item."""
    size = max(1, cells // max(1, width))
    for start in range(0, length, size):
        yield slice(start, min(start + size, length))


def ones(length: int, dtype: type = float) -> NDArray[Any]:
    """Return a vector of ones that takes no memory, and cannot be written to."""
    return np.broadcast_to(dtype(1), length)


def renumbered(codes: Ints) -> Ints:
    """Close the gaps among codes that count from 0, and keep their order."""
    return np.asarray((np.cumsum(np.bincount(codes) > 0) - 1)[codes])


def generator(seed: int, purpose: str, number: int = 0) -> np.random.Generator:
    """Return a random stream of its own for each purpose.

    Users simulate data from default_rng(0). Draws from that stream would correlate with the data.
    """
    key = zlib.crc32(purpose.encode(errors="replace")), number
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
