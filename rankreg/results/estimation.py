"""From a model and a measure to Estimates: compute it, check it, and choose its uncertainty."""

from dataclasses import replace

import numpy as np

from rankreg.data.levels import bracketed
from rankreg.diagnostics.measures import undefined
from rankreg.diagnostics.wording import warnings_in
from rankreg.errors import DataError, warn
from rankreg.inference.methods import Inference, Target
from rankreg.inference.parallel import Workers
from rankreg.measures.definition import Measure
from rankreg.model import Model, RankedModel, drawn
from rankreg.model.units import sampling_of_errors
from rankreg.results.about import About
from rankreg.results.estimates import Estimates
from rankreg.sampling.resampling import Resampling
from rankreg.statistic import Value


def inference_of(model: Model) -> Inference:
    plan, options = model.plan, model.plan.options
    sampling = sampling_of_errors(model) if isinstance(model, RankedModel) else model.rows.sampling
    resampling = Resampling(sampling, options.scheme, plan.reps, options.m, options.seed)
    workers = Workers(options.jobs, options.progress)
    is_smooth = plan.without_derivative() is None
    if (
        plan.inference == "jackknife"
        and not is_smooth
        and not model.rows.sampling.has_large_clusters
    ):
        raise DataError(
            f"the jackknife can allow for {plan.without_derivative()} only with a few large "
            "clusters. Use the bootstrap, which is the default here."
        )
    return Inference(plan.inference, drawn(model).distributions, resampling, workers, is_smooth)


def estimate(
    model: Model, measure: Measure, inference: Inference, value: Value | None = None
) -> Estimates:
    """Pass the statistic's `value` if it has been computed already."""
    if measure.distributions:
        inference = replace(inference, distributions=measure.distributions)
    plan, value = model.plan, value or measure.statistic(inference.distributions)
    for finding in undefined(measure.index, value.values, measure.if_undefined):
        if np.isnan(value.values).all() or plan.options.missing == "raise":
            raise DataError(str(finding))
        measure = replace(measure, findings=(*measure.findings, finding))
    for message in warnings_in(measure.findings):
        warn(message)
    errors = None
    if plan.inference != "none":
        labels, withheld = (
            list(map(bracketed, measure.index)),
            np.isnan(value.values) | measure.withheld,
        )
        errors = inference.uncertainty(
            Target(
                measure.statistic,
                value,
                labels,
                withheld,
                measure.smallest_se,
                measure.inflation,
                measure.group_df,
            )
        )
    return Estimates(measure, value.values, errors, About.of(plan, model.rows.nobs))
