"""Rows that have the same covariates. In a large sample, a model needs each of them only once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rankreg._utils.arrays import LARGE_SAMPLE, Ints
from rankreg.data.levels import combinations
from rankreg.data.variables import Variables
from rankreg.formula.tree import Node

_REPEATS = 20
"""With fewer rows to a pattern, on average, little would be gained."""


def distinct_rows(nodes: Sequence[Node], variables: Variables) -> tuple[Variables, Ints] | None:
    """If the patterns are few, return the variables in one row each, and each row's pattern."""
    if variables.rows < LARGE_SAMPLE:
        return None
    most = variables.rows // _REPEATS
    columns = [
        column for node in nodes for _, column in pd.DataFrame(variables.values[node]).items()
    ]
    if any(column.iloc[: 2 * most].nunique() > most for column in columns):
        return None
    codes, first = combinations([pd.factorize(column)[0] for column in columns], variables.rows)
    if len(first) > most:
        return None
    values = {node: variables.values[node].iloc[first].reset_index(drop=True) for node in nodes}
    counts = np.bincount(codes, variables.counts).astype(float)
    return replace(variables, values=values, rows=len(first), counts=counts), codes
