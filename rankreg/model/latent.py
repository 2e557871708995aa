"""The model behind me() formulas: the joint distribution of two values that are never observed."""

from dataclasses import dataclass, replace

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg._utils.linalg import Basis
from rankreg.data.levels import Levels
from rankreg.data.missing import any_of, missing_values
from rankreg.data.table import Table
from rankreg.data.values import numbers
from rankreg.data.variables import Variables
from rankreg.design.columns import IndependentColumns
from rankreg.errors import DataError, Degenerate, FormulaError, listing
from rankreg.measurement_error.copulas import FAMILIES
from rankreg.measurement_error.joint import Latent
from rankreg.measurement_error.likelihood import KNOTS, Specification
from rankreg.measurement_error.noise import SHAPES
from rankreg.measurement_error.repeats import Repeats
from rankreg.measurement_error.side import LifeCycle, Side
from rankreg.model.ranking.building import covariate_matrix
from rankreg.plan.options import Options
from rankreg.plan.plan import Plan
from rankreg.plan.stages import PlannedStage
from rankreg.sampling.rows import UsedRows, choose_rows

MIN_ROWS = 100
MAX_PARAMETERS = 2_000
_FEWEST_VALUES = 15


@dataclass(frozen=True)
class LatentVariable:
    planned: PlannedStage
    side: Side
    covariates: IndependentColumns
    rotation: Floats
    ages: tuple[str, ...]

    @classmethod
    def of(
        cls,
        table: Table,
        rows: UsedRows,
        planned: PlannedStage,
        variables: Variables,
        options: Options,
    ) -> "LatentVariable":
        name, exact = str(planned.marker.value), planned.kind == "r"
        if variables.nobs < MIN_ROWS:
            raise DataError(f"too few rows: {variables.nobs} left, and me() needs {MIN_ROWS}")
        weights, repeats = rows.sampling.weights, _repeats(planned, table, rows)
        values = (
            repeats.means(weights)
            if repeats
            else numbers(variables.series(planned.marker.value), name)
        )
        if (distinct := len(np.unique(values))) < _FEWEST_VALUES:
            raise DataError(
                f"{name} is discrete, with {distinct} values, and this method needs a continuous "
                "variable on each side. Use r() on both sides."
            )
        covariates, matrix = covariate_matrix(planned, variables, weights)
        basis, knots = Basis.of(matrix, weights), options.knots or KNOTS
        if knots * matrix.shape[1] > MAX_PARAMETERS:
            raise DataError(
                f"{matrix.shape[1]} covariate columns at {knots} knots pass the limit of "
                f"{MAX_PARAMETERS:,} parameters. Use fewer of either."
            )
        errors, components = ("normal", 1) if exact else (options.errors, options.components)
        life_cycle, ages = _life_cycle(planned, variables)
        side = Side(
            name,
            values,
            basis.columns,
            weights,
            Specification(matrix.shape[1], knots, SHAPES[errors], components),
            options.method,
            options.seed,
            sd=0.0 if exact else planned.sd,
            reliability=planned.reliability,
            life_cycle=life_cycle,
            frequencies=variables.counts,
            repeats=repeats,
            is_exact=exact,
        )
        _check_identified(planned, side)
        return cls(planned, side, covariates, basis.rotation, ages)


def _repeats(planned: PlannedStage, table: Table, rows: UsedRows) -> Repeats | None:
    if planned.repeated is None:
        return None
    values = np.full((len(rows.positions), len(planned.repeated.items)), np.nan)
    for column, item in zip(values.T, planned.repeated.items, strict=True):
        wanted = np.isin(np.arange(len(table.index)), rows.positions)
        present = ~any_of(missing_values(table, [item], wanted, {}), len(wanted))[rows.positions]
        if not present.any():
            raise DataError(f"{item} is missing in every row. Remove it from {planned.label}.")
        column[present] = numbers(
            Variables.of(table, [item], rows.positions[present]).series(item), str(item)
        )
    return Repeats(values)


def _design_effect(side: Side, rows: UsedRows) -> float:
    """Siblings share a father, so they say less about his error than as many strangers would."""
    if not (side.is_estimated and rows.sampling.clusters):
        return 1.0
    scores, weights = side.profile.scores(), rows.sampling.weights
    scores = (weights * (scores - np.average(scores, weights=weights)))[None]
    clustered = sum(
        sign * np.sum(own.scores(scores) ** 2) for sign, own in rows.sampling.dimensions()
    )
    return max(1.0, float(clustered / np.sum(rows.sampling.per_copy(scores**2))))


def _check_identified(planned: PlannedStage, side: Side) -> None:
    if side.units[1] <= 1e-6 * side.values.std():
        raise DataError(f"the covariates give {side.name} exactly. Remove the one that does.")
    if side.is_estimated and len(side.columns) == 1:
        raise FormulaError(
            f"without covariates, nothing tells the error of {side.name} from its true value. Add "
            f"covariates that shift its spread, after a bar, or state the error's size: "
            f"me({side.name}, sd=...) or me({side.name}, reliability=...). Several measurements "
            "give it too: me([x1, x2, x3])."
        )


def _life_cycle(
    planned: PlannedStage, variables: Variables
) -> tuple[LifeCycle | None, tuple[str, ...]]:
    if planned.age is None:
        return None, ()
    levels, codes = Levels.of(variables.series(planned.age))
    sizes, ages = np.bincount(codes, variables.counts), list(levels.values)
    if planned.reference_age not in ages:
        raise DataError(
            f"no row has {planned.age} = {planned.reference_age:g}, the reference age. "
            f"The ages are {listing(levels.labels(), 20)}."
        )
    cure = f"Group the ages, as with age=5 * round({planned.age} / 5)."
    if sizes.min() == 1:
        raise DataError(f"only one row has {planned.age} = {levels.label(sizes.argmin())}. {cure}")
    return LifeCycle(codes, ages.index(planned.reference_age)), tuple(levels.labels())


@dataclass(frozen=True)
class LatentModel:
    plan: Plan
    table: Table
    rows: UsedRows
    variables: Variables
    pair: tuple[LatentVariable, LatentVariable]
    """The outcome, and the regressor."""
    distributions: Latent

    @classmethod
    def of(cls, plan: Plan, table: Table) -> "LatentModel":
        rows = choose_rows(table, plan.variables(), plan.condition, plan.options)
        variables = Variables.of(table, plan.variables(), rows.positions, rows.states)
        families = tuple(FAMILIES) if plan.options.copula == "auto" else (plan.options.copula,)
        try:
            outcome, regressor = (
                LatentVariable.of(table, rows, stage, variables, plan.options)
                for stage in plan.stages
            )
            latent = Latent.of((outcome.side, regressor.side), families)
        except Degenerate as error:
            raise DataError(f"{error}.") from None
        effects = _design_effect(outcome.side, rows), _design_effect(regressor.side, rows)
        latent = replace(latent, anchor=plan.options.anchor, design_effects=effects)
        return cls(plan, table, rows, variables, (outcome, regressor), latent)
