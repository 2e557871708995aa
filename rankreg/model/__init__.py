"""Joins a design's arrays to the rank stages and the estimator that the plan names."""

from collections.abc import Callable

from rankreg.data.table import Table
from rankreg.model.base import Model
from rankreg.model.latent import LatentModel
from rankreg.model.ranked import RankedModel
from rankreg.plan.plan import Plan

BUILDERS: dict[str, Callable[[Plan, Table], Model]] = {
    "ols": RankedModel.of,
    "rrr": RankedModel.of,
    "crrr": RankedModel.of,
    "measurement_error": LatentModel.of,
}
"""For each backend of rankreg.plan.backends, what fits it."""
