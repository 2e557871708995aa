"""The transition matrix by blocks, with the errors of measures/transition_derivative.py."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import LARGE_SAMPLE, Floats
from rankreg._utils.linalg import dense
from rankreg.blocks.influence import BlockEquations
from rankreg.blocks.measures.summed import Summed, covariance_of
from rankreg.blocks.model import BlockModel
from rankreg.diagnostics import measures as checks
from rankreg.measures import origins, pairs
from rankreg.measures.definition import Measure
from rankreg.measures.transition_derivative import ROWS_IN_A_CELL, TransitionValue, rows_in_a_cell
from rankreg.measures.transition_matrix import Transitions
from rankreg.model import RankedModel
from rankreg.plan.engine import needs_memory
from rankreg.statistic import Partial


def require_large_sample(model: BlockModel, name: str, stages: list[int]) -> None:
    """Refuse a measure of bins where too few rows lie near their edges for analytic errors."""
    outline = model.outline
    if outline.plan.inference == "none":
        return
    weights, squares = next(iter(model.group_sums.values()))[:2].sum(axis=1)
    in_a_cell = min(rows_in_a_cell(outline.distributions.stages[stage]) for stage in stages)
    is_large = model.counts.regressed_rows >= LARGE_SAMPLE and in_a_cell >= ROWS_IN_A_CELL
    if not is_large or weights**2 / squares < LARGE_SAMPLE / 2:
        raise needs_memory(
            f"With under {LARGE_SAMPLE:,} rows, or under {ROWS_IN_A_CELL:,} in a cell of the "
            f"ranks, the standard errors of {name}() come from the bootstrap. That",
            "For the estimates alone, pass inference='none'.",
        )


def transition_matrix(model: BlockModel, measure: Measure, stage: int) -> Summed:
    outline = model.outline
    edges = measure.edges
    bins = len(edges) - 1
    require_large_sample(
        model, "transition_matrix", [outline.plan.stage_of(outline.plan.response), stage]
    )
    cells, squares = model.total(partial(_sums, stage, edges), "shares")
    totals = cells.sum(axis=1)
    divisors = np.where(totals > 1e-9, totals, np.nan)
    shares = cells / divisors[:, None]
    sizes = totals**2 / np.maximum(squares, 1e-300)

    # A share is the ratio of a cell's weight to the sum of the cells of its origin.
    by_origin = (np.eye(bins) - shares[:, :, None]) / divisors[:, None, None]
    loadings = sparse.csr_array(sparse.block_diag(list(np.nan_to_num(by_origin))))
    partials = partial(_partials, stage, edges, shares.ravel())
    equations = BlockEquations(partials, (shares.size,), is_sparse=True)
    sides = pairs.Pair.of(outline, stage).stages(outline.distributions)
    findings = (
        *checks.heavy_ties(sides, "ties_spread"),
        *checks.coarse_cells(sides, bins),
        *checks.thin_origins(outline, stage, sizes),
    )
    smallest_se = origins.smallest_se(shares.ravel(), sizes)
    return Summed(
        replace(measure, findings=findings, smallest_se=smallest_se),
        shares.ravel(),
        covariance_of(model, equations, loadings),
    )


def _sums(stage: int, edges: origins.Edges, model: RankedModel) -> tuple[Floats, Floats]:
    """Return the weight of each cell, as origins by destinations, and each origin's squares."""
    ranked = model.distributions
    statistic = Transitions(pairs.Pair.of(model, stage), edges)
    by_origin = statistic.origins(ranked)
    cells = dense(by_origin @ statistic.outcomes(*statistic.pair.stages(ranked)))
    return cells, by_origin @ model.rows.of_regression.per_observation(ranked.weights)


def _partials(
    stage: int, edges: origins.Edges, shares: Floats, model: RankedModel
) -> list[Iterator[Partial]]:
    ranked = model.distributions
    pair = pairs.Pair.of(model, stage)
    outcome, regressor = pair.stages(ranked)
    value = TransitionValue(shares, outcome, regressor, ranked.weights, pair.grouping.codes, edges)
    return [value.partials_of_cells()]
