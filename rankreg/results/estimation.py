"""From a model and a measure to Estimates: compute it, check it, and choose its uncertainty."""

from dataclasses import replace

import numpy as np

from rankreg.data.levels import bracketed
from rankreg.diagnostics.measures import undefined
from rankreg.diagnostics.wording import warnings_in
from rankreg.errors import DataError, warn
from rankreg.inference import Uncertainty
from rankreg.inference.analytic import Analytic, Influence
from rankreg.inference.bootstrap import Bootstrap
from rankreg.inference.parallel import Workers
from rankreg.inference.resampler import Resampler
from rankreg.inference.vanishing import Widened
from rankreg.measures.definition import Measure
from rankreg.model import Model
from rankreg.results.estimates import Estimates
from rankreg.sampling.resampling import Resampling
from rankreg.stages.stage import Ranked
from rankreg.statistic import Differentiable, Value


def resampler(model: Model) -> Resampler:
    options, sampling = model.plan.options, model.rows.sampling
    m = options.m or (sampling.units + 1) // 2
    resampling = Resampling(sampling, options.scheme, model.plan.reps, m, options.seed)
    return Resampler(model.distributions, resampling, Workers(options.jobs, options.progress))


def estimate(
    model: Model, measure: Measure, draws: Resampler, value: Value | None = None
) -> Estimates:
    """Pass the statistic's `value` if it has been computed already."""
    plan, value = model.plan, value or measure.statistic(draws.distributions)
    for finding in undefined(measure.index, value.values, measure.if_undefined):
        if np.isnan(value.values).all() or plan.options.missing == "raise":
            raise DataError(str(finding))
        measure = replace(measure, findings=(*measure.findings, finding))
    for message in warnings_in(measure.findings):
        warn(message)
    errors = (
        None if plan.inference == "none" else _uncertainty(plan.inference, draws, measure, value)
    )
    return Estimates(measure, value.values, errors, plan, model.rows.nobs)


def _uncertainty(method: str, draws: Resampler, measure: Measure, value: Value) -> Widened:
    """A statistic that has no derivative gets the bootstrap, whatever the method."""
    resampling, influence = draws.resampling, None
    withheld = np.isnan(value.values) | measure.withheld
    if isinstance(value, Differentiable) and isinstance(draws.distributions, Ranked):
        influence = Influence(draws.distributions, value, resampling.sampling)
    inner: Uncertainty
    if method == "analytic" and influence is not None:
        inner = Analytic(influence, resampling.seed)
    else:
        labels = list(map(bracketed, measure.index))
        inner = Bootstrap(draws, measure.statistic, value.values, labels, ~withheld)
    return Widened(inner, influence, measure.smallest_se, withheld, resampling.seed)
