"""Checks on the ranks of a fit by blocks, which need sums over all its rows."""

from collections.abc import Iterator

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.blocks.model import BlockModel
from rankreg.diagnostics.wording import Finding
from rankreg.estimators.moments import Grouping
from rankreg.formula.tree import Marker
from rankreg.model import RankedModel
from rankreg.model.debiasing import Attenuation, share_from_cells
from rankreg.ranks.bins import BinRanks

_FEWEST_GAPS = 50
"""Rounding a rank to its gap moves a slope by about its standard error, times the width of a gap
over the standard deviation of the ranks. With so many gaps, that is under a hundredth."""


def narrow_groups(model: BlockModel) -> Iterator[Finding]:
    """Find groups whose ranks span so few gaps between the knots that the rounding shows."""
    outline = model.outline
    for stage, (totals, _, of_ranks, of_squared_ranks) in model.group_sums.items():
        variances = np.maximum(of_squared_ranks / totals - (of_ranks / totals) ** 2, 0)
        gap = model.blueprint.stages[stage].ranks.mean_gap
        narrow = np.flatnonzero(np.sqrt(variances) < _FEWEST_GAPS * gap)
        if len(narrow):
            groups = outline.layout.groups[stage]
            names = [groups.name(group) for group in narrow] if groups.nodes else ["these rows"]
            yield Finding("narrow_ranks", label=outline.plan.stages[stage].label, groups=names)


def attenuation(model: BlockModel) -> list[Attenuation]:
    """Return what `debiasing.attenuation` does in memory. Ranks within cells cost one pass."""
    plan = model.outline.plan
    if not (model.outline.layout.groups and any(planned.given for planned in plan.stages)):
        return []
    result = []
    for stage, by_group in model.total(_moments, "checking the cells").items():
        pooled = _in_worst_group(stage, by_group.sum(axis=1, keepdims=True))
        worst = _in_worst_group(stage, by_group)
        result.append(max(pooled, worst, key=lambda bias: bias.bias_in_se))
    return result


def _moments(model: RankedModel) -> dict[int, Floats]:
    """Return a block's sums by group, in the order in which `_in_worst_group` reads them."""
    plan = model.plan
    ranked = model.distributions
    weights = ranked.weights
    squared_weights = model.rows.of_regression.per_observation(weights**2)
    y = model.fit.data.outcome
    result = {}
    for stage, cells in model.layout.groups.items():
        x = ranked.ranks[stage]
        terms = [weights, squared_weights]
        terms += [weights * each for each in (x, y, x * x, y * y, x * y)]
        terms.append(_shares_of_cells(model, stage))
        if isinstance(plan.response, Marker):
            terms.append(_shares_of_cells(model, plan.stage_of(plan.response)))
        groups = Grouping(cells.codes, len(cells))
        result[stage] = np.array([groups.sums(term) for term in terms])
    return result


def _shares_of_cells(model: RankedModel, stage: int) -> Floats:
    """Return each row's share of the weight of the cell that a stage ranks it in."""
    ranked = model.distributions
    ranks = ranked.stages[stage].ranks
    assert isinstance(ranks, BinRanks)
    cells = ranks.ties.cells()[ranked.stages[stage].rows]
    return np.asarray(ranked.weights / ranks.cell_weights[cells])


def _in_worst_group(stage: int, sums: Floats) -> Attenuation:
    weights, squared_weights = sums[:2]
    x, y, xx, yy, xy = sums[2:7] / weights
    sizes = weights**2 / squared_weights
    spread = np.sqrt(np.maximum((xx - x * x) * (yy - y * y), 1e-300))
    correlations = np.clip((xy - x * y) / spread, -1, 1)
    shares = share_from_cells(sums[7:], sizes).sum(axis=0)
    return Attenuation.in_worst_group(stage, shares, correlations, sizes)
