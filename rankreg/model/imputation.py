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
from rankreg.design.absorption import summed_effects
from rankreg.design.identification import check_identified
from rankreg.design.layout import Layout
from rankreg.errors import DataError, RankregError, prefixed
from rankreg.estimators.least_squares import LeastSquares, LeastSquaresFit
from rankreg.formula.terms import factors_of
from rankreg.formula.tree import Name, plain_label
from rankreg.plan.plan import Plan
from rankreg.ranks.stage import Imputation, Ranked
from rankreg.sampling.rows import UsedRows, choose_rows, with_frequency

_LEAST_WEIGHT_SHARE = 1e-6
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
        """Fit the formula of impute= in the table of impute_from=, or return None without one."""
        plan = main.imputation
        if not isinstance(plan, Plan) or main.options.impute_from is None:
            return None
        with prefixed("in impute_from="):
            table = with_frequency(main.options.impute_from.data, plan.options.frequency)
            rows = choose_rows(table, plan.variables(), None, plan.options)
            variables = Variables.of(table, plan.variables(), rows.positions, rows.states)
            layout = Layout.of(plan, variables, [], rows.sampling.weights)
            fit = LeastSquares(layout.design)(Ranked((), rows.sampling.weights, rows.regressed))
        return cls(plan, rows, variables, table, layout, fit)

    def fill(self, table: Table) -> Table:
        """Return the table with a column of predictions, which are missing where a predictor is."""
        values = _Predictor.of(self, table, np.arange(len(table.index))).at(self.fit)
        # The order of levels matters in a comparison, such as educ >= "college", not for dummies.
        computed = [node for node in factors_of(self.plan.terms) if not isinstance(node, Name)]
        for name in (node.name for node in columns_of(computed)):
            if conflict := order_conflict(name, table.column(name), self.table.column(name)):
                raise DataError(f"{conflict} in the table of impute_from=. Give them one order.")
        return table.with_columns({plain_label(self.plan.response): pd.Series(values)})

    def imputation(self, table: Table, positions: Ints) -> Imputation:
        """Return the predictions for these rows, and the function that redoes them in a draw."""
        predictor = _Predictor.of(self, table, positions)
        return Imputation(predictor.at(self.fit), predictor)


@dataclass(frozen=True)
class _Predictor:
    """Predicts once for each distinct row of predictors, so that equal rows tie exactly."""

    fit: LeastSquaresFit
    regressors: Matrix
    """The regressors of the distinct rows."""
    levels: tuple[Ints, ...]
    """Their levels in each factor of fixed effects."""
    codes: Ints
    """Each row's place among the distinct ones, or -1 if it lacks a predictor."""

    @classmethod
    def of(cls, imputer: Imputer, table: Table, positions: Ints) -> "_Predictor":
        """Prepare the predictors of the table's rows at `positions`, which are in rising order."""
        nodes = factors_of((*imputer.plan.terms, *imputer.plan.absorbed))
        try:
            usable = imputer.variables.usable_rows(table, nodes, "drop")[0]
            rows = np.intersect1d(usable, positions)
            if not len(rows):
                raise DataError("no row has all the predictors")
            variables = Variables.of(table, nodes, rows, imputer.variables.states)
            matrix, levels = _predictors(imputer, variables)
        except RankregError as error:
            raise type(error)(
                f"in predicting {imputer.plan.response}, which was fitted in the table of "
                f"impute_from=: {error}"
            ) from None
        columns = [
            column for node in nodes for _, column in pd.DataFrame(variables.values[node]).items()
        ]
        patterns, first_rows = combinations(
            [pd.factorize(column)[0] for column in columns], len(rows)
        )
        codes = np.full(len(positions), -1)
        codes[np.searchsorted(positions, rows)] = patterns
        return cls(
            imputer.fit, matrix[first_rows], tuple(level[first_rows] for level in levels), codes
        )

    def at(self, fit: LeastSquaresFit) -> Floats:
        """Return the prediction of `fit` for each row, or NaN if the row lacks a predictor."""
        predictions = self.regressors @ fit.solution
        if self.levels:
            predictions = predictions + summed_effects(fit.effects, self.levels)
        # The code -1 picks the NaN at the end.
        return np.asarray(np.append(predictions, np.nan)[self.codes])

    def __call__(self, all_weights: Floats) -> Floats:
        """Fit again and predict. The second sample's weights are the last of `all_weights`."""
        sample = self.fit.ranked
        weights = all_weights[-len(sample.weights) :] + _LEAST_WEIGHT_SHARE * sample.weights
        return self.at(LeastSquares(self.fit.data.design)(sample.reweighted(weights)))


def _predictors(imputer: Imputer, variables: Variables) -> tuple[Matrix, list[Ints]]:
    """Return the regressors of new rows, and their levels in each factor of fixed effects."""
    layout = imputer.layout
    matrix = layout.all_regressors(imputer.plan, variables).fixed
    if not layout.absorbed:
        return layout.columns.reduce(matrix), []
    levels = [factor.locate(variables) for factor in layout.absorbed]
    fitted_matrix = layout.all_regressors(imputer.plan, imputer.variables).fixed
    check_identified(layout, imputer.fit.absorption, fitted_matrix, matrix, levels)
    return layout.columns.selection.apply(matrix), levels
