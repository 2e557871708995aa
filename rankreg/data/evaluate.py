"""Computes an expression, by walking its syntax tree over the columns of a table."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints
from rankreg._utils.checks import integer_between
from rankreg.data import operators
from rankreg.data.categories import MAX_INTERVALS
from rankreg.data.functions import FUNCTIONS, STATEFUL
from rankreg.data.learning import Learning, State, normal_scores
from rankreg.data.levels import identity
from rankreg.data.summaries import summary, weighted_mean
from rankreg.data.table import Table
from rankreg.data.values import conformed, kind_of, numbers, plain
from rankreg.errors import DataError, FormulaError, suggestion
from rankreg.formula.tree import (
    Call,
    Chain,
    Group,
    Missing,
    Name,
    Node,
    NormalScore,
    Number,
    RankOf,
    Repeated,
    Text,
    Unary,
)
from rankreg.plan.calls import bind
from rankreg.plan.constants import SUMMARIES, as_tuple, constant
from rankreg.plan.expressions import MEMBERSHIP, names_in


def columns_of(nodes: Iterable[Node], summarised: bool = False) -> list[Name]:
    """Return the columns that the expressions read, each once.

    Those that occur only in a summary, as in mean(age), are left out unless `summarised` is set.
    """
    names = (name for node in nodes for name in names_in(node, summarised=summarised))
    return list(dict.fromkeys(names))


class Unmatched(NamedTuple):
    """Text that a column is compared with, but never holds."""

    name: str
    value: str
    cure: str


@dataclass(frozen=True)
class Evaluator:
    """Computes expressions in one set of rows."""

    columns: Mapping[str, pd.Series]
    rows: int
    frequency: Floats | None
    """The frequency of each row, if the fit has frequencies."""
    states: dict[Node, State] = field(default_factory=dict)
    """What calls such as poly() learned. It fills on the fitted sample and serves new rows."""
    unmatched: list[Unmatched] = field(default_factory=list)
    """The likely misspellings that have been met so far."""

    @classmethod
    def of(
        cls, table: Table, nodes: Sequence[Node], positions: Ints, states: dict[Node, State]
    ) -> "Evaluator":
        """Prepare to compute these expressions in these rows."""
        columns = {}
        for name in columns_of(nodes, summarised=True):
            if name.name not in table.columns:
                continue  # new rows need not have a column that the fit only summarised
            series = table.column(name.name)
            if len(positions) < len(series):
                series = series.take(positions).reset_index(drop=True)
            series = plain(series)
            # An empty copy of the fitted column remembers its type and levels for new rows.
            fitted = states.setdefault(name, {"empty": series.iloc[:0].copy()})["empty"]
            columns[name.name] = conformed(series, fitted).rename(name.name)
        return cls(columns, len(positions), table.frequency_at(positions), states)

    def value(self, node: Node) -> Any:
        """Return a Series named after the expression, or a DataFrame of basis columns."""
        # An undefined value may be harmless, as in ifelse(x > 0, log(x), 0). The caller checks.
        with np.errstate(all="ignore"):
            result = self._evaluate(node)
        return result.rename(str(node)) if isinstance(result, pd.Series) else result

    def series(self, node: Node) -> pd.Series:
        result = self.value(node)
        if not isinstance(result, pd.Series):
            raise node.span.error("this makes several columns, where one is needed")
        return result

    def _evaluate(self, node: Node) -> Any:
        match node:
            case Name(name):
                return self.columns[name]
            case Repeated(items):
                columns = [pd.Series(numbers(self.series(item), str(item))) for item in items]
                return pd.concat(columns, axis=1).mean(axis=1)
            case NormalScore(inner):
                learning = Learning(self.states.setdefault(node, {}), self.frequency)
                return normal_scores(self.series(inner), learning)
            case Group(inner):
                return self.value(inner)
            case Unary(symbol, operand):
                return operators.unary(symbol, self.series(operand))
            case Chain(first, rest):
                result = self.series(first)
                for symbol, operand in rest:
                    # The name serves messages. Cutting it keeps a long sum from being slow.
                    name = f"{result.name} {symbol} {operand}"[-200:]
                    result = self._apply(symbol, result, operand).rename(name)
                return result
            case Call(function) if function not in SUMMARIES:
                return self._call(node)
        value = np.nan if isinstance(node, Missing) else self.constant(node)
        if isinstance(value, tuple):
            raise node.span.error("this gives several numbers, where one is needed")
        return plain(pd.Series(value, index=range(self.rows)))

    def constant(self, node: Node) -> Any:
        """Return a value that is the same in every row, or several, as quantile() may give."""
        return constant(node, self._summary)

    def _summary(self, node: Call) -> Any:
        """Return a call such as mean(age), which is computed once, in the fitted sample."""
        if node not in self.states:
            self.states[node] = {"value": self._call(node)}
        return self.states[node]["value"]

    def _apply(self, symbol: str, left: pd.Series, operand: Node) -> pd.Series:
        if symbol in MEMBERSHIP:
            choices = as_tuple(self.constant(operand))
            self._check_spelling(left, choices)
            return operators.member(left, choices)
        if symbol in ("==", "!=") and isinstance(operand, Text | Number):
            self._check_spelling(left, (operand.value,))
        return operators.binary(symbol, left, self.series(operand))

    def _check_spelling(self, series: pd.Series, choices: tuple[Any, ...]) -> None:
        """Look for misspellings where text or a category is compared with these `choices`.

        A choice that the fitted column never holds is noted in `unmatched`. A level of new rows
        that is neither a fitted level nor a choice is an error.
        """
        if kind_of(series) not in ("text", "categories"):
            return
        found = set(map(identity, series.dropna().unique()))
        levels = self.states.setdefault(Text(str(series.name)), {"levels": found})["levels"]
        if unseen := found - levels - set(map(identity, choices)):
            raise DataError(
                f"{series.name} has the level {unseen.pop()!r}, which the fitted sample lacks. "
                "Remove those rows, or check the spelling."
            )
        for choice in choices:
            if isinstance(choice, str) and identity(choice) not in levels:
                cure = suggestion(choice, map(str, levels)) or "Check the spelling."
                self.unmatched.append(Unmatched(str(series.name), choice, cure))

    def _call(self, node: Call) -> Any:
        call = bind(node)
        inputs = [self.series(argument) for argument in call.inputs]
        # R's include.lowest and Boundary.knots become include_lowest and boundary_knots.
        settings = {
            key.lower().replace(".", "_"): self.constant(value)
            for key, value in call.settings.items()
        }
        if call.function == "cut" and type(call.inputs[0]) is RankOf:
            settings = _cut_of_ranks(settings, call.inputs[0].scale)
        try:
            if call.function == "weighted.mean":
                return weighted_mean(inputs[0], inputs[1], self.frequency, **settings)
            if call.function in SUMMARIES:
                return summary(call.function, inputs[0], self.frequency, **settings)
            if call.function in STATEFUL:
                state = self.states.setdefault(node, {})
                return STATEFUL[call.function](*inputs, Learning(state, self.frequency), **settings)
            return FUNCTIONS[call.function](*inputs, **settings)
        except FormulaError as error:
            raise node.span.error(str(error)) from None
        except DataError as error:
            raise DataError(f"in {node}: {error}") from None


def _cut_of_ranks(settings: dict[str, Any], scale: float) -> dict[str, Any]:
    """Return the settings of cut() for a rank, whose highest possible value is `scale`.

    cut(r(x), 10) means deciles, whatever the lowest and highest ranks in the sample are. A rank at
    either end of the breaks belongs to an interval.
    """
    breaks = settings["breaks"]
    if isinstance(breaks, int | float):
        count = integer_between(2, MAX_INTERVALS)("breaks", breaks)
        breaks = tuple(np.round(np.arange(count + 1) * scale / count, 12).tolist())
    return settings | {"breaks": breaks, "include_lowest": True}
