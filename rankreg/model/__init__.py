"""Fits the model that a plan describes, by joining its rows, ranks, design and estimator.

Start with `fit_model` below, and then read `RankedModel.of` in ranked.py, which lists the steps of
a fit. latent.py holds the model for me(). Each other module adds one feature, such as a second
sample, instruments or predictions.
"""

from rankreg.data.table import Table
from rankreg.model.debiasing import debiased
from rankreg.model.imputation import Imputer
from rankreg.model.instruments.strength import with_strengths
from rankreg.model.latent import LatentModel
from rankreg.model.ranked import RankedModel
from rankreg.model.selection import with_selectable_rows
from rankreg.plan.plan import Plan
from rankreg.sampling.rows import with_frequency

__all__ = ["LatentModel", "Model", "RankedModel", "fit_model", "model_for_draws"]
Model = RankedModel | LatentModel


def fit_model(plan: Plan, table: Table) -> Model:
    """Return the model of a plan, fitted to a table. Standard errors are computed later."""
    table = with_frequency(table, plan.options.frequency)
    if plan.backend == "measurement_error":
        return LatentModel.of(plan, table)
    imputer = Imputer.of(plan)
    if imputer:
        table = imputer.fill(table)
    model = debiased(RankedModel.of(plan, table, imputer))
    if plan.instruments:
        model = with_strengths(model)
    if plan.selects_by_rank:
        model = with_selectable_rows(model)
    return model


def model_for_draws(model: Model) -> Model:
    """Return the model that each draw of the bootstrap or the jackknife computes again.

    That is the model itself, unless subset= depends on ranks (see selection.py).
    """
    return model.for_draws if isinstance(model, RankedModel) and model.for_draws else model
