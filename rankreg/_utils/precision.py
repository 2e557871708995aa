"""The rules for single precision, in which Stata and Parquet files often hold their numbers."""

import numpy as np

from rankreg._utils.arrays import Floats, Keys


def as_typed(values: Keys) -> Floats:
    """Return doubles. A single-precision value becomes the shortest decimal that rounds to it.

    Plain conversion would turn 0.3 into 0.30000001, which is not the 0.3 of a formula.
    """
    result = values.astype(float)
    if values.dtype != np.float32:
        return result
    pending = np.flatnonzero(np.isfinite(result) & (result != np.rint(result)))
    # Any decimal of six significant digits survives single precision, and nine identify any value.
    for digits in range(6, 10):
        scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(result[pending]))))
        rounded = np.rint(result[pending] * scale) / scale
        found = rounded.astype(np.float32) == values[pending]
        result[pending[found]] = rounded[found]
        pending = pending[~found]
    return result


def common_precision(first: Keys, second: Keys) -> tuple[Keys, Keys]:
    """Prepare two arrays for comparison. If either has single precision, both get it."""
    if np.float32 not in (first.dtype, second.dtype):
        return first, second
    with np.errstate(over="ignore"):
        return first.astype(np.float32), second.astype(np.float32)
