"""Arrays as JSON's lists, and back again. JSON has no NaN or infinity, so those become null."""

from typing import Any

import numpy as np

from rankreg._utils.arrays import Floats

Record = dict[str, Any]


def listed(values: Any) -> Any:
    """Return a number or an array as Python numbers and lists, with None for any not finite."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def array(values: Any, *shape: int) -> Floats:
    """Read a list of this shape, in which null is NaN."""
    result = np.array(values, dtype=float)
    if result.shape != shape:
        raise ValueError(f"a list has the shape {result.shape}, in place of {shape}")
    return result


def with_infinity(values: Any, count: int) -> Floats:
    """Read `count` numbers, or one that serves for all. Here null is infinity."""
    result = array(values if isinstance(values, list) else [values] * count, count)
    return np.where(np.isnan(result), np.inf, result)


def triangle(matrix: Floats) -> list[Any]:
    """Return the lower triangle of a symmetric matrix, row by row."""
    return [listed(row[: place + 1]) for place, row in enumerate(matrix)]


def square(rows: list[Any], count: int) -> Floats:
    """Return the symmetric matrix, `count` by `count`, that `triangle` wrote."""
    result = np.zeros((count, count))
    for place, row in zip(range(count), rows, strict=True):
        result[place, : place + 1] = array(row, place + 1)
        result[: place + 1, place] = result[place, : place + 1]
    return result
