"""Two passes that tabulate the ranks: one samples the knots, and one sums the weight in the bins.

ranks/bins.py explains the method.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints, Keys, generator
from rankreg.blocks.outline import Counts, cell_hashes
from rankreg.blocks.passes import Passes
from rankreg.blocks.rows import Block, RowRules
from rankreg.data.cells import Cells
from rankreg.data.learning import State
from rankreg.data.table import Table
from rankreg.data.variables import Variables
from rankreg.formula.terms import factors_of
from rankreg.formula.tree import Node, Text
from rankreg.model.ranking.building import StageSource, require_variation
from rankreg.ranks.bins import BinRanks, Bins
from rankreg.ranks.stage import Ranked, RankStage

MOST_KNOTS = 2**16
"""The knots of a variable that is ranked in one cell, or in a few."""
_KNOTS_IN_ALL = 2**20
"""Many cells share about this many knots."""
_FEWEST_KNOTS = 2**9
_OVERSAMPLING = 4
"""So many rows are sampled for each knot, which makes the gaps between the knots more even."""


@dataclass(frozen=True)
class TabulatedStage:
    """The ranks of one marker in the whole table."""

    source: StageSource
    ranks: BinRanks


def _keys_and_cells(source: StageSource, variables: Variables) -> tuple[Keys, Ints]:
    return source.keys(variables), source.given.locate(variables)


def _sample(
    rules: RowRules, sources: Sequence[StageSource], totals: Sequence[Floats], table: Table
) -> dict[int, list[tuple[Keys, Ints]]]:
    """Draw rows in proportion to their weight. A small cell gives all its rows."""
    block = rules.block(table)
    samples = {}
    for number, source in enumerate(sources):
        if variables := block.stage_variables(number):
            keys, cells = _keys_and_cells(source, variables)
            cell_weights, cell_rows = totals[number]
            cell = cells if len(cell_rows) > 1 else 0
            weights = block.weights[block.members(number)]
            shares = np.maximum(weights / cell_weights[cell], 1 / cell_rows[cell])
            # The seed comes from the block itself, and so is the same on every worker.
            seed = zlib.crc32(keys[:: 1 + len(keys) // 1000].tobytes())
            draws = generator(rules.plan.options.seed, "knots", seed).random(len(keys))
            is_drawn = draws < _OVERSAMPLING * _knots_in_a_cell(len(cell_rows)) * shares
            samples[number] = [(keys[is_drawn], cells[is_drawn].astype(np.int16))]
    return samples


def _knots_in_a_cell(cells: int) -> int:
    return int(np.clip(_KNOTS_IN_ALL // cells, _FEWEST_KNOTS, MOST_KNOTS))


def _bins_from(sample: list[tuple[Keys, Ints]]) -> Bins:
    keys, cells = (np.concatenate(parts) for parts in zip(*sample, strict=True))
    return Bins.at_quantiles(keys, cells.astype(np.intp), _knots_in_a_cell(int(cells.max()) + 1))


def _bin_sums(
    rules: RowRules, sources: Sequence[StageSource], bins: Sequence[Bins], table: Table
) -> dict[int, Floats]:
    """Return the three sums that `BinRanks.from_sums` describes, for each stage."""
    block = rules.block(table)
    sums = {}
    for number, source in enumerate(sources):
        if variables := block.stage_variables(number):
            keys, cells = _keys_and_cells(source, variables)
            codes = bins[number].locate(keys, cells)
            weights = block.weights[block.members(number)]
            # Adding zero makes -0.0 the same as 0.0, and whole numbers the same as their floats.
            is_negative = pd.util.hash_array(keys.astype(float) + 0.0) & np.uint64(1)
            signed = weights * (1.0 - 2.0 * is_negative)
            terms = (variables.frequency, weights, signed)
            count = bins[number].count
            sums[number] = np.array([np.bincount(codes, term, count) for term in terms], float)
    return sums


def tabulated_stages(
    rules: RowRules, passes: Passes, outline: Block, counts: Counts
) -> tuple[TabulatedStage, ...]:
    """Return the ranks of each marker. `counts` must be from before the weights were scaled."""
    if not rules.plan.stages:
        return ()
    sources = []
    totals = []
    for number, planned in enumerate(rules.plan.stages):
        variables = outline.stage_variables(number)
        assert variables is not None
        cells = Cells.of(factors_of(planned.given), variables)
        sources.append(StageSource.of(planned, variables, cells))
        sums = counts.cells[number].loc[cell_hashes(cells)]
        totals.append(np.array([sums["weight"] / rules.mean_weight, sums["rows"]]))

    samples = passes.total(partial(_sample, rules, sources, totals), "sampling")
    bins = [_bins_from(samples.pop(number)) for number in range(len(sources))]
    bin_sums = passes.total(partial(_bin_sums, rules, sources, bins), "ranking")
    return tuple(
        _tabulated(source, bins[number], bin_sums[number], int(totals[number][1].sum()))
        for number, source in enumerate(sources)
    )


def _tabulated(source: StageSource, bins: Bins, sums: Floats, rows: int) -> TabulatedStage:
    planned = source.planned
    cells = source.given
    assert isinstance(cells, Cells)
    ranks = BinRanks.from_sums(bins, sums, rows, planned.omega, planned.includes_self)
    require_variation(planned, int(np.count_nonzero(ranks.weights)), len(cells))
    # Each cell becomes one row with the cell's size as its frequency, so that sizes() is right.
    sizes = ranks.ties.cell_totals(ranks.ties.frequency_or_ones)
    cells = replace(cells, codes=np.arange(len(cells)), frequency=sizes)
    return TabulatedStage(replace(source, given=cells, states=shared_states(source.states)), ranks)


def shared_states(states: dict[Node, State]) -> dict[Node, State]:
    """Leave out the texts that the outline holds in a column, since the table may have others."""
    return {node: state for node, state in states.items() if not isinstance(node, Text)}


def member_bins(stages: Sequence[TabulatedStage], block: Block) -> list[Ints]:
    """Return, for each stage, the bin of each of its members in a block."""
    result = []
    for number, stage in enumerate(stages):
        variables = block.stage_variables(number)
        if variables is None:
            result.append(np.arange(0))
        else:
            result.append(stage.ranks.bins.locate(*_keys_and_cells(stage.source, variables)))
    return result


def ranked_in(stages: Sequence[TabulatedStage], block: Block, bins: Sequence[Ints]) -> Ranked:
    """Return the ranks and the weights of the regression's rows in a block."""
    regressed = block.rows.regressed
    looked_up = []
    for number, stage in enumerate(stages):
        members = block.members(number)
        among_members = regressed
        if not isinstance(members, slice):
            among_members = np.searchsorted(members, np.arange(len(block.positions))[regressed])
        # The stage's members are the bins, and each row of the regression points at its own.
        scale = block.rules.plan.options.scale
        looked_up.append(RankStage(stage.ranks, slice(None), bins[number][among_members], scale))
    return Ranked(tuple(looked_up), block.weights[regressed], slice(None))
