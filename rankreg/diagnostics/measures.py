"""Checks on a measure: estimates that rest on few rows or none, on ties, or on extrapolation."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg.data.levels import bracketed
from rankreg.diagnostics.sample import ENOUGH_UNITS
from rankreg.diagnostics.wording import Finding
from rankreg.formula.terms import factors_of
from rankreg.formula.tree import Marker, markers_in
from rankreg.inference.uncertainty import Uncertainty
from rankreg.model import RankedModel
from rankreg.plan.plan import Plan
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.stage import RankStage

_FAR = 0.1
"""How far beyond a group's own ranks a point must lie to count as an extrapolation. A decile leaves
room for the gap that chance puts between a small group's lowest rank and zero."""
MOST_BINS = 100
"""A regressor with at most this many values counts as binned, so that percentiles still do."""
_WIDE_BIN = 0.2
"""Inside a tie group that is wider than a quintile, a point rests mostly on the line's shape."""
_ROWS_PER_BIN = 4
"""With fewer of a cell's rows in each bin, a large part of them straddle an edge."""
_HEAVY_TIES = 0.05
"""Ties count as heavy if, on average, a row's tie group covers more of the ranks than this. That is
a quarter of a quintile, so the treatment of ties begins to show in a table of shares."""


def undefined(index: pd.Index, values: Floats, reason: str) -> Iterator[Finding]:
    """Name the estimates that are NaN. `reason` is the sentence that says why."""
    if np.isnan(values).any():
        yield Finding(
            "undefined", names=list(map(bracketed, index[np.isnan(values)])), reason=reason
        )


def errors(index: pd.Index, uncertainty: Uncertainty) -> Iterator[Finding]:
    """Explain standard errors that are zero, missing or widened."""
    if not uncertainty.se.all():
        yield Finding("zero_error")
    if uncertainty.extremes:
        yield Finding("no_standard_errors")
    if uncertainty.is_widened.any():
        yield Finding("widened", names=list(map(bracketed, index[uncertainty.is_widened])))


def heavy_ties(stages: Sequence[RankStage], kind: str) -> list[Finding]:
    """Return the finding named `kind` if any of these ranks has heavy ties."""
    widths = []
    for stage in stages:
        if stage.ranks.ties.tied_rows():
            low, high = stage.ranks.bounds()
            widths.append(np.average(high - low, weights=stage.ranks.ties.frequency))
    return [Finding(kind)] if max(widths, default=0) > _HEAVY_TIES else []


def coarse_cells(stages: Sequence[RankStage], bins: int) -> list[Finding]:
    """Ranks within small cells are coarse, and so blur the bins."""
    mean_sizes = []
    for stage in stages:
        ties = stage.ranks.ties
        cells = len(ties.edges) - 1
        if isinstance(stage.ranks, EmpiricalRanks) and cells > 1:
            mean_sizes.append(ties.frequency_or_ones.sum() / cells)
    size = min(mean_sizes, default=np.inf)
    return [Finding("coarse_cells", size=size, bins=bins)] if size < _ROWS_PER_BIN * bins else []


def tie_rule(stages: Sequence[RankStage]) -> Iterator[Finding]:
    """Point out ties that do not get mid-ranks, which is what most software gives them."""
    for stage in stages:
        if stage.ranks.omega != 0.5 and stage.ranks.ties.tied_rows():
            yield Finding("tie_rule", omega=stage.ranks.omega)


def _group_name(model: RankedModel, stage: int, group: int) -> str:
    return model.layout.groups[stage].name(group) or "the sample"


def points(model: RankedModel, stage: int, at: Sequence[float], values: Floats) -> list[Finding]:
    """Check the ranks at which an expected rank is asked for."""
    found = list(_coarse_regressor(model, stage, at))
    if not found:
        found = list(_extrapolation(model, stage, at, values))
    return [*found, *same_variable(model, stage)]


def same_variable(model: RankedModel, stage: int) -> Iterator[Finding]:
    """Find controls that are made of the ranked variable alone, and so move with its rank."""
    plan = model.plan
    groups = model.layout.groups[stage].nodes
    columns = set(plan.stages[stage].marker.value.columns())
    names = [
        plan.label(factor)
        for factor in factors_of(plan.terms)
        if not markers_in(factor) and factor not in groups and set(factor.columns()) == columns
    ]
    if names:
        yield Finding("same_variable", names=names, label=plan.stages[stage].label)


def _extrapolation(
    model: RankedModel, stage: int, points: Sequence[float], values: Floats
) -> Iterator[Finding]:
    """Find a point beyond a group's own ranks or, failing that, a value that no rank can be."""
    regressor = model.distributions.stages[stage]
    far = _FAR * regressor.scale
    middle = regressor.scale / 2
    ranges = [
        Finding("rank_range", low=low, high=high, group=_group_name(model, stage, group))
        for group, (low, high) in enumerate(model.layout.groups[stage].extremes(regressor.values))
        if min(points) < low - far or max(points) > high + far
    ]
    worst = values[np.nan_to_num(np.abs(values - middle)).argmax()]
    if ranges:
        label = model.plan.stages[stage].label
        cure = heavy_ties([regressor], "try_mid_ranks")
        yield Finding("extrapolation", label=label, ranges=ranges, cure=cure[0] if cure else None)
    elif isinstance(model.plan.response, Marker) and abs(worst - middle) > middle + 1e-9:
        yield Finding("impossible_rank", value=worst)


def percentile_slip(plan: Plan, name: str, points: Sequence[float]) -> Iterator[Finding]:
    """Find an argument that looks like a share, such as 0.25, where ranks run to 100."""
    if plan.options.percentiles and 0 < max(points) < 1:
        yield Finding("percentile_slip", name=name, value=max(points), meant=100 * max(points))


def is_binned(stage: RankStage) -> bool:
    """Say whether the ranks are exact, and take few enough values to be treated as bins."""
    ties = stage.ranks.ties
    return isinstance(stage.ranks, EmpiricalRanks) and len(ties.distinct) <= MOST_BINS


def _coarse_regressor(model: RankedModel, stage: int, points: Sequence[float]) -> Iterator[Finding]:
    """Find a point that lies inside a wide tie group, where the data cannot trace the line."""
    regressor = model.distributions.stages[stage]
    if not (is_binned(regressor) and isinstance(model.plan.response, Marker)):
        return
    low, high = (regressor.scale * end for end in regressor.bounds())
    for point in points:
        inside = (low <= point) & (point <= high)
        if not inside.any():
            continue
        width = np.mean((high - low)[inside]) / regressor.scale
        if width > _WIDE_BIN:
            yield Finding("coarse", label=model.plan.stages[stage].label, point=point, width=width)
            return


def thin_origins(model: RankedModel, stage: int, sizes: Floats) -> Iterator[Finding]:
    """Find origins (bins of the regressor) with too few rows for a reliable interval.

    `sizes` holds the effective number of rows in each group and origin.
    """
    by_group = sizes.reshape(len(model.layout.groups[stage]), -1)
    thin = [
        Finding("origin_size", origin=origin + 1, group=_group_name(model, stage, group), size=size)
        for (group, origin), size in np.ndenumerate(by_group)
        if size > 0 and round(size) < ENOUGH_UNITS
    ]
    if thin and model.plan.inference != "none":
        yield Finding("thin_origins", origins=thin, enough=ENOUGH_UNITS)
