"""Joins the rows, the rank stages, the design and the estimator that a plan names."""

from rankreg.data.table import Table
from rankreg.model.debiasing import debiased
from rankreg.model.imputation import Imputer
from rankreg.model.instruments.strength import with_strengths
from rankreg.model.latent import LatentModel
from rankreg.model.ranked import RankedModel
from rankreg.model.selection import with_pool
from rankreg.plan.plan import Plan
from rankreg.sampling.rows import with_frequency

__all__ = ["LatentModel", "Model", "RankedModel", "drawn", "fit_model"]
Model = RankedModel | LatentModel


def fit_model(plan: Plan, table: Table) -> Model:
    table = with_frequency(table, plan.options.frequency)
    if plan.backend == "measurement_error":
        return LatentModel.of(plan, table)
    imputer = Imputer.of(plan)
    model = debiased(RankedModel.of(plan, imputer.fill(table) if imputer else table, imputer))
    if plan.instruments:
        model = with_strengths(model)
    return with_pool(model) if plan.selects_by_rank else model


def drawn(model: Model) -> Model:
    """Return the model that a draw computes again. It differs only if subset= has a rank."""
    return model.pool if isinstance(model, RankedModel) and model.pool else model
