"""Predictions for new rows as a measure, so that they get standard errors.

A prediction is noisy for two reasons. The coefficients are estimated, and so is the new row's rank:
another sample would put the same income at a slightly different percentile.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Ints, Keys
from rankreg._utils.linalg import dense
from rankreg.data.table import Table
from rankreg.data.variables import Variables
from rankreg.design.design import Regressors, RegressorValues
from rankreg.design.layout import offset
from rankreg.errors import FormulaError
from rankreg.estimators.linear import Estimator, LinearFit
from rankreg.measures.definition import LINEAR, Definition, Measure
from rankreg.model import RankedModel
from rankreg.model.prediction import needed_nodes
from rankreg.plan.plan import Plan
from rankreg.ranks.conditional import ConditionalRanks
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.stage import Ranked, RankStage
from rankreg.statistic import Numbers, Partial, ResidualTerm

Places = Mapping[int, tuple[Keys, Keys]]
"""For each ranked regressor's stage, the new rows' values, and their cells or covariates."""


def require_intervals(plan: Plan) -> None:
    """Refuse a fit whose predictions can have no standard errors."""
    if plan.absorbed:
        raise FormulaError(
            "predict(interval=) needs the standard errors of the fixed effects, which fe() does "
            "not give. Write C(g) in place of fe(g)."
        )
    if plan.imputation:
        raise FormulaError(
            "predict(interval=) does not apply to a fit with impute=. For the outcome at a given "
            "rank, use expected_rank()."
        )


def intervals_of_predictions(model: RankedModel, table: Table) -> Measure:
    """Build the predictions for a table, every row of which must have one."""
    plan = model.plan
    rows = np.arange(len(table.index))
    variables = Variables.of(table, needed_nodes(plan)[0], rows, model.variables.states)
    regressors = model.layout.all_regressors(plan, variables)
    places = {}
    for stage in regressors.uses:
        source = model.sources[stage]
        ranked_variables = source.variables(table, rows)
        places[stage] = source.keys(ranked_variables), source.given.locate(ranked_variables)
    kept = regressors.select(model.layout.columns.selection.kept)
    statistic = Predictions(model.estimator, kept, offset(plan, variables), places)
    matrix = statistic.regressors_at(model.distributions).matrix
    return Measure(
        f"Predicted {plan.label(plan.response)}",
        table.index,
        statistic,
        withheld=abs(matrix) @ model.singletons.coefficients > 0,
    )


# This is no measure of a config, so it is not made with @measure.
predictions = Definition(
    intervals_of_predictions, LINEAR, {"table": lambda _, table: table}, ("table",), False, None
)


@dataclass(frozen=True)
class Predictions:
    estimator: Estimator
    regressors: Regressors
    """Those of the new rows."""
    offset: Floats | float
    places: Places

    def regressors_at(self, ranked: Ranked) -> RegressorValues:
        """Rank the new rows against the sample, under its present weights."""
        ranks = [
            stage.scale * stage.ranks.of(*self.places[number])
            if number in self.places
            else np.empty(0)
            for number, stage in enumerate(ranked.stages)
        ]
        return RegressorValues(self.regressors, ranks)

    def __call__(self, ranked: Ranked) -> "PredictionValues | Numbers":
        fit = self.estimator(ranked)
        new = self.regressors_at(ranked)
        values = fit.predict(new.matrix) + self.offset
        if any(isinstance(ranked.stages[stage].ranks, ConditionalRanks) for stage in self.places):
            return Numbers(values)  # The bootstrap then gives the noise of the new rows' ranks.
        return PredictionValues(values, fit, new, self.places)


@dataclass(frozen=True)
class PredictionValues:
    values: Floats
    fit: LinearFit
    new: RegressorValues
    places: Places

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        yield from self.fit.partials(dense(contrast @ self.new.matrix))
        for number, slopes in self.new.slopes(self.fit.solution).items():
            stage = self.fit.ranked.stages[number]
            if isinstance(stage.ranks, EmpiricalRanks):  # Known ranks have no noise.
                yield from _through_new_ranks(stage, *self.places[number], contrast * slopes)

    def residual_terms(self) -> list[ResidualTerm]:
        rows = sparse.csr_array(self.new.matrix)
        return [
            ResidualTerm(regression, rows @ loadings)
            for regression, loadings in self.fit.residual_terms()
        ]


def _through_new_ranks(
    stage: RankStage, keys: Keys, cells: Ints, gradient: Floats
) -> Iterator[Partial]:
    """Turn a derivative in the new rows' ranks into partials in the ranks of the sample's rows.

    A new value that ties with a row of the sample moves as that row's rank does. Any other moves as
    the largest rank of the row just below it, and one below all rows does not move.
    """
    ties = stage.ranks.ties
    below, at_or_below = ties.bracket(keys, cells)
    row_of_group = np.empty(ties.count, dtype=np.intp)
    row_of_group[ties.group] = np.arange(len(ties.group))
    is_tied = at_or_below > below
    is_between = ~is_tied & (below > ties.edges[cells])
    for marked, ranks in ((is_tied, stage.ranks), (is_between, stage.ranks.with_omega(1))):
        new_rows = np.flatnonzero(marked & gradient.any(axis=0))
        if len(new_rows):
            rows, places = np.unique(row_of_group[at_or_below[new_rows] - 1], return_inverse=True)
            in_ranks = np.array([np.bincount(places, each[new_rows]) for each in gradient])
            weighted_rows = rows if isinstance(stage.members, slice) else stage.members[rows]
            yield Partial("H2", in_ranks, replace(stage, ranks=ranks, regressed=weighted_rows))
