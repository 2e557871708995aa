"""From a model and a measure to Estimates: compute it, check it, and say how it gets its errors."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from rankreg._utils.progress import running
from rankreg.data.levels import bracketed
from rankreg.diagnostics import few_units, latent
from rankreg.diagnostics.measures import undefined
from rankreg.diagnostics.wording import Finding, warnings_in
from rankreg.errors import DataError, warn
from rankreg.inference.parallel import Workers
from rankreg.inference.pipeline import uncertainty_of
from rankreg.inference.small_sample.rule import SmallSample
from rankreg.inference.sources import Inference, Target
from rankreg.measures.definition import Measure
from rankreg.model import CorrectedModel, RankedModel, model_for_draws
from rankreg.model.units import sampling_of_errors, with_whole_levels
from rankreg.results.about import About
from rankreg.results.estimates import Estimates
from rankreg.sampling.resampling import Resampling
from rankreg.statistic import Value, residual_terms_of


def inference_of(model: RankedModel) -> Inference:
    """Return how this model's coefficients and measures get their errors."""
    plan = model.plan
    options = plan.options
    obstacle = plan.why_not_differentiable()
    if plan.inference == "jackknife" and obstacle and not model.rows.sampling.has_large_clusters:
        raise DataError(
            f"the jackknife can allow for {obstacle} only with a few large clusters. Use the "
            "bootstrap, which is the default here."
        )
    sampling = sampling_of_errors(model)
    return Inference(
        method=plan.inference,
        distributions=model.resampled(),
        resampling=Resampling(sampling, options.scheme, plan.reps, options.m, options.seed),
        workers=Workers(options.jobs, options.progress),
        is_smooth=obstacle is None,
        small_sample=options.small_sample,
        with_whole_levels=partial(with_whole_levels, model),
    )


def estimate_coefficients(model: RankedModel, measure: Measure) -> tuple[Estimates, Inference]:
    """Return a fit's coefficients, and how the measures of that fit are to get their errors."""
    inference = inference_of(model)
    value: Value = model_for_draws(model).fit  # the regression has been computed already
    if isinstance(model, CorrectedModel):
        value = measure.statistic(inference.distributions)
    measure = _with_findings(measure, _undefined(model, measure, value))
    target = _target(model, measure, inference, value)
    result = _checked(model, measure, inference, value, target)
    if target and target.is_corrected.size and target.is_corrected.all():
        # The measures then agree with combinations of the coefficients.
        inference = replace(inference, small_sample=True)
    return replace(result, _is_coefficients=True), inference


def estimate(model: RankedModel, measure: Measure, inference: Inference) -> Estimates:
    """Compute a measure, and issue its warnings. Its errors wait until they are asked for."""
    if measure.distributions:
        inference = replace(inference, distributions=measure.distributions)
    value = measure.statistic(inference.distributions)
    measure = _with_findings(measure, _undefined(model, measure, value))
    measure = _with_findings(measure, _undecided(measure, inference, value))
    return _checked(model, measure, inference, value, _target(model, measure, inference, value))


def _with_findings(measure: Measure, findings: Iterable[Finding]) -> Measure:
    return replace(measure, findings=(*measure.findings, *findings))


def _checked(
    model: RankedModel, measure: Measure, inference: Inference, value: Value, target: Target | None
) -> Estimates:
    """Issue the warnings, and wrap the values. `target` is None if there is no inference."""
    options = model.plan.options
    if target:
        with running(options.jobs, options.progress):
            findings = few_units.check(model, measure.group_codes, inference, target)
            measure = _with_findings(measure, findings)
    for message in warnings_in(measure.findings):
        warn(message)
    return Estimates(
        _measure=measure,
        _values=value.values,
        _compute_errors=None if target is None else partial(uncertainty_of, target, inference),
        _about=About.of(model.plan, model.rows.nobs),
        _is_corrected=target is not None and bool(target.is_corrected.any()),
    )


def _undefined(model: RankedModel, measure: Measure, value: Value) -> list[Finding]:
    findings = list(undefined(measure.index, value.values, measure.if_undefined))
    if findings and (np.isnan(value.values).all() or model.plan.options.missing == "raise"):
        raise DataError(str(findings[0]))
    return findings


def _undecided(measure: Measure, inference: Inference, value: Value) -> list[Finding]:
    """Find estimates that depend much on a size of measurement error which the data cannot tell."""
    cases = [measure.statistic(extreme.distributions).values for extreme in inference.extremes]
    if not cases:
        return []
    return list(latent.undecided_measure(measure.index, [value.values, *cases], measure.unit))


def _target(
    model: RankedModel, measure: Measure, inference: Inference, value: Value
) -> Target | None:
    if model.plan.inference == "none":
        return None
    options = model.plan.options
    withheld = np.isnan(value.values) | measure.withheld
    rule = None
    is_corrected = np.zeros(len(withheld), dtype=bool)
    # A survey's errors follow its design, and take no correction for leverage.
    may_correct = inference.small_sample is not False and not model.rows.sampling.is_survey
    if may_correct and (terms := residual_terms_of(value)):
        rows = model_for_draws(model).rows.regressed
        rule = SmallSample.of(terms, inference.resampling.sampling, rows, ~withheld)
        if inference.method_for(value) == "analytic":
            with running(options.jobs, options.progress):
                is_corrected = rule.to_correct(inference.small_sample, measure.absorbable)
        else:
            rule = replace(rule, is_resampled=True)
    return Target(
        statistic=measure.statistic,
        value=value,
        labels=list(map(bracketed, measure.index)),
        withheld=withheld,
        smallest_se=measure.smallest_se,
        limits=measure.limits,
        refits_effects=measure.refits_effects,
        rule=rule,
        is_corrected=is_corrected,
    )
