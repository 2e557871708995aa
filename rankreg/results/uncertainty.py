"""The registry of inference methods: how each gives a measure its uncertainty."""

from collections.abc import Callable
from typing import cast

from rankreg.inference import Uncertainty
from rankreg.inference.analytic import Analytic
from rankreg.inference.bootstrap import Bootstrap
from rankreg.inference.parallel import Workers
from rankreg.inference.resampler import Resampler
from rankreg.inference.weights import Resampling
from rankreg.model.base import Measure, Model
from rankreg.statistic import Differentiable, Numbers, Ranked, Value


def resampler(model: Model) -> Resampler:
    options, sample = model.plan.options, model.sample
    m = options.m or (sample.units + 1) // 2
    scheme = Resampling(
        options.scheme, model.plan.reps, sample.units, m, sample.clusters, options.seed
    )
    return Resampler(model.first, scheme, Workers(options.jobs, options.progress))


def _bootstrap(draws: Resampler, measure: Measure, value: Value) -> Uncertainty:
    return Bootstrap(draws, measure.statistic, value.values)


def _analytic(draws: Resampler, measure: Measure, value: Value) -> Uncertainty:
    if isinstance(value, Numbers):
        return _bootstrap(draws, measure, value)
    ranked, differentiable = cast(Ranked, draws.first), cast(Differentiable, value)
    return Analytic(ranked, differentiable, draws.resampling.clusters, draws.resampling.seed)


METHODS: dict[str, Callable[[Resampler, Measure, Value], Uncertainty | None]] = {
    "analytic": _analytic,
    "bootstrap": _bootstrap,
    "none": lambda draws, measure, value: None,
}
