"""Short labels for estimates that are indexed by values of a variable."""

import numpy as np
import pandas as pd

_VALUE_LEVELS = ("at", "y")
"""The levels of an index that hold such values, in conditional_cdf() and conditional_quantile()."""
_FEWEST_DIGITS = 4
_ALL_DIGITS = 17
"""This many significant digits tell any two floats apart."""


def short_labels(index: pd.Index) -> pd.Index:
    """Round values such as a quantile of income to a few digits, for printing and in hypotheses."""
    if index.nlevels == 1 or index.names[0] != _VALUE_LEVELS[0]:
        return index
    levels = [
        _rounded(level) if level.name in _VALUE_LEVELS and level.dtype.kind == "f" else level
        for level in index.levels
    ]
    return index.set_levels(levels)


def _rounded(values: pd.Index) -> pd.Index:
    """Keep as many digits as it takes to tell the values apart, and all before the point."""
    before_point = len(str(int(np.abs(values).max())))
    for digits in range(max(_FEWEST_DIGITS, before_point), _ALL_DIGITS):
        rounded = pd.Index([float(f"{value:.{digits}g}") for value in values], name=values.name)
        if rounded.is_unique:
            return rounded
    return values
