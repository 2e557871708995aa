"""The whole way from a statistic to its uncertainty."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from rankreg.inference import adjustments, methods, partial_identification, vanishing
from rankreg.inference.degrees_of_freedom import DegreesOfFreedom, LargeSample
from rankreg.inference.small_sample.rule import RuleDegreesOfFreedom
from rankreg.inference.sources import Inference, Target
from rankreg.inference.uncertainty import Uncertainty
from rankreg.sampling.sampling import Sampling


def uncertainty_of(target: Target, inference: Inference) -> Uncertainty:
    """Return the uncertainty of the statistic in `target`, by the fit's `inference`."""
    if not len(target.withheld):  # the formula has only fixed effects
        return methods.of_nothing(inference.method)

    if inference.extremes:
        # The data only bound the size of a measurement error, so all this is done at each bound.
        extremes = [uncertainty_of(target.at(extreme), extreme) for extreme in inference.extremes]
        errors = partial_identification.spanning(target.value.values, extremes)
        return adjustments.withheld(errors, target.withheld)

    # 1. Each dimension of clusters gives a covariance. It comes from the influences, which the rule
    #    for small samples may correct for leverage, or from draws.
    sampling = inference.sampling_for(target)
    parts = inference.parts(target, sampling)
    one_way = [(part.sign, inference.one_way(target, part)) for part in parts]

    # 2. These are added up, if there are two-way clusters or a second sample.
    errors = adjustments.summed(one_way)

    # 3. The design, or the rule for small samples, gives the degrees of freedom.
    degrees_of_freedom = _degrees_of_freedom(target, errors, sampling)
    errors = adjustments.with_degrees_of_freedom(errors, degrees_of_freedom)

    # 4. A variance that vanishes is widened.
    ranking = errors.ranking or inference.ranking(target)
    errors = vanishing.widened(errors, ranking, target.smallest_se)

    # 5. Some estimates can have no error, and some intervals have to stay within a range.
    errors = adjustments.withheld(errors, target.withheld)
    return replace(errors, limits=target.limits, corrected=_all_corrected(target, inference))


def _all_corrected(target: Target, inference: Inference) -> Callable[[], Uncertainty] | None:
    """Return a function that corrects every estimate, unless that cannot be done or has been."""
    if target.rule is None or target.rule.is_resampled or target.is_corrected.all():
        return None
    everything = np.ones_like(target.is_corrected)
    return partial(uncertainty_of, replace(target, is_corrected=everything), inference)


def _degrees_of_freedom(
    target: Target, errors: Uncertainty, sampling: Sampling
) -> DegreesOfFreedom:
    """Choose what supplies the degrees of freedom: the design, or the rule for small samples."""
    if errors.method == "jackknife" and not sampling.strata:
        df = min(sampling.units - 1, sampling.survey_df)
        return LargeSample(df, df)
    # Draws have a distribution of their own, so they need no t.
    df = sampling.df if errors.draws is None else np.inf
    if target.rule:
        return RuleDegreesOfFreedom(target.rule, target.is_corrected, df)
    return LargeSample(df, sampling.joint_df)
