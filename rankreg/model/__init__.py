"""Joins the rows, the rank stages, the design and the estimator that a plan names."""

from rankreg.data.table import Table
from rankreg.model.latent import LatentModel
from rankreg.model.ranked import RankedModel
from rankreg.plan.plan import Plan
from rankreg.sampling.rows import with_counts

__all__ = ["LatentModel", "Model", "RankedModel", "fit_model"]
Model = RankedModel | LatentModel


def fit_model(plan: Plan, table: Table) -> Model:
    table = with_counts(table, plan.options.frequency)
    return (LatentModel if plan.backend == "measurement_error" else RankedModel).of(plan, table)
