"""The hypothesis "all slopes are equal", however the groups are coded."""

import numpy as np

from rankreg.arrays import Floats
from rankreg.data.cells import Cells
from rankreg.design.matrix import Column
from rankreg.formula.tree import Node
from rankreg.model.right_side import RightSide


def equal_slopes(right: RightSide) -> Floats:
    """Return contrasts that are zero when each ranked regressor's slope is the same in all groups.

    Without groups, they compare the slopes of the ranked regressors with each other.
    """
    columns, families = right.columns.kept, list[Floats]()
    for stage, groups in right.groups.items():
        used = np.flatnonzero(right.regressors.uses[stage]).tolist()
        families += _slopes_by_group(columns, used, groups)
    if all(len(family) == 1 for family in families):
        alone = [len(column.parts) == 1 for column in columns]
        families = [np.array([f[0] for f in families if (f[0] * alone).any()])]
    contrasts = [np.diff(family, axis=0) for family in families if len(family) > 1]
    return np.vstack([np.empty((0, len(columns))), *contrasts])


def _slopes_by_group(columns: list[Column], used: list[int], groups: Cells) -> list[Floats]:
    """For each product of numbers, return a matrix that adds its coefficients up by group."""
    families: dict[frozenset[tuple[Node, int]], Floats] = {}
    for place in used:
        parts = dict(columns[place].parts)
        applies = np.ones(len(groups), dtype=bool)
        for node, levels in zip(groups.nodes, groups.members.T, strict=True):
            if node in parts:
                applies &= levels == parts.pop(node)
        key = frozenset(parts.items())
        if key not in families:
            families[key] = np.zeros((len(groups), len(columns)))
        families[key][applies, place] = 1
    return list(families.values())
