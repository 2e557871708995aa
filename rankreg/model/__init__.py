"""Joins a design's arrays to the rank stages and the estimator that the plan names."""

from collections.abc import Callable

from rankreg.design.table import Table
from rankreg.model.base import Model
from rankreg.model.ranked import RankModel
from rankreg.plan.plan import Plan

BUILDERS: dict[str, Callable[[Plan, Table], Model]] = {
    "ols": RankModel.of,
    "rrr": RankModel.of,
    "crrr": RankModel.of,
}
"""For each backend of rankreg.plan.backends, what fits it."""
