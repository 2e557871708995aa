"""Estimates that rest on so few rows or clusters that their intervals need a warning.

There is one criterion, that of the rule for small samples. Where that rule is applied, only very
few degrees of freedom are worth a warning. Where it cannot be, as in a bootstrap, the warning comes
wherever the lack of degrees of freedom alone makes an interval more than 5% too short.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rankreg._utils.arrays import Floats, Ints, Mask
from rankreg.diagnostics.wording import Finding
from rankreg.inference.small_sample.rule import SmallSample
from rankreg.inference.sources import Inference, Target
from rankreg.model import RankedModel, model_for_draws
from rankreg.plan.backends import BACKENDS
from rankreg.sampling.rows import UsedRows
from rankreg.statistic import mean_term, residual_terms_of

FEWEST_DF = 4
"""With fewer degrees of freedom, even a corrected interval is unreliable."""
OF_EACH_ESTIMATE = ("no_variation", "few_df")
"""The findings of `of_corrected`, which say nothing about combinations of the estimates."""


def check(
    model: RankedModel, group_codes: Ints | None, inference: Inference, target: Target
) -> Iterator[Finding]:
    """`group_codes` holds each row's group, if the estimates run over groups."""
    if inference.small_sample is False or not len(target.withheld):
        return
    rule = target.rule or _for_warnings(model, group_codes, target)
    if not rule.too_short.any():
        return
    unit = model.rows.sampling.unit_name
    method = inference.method_for(target.value)
    df = rule.precision.df
    if not (target.is_corrected.any() or method == "jackknife") or model.rows.sampling.is_survey:
        cure = _cure(model, inference, target)
        estimates = with_df(target.labels, df, rule.too_short)
        yield Finding("too_short", estimates=estimates, unit=unit, cure=cure)
        return
    # The jackknife gives an error even to an estimate whose variance no residual shows.
    df = np.where(target.is_corrected | (df > 0), df, 1)
    yield from of_corrected(target.labels, np.where(rule.wanted, df, np.inf), unit)


def of_corrected(labels: Sequence[object], df: Floats, unit: str) -> Iterator[Finding]:
    """Name the estimates that have no degrees of freedom, and those that have very few."""
    is_lost = df == 0
    if is_lost.any():
        names = [labels[place] for place in np.flatnonzero(is_lost).tolist()]
        yield Finding("no_variation", names=names, unit=unit)
    is_few = (df < FEWEST_DF) & ~is_lost
    if is_few.any():
        estimates = with_df(labels, df, is_few)
        yield Finding("few_df", estimates=estimates, unit=unit, enough=FEWEST_DF)


def in_second_sample(rows: UsedRows) -> Iterator[Finding]:
    """The rule corrects only the regression's own rows, so a second sample has to be large."""
    rule = _for_means(rows, None, np.ones(1, dtype=bool))
    if rule.too_short.any():
        yield Finding("small_sample", df=rule.precision.df[0], unit=rows.sampling.unit_name)


def _for_warnings(model: RankedModel, group_codes: Ints | None, target: Target) -> SmallSample:
    """Return the rule for estimates that it does not correct, such as those of a survey.

    A survey's degrees of freedom are those of the whole design, however few units carry a group.
    """
    rows = model_for_draws(model).rows
    if terms := residual_terms_of(target.value):
        rule = SmallSample.of(terms, rows.sampling, rows.regressed, ~target.withheld)
        return replace(rule, is_resampled=True)
    return _for_means(model.rows, group_codes, ~target.withheld)


def _for_means(rows: UsedRows, group_codes: Ints | None, wanted: Mask) -> SmallSample:
    """Judge estimates that come from no regression as if each were the mean of its group."""
    weights = rows.of_regression.weights
    codes = np.zeros(len(weights), dtype=np.intp) if group_codes is None else group_codes
    groups = int(codes.max()) + 1
    terms = [mean_term(np.zeros(len(weights)), codes, groups, weights, len(wanted) // groups)]
    return replace(SmallSample.of(terms, rows.sampling, rows.regressed, wanted), is_resampled=True)


def with_df(labels: Sequence[object], df: Floats, marked: Mask) -> list[Finding]:
    """Name the marked estimates, those with the fewest degrees of freedom first."""
    places = np.flatnonzero(marked)
    places = places[np.argsort(df[places], kind="stable")]
    return [Finding("with_df", name=labels[place], df=df[place]) for place in places.tolist()]


def _cure(model: RankedModel, inference: Inference, target: Target) -> Finding | None:
    if model.rows.sampling.is_survey:
        return Finding("beyond_design_df")
    if target.rule and inference.is_smooth:
        return Finding("try_analytic")
    if (
        "jackknife" in BACKENDS[model.plan.backend].inference
        and model.rows.sampling.has_large_clusters
    ):
        return Finding("try_jackknife")
    return None
