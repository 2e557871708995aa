"""Two-sample estimation: a regression in a second sample predicts a variable of this one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints, Matrix
from rankreg.data.evaluate import columns_of
from rankreg.data.levels import combinations
from rankreg.data.table import Table
from rankreg.data.values import order_conflict
from rankreg.data.variables import Variables
from rankreg.design.layout import Layout
from rankreg.errors import DataError, RankregError, prefixed
from rankreg.estimators.least_squares import LeastSquares, LeastSquaresFit, solve
from rankreg.formula.terms import factors_of
from rankreg.formula.tree import Name, plain_label
from rankreg.plan.plan import Plan
from rankreg.ranks.stage import Imputation, Ranked
from rankreg.sampling.rows import UsedRows, choose_rows, with_counts

_FLOOR = 1e-6
"""The share of its weight that a row of the second sample keeps in every draw. A category that a
draw leaves out then keeps the full sample's prediction, where it would otherwise have none."""


@dataclass(frozen=True)
class Imputer:
    """The regression in the second sample."""

    plan: Plan
    rows: UsedRows
    variables: Variables
    table: Table
    layout: Layout
    fit: LeastSquaresFit

    @classmethod
    def of(cls, main: Plan) -> "Imputer | None":
        if not isinstance(plan := main.imputation, Plan) or main.options.impute_from is None:
            return None
        with prefixed("in impute_from="):
            table = with_counts(main.options.impute_from.data, plan.options.frequency)
            rows = choose_rows(table, plan.variables(), None, plan.options)
            variables = Variables.of(table, plan.variables(), rows.positions, rows.states)
            layout = Layout.of(plan, variables, [], rows.sampling.weights)
            fit = LeastSquares(layout.design)(Ranked((), rows.sampling.weights, rows.regressed))
        return cls(plan, rows, variables, table, layout, fit)

    def fill(self, table: Table) -> Table:
        """Return the table with a column of predictions, which are missing where a predictor is."""
        values = _Predictor.of(self, table, np.arange(len(table.index))).at(self.fit.solution)
        # The order of levels matters in a comparison, such as educ >= "college", not for dummies.
        computed = [node for node in factors_of(self.plan.terms) if not isinstance(node, Name)]
        for name in (node.name for node in columns_of(computed)):
            if conflict := order_conflict(name, table.column(name), self.table.column(name)):
                raise DataError(f"{conflict} in the table of impute_from=. Give them one order.")
        return table.with_columns({plain_label(self.plan.response): pd.Series(values)})

    def imputation(self, table: Table, positions: Ints) -> Imputation:
        predictor = _Predictor.of(self, table, positions)
        return Imputation(predictor.at(self.fit.solution), predictor)


@dataclass(frozen=True)
class _Predictor:
    """Predicts once for each distinct row of predictors, so that equal rows tie exactly."""

    fit: LeastSquaresFit
    distinct: Matrix
    codes: Ints
    """Each row's place among the distinct ones, or -1 if it lacks a predictor."""

    @classmethod
    def of(cls, imputer: Imputer, table: Table, positions: Ints) -> "_Predictor":
        nodes, layout, fitted = factors_of(imputer.plan.terms), imputer.layout, imputer.variables
        try:
            rows = np.intersect1d(fitted.usable_rows(table, nodes, "drop")[0], positions)
            if not len(rows):
                raise DataError("no row has all the predictors")
            variables = Variables.of(table, nodes, rows, fitted.states)
            matrix = layout.columns.reduce(layout.all_regressors(imputer.plan, variables).fixed)
        except RankregError as error:
            text = str(error).replace("the fitted sample", "the table of impute_from=")
            raise type(error)(f"in predicting {imputer.plan.response}: {text}") from None
        columns = [
            column for node in nodes for _, column in pd.DataFrame(variables.values[node]).items()
        ]
        own, first = combinations([pd.factorize(column)[0] for column in columns], len(rows))
        codes = np.full(len(positions), -1)
        codes[np.searchsorted(positions, rows)] = own
        return cls(imputer.fit, matrix[first], codes)

    def at(self, coefficients: Floats) -> Floats:
        return np.asarray(np.append(self.distinct @ coefficients, np.nan)[self.codes])

    def __call__(self, all_weights: Floats) -> Floats:
        """The second sample's weights are the last of all."""
        fitted = self.fit.ranked.weights
        weights = all_weights[-len(fitted) :] + _FLOOR * fitted
        return self.at(solve(self.fit.columns, self.fit.data.outcome, weights)[0])
