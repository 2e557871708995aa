"""The model behind me() formulas: the joint distribution of two values that are never observed."""

from dataclasses import dataclass

from rankreg.data.table import Table
from rankreg.data.variables import Variables
from rankreg.errors import DataError, Degenerate
from rankreg.estimators.measurement_error.copulas import FAMILIES
from rankreg.estimators.measurement_error.joint import Latent
from rankreg.model.latent_variable import LatentVariable
from rankreg.plan.plan import Plan
from rankreg.sampling.rows import UsedRows, choose_rows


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
                LatentVariable.of(number, stage, variables, rows.sampling.weights, plan.options)
                for number, stage in enumerate(plan.stages)
            )
            latent = Latent.of((outcome.side, regressor.side), families)
        except Degenerate as error:
            raise DataError(f"{error}.") from None
        return cls(plan, table, rows, variables, (outcome, regressor), latent)
