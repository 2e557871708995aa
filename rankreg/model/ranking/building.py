"""Reads each marker's variable and covariates from the data, and ranks it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints, Keys
from rankreg._utils.linalg import Basis, dense, select_columns
from rankreg._utils.threads import map_in_threads
from rankreg.data import values
from rankreg.data.cells import Cells
from rankreg.data.learning import State
from rankreg.data.levels import level_label
from rankreg.data.patterns import distinct_rows
from rankreg.data.table import Table
from rankreg.data.variables import Variables
from rankreg.design.columns import IndependentColumns
from rankreg.design.matrix import MatrixSpec, is_category
from rankreg.errors import DataError
from rankreg.formula.terms import Term, factors_of
from rankreg.formula.tree import Node, plain_label
from rankreg.plan.options import Options
from rankreg.plan.stages import PlannedStage
from rankreg.ranks import Ranks
from rankreg.ranks.conditional import DistributionModel
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.known import KnownRanks
from rankreg.ranks.ties import TieGroups

MAX_COVARIATES = 500
_Given = tuple[Cells | IndependentColumns, IndependentColumns | None, Basis | None]


@dataclass(frozen=True)
class StageSource:
    """How one marker's variable and covariates are read from a table."""

    planned: PlannedStage
    kind: values.Kind
    order: pd.Index | None
    given: Cells | IndependentColumns
    columns: IndependentColumns | None
    """The covariates' columns, if they were built. They may have turned out to form cells."""
    states: dict[Node, State]
    """What the expressions learned from the rows that are ranked against."""

    def keys(self, variables: Variables) -> Keys:
        series, name = variables.series(self.planned.marker.value), str(self.planned.marker.value)
        if self.planned.out_of:
            return _known_ranks(series, self.planned)
        kind = values.kind_of(series)
        if self.order is None and kind != self.kind and {kind, self.kind} & {"dates", "categories"}:
            raise DataError(f"{name} held {self.kind} in the fit, but holds {kind} here")
        keys = values.keys(series, name, self.order)
        return keys if self.planned.increasing else -keys

    def levels(self, ranks: Ranks) -> list[str]:
        """Return the levels of a ranked category that occur, from the lowest rank up."""
        if self.order is None:
            return []
        return [level_label(self.order[abs(code)]) for code in ranks.ties.distinct]

    def variables(self, table: Table, positions: Ints) -> Variables:
        return Variables.of(table, self.planned.variables(), positions, self.states)

    def rank_new(self, ranks: Ranks, table: Table, positions: Ints) -> Floats:
        variables = self.variables(table, positions)
        return ranks.of(self.keys(variables), self.given.locate(variables))


def _known_ranks(series: pd.Series, planned: PlannedStage) -> Floats:
    name, highest = str(planned.marker.value), planned.out_of or 1
    numbers = values.numbers(series, name)
    if len(outside := numbers[(numbers < 0) | (numbers > highest)]):
        raise DataError(
            f"{name} should hold ranks from 0 to {highest:g}, but has the value {outside[0]:g}. "
            "Correct out_of=, or blank codes that stand for missing values."
        )
    return (numbers if planned.increasing else highest - numbers) / highest


@dataclass
class StageBuilder:
    """Fits the stages of one model. Stages with the same covariates share the work on them."""

    variables: Variables
    weights: Floats
    options: Options
    cells_as_columns: bool = False
    """Whether to fit a model even to covariates that form cells, so that it can be smoothed."""
    _shared: dict[tuple[Term, ...], _Given] = field(default_factory=dict)

    def fit_all(self, stages: Sequence[PlannedStage]) -> list[tuple[StageSource, Ranks]]:
        pairs = [(planned, self._given(planned)) for planned in stages]

        def ranked(pair: tuple[PlannedStage, _Given]) -> tuple[StageSource, Ranks]:
            source, ranks = self._fit(pair[0], *pair[1])
            _ = ranks.values  # computed here, while the threads run
            return source, ranks

        return map_in_threads(ranked, pairs, self.variables.rows, "ranks")

    def _fit(
        self,
        planned: PlannedStage,
        given: Cells | IndependentColumns,
        columns: IndependentColumns | None,
        basis: Basis | None,
    ) -> tuple[StageSource, Ranks]:
        series = self.variables.series(planned.marker.value)
        kind = values.kind_of(series)
        order = series.cat.categories if kind == "categories" and series.cat.ordered else None
        stage = StageSource(planned, kind, order, given, columns, self.variables.states)
        ties = TieGroups.of(stage.keys(self.variables), self.variables.frequency)
        if ties.count == 1:
            raise DataError(
                f"{planned.marker.value} has the same value in every row used, so it has no ranks"
            )
        if basis is not None:
            return stage, self._regress(planned, ties, basis)
        assert isinstance(given, Cells)
        ties = ties.within(given.codes) if len(given) > 1 else ties
        if planned.out_of:
            return stage, KnownRanks(ties, self.weights, planned.omega)
        if ties.count == len(given):
            raise DataError(
                f"{planned.marker.value} never varies within the cells of {planned.covariates}, "
                "so it has no ranks there. Use coarser cells"
                + (", or cr() for a continuous covariate." if planned.kind == "r" else ".")
            )
        return stage, EmpiricalRanks(
            ties, self.weights, planned.omega, includes_self=planned.kind == "r"
        )

    def _regress(self, planned: PlannedStage, ties: TieGroups, basis: Basis) -> Ranks:
        options = self.options
        try:
            model = DistributionModel.of(
                ties, basis, self.weights, options.levels, options.link, options.tails
            )
            model = model.smoothed(self.weights) if options.debias else model
            ranks = model.fit(self.weights, planned.omega)
            return ranks.widened_if_needed() if options.may_widen_grid else ranks
        except DataError as error:
            raise DataError(f"in {planned.label}: {error}") from None

    def _given(self, planned: PlannedStage) -> _Given:
        factors = factors_of(planned.given)
        all_categories = all(is_category(node, self.variables) for node in factors)
        crossed = all_categories and len(factors) == max(map(len, planned.given), default=0)
        if planned.kind == "r" or not factors or (crossed and not self.cells_as_columns):
            return Cells.of(factors, self.variables), None, None
        if planned.given not in self._shared:
            self._shared[planned.given] = self._covariates(planned)
        return self._shared[planned.given]

    def _covariates(self, planned: PlannedStage) -> _Given:
        variables, weights, patterns = self.variables, self.weights, None
        if distinct := distinct_rows(factors_of(planned.given), variables):
            variables, patterns = distinct
            weights = np.bincount(patterns, weights).astype(float)
        columns, matrix = covariate_matrix(planned, variables, weights)
        factors = columns.spec.factors
        # With as many columns as cells, the regressions would reproduce the cells' own shares.
        may_be_cells = not self.cells_as_columns and all(
            not factor.basis and _few_values(variables.series(node), matrix.shape[1])
            for node, factor in factors.items()
        )
        if may_be_cells and len(Cells.of(list(factors), variables)) == matrix.shape[1]:
            return Cells.of(list(factors), self.variables), columns, None
        return columns, columns, replace(Basis.of(matrix, weights), patterns=patterns)


def _few_values(series: pd.Series, most: int) -> bool:
    return bool(series.iloc[: 20 * most].nunique() <= most and series.nunique() <= most)


def covariate_matrix(
    planned: PlannedStage, variables: Variables, weights: Floats
) -> tuple[IndependentColumns, Floats]:
    spec = MatrixSpec.of(planned.given, True, variables, plain_label, MAX_COVARIATES)
    matrix, built = spec.build(variables)
    if variables.nobs <= 2 * len(built):
        raise DataError(
            f"too few rows: {planned.label} has {len(built):,} covariate columns, so it needs more "
            f"than {2 * len(built):,} rows, and there are {variables.nobs:,}. Use fewer covariates."
        )
    selection = select_columns(matrix, weights)
    return IndependentColumns(spec, built, selection), np.asarray(dense(selection.apply(matrix)))
