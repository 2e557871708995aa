"""The registry of inference methods: how each gives a measure its uncertainty."""

from collections.abc import Callable
from typing import cast

from rankreg.inference import Uncertainty
from rankreg.inference.analytic import Analytic
from rankreg.inference.bootstrap import Bootstrap, Draw
from rankreg.inference.parallel import Workers
from rankreg.inference.weights import Resampling
from rankreg.model.base import Measure, Model
from rankreg.statistic import Differentiable, Numbers, Ranked, Value


def resampling(model: Model) -> Resampling:
    options, sample = model.plan.options, model.sample
    m = options.m or (sample.units + 1) // 2
    return Resampling(
        options.scheme, model.plan.reps, sample.units, m, sample.clusters, options.seed
    )


def _bootstrap(model: Model, measure: Measure, value: Value) -> Uncertainty:
    draw, options = Draw(model.first, measure.statistic, resampling(model)), model.plan.options
    return Bootstrap(draw, value.values, Workers(options.jobs, options.progress))


def _analytic(model: Model, measure: Measure, value: Value) -> Uncertainty:
    if isinstance(value, Numbers):
        return _bootstrap(model, measure, value)
    ranked, differentiable = cast(Ranked, model.first), cast(Differentiable, value)
    return Analytic(ranked, differentiable, model.sample.clusters, model.plan.options.seed)


METHODS: dict[str, Callable[[Model, Measure, Value], Uncertainty | None]] = {
    "analytic": _analytic,
    "bootstrap": _bootstrap,
    "none": lambda model, measure, value: None,
}
