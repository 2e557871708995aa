"""The lines above a result's table."""

from collections.abc import Iterator

import numpy as np

from rankreg.data.cells import Cells
from rankreg.diagnostics.uniformity import uniformity
from rankreg.errors import count, listing
from rankreg.formula.terms import term_text
from rankreg.formula.tree import Node, markers_in
from rankreg.model import CorrectedModel, RankedModel
from rankreg.model.debiasing import cell_sizes
from rankreg.model.ranking.building import StageSource
from rankreg.model.units import SMALL_CELL, sampling_of_errors
from rankreg.plan.description import ESTIMATOR_WORDS
from rankreg.plan.options import Options
from rankreg.ranks.bins import BinRanks
from rankreg.ranks.conditional import ConditionalRanks
from rankreg.ranks.stage import RankStage
from rankreg.results.tables.true_value_facts import correction_facts
from rankreg.sampling.description import design_facts
from rankreg.sampling.rows import UsedRows

Facts = Iterator[tuple[str, str]]
"""Lines of a summary, each a label and its text."""
_MOST_LEVELS = 8
"""Of an ordered variable with more levels, only the three at each end are listed."""


def sample_facts(rows: UsedRows, condition: Node | None, options: Options) -> Facts:
    """Say which rows were used and how they were sampled. `condition` is that of subset=."""
    yield from row_facts(rows.nobs, rows.sampling.size, rows.left_out, condition, options)
    yield from design_facts(rows.of_regression, options)


def row_facts(
    regressed: int, ranked: int, left_out: dict[str, int], condition: Node | None, options: Options
) -> Facts:
    """Say which rows were used, given the numbers of observations."""
    reasons = [f"{number:,} {reason}" for reason, number in left_out.items()]
    dropped = f"dropped {listing(reasons)}" if reasons else "0 dropped"
    yield "Rows", f"{regressed:,} used, {dropped}"
    if condition:
        if options.ranks_from == "subset":
            among = "the subset"
        elif options.ranks_from == "available":
            among = "all rows that have the variable"
        else:
            among = f"all {ranked:,} complete rows"
        yield "Subset", f"{condition}; ranks are among {among}"


def fit_facts(model: RankedModel, of_sample: Facts | None = None) -> Facts:
    """`of_sample` has the lines on the rows, for a model that does not hold them all."""
    yield "Formula", model.plan.formula
    if model.plan.options.percentiles:
        yield "Ranks", "percentiles, from 0 to 100"
    yield from of_sample or sample_facts(model.rows, model.plan.condition, model.plan.options)
    if isinstance(model, CorrectedModel):
        yield from correction_facts(model.correction, model.plan.options)
    yield from _ranked_facts(model)


def _ranked_facts(model: RankedModel) -> Facts:
    plan = model.plan
    for source, stage in zip(model.sources, model.distributions.stages, strict=True):
        is_used = source.planned.marker in markers_in(
            *plan.factors(), plan.condition or plan.response
        )
        if is_used and source.planned.kind != "me":
            yield source.planned.label, _ranks(model, source, stage)
    if model.reference:
        yield "Against", _second_sample(model.reference.rows, model.reference.options)
    imputer = model.imputer
    if imputer:
        sample = _second_sample(imputer.rows, imputer.plan.options)
        yield (
            "Imputed",
            f"{imputer.plan.formula}, with R-squared {imputer.fit.r_squared():.4f}, in {sample}",
        )
    for term, levels in zip(plan.absorbed, model.layout.absorbed, strict=True):
        singletons = count(int(np.sum(levels.sizes() == 1)), "singleton")
        yield f"fe({term_text(term)})", f"{count(len(levels), 'level')}, {singletons}"
    dropped = model.layout.columns.dropped
    if dropped:
        yield "Collinear", f"dropped {listing(dropped, 40)}"
    if plan.backend == "crrr":
        yield "Estimator", f"{plan.estimator}: {ESTIMATOR_WORDS[plan.estimator]}"
    if model.debiasing:
        yield "Debiased", _debiasing(model)
    if sampling_of_errors(model) is not model.rows.sampling:
        yield "Units", f"for the standard errors, a cell of under {SMALL_CELL} rows is one cluster"
    yield from _instrument_facts(model)
    within = f", and {model.r_squared(within=True):.4f} within" if plan.absorbed else ""
    yield "R-squared", f"{model.r_squared():.4f}{within}"


def _instrument_facts(model: RankedModel) -> Facts:
    if not model.strengths:
        return
    plan = model.plan
    kind = "robust F, given the other endogenous terms" if len(plan.endogenous) > 1 else "robust F"
    values = (f"{strength.text} for {strength.name}" for strength in model.strengths)
    yield "Instruments", listing(":".join(map(plan.label, term)) for term in plan.instruments)
    yield "First stage", f"{kind}: {listing(values)}"


def _debiasing(model: RankedModel) -> str:
    text = "for small cells" if model.small_cells else "for many columns"
    if model.debiasing < 1:
        text += f", in part ({model.debiasing:.0%})"
    if model.small_cells:
        unused = int(model.small_cells.outcome.frequency_or_ones @ (cell_sizes(model) < 3))
        if unused:
            text += f". It has no use for the {count(unused, 'row')} in cells of one or two"
    return f"{text}; debias=False gives the paper's estimator"


def _second_sample(rows: UsedRows, options: Options) -> str:
    design = [f"{option} {name}" for option, name in options.columns()]
    return ", ".join([f"a second sample of {count(rows.nobs, 'row')}", *design])


def _ranks(model: RankedModel, source: StageSource, stage: RankStage) -> str:
    """Say how one variable was ranked, and how many of its rows are tied."""
    options = model.plan.options
    planned = source.planned
    if planned.out_of:
        direction = "" if planned.increasing else ", reversed"
        return f"ranks out of {planned.out_of:g}, taken as known{direction}"
    ranks = stage.ranks
    tied = ranks.ties.tied_rows()
    ties = f"{count(tied, 'row')} tied, omega = {ranks.omega:g}" if tied else "no ties"
    if isinstance(ranks, BinRanks) and not ranks.is_exact:  # Only ties at its knots are counted.
        ties = f"at least {ties}" if tied else "no ties found"
    if isinstance(ranks, ConditionalRanks):
        check = uniformity(ranks, model.rows.sampling.restricted(stage.members))
        text = f"{_distribution_regression(ranks, options)}; {ties}. {check}"
    else:
        text = f"{_exact_ranks(source, stage, options)}; {ties}"
    levels = source.levels(ranks)
    if len(levels) > _MOST_LEVELS:
        levels = [*levels[:3], "...", *levels[-3:]]
    return f"{text}. From the lowest: {' < '.join(levels)}" if levels else text


def _distribution_regression(ranks: ConditionalRanks, options: Options) -> str:
    regression = ranks.model
    columns = count(len(regression.basis.columns), "column")
    text = f"{options.link} distribution regression on {columns}"
    text += f" at {count(int(regression.fitted.sum()), 'threshold')}"
    if options.tails:
        text += f", with {count(len(regression.tails), 'restricted tail')}"
    if regression.roughness:
        text += ", smoothed across them"
    return text


def _exact_ranks(source: StageSource, stage: RankStage, options: Options) -> str:
    """Say among which rows the ranks were counted."""
    planned = source.planned
    cells = source.given
    assert isinstance(cells, Cells)
    text = "ranks"
    if cells.nodes:
        text = f"exact ranks within {count(len(cells), 'cell')} of {planned.covariates}"
    rows = count(int(stage.ranks.ties.frequency_or_ones.sum()), "row")
    if planned.against:
        text += f", against {rows} of the second sample"
    elif options.ranks_from == "available":
        text += f", among the {rows} available"
    elif not cells.nodes:
        text += " in the sample"
    if not planned.increasing:
        text += ", largest value lowest"
    if planned.kind == "cr":
        text += ", so no model is fitted"
    return text
