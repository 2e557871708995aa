"""The value of each variable of a formula, checked, on the fitted rows or on new ones."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rankreg.arrays import Ints
from rankreg.design.bases import State
from rankreg.design.evaluate import Evaluator
from rankreg.design.sample import columns_of, take
from rankreg.design.table import Table
from rankreg.design.values import is_missing, kind_of
from rankreg.errors import DataError, count
from rankreg.formula.tree import Name, Node
from rankreg.plan.expressions import require_columns


@dataclass(frozen=True)
class Variables:
    values: Mapping[Node, Any]
    """A Series, or a DataFrame of basis columns, for each expression. None is missing."""
    rows: int
    states: dict[Node, State]
    warnings: tuple[str, ...]

    @classmethod
    def of(
        cls,
        table: Table,
        nodes: Sequence[Node],
        positions: Ints,
        states: dict[Node, State] | None = None,
    ) -> "Variables":
        columns = take(table, columns_of(nodes), positions)
        evaluator = Evaluator(columns, len(positions), deepcopy(states or {}))
        values = {node: evaluator.value(node) for node in nodes}
        for node, value in values.items():
            _check_defined(node, value, columns, table.index, positions)
        return cls(values, len(positions), evaluator.states, tuple(evaluator.warnings))

    @classmethod
    def of_new(cls, table: Table, nodes: Sequence[Node], states: dict[Node, State]) -> "Variables":
        """Evaluate on new rows, all of which must be complete."""
        names = columns_of(nodes)
        require_columns(names, table.columns)
        if not len(table.index):
            raise DataError("the new data have no rows")
        for name in names:
            if (missing := is_missing(table.column(name.name))).any():
                raise DataError(
                    f"{name} is missing in {count(int(missing.sum()), 'row')} of the new data, "
                    f"first at index {table.index[missing][0]}. Fill or remove them."
                )
        return cls.of(table, nodes, np.arange(len(table.index)), states)

    def series(self, node: Node) -> pd.Series:
        value = self.values[node]
        if not isinstance(value, pd.Series):
            raise node.span.error("this makes several columns, where one is needed")
        return value


def _check_defined(
    node: Node, value: Any, columns: Mapping[str, pd.Series], index: pd.Index, positions: Ints
) -> None:
    if isinstance(value, pd.DataFrame):
        bad = ~np.isfinite(value.to_numpy()).all(axis=1)
    else:
        bad = ~np.isfinite(value.to_numpy()) if kind_of(value) == "numbers" else is_missing(value)
    if not bad.any():
        return
    first = int(np.argmax(bad))
    inputs = ", ".join(f"{name} is {columns[name.name][first]}" for name in columns_of([node]))
    cure = (
        "Correct those values, or blank them."
        if isinstance(node, Name)
        else "Leave them out with subset=, or change the expression. Ranks need no logarithm."
    )
    raise DataError(
        f"{node} is infinite or undefined in {count(int(bad.sum()), 'row')}, first at index "
        f"{index[positions[first]]}, where {inputs}. {cure}"
    )
