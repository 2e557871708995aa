"""The value of each variable of a formula, checked, on the fitted rows or on new ones."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints, Mask
from rankreg.data.bases import State
from rankreg.data.evaluate import Evaluator, Unmatched, columns_of
from rankreg.data.missing import any_of, describe_missing, missing_values
from rankreg.data.table import Table
from rankreg.data.values import is_missing, kind_of
from rankreg.errors import DataError, count
from rankreg.formula.tree import Name, Node, plain_label
from rankreg.plan.expressions import require_columns


@dataclass(frozen=True)
class Variables:
    values: Mapping[Node, Any]
    """For each expression, a Series or a DataFrame of basis columns. No value is missing."""
    rows: int
    counts: Floats | None
    states: dict[Node, State]
    unmatched: tuple[Unmatched, ...]

    @classmethod
    def of(
        cls,
        table: Table,
        nodes: Sequence[Node],
        positions: Ints,
        states: dict[Node, State] | None = None,
    ) -> "Variables":
        evaluator = Evaluator.of(table, nodes, positions, deepcopy(states or {}))
        values = {node: evaluator.value(node) for node in nodes}
        for node, value in values.items():
            check_defined(node, value, evaluator.columns, table.index, positions)
        return cls(
            values, len(positions), evaluator.counts, evaluator.states, tuple(evaluator.unmatched)
        )

    @property
    def nobs(self) -> int:
        """The number of rows, counting every copy."""
        return self.rows if self.counts is None else int(self.counts.sum())

    def usable_rows(
        self, table: Table, nodes: Sequence[Node], policy: str
    ) -> tuple[Ints, list[str]]:
        """Return the new rows in which every expression has a value, and why others have none."""
        require_columns(columns_of(nodes), table.columns)
        if not (total := len(table.index)):
            raise DataError("the new data have no rows")
        states = deepcopy(self.states)
        holes = missing_values(table, nodes, np.ones(total, dtype=bool), states)
        rows = np.flatnonzero(~any_of(holes, total))
        evaluator = Evaluator.of(table, nodes, rows, states)
        for node in nodes if len(rows) else ():
            holes.setdefault(plain_label(node), np.zeros(total, dtype=bool))
            holes[plain_label(node)][rows] = undefined(evaluator.value(node))
        lost = any_of(holes, total)
        return np.flatnonzero(~lost), [
            describe_missing(table, holes, lost, policy)
        ] if lost.any() else []

    def series(self, node: Node) -> pd.Series:
        value = self.values[node]
        if not isinstance(value, pd.Series):
            raise node.span.error("this makes several columns, where one is needed")
        return value


def undefined(value: Any) -> Mask:
    if isinstance(value, pd.DataFrame):
        return np.asarray(~np.isfinite(value.to_numpy()).all(axis=1))
    return ~np.isfinite(value.to_numpy()) if kind_of(value) == "numbers" else is_missing(value)


def check_defined(
    node: Node, value: Any, columns: Mapping[str, pd.Series], index: pd.Index, positions: Ints
) -> None:
    bad = undefined(value)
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
