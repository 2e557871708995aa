"""How many independent units each group has, and the degrees of freedom that they give."""

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg.data.cells import Cells
from rankreg.design.matrix import Column
from rankreg.formula.terms import Term
from rankreg.model.ranked import RankedModel

_MANY_GROUPS = 10
_UNITS_FOR_SLOPE, _UNITS_FOR_MEAN = 3.5, 2
"""Units for each degree of freedom. These match the variance and tails of simulated statistics."""


def effective_units(model: RankedModel, cells: Cells) -> Floats:
    """Return Kish's number of rows in each cell or, with clusters, its fewest clusters."""
    sampling = model.rows.of_regression
    squares = [np.bincount(cells.codes, sampling.weights * sampling.per_copy(sampling.weights))]
    for codes in sampling.clusters:
        width = codes.max() + 1
        pair, keys = pd.factorize(cells.codes * width + codes)
        squares.append(np.bincount(keys // width, np.bincount(pair, sampling.weights) ** 2))
    return np.asarray(np.bincount(cells.codes, sampling.weights) ** 2 / np.max(squares, axis=0))


def group_df(model: RankedModel, cells: Cells) -> Floats:
    """Return the degrees of freedom of each group's variance. Among few groups none are needed."""
    if len(cells) < _MANY_GROUPS:
        return np.full(len(cells), np.inf)
    # Joint tests allow for the number of all clusters already.
    excess = 1 / effective_units(model, cells) - 1 / model.rows.sampling.fewest_clusters
    return 1 / np.maximum(excess, 1e-12) / _UNITS_FOR_SLOPE


def coefficient_df(model: RankedModel) -> Floats:
    """Give each coefficient the degrees of freedom of the level that its column lies in."""
    columns, factors = model.layout.columns.kept, model.layout.columns.spec.factors
    by_levels: dict[Term, list[tuple[int, Column]]] = {}
    for place, column in enumerate(columns):
        nodes = tuple(node for node, _ in column.parts if factors[node].levels)
        by_levels.setdefault(nodes, []).append((place, column))
    result = np.full(len(columns), np.inf)
    for nodes, own in by_levels.items():
        if len(own) < _MANY_GROUPS - 1:
            continue
        cells = Cells.of(nodes, model.variables)
        of_slope = dict(zip(map(tuple, cells.members), group_df(model, cells), strict=True))
        for place, column in own:
            df = of_slope.get(tuple(dict(column.parts)[node] for node in nodes), np.inf)
            is_mean = len(column.parts) == len(nodes)
            result[place] = df * _UNITS_FOR_SLOPE / _UNITS_FOR_MEAN if is_mean else df
    return result
