"""A regression that is fitted by blocks: the passes in order, and the model of any one block."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Ints, Mask
from rankreg.blocks.learning import learned_rules
from rankreg.blocks.outline import Counts, counts_and_outline
from rankreg.blocks.passes import Passes
from rankreg.blocks.ranking import (
    TabulatedStage,
    member_bins,
    ranked_in,
    shared_states,
    tabulated_stages,
)
from rankreg.blocks.regression import LevelMeans, LevelSums, NoEstimator, Products, Solution
from rankreg.blocks.rows import Block, RowRules
from rankreg.data.table import Table
from rankreg.design.design import DesignValues, Outcome
from rankreg.design.groups import InestimableGroups, inestimable_groups
from rankreg.design.layout import Layout
from rankreg.errors import DataError
from rankreg.measures.pairs import group_sums
from rankreg.model import RankedModel
from rankreg.model.singleton_levels import Shift, singleton_levels
from rankreg.plan.plan import Plan
from rankreg.ranks.stage import Ranked
from rankreg.sampling.rows import MAX_SIZE, UsedRows
from rankreg.sampling.units import read_units

_NEGLIGIBLE = 1e-5
"""Below this share of a shift, its residual or a coefficient's part in it is rounding error. Sparse
columns are summed as products, which keeps only half of the digits."""


@dataclass(frozen=True)
class BlockModel:
    """A regression on ranks, of which only sums and an outline of the rows are in memory."""

    passes: Passes
    counts: Counts
    blueprint: "Blueprint"
    group_sums: dict[int, Floats]
    """For each ranked regressor's stage, what `pairs.group_sums` gives in the whole table."""

    @property
    def outline(self) -> RankedModel:
        """The whole table's ranks and coefficients, with only the outline's rows.

        It serves for names, contrasts and predictions. A sum over its rows means nothing.
        """
        return self.blueprint.outline

    @classmethod
    def of(cls, plan: Plan, passes: Passes) -> "BlockModel":
        """Choose the rows, rank them, and estimate the coefficients."""
        rules = learned_rules(plan, passes)
        counts, table = counts_and_outline(rules, passes)
        _check_counts(plan, counts)
        rules = replace(rules, mean_weight=counts.weight / counts.ranked)
        outline = rules.block(table)
        stages = tabulated_stages(rules, passes, outline, counts)

        while groups := _inestimable(outline, stages):
            # Other levels may occur only in these groups, so the outline has to be drawn again.
            rules = replace(rules, inestimable=(*rules.inestimable, groups))
            counts, table = counts_and_outline(rules, passes)
            outline = rules.block(table)

        layout = Layout.with_all_columns(plan, outline.variables)
        means, products, by_group = _regression_sums(passes, rules, stages, layout)
        upper = products.upper(means)
        _check_outcome(plan, products, upper)
        layout = layout.selecting(plan, outline.variables, upper[:-1, :-1], counts.regressed)
        _check_parameters(counts, layout)
        solution = Solution.of(products, upper, layout.columns.selection.kept, means)
        moved_by = partial(_moved_by, passes, rules, stages, layout)
        model = _outline_model(outline, counts, stages, layout, solution, moved_by)
        return cls(passes, counts, Blueprint(rules, stages, solution, model), by_group)

    @property
    def width(self) -> int:
        """The numbers that the model matrix holds for each row."""
        return _width(self.outline.layout, self.blueprint.solution.means)

    def total(self, work: Callable[[RankedModel], Any], label: str, width: int = 1) -> Any:
        """Return the sum over all blocks of a function of the block's model."""
        return self.passes.total(
            partial(_of_model, self.blueprint, work), label, max(width, self.width)
        )


@dataclass(frozen=True)
class Blueprint:
    """All that a worker needs to build the model of a block."""

    rules: RowRules
    stages: tuple[TabulatedStage, ...]
    solution: Solution
    outline: RankedModel

    def model_of(self, block: Block, bins: list[Ints]) -> RankedModel | None:
        """Return the fit as it shows in a block, or None if that has no row of the regression."""
        if not len(block.regressed_positions):
            return None
        outline = self.outline
        layout = outline.layout.in_block(outline.plan, block.variables)
        return replace(
            outline,
            table=block.table,
            rows=block.rows,
            variables=replace(block.variables, states=outline.variables.states),
            layout=layout,
            fit=self.solution.in_rows(layout.design, ranked_in(self.stages, block, bins)),
        )


def _of_model(blueprint: Blueprint, work: Callable[[RankedModel], Any], table: Table) -> Any:
    block = blueprint.rules.block(table)
    model = blueprint.model_of(block, member_bins(blueprint.stages, block))
    return None if model is None else work(model)


def _ranked(stages: tuple[TabulatedStage, ...], block: Block) -> Ranked:
    return ranked_in(stages, block, member_bins(stages, block))


def _with_clusters(outline: Block) -> UsedRows:
    """Return the outline's rows with their clusters. A single cluster is refused here."""
    regressed = outline.is_regressed[outline.positions]
    options = outline.rules.plan.options
    clusters, _, _ = read_units(outline.table, options, outline.positions, regressed)
    return replace(outline.rows, sampling=replace(outline.rows.sampling, clusters=clusters))


def _inestimable(outline: Block, stages: tuple[TabulatedStage, ...]) -> InestimableGroups | None:
    ranks = _ranked(stages, outline).ranks
    clusters = _with_clusters(outline).of_regression.clusters
    return inestimable_groups(
        outline.rules.plan, outline.variables, ranks, clusters, has_all_rows=False
    )


def _width(layout: Layout, means: LevelMeans | None) -> int:
    fixed = layout.design.regressors.fixed
    if sparse.issparse(fixed) and (means is None or sparse.issparse(means.regressors)):
        return int(fixed.nnz // fixed.shape[0]) + 1
    return int(fixed.shape[1])


def _regression_sums(
    passes: Passes,
    rules: RowRules,
    stages: tuple[TabulatedStage, ...],
    layout: Layout,
    shift: Shift | None = None,
) -> tuple[LevelMeans | None, Products, dict[int, Floats]]:
    """Take the passes of a regression of the outcome or, if one is given, of a shift."""
    means = None
    if layout.absorbed:
        level_sums = partial(_level_sums, rules, stages, layout, shift)
        means = LevelMeans.of(passes.total(level_sums, "fixed effects", _width(layout, None)))
    work = partial(_products, rules, stages, layout, shift, means)
    products, by_group = passes.total(work, "regression", _width(layout, means))
    return means, products, by_group


def _design_values(
    block: Block, layout: Layout, ranked: Ranked, shift: Shift | None
) -> DesignValues:
    design = layout.design
    if shift:
        codes = shift.cells.locate(block.variables)
        values = shift.in_rows(codes, block.rules.plan, block.variables, ranked)
        design = replace(design, outcome=Outcome(values))
    return DesignValues.of(design, ranked.inputs)


def _level_sums(
    rules: RowRules,
    stages: tuple[TabulatedStage, ...],
    layout: Layout,
    shift: Shift | None,
    table: Table,
) -> LevelSums | None:
    block = rules.block(table)
    if not len(block.regressed_positions):
        return None
    ranked = _ranked(stages, block)
    data = _design_values(block, layout.in_block(rules.plan, block.variables), ranked, shift)
    per_observation = block.rows.of_regression.per_observation(ranked.weights)
    return LevelSums.of(data, ranked.weights, per_observation, len(layout.absorbed[0]))


def _products(
    rules: RowRules,
    stages: tuple[TabulatedStage, ...],
    layout: Layout,
    shift: Shift | None,
    means: LevelMeans | None,
    table: Table,
) -> tuple[Products, dict[int, Floats]] | None:
    block = rules.block(table)
    if not len(block.regressed_positions):
        return None
    ranked = _ranked(stages, block)
    layout = layout.in_block(rules.plan, block.variables)
    sampling = block.rows.of_regression
    by_group = {
        stage: group_sums(groups, ranked.ranks[stage], sampling)
        for stage, groups in layout.groups.items()
    }
    data = _design_values(block, layout, ranked, shift)
    return Products.of(data, ranked.weights, means), by_group


def _moved_by(
    passes: Passes,
    rules: RowRules,
    stages: tuple[TabulatedStage, ...],
    layout: Layout,
    shift: Shift,
) -> Mask | None:
    """Mark the coefficients that a shift moves, or return None if it leaves a residual."""
    means, products, _ = _regression_sums(passes, rules, stages, layout, shift)
    upper = products.upper(means)
    fit = Solution.of(products, upper, np.arange(len(upper) - 1), means)
    negligible = _NEGLIGIBLE * np.linalg.norm(products.of_outcome.upper[:, 1])
    if np.sqrt(fit.residual_squares) >= negligible:
        return None
    contributions = np.abs(fit.coefficients) * np.linalg.norm(fit.upper, axis=0)
    return np.asarray(contributions > negligible)


def _outline_model(
    outline: Block,
    counts: Counts,
    stages: tuple[TabulatedStage, ...],
    layout: Layout,
    solution: Solution,
    moved_by: Callable[[Shift], Mask | None],
) -> RankedModel:
    plan = outline.rules.plan
    ranked = _ranked(stages, outline)
    states = shared_states(outline.variables.states) | counts.compared.states()
    variables = replace(outline.variables, states=states)
    rows = _with_clusters(outline)
    clusters = rows.of_regression.clusters
    return RankedModel(
        plan=plan,
        table=outline.table,
        rows=rows,
        variables=variables,
        sources=tuple(stage.source for stage in stages),
        layout=layout,
        estimator=NoEstimator(layout.design),
        fit=solution.in_rows(layout.design, ranked),
        inestimable=outline.rules.inestimable,
        singletons=singleton_levels(plan, layout, variables, ranked, clusters, moved_by),
        reference=None,
        imputer=None,
        candidates=rows,
    )


def _check_counts(plan: Plan, counts: Counts) -> None:
    if counts.regressed < 3:
        raise DataError(f"too few rows: {counts.regressed} left, and a fit needs at least 3")
    if counts.ranked > MAX_SIZE:
        raise DataError(
            f"the frequencies in {plan.options.frequency!r} add up to more than the limit of "
            f"{MAX_SIZE:.0e}"
        )


def _check_outcome(plan: Plan, products: Products, upper: Floats) -> None:
    if products.extremes.values.sum() == 0:
        raise DataError(f"{plan.response} has the same value in every row of the regression")
    if not upper[:, -1].any():
        raise DataError(f"{plan.response} never varies within the levels of the fixed effects")


def _check_parameters(counts: Counts, layout: Layout) -> None:
    parameters = len(layout.columns.kept) + sum(map(len, layout.absorbed))
    if parameters >= counts.regressed:
        raise DataError(
            f"too few rows: {counts.regressed:,} cannot give {parameters:,} coefficients "
            "and fixed effects, and standard errors too"
        )
