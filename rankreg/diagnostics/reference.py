"""Checks on whom the rows are ranked against, and on second samples."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations

import numpy as np

from rankreg.data.table import Table
from rankreg.diagnostics import design, few_units, sample
from rankreg.diagnostics.wording import Finding
from rankreg.errors import DataError
from rankreg.model import RankedModel
from rankreg.model.ranking.building import StageSource
from rankreg.plan.options import SAMPLE_OPTIONS
from rankreg.ranks.stage import RankStage

_VISIBLE_SHIFT = 0.005
"""A shift in the mean rank that would show in a table: half a percentile."""
_STANDARD_ERRORS = 3
"""A gap must be this many standard errors wide to count, so that chance rarely raises an alarm."""


def selective_dropping(model: RankedModel) -> Finding | None:
    """Find the ranks that would differ visibly if the incomplete rows counted in them."""
    if model.plan.options.ranks_from == "available" or not len(model.rows.dropped):
        return None
    names = []
    for source, stage in zip(model.sources, model.distributions.stages, strict=True):
        if source.planned.kind == "r" and source.planned.in_own_sample:
            with suppress(DataError):  # dropped rows may hold anything, such as an unseen cell
                if _would_shift(model, source, stage):
                    names.append(source.planned.marker.value)
    return Finding("try_available", names=names) if names else None


def _would_shift(model: RankedModel, source: StageSource, stage: RankStage) -> bool:
    """Say whether the dropped rows that have this variable would move the other rows' ranks.

    Their mean mid-rank among the kept rows is 0.5 if they were dropped at random.
    """
    table = model.table
    usable = model.variables.usable_rows(table, source.planned.variables(), "drop")[0]
    rows = np.intersect1d(usable, model.rows.dropped)
    if not len(rows):
        return False
    frequency = (
        np.ones(len(rows)) if table.frequency is None else np.maximum(table.frequency[rows], 1)
    )
    ranks = source.rank_new(stage.ranks.with_omega(0.5), table, rows)
    dropped = frequency.sum()
    kept = model.rows.sampling.size
    gap = abs(np.average(ranks, weights=frequency) - 0.5)
    gap_se = np.sqrt((1 / dropped + 1 / kept) / 12)  # a rank has the variance 1/12
    is_beyond_chance = gap > _STANDARD_ERRORS * gap_se
    return bool(is_beyond_chance and gap * dropped / (dropped + kept) > _VISIBLE_SHIFT)


def second_samples(model: RankedModel) -> Iterator[Finding]:
    """Run the checks on the tables given as against= and impute_from=."""
    for finding in _reference_sample(model):
        yield Finding("in_second_sample", option="against", finding=finding)
    for finding in _imputation_sample(model):
        yield Finding("in_second_sample", option="impute_from", finding=finding)
    for stage in model.plan.stages:
        if stage.is_imputed:
            yield Finding("imputed_ranks", label=stage.label)
    yield from _repeated_tables(model)


def _checks_sample_size(model: RankedModel) -> bool:
    return model.plan.options.small_sample is not False and model.plan.inference != "none"


def _reference_sample(model: RankedModel) -> Iterator[Finding]:
    reference = model.reference
    if not reference:
        return
    if reference.rows.incomplete:
        yield Finding("incomplete", rows=reference.rows.incomplete, cure=None)
    if _checks_sample_size(model):
        yield from few_units.in_second_sample(reference.rows)


def _imputation_sample(model: RankedModel) -> Iterator[Finding]:
    imputer = model.imputer
    if not imputer:
        return
    yield from sample.check(imputer.rows, imputer.variables)
    if _checks_sample_size(model):
        yield from few_units.in_second_sample(imputer.rows)
    yield from design.columns(imputer.layout.columns, "the regression")


def _repeated_tables(model: RankedModel) -> Iterator[Finding]:
    """Find one table that was given twice, and so is wrongly taken as two independent samples."""
    tables = {"The data": model.table}
    for name in SAMPLE_OPTIONS:
        if second_sample := getattr(model.plan.options, name):
            tables[f"{name}="] = second_sample.data
    for first, second in combinations(tables, 2):
        if _same(tables[first], tables[second]):
            cure = Finding("try_ranks_from") if second == "against=" else None
            yield Finding("same_sample", first=first, second=second, cure=cure)


def _same(first: Table, second: Table) -> bool:
    return type(first.frame) is type(second.frame) and bool(first.frame.equals(second.frame))
