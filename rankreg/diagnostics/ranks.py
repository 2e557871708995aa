"""Checks on the rank stages: their cells, their ties, and the models behind conditional ranks."""

import re
from collections.abc import Iterator
from math import prod

import numpy as np

from rankreg.arrays import Floats
from rankreg.data.cells import Cells
from rankreg.diagnostics import design
from rankreg.diagnostics.uniformity import tolerable, uniformity
from rankreg.diagnostics.wording import Finding
from rankreg.errors import Degenerate
from rankreg.formula.tree import Marker, Text
from rankreg.linalg import effective_rows
from rankreg.model import RankedModel
from rankreg.plan.options import Options
from rankreg.ranks import Ranks
from rankreg.ranks.conditional import ConditionalRanks
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.thresholds import DISCRETE
from rankreg.stages.building import MAX_COVARIATES, StageSource

_SMALL_CELL = 10
_FEW_SMALL = 0.05
"""The share of the rows that may lie in small cells without harm."""
_HEAVY_TIES = 0.005
"""The share by which ties must lower the variance of the ranks to count as heavy."""
_NON_ANSWER = re.compile(
    r"(?i)\b(refus\w*|(don.?t|do not) know|no (answer|response)|not (applicable|asked|stated)"
    r"|inapplicable|missing|unknown)\b|^(dk|n/?a|iap|niu)$"
)


def check(model: RankedModel) -> Iterator[Finding]:
    all_ranks = [own.ranks for own in model.distributions.stages]
    yield from _unused_options(model.plan.options, all_ranks)
    for source, ranks in zip(model.sources, all_ranks, strict=True):
        if source.columns:
            yield from design.columns(source.columns, f"the covariates {source.planned.covariates}")
        if isinstance(ranks, ConditionalRanks):
            yield from _distribution_regression(source.planned.label, ranks)
        elif source.planned.kind == "r" and source.planned.given and not source.planned.out_of:
            yield from _cells(source, ranks)
        yield from _non_answers(source, ranks)
        if source.planned.kind == "cr":
            yield from _tie_rule(model.plan.estimator, source.planned.label, ranks)
    yield from _attenuation(model, all_ranks)


def _unused_options(options: Options, all_ranks: list[Ranks]) -> Iterator[Finding]:
    fitted = [ranks for ranks in all_ranks if isinstance(ranks, ConditionalRanks)]
    if not fitted:
        for name in ("link", "grid", "tails", "debias"):
            if name in options.given and getattr(options, name):
                yield Finding("option_on_cells", name=name)
    elif "grid" in options.given and all(ranks.ties.count <= DISCRETE for ranks in fitted):
        yield Finding("grid_unused")
    elif options.tails and not any(ranks.model.tails for ranks in fitted):
        yield Finding("tails_unused")


def _distribution_regression(label: str, ranks: ConditionalRanks) -> Iterator[Finding]:
    verdict = uniformity(ranks)
    if not (verdict.facts["uniform"] and verdict.facts["unrelated"]):
        yield Finding("ranks_misfit", label=label, verdict=verdict)
    elif sum(ranks.unresolved) > tolerable(effective_rows(ranks.weights, ranks.ties.counts)):
        yield Finding("sparse_grid", label=label, share=sum(ranks.unresolved))


def _share_in_small_cells(source: StageSource) -> float:
    if source.planned.kind != "r" or not isinstance(source.given, Cells):
        return 0.0
    sizes = source.given.sizes()
    return float(sizes[sizes < _SMALL_CELL].sum() / sizes.sum())


def _cells(source: StageSource, ranks: Ranks) -> Iterator[Finding]:
    """Find what makes the mean rank differ between cells: small cells, or ties."""
    cells, label = source.given, source.planned.label
    assert isinstance(cells, Cells)
    sizes, codes, weights = cells.sizes(), ranks.ties.cells(), ranks.weights
    if len(cells) > 1 and (sizes.min() == 1 or _share_in_small_cells(source) > _FEW_SMALL):
        rows, smallest = sizes[sizes < _SMALL_CELL].sum(), cells.name(sizes.argmin())
        yield Finding("small_cells", label=label, rows=rows, cell=smallest, enough=_SMALL_CELL)
    elif ranks.omega != 0.5:
        means = np.bincount(codes, weights * ranks.values) / np.bincount(codes, weights)
        if 12 * np.cov(means[codes], aweights=weights, ddof=0) > tolerable(
            effective_rows(weights, ranks.ties.counts)
        ):
            yield Finding("uneven_cells", label=label, omega=ranks.omega)


def _non_answers(source: StageSource, ranks: Ranks) -> Iterator[Finding]:
    if found := [level for level in source.levels(ranks) if _NON_ANSWER.search(level)]:
        label, condition = (
            source.planned.label,
            f"{source.planned.marker.value} != {Text(found[0])}",
        )
        yield Finding(
            "non_answers", label=label, levels=list(map(repr, found)), condition=condition
        )


def _tie_rule(estimator: str, label: str, ranks: Ranks) -> Iterator[Finding]:
    if (ranks.omega == 0.5 and estimator != "restricted") or not ranks.ties.tied_rows():
        return
    low, high = ranks.bounds()
    if np.average((high - low) ** 2, weights=ranks.weights) >= _HEAVY_TIES:
        kind = "restricted_ties" if ranks.omega == 0.5 else "conditional_ties"
        yield Finding(kind, label=label, omega=ranks.omega)


def _noise(ranks: Ranks, debias: bool) -> float:
    """Return k such that the noise in these ranks lowers a correlation by about k / n of itself."""
    if isinstance(ranks, ConditionalRanks):
        return 0.0 if debias else len(ranks.model.basis.columns) - 1.0
    # Known ranks have no noise, and those against a second sample have none that this one causes.
    is_own = isinstance(ranks, EmpiricalRanks) and ranks.weights.all()
    return (len(ranks.ties.edges) - 2) / 2 if is_own else 0.0


def _can_debias(source: StageSource) -> bool:
    """debias=True turns cells into columns, one for each combination, whether it occurs or not."""
    if not isinstance(source.given, Cells):
        return True
    return prod(len(levels.values) + 1 for levels in source.given.levels) <= MAX_COVARIATES


def _attenuation(model: RankedModel, all_ranks: list[Ranks]) -> Iterator[Finding]:
    """Find where the bias from noisy ranks may pass half a standard error (docs/conditional.md)."""
    plan, ranked = model.plan, model.distributions
    if not any(noise := [_noise(ranks, plan.options.debias) for ranks in all_ranks]):
        return
    # In small cells r() has a bias of the other sign too.
    is_mixed = any(_share_in_small_cells(source) > _FEW_SMALL for source in model.sources)
    of_outcome = noise[plan.stage_of(plan.response)] if isinstance(plan.response, Marker) else 0
    for number in model.layout.groups:
        moments = np.cov(model.fit.data.outcome, ranked.ranks[number], aweights=ranked.weights)
        rho = moments[0, 1] / max(np.sqrt(moments[0, 0] * moments[1, 1]), 1e-300)
        share = (of_outcome + noise[number]) / model.rows.sampling.effective_size
        if share * abs(rho) > 0.5 * (1 - rho**2) / np.sqrt(model.rows.of_regression.effective_size):
            yield Finding(
                "attenuation",
                rows=model.rows.sampling.size,
                label=plan.stages[number].label,
                size=None if is_mixed else Finding("toward_zero", share=min(share, 1)),
                cure=Finding("try_debias") if all(map(_can_debias, model.sources)) else None,
            )


def ties_matter(model: RankedModel, se: Floats) -> Iterator[Finding]:
    """Find a slope that the rule for ties moves by more than its standard error."""
    ranked, columns = model.distributions, model.layout.columns.kept
    if not any(stage.ranks.ties.tied_rows() for stage in ranked.stages):
        return
    try:
        values = np.array([model.estimator(ranked.with_omega(own)).values for own in (0, 0.5, 1)])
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
