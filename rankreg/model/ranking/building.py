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
"""The limit on a marker's covariate columns. They enter one regression for each threshold."""


@dataclass(frozen=True)
class _Covariates:
    """What a marker's rank is conditional on: exact cells, or the columns of a regression."""

    given: Cells | IndependentColumns
    columns: IndependentColumns | None = None
    """The covariates' columns, if they were built. They may have turned out to form cells."""
    basis: Basis | None = None
    """The regressors of the distribution regression, or None for cells."""


@dataclass(frozen=True)
class StageSource:
    """How one marker's variable and covariates are read from a table."""

    planned: PlannedStage
    kind: values.Kind
    order: pd.Index | None
    """The levels of an ordered category, or None for any other variable."""
    given: Cells | IndependentColumns
    """The cells or the covariates that the rank is conditional on."""
    columns: IndependentColumns | None
    """The covariates' columns, if they were built. They may have turned out to form cells."""
    states: dict[Node, State]
    """What the expressions learned from the rows that are ranked against."""

    @classmethod
    def of(
        cls,
        planned: PlannedStage,
        variables: Variables,
        given: Cells | IndependentColumns,
        columns: IndependentColumns | None = None,
    ) -> "StageSource":
        series = variables.series(planned.value)
        kind = values.kind_of(series)
        order = series.cat.categories if kind == "categories" and series.cat.ordered else None
        return cls(planned, kind, order, given, columns, variables.states)

    def keys(self, variables: Variables) -> Keys:
        """Return a number for each row, whose order is that of the ranks."""
        series = variables.series(self.planned.value)
        name = str(self.planned.marker.value)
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
        # The keys are the levels' codes, which are negated if the ranks are decreasing.
        return [level_label(self.order[abs(code)]) for code in ranks.ties.distinct]

    def variables(self, table: Table, positions: Ints) -> Variables:
        """Compute the marker's variable and covariates in some rows of a table."""
        return Variables.of(table, self.planned.variables(), positions, self.states)

    def rank_new(self, ranks: Ranks, table: Table, positions: Ints) -> Floats:
        """Return the ranks, from 0 to 1, that new rows would have in the fitted sample."""
        variables = self.variables(table, positions)
        return ranks.of(self.keys(variables), self.given.locate(variables))


def require_variation(planned: PlannedStage, tie_groups: int, cells: int) -> None:
    """Refuse a variable that has only one value in each of its cells."""
    if tie_groups == 1:
        raise DataError(
            f"{planned.marker.value} has the same value in every row used, so it has no ranks"
        )
    if tie_groups == cells:
        raise DataError(
            f"{planned.marker.value} never varies within the cells of {planned.covariates}, "
            "so it has no ranks there. Use coarser cells"
            + (", or cr() for a continuous covariate." if planned.kind == "r" else ".")
        )


def _known_ranks(series: pd.Series, planned: PlannedStage) -> Floats:
    """Check a column that already holds ranks, and rescale it to run from 0 to 1."""
    name = str(planned.marker.value)
    highest = planned.out_of or 1
    numbers = values.numbers(series, name)
    outside = numbers[(numbers < 0) | (numbers > highest)]
    if len(outside):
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
    _shared: dict[tuple[Term, ...], _Covariates] = field(default_factory=dict)

    def fit_all(self, stages: Sequence[PlannedStage]) -> list[tuple[StageSource, Ranks]]:
        """Return the source and the ranks of each stage. Large samples are ranked in threads."""
        tasks = [(planned, self._covariates_of(planned)) for planned in stages]

        def rank(task: tuple[PlannedStage, _Covariates]) -> tuple[StageSource, Ranks]:
            planned, covariates = task
            source, ranks = self._fit(planned, covariates)
            _ = ranks.values  # The values are cached, so this computes them within the thread.
            return source, ranks

        return map_in_threads(rank, tasks, self.variables.rows, "ranks")

    def _fit(self, planned: PlannedStage, covariates: _Covariates) -> tuple[StageSource, Ranks]:
        """Rank one marker. Return how its variable is read from a table, and its ranks."""
        source = StageSource.of(planned, self.variables, covariates.given, covariates.columns)
        ties = TieGroups.of(source.keys(self.variables), self.variables.frequency)
        require_variation(planned, ties.count, cells=1)
        if covariates.basis is not None:
            return source, self._regress(planned, ties, covariates.basis)
        cells = covariates.given
        assert isinstance(cells, Cells)
        if len(cells) > 1:
            ties = ties.within(cells.codes)
        if planned.out_of:
            return source, KnownRanks(ties, self.weights, planned.omega)
        require_variation(planned, ties.count, len(cells))
        return source, EmpiricalRanks(
            ties, self.weights, planned.omega, includes_self=planned.includes_self
        )

    def _regress(self, planned: PlannedStage, ties: TieGroups, basis: Basis) -> Ranks:
        """Return the conditional ranks that a distribution regression on `basis` gives."""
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

    def _covariates_of(self, planned: PlannedStage) -> _Covariates:
        """Return what a marker's rank is conditional on.

        That is cells for r(), and for categories that are fully interacted, where a regression
        would only reproduce each cell's shares. Otherwise it is the columns of a distribution
        regression, which are built once for all the markers that have the same covariates.
        """
        if planned.kind == "me":  # its covariates serve the model of its true values, not its ranks
            return _Covariates(Cells.of([], self.variables))
        factors = factors_of(planned.given)
        all_categories = all(is_category(node, self.variables) for node in factors)
        has_full_interaction = len(factors) == max(map(len, planned.given), default=0)
        is_saturated = all_categories and has_full_interaction
        if planned.kind == "r" or not factors or (is_saturated and not self.cells_as_columns):
            return _Covariates(Cells.of(factors, self.variables))
        if planned.given not in self._shared:
            self._shared[planned.given] = self._build_columns(planned)
        return self._shared[planned.given]

    def _build_columns(self, planned: PlannedStage) -> _Covariates:
        """Build the covariates' columns, and use cells after all if the two are equivalent."""
        variables = self.variables
        weights = self.weights
        patterns = None
        if distinct := distinct_rows(factors_of(planned.given), variables):
            # Rows with the same covariates share one row of the matrix, with their total weight.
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
            return _Covariates(Cells.of(list(factors), self.variables), columns)
        basis = replace(Basis.of(matrix, weights), patterns=patterns)
        return _Covariates(given=columns, columns=columns, basis=basis)


def _few_values(series: pd.Series, most: int) -> bool:
    """Say whether there are at most `most` distinct values. The first rows often rule that out."""
    return bool(series.iloc[: 20 * most].nunique() <= most and series.nunique() <= most)


def covariate_matrix(
    planned: PlannedStage, variables: Variables, weights: Floats
) -> tuple[IndependentColumns, Floats]:
    """Return a marker's covariate columns that are not collinear, and their dense matrix."""
    spec = MatrixSpec.of(planned.given, True, variables, plain_label, MAX_COVARIATES)
    matrix, built = spec.build(variables)
    if variables.nobs <= 2 * len(built):
        raise DataError(
            f"too few rows: {planned.label} has {len(built):,} covariate columns, so it needs more "
            f"than {2 * len(built):,} rows, and there are {variables.nobs:,}. Use fewer covariates."
        )
    selection = select_columns(matrix, weights)
    return IndependentColumns(spec, built, selection), np.asarray(dense(selection.apply(matrix)))
