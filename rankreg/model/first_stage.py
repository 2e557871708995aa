"""What the summary says about the rank stages, and when they call for a warning."""

import re
from collections.abc import Sequence
from math import prod

import numpy as np

from rankreg.arrays import Floats
from rankreg.data.cells import Cells
from rankreg.data.levels import level_label
from rankreg.errors import count, listing
from rankreg.formula.tree import Text
from rankreg.linalg import effective_rows
from rankreg.model.stages import MAX_COVARIATES, Stage
from rankreg.plan.plan import Plan
from rankreg.ranks import Ranks
from rankreg.ranks.conditional import ConditionalRanks
from rankreg.ranks.diagnostics import Diagnosis, diagnose, tolerable
from rankreg.ranks.thresholds import DISCRETE
from rankreg.statistic import Ranked

_SMALL_CELL, _FEW_SMALL = 10, 0.05
_NON_ANSWER = re.compile(
    r"(?i)\b(refus\w*|(don.?t|do not) know|no (answer|response)|not (applicable|asked|stated)"
    r"|inapplicable|missing|unknown)\b|^(dk|n/?a|iap|niu)$"
)
_HEAVY_TIES = 0.005
"""The share by which ties must lower the variance of the ranks to count as heavy."""


def review(
    plan: Plan, stages: Sequence[Stage], ranked: Ranked, outcome: Floats
) -> tuple[tuple[tuple[str, str], ...], list[str]]:
    """Return a line of the summary for each stage, and warnings."""
    facts, warnings = [], _unused_options(plan, ranked)
    for stage, ranks in zip(stages, ranked.stages, strict=True):
        label = stage.planned.label
        if isinstance(ranks, ConditionalRanks):
            diagnosis = diagnose(ranks)
            how = f"{_regression(plan, ranks)}; {_ties(ranks)}. {_verdict(diagnosis)}"
            warnings += _misfit(label, diagnosis) or _sparse_grid(label, ranks)
        else:
            assert isinstance(stage.given, Cells)
            how = f"{_exact(stage, stage.given)}; {_ties(ranks)}"
            warnings += _small_cells(stage, stage.given) or _uneven_cells(stage, ranks, ranked)
        order = _order(stage, ranks)
        facts.append((label, how + (f". From the lowest: {_abridged(order)}" if order else "")))
        warnings += _non_answers(stage, order)
        if stage.planned.kind == "cr":
            warnings += _tie_rule(plan, label, ranks, ranked.all_weights)
    return tuple(facts), warnings + _attenuation(plan, stages, ranked, outcome)


def _exact(stage: Stage, cells: Cells) -> str:
    where = f"within {count(len(cells), 'cell')} of {stage.planned.covariates}"
    return (
        ("exact ranks " + where if cells.nodes else "ranks in the sample")
        + ("" if stage.planned.increasing else ", largest value lowest")
        + (", so no model is fitted" if stage.planned.kind == "cr" else "")
    )


def _order(stage: Stage, ranks: Ranks) -> list[str]:
    """Return the levels of a ranked category that occur, from the lowest rank up."""
    if stage.order is None:
        return []
    return [level_label(stage.order[abs(code)]) for code in ranks.ties.distinct]


def _abridged(levels: list[str]) -> str:
    return " < ".join(levels if len(levels) <= 8 else [*levels[:3], "...", *levels[-3:]])


def _non_answers(stage: Stage, levels: list[str]) -> list[str]:
    found = [level for level in levels if _NON_ANSWER.search(level)]
    if not found:
        return []
    condition = f"{stage.planned.marker.value} != {Text(found[0])}"
    return [
        f"{stage.planned.label} gives a rank to {listing(map(repr, found))}. If that is not an "
        f"answer, leave it out, as with subset={condition!r}."
    ]


def _regression(plan: Plan, ranks: ConditionalRanks) -> str:
    model, options = ranks.model, plan.options
    text = (
        f"{options.link} distribution regression on {count(len(model.basis.columns), 'column')} "
        f"at {count(int(model.fitted.sum()), 'threshold')}"
    )
    text += f", with {count(len(model.tails), 'restricted tail')}" if options.tails else ""
    return text + (", smoothed across them" if options.debias else "")


def _ties(ranks: Ranks) -> str:
    tied = ranks.ties.tied_rows()
    return f"{count(tied, 'row')} tied, omega = {ranks.omega:g}" if tied else "no ties"


def _verdict(diagnosis: Diagnosis) -> str:
    return (
        f"The ranks {'do NOT look' if diagnosis.is_uneven else 'look'} uniform "
        f"(largest gap {diagnosis.gap:.3f}) and "
        f"{'are RELATED' if diagnosis.is_related else 'look unrelated'} to the covariates "
        f"(R-squared {diagnosis.explained:.3f}, by chance {diagnosis.chance:.3f})"
    )


def _misfit(label: str, diagnosis: Diagnosis) -> list[str]:
    if not (diagnosis.is_uneven or diagnosis.is_related):
        return []
    return [
        f"The model behind {label} fits poorly. {_verdict(diagnosis)}. The slope may then reflect "
        "the covariates: write C(g) for one that holds codes, or make them more flexible, as with "
        "ns(x, 4) or a * b. If they are very strong, or the grid is narrow, try tails=30."
    ]


def _sparse_grid(label: str, ranks: ConditionalRanks) -> list[str]:
    if sum(ranks.unresolved) <= tolerable(effective_rows(ranks.weights)):
        return []
    return [
        f"The thresholds of {label} are too sparse for such strong covariates: they leave "
        f"{sum(ranks.unresolved):.1%} of the ranks' variance unresolved, which can fake a "
        "dependence. Use a finer or wider grid=."
    ]


def _uneven_cells(stage: Stage, ranks: Ranks, ranked: Ranked) -> list[str]:
    if stage.planned.kind != "r" or not stage.planned.given or ranks.omega == 0.5:
        return []
    cells, weights = ranks.ties.cells(), ranked.all_weights
    means = np.bincount(cells, weights * ranks.values) / np.bincount(cells, weights)
    if 12 * np.cov(means[cells], aweights=weights) <= tolerable(effective_rows(weights)):
        return []
    return [
        f"With omega = {ranks.omega:g}, ties make the mean of {stage.planned.label} differ from "
        "cell to cell, which can fake a dependence. Use omega=0.5."
    ]


def _share_in_small_cells(stage: Stage) -> float:
    if stage.planned.kind != "r" or not isinstance(stage.given, Cells):
        return 0.0
    sizes = stage.given.sizes()
    return float(sizes[sizes < _SMALL_CELL].sum() / sizes.sum())


def _small_cells(stage: Stage, cells: Cells) -> list[str]:
    sizes = cells.sizes()
    small = int(sizes[sizes < _SMALL_CELL].sum())
    harmless = sizes.min() > 1 and _share_in_small_cells(stage) <= _FEW_SMALL
    if stage.planned.kind != "r" or len(cells) == 1 or harmless:
        return []
    return [
        f"{stage.planned.label} ranks {count(small, 'row')} in cells of fewer than {_SMALL_CELL}, "
        f"such as {cells.name(int(sizes.argmin()))}. Ranks run high in small cells (a lone row has "
        "rank 1), which can fake a dependence. Use coarser cells, or cr()."
    ]


def _tie_rule(plan: Plan, label: str, ranks: Ranks, weights: Floats) -> list[str]:
    restricted = plan.estimator == "restricted"
    if (ranks.omega == 0.5 and not restricted) or not ranks.ties.tied_rows():
        return []
    low, high = ranks.bounds()
    if np.average((high - low) ** 2, weights=weights) < _HEAVY_TIES:
        return []
    if ranks.omega == 0.5:
        return [
            f"{label} has heavy ties, so its variance is below the 1/12 that "
            "estimator='restricted' assumes, and the slope is too small. Use the default estimator."
        ]
    return [
        f"{label} has heavy ties, so with omega = {ranks.omega:g} its mean varies with the "
        "covariates, which can fake a dependence. Use omega=0.5."
    ]


def _unused_options(plan: Plan, ranked: Ranked) -> list[str]:
    fitted = [ranks for ranks in ranked.stages if isinstance(ranks, ConditionalRanks)]
    options = plan.options
    if not fitted:
        given = [name for name in ("link", "grid", "tails", "debias") if name in options.given]
        return [
            f"{name}= has no effect: the covariates form cells, in which the ranks are exact."
            for name in given
            if getattr(options, name)
        ]
    if "grid" in options.given and all(ranks.ties.count <= DISCRETE for ranks in fitted):
        return ["grid= has no effect: the ranked variables are discrete, so each value is fitted."]
    if options.tails and not any(ranks.model.tails for ranks in fitted):
        return ["tails= has no effect: the ranked variables are discrete, or end in mass points."]
    return []


def _noise(stage: Stage, ranks: Ranks, debias: bool) -> float:
    """Return k such that this stage lowers a correlation by about k / n of itself."""
    if isinstance(ranks, ConditionalRanks):
        return 0.0 if debias else len(ranks.model.basis.columns) - 1.0
    assert isinstance(stage.given, Cells)
    return (len(stage.given) - 1) / 2


def _can_debias(stage: Stage) -> bool:
    """debias=True turns cells into columns, one for each combination, whether it occurs or not."""
    given = stage.given
    if not isinstance(given, Cells):
        return True
    return prod(len(levels.values) + 1 for levels in given.levels) <= MAX_COVARIATES


def _attenuation(plan: Plan, stages: Sequence[Stage], ranked: Ranked, outcome: Floats) -> list[str]:
    """Warn when the bias from noisy ranks may pass half a standard error (docs/conditional.md)."""
    noise = [_noise(*pair, plan.options.debias) for pair in zip(stages, ranked.stages, strict=True)]
    if not any(noise):
        return []
    # In small cells r() has a bias of the other sign too.
    is_mixed = any(_share_in_small_cells(stage) > _FEW_SMALL for stage in stages)
    first = int(plan.response == stages[0].planned.marker)
    warnings = []
    for number in range(first, len(stages)):
        moments = np.cov(outcome, ranked.ranks[number], aweights=ranked.weights)
        rho = moments[0, 1] / max(np.sqrt(moments[0, 0] * moments[1, 1]), 1e-300)
        share = (sum(noise[:first]) + noise[number]) / effective_rows(ranked.all_weights)
        if share * abs(rho) > 0.5 * (1 - rho**2) / np.sqrt(effective_rows(ranked.weights)):
            cure = ", or cr() with debias=True" if all(map(_can_debias, stages)) else ""
            size = "" if is_mixed else f" toward zero, by roughly {min(share, 1):.1%} of itself"
            warnings.append(
                f"There are many covariate columns or cells for {len(ranked.all_weights):,} rows. "
                f"That biases the slope of {stages[number].planned.label}{size}, and its interval "
                f"covers less often than stated. Use fewer{cure}."
            )
    return warnings
