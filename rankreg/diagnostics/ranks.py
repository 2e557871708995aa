"""Checks on the rank stages: their cells, their ties, and the models behind conditional ranks."""

import re
from collections.abc import Iterator
from dataclasses import replace
from math import prod

import numpy as np

from rankreg._utils.arrays import Floats, Ints, generator
from rankreg._utils.linalg import effective_rows
from rankreg.data.cells import Cells
from rankreg.design.design import Outcome
from rankreg.diagnostics import design
from rankreg.diagnostics.uniformity import explained_part, tolerable, uniformity
from rankreg.diagnostics.wording import Finding
from rankreg.errors import Degenerate
from rankreg.estimators.group_lines import least_squares
from rankreg.formula.tree import Marker, Text
from rankreg.model import RankedModel
from rankreg.model.debiasing import HARMFUL_BIAS_IN_SE, Attenuation, attenuation, has_enough_triples
from rankreg.model.ranking.building import MAX_COVARIATES, StageSource
from rankreg.model.ranking.markers import corrects_cells
from rankreg.ranks import Ranks
from rankreg.ranks.conditional import ConditionalRanks
from rankreg.ranks.stage import RankStage
from rankreg.ranks.thresholds import DISCRETE
from rankreg.sampling.sampling import Sampling

_FAR_FROM_UNIFORM = 0.1
"""Ranks whose cdf is off the uniform one by a whole decile get a warning, whatever the slope."""
_SMALL_CELL = 10
"""Among n rows the mean rank is 1/2 + 1/(2n), so in a smaller cell it is over 0.05 too high."""
_FEW_SMALL = 0.05
"""The share of the rows that may lie in small cells, because so few have little pull on a slope."""
_HEAVY_TIES = 0.005
"""The share by which ties must lower the variance of the ranks to count as heavy. A smaller loss
changes a slope by about half a percent of itself at most."""
_SMALLEST_SCALE = 10
"""On a scale that runs to this or beyond, values that never pass 1 are likely shares."""
_NON_ANSWER = re.compile(
    r"(?i)\b(refus\w*|(don.?t|do not) know|no (answer|response)|not (applicable|asked|stated)"
    r"|inapplicable|missing|unknown)\b|^(dk|n/?a|iap|niu)$"
)
"""The labels that surveys give to a missing answer."""


def check(model: RankedModel) -> Iterator[Finding]:
    """Run the checks on each ranked variable, and then on the bias from noise in the ranks."""
    all_ranks = [stage.ranks for stage in model.distributions.stages]
    yield from _unused_options(model, all_ranks)
    yield from of_each_stage(model)
    yield from harmful_attenuation(model, attenuation(model), _cure_for_attenuation(model))


def of_each_stage(model: RankedModel) -> Iterator[Finding]:
    for source, stage in zip(model.sources, model.distributions.stages, strict=True):
        ranks = stage.ranks
        if source.columns:
            yield from design.columns(source.columns, f"the covariates {source.planned.covariates}")
        if isinstance(ranks, ConditionalRanks):
            sampling = model.rows.sampling.restricted(stage.members)
            yield from _distribution_regression(model, source.planned.label, ranks, sampling)
        elif source.planned.kind == "r" and source.planned.given and not source.planned.out_of:
            if small_cells := _small_cells(source):
                yield from small_cells
            else:
                yield from _uneven_cells(model, source, stage)
        yield from _non_answers(source, ranks)
        yield from _known_scale(source, ranks)
        if source.planned.kind == "cr":
            yield from _tie_rule(model.plan.estimator, source.planned.label, ranks)


def _unused_options(model: RankedModel, all_ranks: list[Ranks]) -> Iterator[Finding]:
    """Find options of distribution regression that were given, but have no effect here."""
    options = model.plan.options
    fitted = [ranks for ranks in all_ranks if isinstance(ranks, ConditionalRanks)]
    if not fitted:
        if options.debias and not model.debiasing:
            yield Finding("debias_unused")
        for name in ("link", "grid", "tails"):
            if name in options.given and getattr(options, name):
                yield Finding("option_on_cells", name=name)
    elif "grid" in options.given and all(ranks.ties.count <= DISCRETE for ranks in fitted):
        yield Finding("grid_unused")
    elif options.tails and not any(ranks.model.tails for ranks in fitted):
        yield Finding("tails_unused")


def _distribution_regression(
    model: RankedModel, label: str, ranks: ConditionalRanks, sampling: Sampling
) -> Iterator[Finding]:
    """Find a model of conditional ranks that fits poorly, or that has too few thresholds."""
    verdict = uniformity(ranks, sampling)
    is_far_from_uniform = not verdict.facts["uniform"] and verdict.facts["gap"] > _FAR_FROM_UNIFORM
    if is_far_from_uniform or (not verdict.facts["unrelated"] and _misfit_matters(model)):
        yield Finding("ranks_misfit", label=label, verdict=verdict)
    elif sum(ranks.unresolved) > tolerable(effective_rows(ranks.weights, ranks.ties.frequency)):
        yield Finding("sparse_grid", label=label, share=sum(ranks.unresolved))


def _misfit_matters(model: RankedModel) -> bool:
    """Say whether taking what the covariates still explain out of the ranks would move a slope."""
    plan = model.plan
    fit = model.fit
    ranked = model.distributions
    explained = [
        stage.scale * explained_part(stage.ranks)[stage.rows]
        if isinstance(stage.ranks, ConditionalRanks)
        else 0.0
        for stage in ranked.stages
    ]
    of_outcome = (
        explained[plan.stage_of(plan.response)] if isinstance(plan.response, Marker) else 0.0
    )

    def correlation(first: Floats, second: Floats) -> float:
        moments = np.cov(first, second, aweights=ranked.weights)
        return float(moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1]))

    for stage, slope in fit.slopes.items():
        regressor = ranked.ranks[stage]
        centred = regressor - np.average(regressor, weights=ranked.weights)
        outcome = fit.residuals + slope * centred  # net of the other regressors
        before = correlation(outcome, regressor)
        after = correlation(outcome - of_outcome, regressor - explained[stage])
        correlation_se = (1 - before**2) / np.sqrt(model.rows.of_regression.effective_size)
        if abs(after - before) > HARMFUL_BIAS_IN_SE * correlation_se:
            return True
    # Beside unranked regressors alone, nothing tells how much the misfit matters.
    return not fit.slopes


def _share_in_small_cells(source: StageSource) -> float:
    if source.planned.kind != "r" or not isinstance(source.given, Cells):
        return 0.0
    sizes = source.given.sizes()
    return float(sizes[sizes < _SMALL_CELL].sum() / sizes.sum())


def _small_cells(source: StageSource) -> list[Finding]:
    """Find cells so small that their ranks run high."""
    cells = source.given
    assert isinstance(cells, Cells)
    sizes = cells.sizes()
    if len(cells) == 1 or (sizes.min() > 1 and _share_in_small_cells(source) <= _FEW_SMALL):
        return []
    finding = Finding(
        "small_cells",
        label=source.planned.label,
        against=source.planned.against,
        rows=sizes[sizes < _SMALL_CELL].sum(),
        cell=cells.name(sizes.argmin()),
        enough=_SMALL_CELL,
    )
    return [finding]


def _uneven_cells(model: RankedModel, source: StageSource, stage: RankStage) -> list[Finding]:
    """Find a mean rank that differs between cells by enough to pass for a dependence.

    Unless omega is 0.5, the mean rank depends on a cell's ties, and a little on its size.
    """
    ranks = stage.ranks
    if ranks.omega == 0.5:
        return []
    cells = ranks.ties.cells()
    limit = tolerable(effective_rows(ranks.weights, ranks.ties.frequency))

    def is_uneven(values: Floats) -> bool:
        """Say whether the cells' means hold too large a share of a rank's variance, 1/12."""
        means = np.bincount(cells, ranks.weights * values) / np.bincount(cells, ranks.weights)
        return bool(12 * np.cov(means[cells], aweights=ranks.weights, ddof=0) > limit)

    if not is_uneven(ranks.values) or _has_intercept_for_each(model, cells[stage.rows]):
        return []
    # What omega does to a rank, beyond where a mid-rank would put it, comes from ties alone.
    if is_uneven(ranks.values - ranks.with_omega(0.5).values):
        return [Finding("uneven_cells", label=source.planned.label, omega=ranks.omega)]
    return [Finding("unequal_cells", label=source.planned.label)]


def _has_intercept_for_each(model: RankedModel, cells: Ints) -> bool:
    """Say whether the regression takes out each cell's mean, so that it can fake nothing."""
    # If it does, it fits exactly any outcome that is constant within each cell.
    made_up = generator(0, "cells").random(cells.max() + 1)[cells]
    design = replace(model.layout.design, outcome=Outcome(made_up))
    return bool(np.abs(least_squares(design)(model.distributions).residuals).max() < 1e-6)


def _known_scale(source: StageSource, ranks: Ranks) -> Iterator[Finding]:
    """Find shares from 0 to 1 that were declared as percentiles."""
    highest = source.planned.out_of or 1
    if highest >= _SMALLEST_SCALE:
        shares = ranks.values if source.planned.increasing else 1 - ranks.values
        if shares.max() * highest <= 1 + 1e-9:
            yield Finding("known_scale", name=source.planned.marker.value, highest=highest)


def _non_answers(source: StageSource, ranks: Ranks) -> Iterator[Finding]:
    """Find a level such as "refused", which is ranked as if it were an answer."""
    found = [level for level in source.levels(ranks) if _NON_ANSWER.search(level)]
    if found:
        label = source.planned.label
        condition = f"{source.planned.marker.value} != {Text(found[0])}"
        yield Finding(
            "non_answers", label=label, levels=list(map(repr, found)), condition=condition
        )


def _tie_rule(estimator: str, label: str, ranks: Ranks) -> Iterator[Finding]:
    """Find heavy ties in conditional ranks, unless omega and the estimator can bear them."""
    if (ranks.omega == 0.5 and estimator != "restricted") or not ranks.ties.tied_rows():
        return
    low, high = ranks.bounds()
    if np.average((high - low) ** 2, weights=ranks.weights) >= _HEAVY_TIES:
        kind = "restricted_ties" if ranks.omega == 0.5 else "conditional_ties"
        yield Finding(kind, label=label, omega=ranks.omega)


def _can_debias(source: StageSource) -> bool:
    """debias=True turns cells into columns, one for each combination, whether it occurs or not."""
    if not isinstance(source.given, Cells):
        return True
    return prod(len(levels.values) + 1 for levels in source.given.levels) <= MAX_COVARIATES


def _cure_for_attenuation(model: RankedModel) -> Finding | None:
    """Advise debias=True if it is off and would work, or say why cells of two rows cannot."""
    plan = model.plan
    if corrects_cells(plan) and all(isinstance(source.given, Cells) for source in model.sources):
        can_debias = has_enough_triples(model, model.layout.groups[1].codes)
        if not can_debias:
            return Finding("pairs")
    else:
        can_debias = all(map(_can_debias, model.sources))
    return Finding("try_debias") if can_debias and not plan.options.debias else None


def harmful_attenuation(
    model: RankedModel, estimates: list[Attenuation], cure: Finding | None, rows: int | None = None
) -> Iterator[Finding]:
    """Find where the bias from noisy ranks may pass half a standard error.

    docs/reference/estimators.md explains the bias. `rows` is for a model that holds only some.
    """
    # In small cells r() has a bias of the other sign too.
    is_mixed = any(_share_in_small_cells(source) > _FEW_SMALL for source in model.sources)
    for estimate in estimates:
        if estimate.bias_in_se > HARMFUL_BIAS_IN_SE:
            yield Finding(
                "attenuation",
                rows=rows or model.rows.sampling.size,
                label=model.plan.stages[estimate.stage].label,
                size=None if is_mixed else Finding("toward_zero", share=min(estimate.share, 1)),
                cure=cure,
            )


def ties_matter(model: RankedModel, se: Floats) -> Iterator[Finding]:
    """Find a slope that the rule for ties moves by more than its standard error."""
    ranked = model.distributions
    columns = model.layout.columns.kept
    if not any(stage.ranks.ties.tied_rows() for stage in ranked.stages):
        return
    try:
        values = np.array(
            [model.estimator(ranked.with_omega(omega)).values for omega in (0, 0.5, 1)]
        )
    except Degenerate:  # a function of the ranks may be undefined at the others
        return
    is_slope = model.layout.design.regressors.ranked_columns()
    if not is_slope.any():  # the slopes are then those of the plain regressors
        is_slope = np.array([bool(column.parts) for column in columns])
    moves = np.nan_to_num(np.ptp(values, axis=0) * is_slope / np.maximum(se, 1e-8))
    if moves.max() > 1:
        yield Finding(
            "ties_matter", name=columns[moves.argmax()].name, values=values[:, moves.argmax()]
        )
