"""Joins a design's arrays to the rank stages and the estimator that the plan names."""

from collections.abc import Callable

from rankreg.design.table import Table
from rankreg.model.base import Model
from rankreg.model.latent import LatentModel
from rankreg.model.ranked import RankModel
from rankreg.plan.plan import Plan

BUILDERS: dict[str, Callable[[Plan, Table], Model]] = {
    "ols": RankModel.of,
    "rrr": RankModel.of,
    "crrr": RankModel.of,
    "measurement_error": LatentModel.of,
}
"""For each backend of rankreg.plan.backends, what fits it."""
