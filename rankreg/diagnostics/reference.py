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
    table = model.table
    usable = model.variables.usable_rows(table, source.planned.variables(), "drop")[0]
    if not len(rows := np.intersect1d(usable, model.rows.dropped)):
        return False
    frequency = (
        np.ones(len(rows)) if table.frequency is None else np.maximum(table.frequency[rows], 1)
    )
    ranks, dropped = source.rank_new(stage.ranks.with_omega(0.5), table, rows), frequency.sum()
    gap, kept = abs(np.average(ranks, weights=frequency) - 0.5), model.rows.sampling.size
    is_beyond_chance = gap > 3 * np.sqrt((1 / dropped + 1 / kept) / 12)
    return bool(is_beyond_chance and gap * dropped / (dropped + kept) > _VISIBLE_SHIFT)


def second_samples(model: RankedModel) -> Iterator[Finding]:
    options, found = model.plan.options, list[tuple[str, Finding]]()
    is_checked = options.small_sample is not False and model.plan.inference != "none"
    if reference := model.reference:
        if reference.rows.incomplete:
            found.append(
                ("against", Finding("incomplete", rows=reference.rows.incomplete, cure=None))
            )
        if is_checked:
            found += [
                ("against", finding) for finding in few_units.in_second_sample(reference.rows)
            ]
    if imputer := model.imputer:
        own = [
            *sample.check(imputer.rows, imputer.variables),
            *(few_units.in_second_sample(imputer.rows) if is_checked else ()),
            *design.columns(imputer.layout.columns, "the regression"),
        ]
        found += [("impute_from", finding) for finding in own]
    for option, finding in found:
        yield Finding("in_second_sample", option=option, finding=finding)
    for stage in model.plan.stages:
        if stage.is_imputed:
            yield Finding("imputed_ranks", label=stage.label)
    tables = {
        f"{name}=": getattr(options, name).data for name in SAMPLE_OPTIONS if getattr(options, name)
    }
    for first, second in combinations({"The data": model.table, **tables}.items(), 2):
        if _same(first[1], second[1]):
            cure = Finding("try_ranks_from") if second[0] == "against=" else None
            yield Finding("same_sample", first=first[0], second=second[0], cure=cure)


def _same(first: Table, second: Table) -> bool:
    return type(first.frame) is type(second.frame) and bool(first.frame.equals(second.frame))
