"""Rows that have the same covariates. In a large sample, a model needs each of them only once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rankreg._utils.arrays import LARGE_SAMPLE, Ints
from rankreg.data.levels import combinations
from rankreg.data.variables import Variables
from rankreg.formula.tree import Node

_ROWS_PER_PATTERN = 20
"""With fewer rows to a pattern, on average, little would be gained."""


def distinct_rows(nodes: Sequence[Node], variables: Variables) -> tuple[Variables, Ints] | None:
    """Return the variables with one row for each pattern, and the pattern of each original row.

    A pattern is a combination of values that occurs. Its frequency is the sum of those of its rows.
    Return None if the sample is small, or if there are too many patterns to gain anything.
    """
    if variables.rows < LARGE_SAMPLE:
        return None
    most_patterns = variables.rows // _ROWS_PER_PATTERN
    columns = [
        column for node in nodes for _, column in pd.DataFrame(variables.values[node]).items()
    ]
    # The first rows often show cheaply that a variable is continuous.
    if any(column.iloc[: 2 * most_patterns].nunique() > most_patterns for column in columns):
        return None
    codes, first_rows = combinations(
        [pd.factorize(column)[0] for column in columns], variables.rows
    )
    if len(first_rows) > most_patterns:
        return None
    values = {
        node: variables.values[node].iloc[first_rows].reset_index(drop=True) for node in nodes
    }
    frequency = np.bincount(codes, variables.frequency).astype(float)
    return replace(variables, values=values, rows=len(first_rows), frequency=frequency), codes
