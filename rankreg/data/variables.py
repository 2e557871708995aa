"""The value of each variable of a formula, checked, on the fitted rows or on new ones."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints, Mask
from rankreg.data.evaluate import Evaluator, Unmatched, columns_of
from rankreg.data.learning import State
from rankreg.data.missing import describe_missing, incomplete_rows, missing_values
from rankreg.data.table import Table
from rankreg.data.values import is_missing, kind_of
from rankreg.errors import DataError, count
from rankreg.formula.tree import Name, Node, plain_label
from rankreg.plan.expressions import require_columns


@dataclass(frozen=True)
class Variables:
    """The values of a formula's expressions in one set of rows."""

    values: Mapping[Node, Any]
    """For each expression, a Series or a DataFrame of basis columns. No value is missing."""
    rows: int
    frequency: Floats | None
    """The frequency of each row, if the fit has frequencies."""
    states: dict[Node, State]
    """What calls such as poly() learned from the fitted sample."""
    unmatched: tuple[Unmatched, ...]

    @classmethod
    def of(
        cls,
        table: Table,
        nodes: Sequence[Node],
        positions: Ints,
        states: dict[Node, State] | None = None,
    ) -> "Variables":
        """Compute the expressions in the rows at `positions`, and refuse undefined values.

        For new rows, pass the `states` of the fitted sample.
        """
        evaluator = Evaluator.of(table, nodes, positions, deepcopy(states or {}))
        values = {node: evaluator.value(node) for node in nodes}
        for node, value in values.items():
            check_defined(node, value, evaluator.columns, table.index, positions)
        return cls(
            values=values,
            rows=len(positions),
            frequency=evaluator.frequency,
            states=evaluator.states,
            unmatched=tuple(evaluator.unmatched),
        )

    @property
    def nobs(self) -> int:
        """The number of observations: the rows, each counted by its frequency."""
        return self.rows if self.frequency is None else int(self.frequency.sum())

    def usable_rows(
        self, table: Table, nodes: Sequence[Node], policy: str
    ) -> tuple[Ints, list[str]]:
        """Return the new rows in which every expression has a value, and why others have none.

        `policy` is the option missing=. If it is "raise", a row without a value is an error.
        """
        require_columns(columns_of(nodes), table.columns)
        total = len(table.index)
        if not total:
            raise DataError("the new data have no rows")
        states = deepcopy(self.states)
        missing = missing_values(table, nodes, np.ones(total, dtype=bool), states)
        complete = np.flatnonzero(~incomplete_rows(missing, total))
        evaluator = Evaluator.of(table, nodes, complete, states)
        if len(complete):
            # A complete row can still lack a value, as one beyond the breaks of cut() does.
            for node in nodes:
                lacks_value = missing.setdefault(plain_label(node), np.zeros(total, dtype=bool))
                lacks_value[complete] = undefined(evaluator.value(node))
        unusable = incomplete_rows(missing, total)
        reasons = [describe_missing(table, missing, unusable, policy)] if unusable.any() else []
        return np.flatnonzero(~unusable), reasons

    def series(self, node: Node) -> pd.Series:
        value = self.values[node]
        if not isinstance(value, pd.Series):
            raise node.span.error("this makes several columns, where one is needed")
        return value


def undefined(value: Any) -> Mask:
    """Mark the rows in which a Series, or any column of a basis, is missing or infinite."""
    if isinstance(value, pd.DataFrame):
        return np.asarray(~np.isfinite(value.to_numpy()).all(axis=1))
    return ~np.isfinite(value.to_numpy()) if kind_of(value) == "numbers" else is_missing(value)


def check_defined(
    node: Node, value: Any, columns: Mapping[str, pd.Series], index: pd.Index, positions: Ints
) -> None:
    """Refuse an expression that is undefined in some row, and show its inputs in that row."""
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
