"""Walk an expression tree over columns. Names resolve to columns, calls to the function table."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from rankreg.design import operators
from rankreg.design.bases import State
from rankreg.design.functions import FUNCTIONS, STATEFUL
from rankreg.design.values import kind_of, plain
from rankreg.errors import DataError, FormulaError, suggestion
from rankreg.formula.tree import Call, Chain, Group, Name, Node, Text, Unary
from rankreg.plan.calls import bind, constant
from rankreg.plan.expressions import MEMBERSHIP


@dataclass(frozen=True)
class Evaluator:
    columns: Mapping[str, pd.Series]
    rows: int
    states: dict[Node, State] = field(default_factory=dict)
    """What calls such as poly() learned. It fills on the fitted sample and serves new rows."""
    warnings: list[str] = field(default_factory=list)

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
            case Group(inner):
                return self.value(inner)
            case Unary(symbol, operand):
                return operators.unary(symbol, self.series(operand))
            case Chain(first, rest):
                result = self.series(first)
                for symbol, operand in rest:
                    name = f"{result.name} {symbol} {operand}"[-200:]
                    result = self._apply(symbol, result, operand).rename(name)
                return result
            case Call():
                return self._call(node)
        return plain(pd.Series(constant(node), index=range(self.rows)))

    def _apply(self, symbol: str, left: pd.Series, operand: Node) -> pd.Series:
        if symbol in MEMBERSHIP:
            value = constant(operand)
            choices = value if isinstance(value, tuple) else (value,)
            self._check_spelling(left, choices)
            return operators.member(left, choices)
        if symbol in ("==", "!=") and not operand.columns() and not operand.children():
            self._check_spelling(left, (constant(operand),))
        return operators.binary(symbol, left, self.series(operand))

    def _check_spelling(self, series: pd.Series, choices: tuple[Any, ...]) -> None:
        if kind_of(series) not in ("text", "categories"):
            return
        found = set(series.dropna().unique())
        levels = self.states.setdefault(Text(str(series.name)), {"levels": found})["levels"]
        if unseen := found - levels - set(choices):
            raise DataError(
                f"{series.name} has the level {unseen.pop()!r}, which the fitted sample lacks. "
                "Remove those rows, or check the spelling."
            )
        for choice in choices:
            if isinstance(choice, str) and choice not in levels:
                cure = suggestion(choice, map(str, levels)) or "Check the spelling."
                self.warnings.append(f"{series.name} is never {choice!r}. {cure}")

    def _call(self, node: Call) -> Any:
        call = bind(node)
        inputs = [self.series(argument) for argument in call.inputs]
        try:
            if call.function in STATEFUL:
                state = self.states.setdefault(node, {})
                return STATEFUL[call.function](*inputs, state, **call.settings)
            return FUNCTIONS[call.function](*inputs, **call.settings)
        except FormulaError as error:
            raise node.span.error(str(error)) from None
        except DataError as error:
            raise DataError(f"in {node}: {error}") from None
