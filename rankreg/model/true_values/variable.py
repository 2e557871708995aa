"""One modelled variable of an me() formula: from the plan and the table to a `Side`.

This module also refuses data that the method cannot handle.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg._utils.linalg import Basis
from rankreg.data.levels import Levels
from rankreg.data.missing import incomplete_rows, missing_values
from rankreg.data.table import Table
from rankreg.data.values import numbers
from rankreg.data.variables import Variables
from rankreg.design.columns import IndependentColumns
from rankreg.design.matrix import MatrixSpec
from rankreg.errors import DataError, FormulaError, listing
from rankreg.formula.terms import Term, term_set, term_text
from rankreg.formula.tree import plain_label
from rankreg.measurement_error.life_cycle import LifeCycle
from rankreg.measurement_error.noise import SHAPES
from rankreg.measurement_error.repeats import Repeats
from rankreg.measurement_error.side import Side
from rankreg.measurement_error.specification import KNOTS, Specification
from rankreg.model.ranking.building import covariate_matrix
from rankreg.model.true_values.roles import FEWEST_VALUES
from rankreg.plan.options import Options
from rankreg.plan.stages import PlannedStage
from rankreg.sampling.rows import UsedRows

MIN_ROWS = 100
"""With fewer rows, the fitted distributions would come mostly from the priors."""
MAX_PARAMETERS = 2_000
"""The limit for one margin. The time to invert its Hessian grows with the cube of this number."""
_ROWS_PER_COLUMN = 20
"""Each column of the model takes up one row's worth of the variance, and the error, whose size
stays the same, then seems a larger part of the rest. This limit keeps that effect under 5%."""


@dataclass(frozen=True)
class LatentVariable:
    """One modelled variable: the data to be fitted, and what is needed to label the results."""

    planned: PlannedStage
    side: Side
    covariates: IndependentColumns
    rotation: Floats
    """It turns coefficients of the side's orthonormal columns into those of the covariates."""
    ages: tuple[str, ...]
    """The label of each age, if the formula allows for life-cycle error."""

    @classmethod
    def of(
        cls,
        table: Table,
        rows: UsedRows,
        planned: PlannedStage,
        added: Sequence[Term],
        variables: Variables,
        options: Options,
    ) -> "LatentVariable":
        """Read the variable. Its covariates are those of `planned`, and the `added` terms."""
        if variables.nobs < MIN_ROWS:
            raise DataError(f"too few rows: {variables.nobs} left, and me() needs {MIN_ROWS}")
        name = str(planned.marker.value)
        is_exact = planned.kind == "r"
        weights = rows.sampling.weights
        repeats = None if is_exact else _repeats(planned, table, rows)
        if repeats:
            values = repeats.means(weights)
        else:
            values = numbers(variables.series(planned.value), name)
        _check_continuous(name, values)

        knots = options.knots or KNOTS
        new_terms = tuple(term for term in added if frozenset(term) not in term_set(planned.given))
        planned = replace(planned, given=(*planned.given, *new_terms))
        if new_terms:
            _check_levels(planned, variables, knots)
        covariates, matrix = covariate_matrix(planned, variables, weights)
        covariates = replace(covariates, implied=new_terms)
        basis = Basis.of(matrix, weights)
        if knots * matrix.shape[1] > MAX_PARAMETERS:
            raise DataError(
                f"{matrix.shape[1]} covariate columns at {knots} knots pass the limit of "
                f"{MAX_PARAMETERS:,} parameters. Use fewer of either."
            )
        if is_exact:
            spec = Specification(matrix.shape[1], knots, SHAPES["normal"], components=1)
        else:
            spec = Specification(matrix.shape[1], knots, SHAPES[options.errors], options.components)

        life_cycle, ages = _life_cycle(planned, variables)
        side = Side(
            name=name,
            values=values,
            columns=basis.columns,
            weights=weights,
            spec=spec,
            method=options.method,
            seed=options.seed,
            sd=0.0 if is_exact else planned.sd,
            reliability=planned.reliability,
            life_cycle=life_cycle,
            frequency=variables.frequency,
            repeats=repeats,
            is_exact=is_exact,
        )
        _check_identified(side)
        return cls(planned, side, covariates, basis.rotation, ages)


def _check_levels(planned: PlannedStage, variables: Variables, knots: int) -> None:
    """Refuse a regression with more levels and controls than the model can carry."""
    spec = MatrixSpec.of(planned.given, True, variables, plain_label, limit=sys.maxsize)
    most = min(variables.nobs // _ROWS_PER_COLUMN, MAX_PARAMETERS // knots)
    # The width counts each category's baseline too, so it can be up to twice too large.
    columns = spec.width
    if most < columns <= 2 * most:
        columns = len(spec.build(variables)[1])
    if columns > most:
        widest = max(spec.terms, key=spec.term_width)
        raise DataError(
            f"too many levels for me(): the groups, controls and fixed effects give the model of "
            f"{planned.marker.value} {columns:,} columns, most of them from {term_text(widest)}. "
            f"With {variables.nobs:,} rows it can carry {most:,}: one for every {_ROWS_PER_COLUMN} "
            f"rows, and at most {MAX_PARAMETERS // knots:,} at {knots} knots. Merge some levels, "
            "or use r() and leave the measurement error uncorrected."
        )


def _repeats(planned: PlannedStage, table: Table, rows: UsedRows) -> Repeats | None:
    """Read the measurements of me([x1, x2, ...]), any of which a row may lack."""
    if planned.repeated is None:
        return None
    is_used = np.isin(np.arange(len(table.index)), rows.positions)
    values = np.full((len(rows.positions), len(planned.repeated.items)), np.nan)
    for column, item in enumerate(planned.repeated.items):
        is_missing = incomplete_rows(missing_values(table, [item], is_used, {}), len(is_used))
        present = ~is_missing[rows.positions]
        if not present.any():
            raise DataError(f"{item} is missing in every row. Remove it from {planned.label}.")
        measurement = Variables.of(table, [item], rows.positions[present]).series(item)
        values[present, column] = numbers(measurement, str(item))
    return Repeats(values)


def design_effect(side: Side, rows: UsedRows) -> float:
    """Return the factor by which clusters weaken what the likelihood says about the error's size.

    Siblings share a father, so they say less about his error than as many strangers would. The
    factor is the clustered variance of the rows' scores over their variance without clusters.
    """
    if not side.is_estimated or rows.sampling.has_independent_rows:
        return 1.0
    weights = rows.sampling.weights
    scores = side.profile.scores()
    influence = (weights * (scores - np.average(scores, weights=weights)))[None]
    return rows.sampling.design_effect(influence)


def _check_continuous(name: str, values: Floats) -> None:
    distinct = len(np.unique(values))
    if distinct < FEWEST_VALUES:
        raise DataError(
            f"{name} is discrete, with {distinct} values, and me() needs a continuous variable. "
            f"Write r({name}) in its place."
        )


def _check_identified(side: Side) -> None:
    """Refuse a side whose true value cannot be told from its covariates, or from its error."""
    if side.residual_sd <= 1e-6 * side.values.std():
        raise DataError(f"the covariates give {side.name} exactly. Remove the one that does.")
    if side.is_estimated and len(side.columns) == 1:
        raise FormulaError(
            f"without covariates, nothing tells the measurement error of {side.name} from its "
            "true value. Add "
            f"covariates that shift its spread, after a bar, or state the error's size: "
            f"me({side.name}, sd=...) or me({side.name}, reliability=...). Several measurements "
            "give it too: me([x1, x2, x3])."
        )


def _life_cycle(
    planned: PlannedStage, variables: Variables
) -> tuple[LifeCycle | None, tuple[str, ...]]:
    """Return the life cycle of me(x, age=...), and the labels of its ages."""
    if planned.age is None:
        return None, ()
    levels, codes = Levels.of(variables.series(planned.age))
    ages = list(levels.values)
    if planned.reference_age not in ages:
        raise DataError(
            f"no row has {planned.age} = {planned.reference_age:g}, the reference age. "
            f"The ages are {listing(levels.labels(), 20)}."
        )
    rows_by_age = np.bincount(codes, variables.frequency)
    if rows_by_age.min() == 1:
        raise DataError(
            f"only one row has {planned.age} = {levels.label(rows_by_age.argmin())}. "
            f"Group the ages, as with age=5 * round({planned.age} / 5)."
        )
    return LifeCycle(codes, ages.index(planned.reference_age)), tuple(levels.labels())
