"""Fits the model that a plan describes, by joining its rows, ranks, design and estimator.

Start with `fit_model` below, and then read `RankedModel.of` in ranked.py, which lists the steps of
a fit. Each other module adds one feature, such as a second sample, instruments or predictions.
The package true_values adds the correction of me().
"""

from rankreg.data.table import Table
from rankreg.model.debiasing import debiased
from rankreg.model.imputation import Imputer
from rankreg.model.instruments.strength import with_strengths
from rankreg.model.ranked import RankedModel
from rankreg.model.selection import with_selectable_rows
from rankreg.model.true_values.correction import CorrectedModel, corrected
from rankreg.plan.plan import Plan
from rankreg.sampling.rows import with_frequency

__all__ = ["CorrectedModel", "RankedModel", "fit_model", "model_for_draws"]


def fit_model(plan: Plan, table: Table) -> RankedModel:
    """Return the model of a plan, fitted to a table. Standard errors are computed later."""
    table = with_frequency(table, plan.options.frequency)
    imputer = Imputer.of(plan)
    if imputer:
        table = imputer.fill(table)
    model = debiased(RankedModel.of(plan, table, imputer))
    if plan.instruments:
        model = with_strengths(model)
    if plan.selects_by_rank:
        model = with_selectable_rows(model)
    if plan.backend == "measurement_error":
        model = corrected(model)
    return model


def model_for_draws(model: RankedModel) -> RankedModel:
    """Return the model that each draw of the bootstrap or the jackknife computes again.

    That is the model itself, unless subset= depends on ranks (see selection.py).
    """
    return model.for_draws or model
