"""The first pass. It counts the rows, and keeps an outline of the table.

The *outline* is a few of the table's own rows, which together show its structure: every level of
every category, every group, and whether each group has enough rows, values and clusters to be
fitted. The ordinary code runs on it to name the columns, and to find what cannot be estimated. No
estimate is ever computed from it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Ints
from rankreg.blocks.passes import Passes
from rankreg.blocks.rows import Block, Hashes, RowRules, crossed, hashed
from rankreg.blocks.sums import stacked
from rankreg.data.cells import Cells
from rankreg.data.evaluate import Unmatched
from rankreg.data.learning import State
from rankreg.data.levels import LookAlike
from rankreg.data.table import Table
from rankreg.data.values import is_ordered_category, keys
from rankreg.data.variables import Variables
from rankreg.design.groups import grouping_factors
from rankreg.design.matrix import MAX_COLUMNS, is_category
from rankreg.errors import DataError
from rankreg.formula.terms import Term, factors_of, term_text
from rankreg.formula.tree import Marker, Node, Text, markers_in
from rankreg.plan.engine import needs_memory
from rankreg.sampling.rows import Omissions

MAX_CELLS = 4096
"""The most cells that a variable is ranked within. Each needs a table of its own."""
MAX_LEVELS = 1_000_000
"""The most levels of fe(). Their means are held in memory."""
_SPREAD_ROWS = 200
"""So many rows are kept for no other reason than to show the values that the variables take."""


@dataclass(frozen=True)
class _Rows:
    """The outline of some blocks."""

    rules: RowRules
    frame: pd.DataFrame

    @classmethod
    def of(cls, block: Block) -> "_Rows":
        kept = np.unique(np.concatenate(list(_telling_rows(block))))
        table = block.table
        frame = pd.DataFrame({name: table.column(name).take(kept) for name in table.columns})
        return cls(block.rules, frame)

    def __add__(self, other: "_Rows") -> "_Rows":
        return self.of(self.rules.block(Table.of(stacked([self.frame, other.frame]))))


def _telling_rows(block: Block) -> Iterator[Ints]:
    """Yield the positions of the rows that the outline needs."""
    for number, stage in enumerate(block.rules.plan.stages):
        if variables := block.stage_variables(number):
            positions = block.positions[block.members(number)]
            cells = _cells(factors_of(stage.given), variables, MAX_CELLS, "ranking within")
            yield positions[_first_rows(cells)]
            if is_ordered_category(variables.series(stage.value)):
                yield positions[_first_rows(Cells.of([stage.value], variables))]
    if len(block.regressed_positions):
        for rows in _in_regression(block):
            yield block.regressed_positions[rows]


def _in_regression(block: Block) -> Iterator[Ints]:
    plan = block.rules.plan
    variables = block.variables
    clusters = [hashes[block.rows.regressed] for hashes in block.clusters[0]]
    yield np.linspace(0, variables.rows - 1, _SPREAD_ROWS).astype(np.intp)
    yield from _witnesses(Cells.of([], variables), clusters)

    dummies = set()
    for node in factors_of(plan.terms):
        if isinstance(value := variables.values.get(node), pd.Series):
            rows = _three_values(value)
            yield rows
            if is_category(node, variables) or len(rows) < 3:
                dummies.add(node)
    for term in plan.terms:
        yield from _of_term(block, term, [node for node in term if node in dummies], clusters)

    groupings = [grouping_factors(plan, term, variables) for term in plan.terms]
    all_groups = _cells(factors_of(groupings), variables, MAX_COLUMNS, "a regression in")
    yield _first_rows(all_groups)
    for term in plan.absorbed:
        levels = _cells(term, variables, MAX_LEVELS, "absorbing")
        groups = [Cells.of(nodes, variables).codes for nodes in set(groupings) if nodes]
        yield _first_rows(levels, 2)
        yield from _witnesses(levels, [*clusters, *groups])


def _of_term(
    block: Block, term: Term, dummies: Sequence[Node], clusters: Sequence[Hashes]
) -> Iterator[Ints]:
    """Yield enough rows of each level of a term to show whether it can be fitted."""
    plan = block.rules.plan
    variables = block.variables
    cells = _cells(dummies, variables, MAX_COLUMNS, "a regression in")
    if dummies:
        # A group needs more rows than it has coefficients, and it cannot have more than these.
        coefficients = 1 + sum(_width(other, variables) for other in plan.terms)
        yield _first_rows(cells, coefficients + 1)
        yield from _witnesses(cells, clusters)
    for marker in markers_in(*term):
        series = variables.series(plan.stages[plan.stage_of(marker)].value)
        values = keys(series, str(marker.value))
        if len(cells) == 1:
            yield np.array([values.argmin(), values.argmax()])
        else:
            by_cell = pd.Series(values).groupby(cells.codes)
            yield np.append(by_cell.idxmin(), by_cell.idxmax())


def _width(term: Term, variables: Variables) -> int:
    """Return the columns that a term has within one level of its categories."""
    bases = [variables.values[node] for node in term if not isinstance(node, Marker)]
    return int(np.prod([basis.shape[1] for basis in bases if isinstance(basis, pd.DataFrame)]))


def _cells(nodes: Sequence[Node], variables: Variables, most: int, doing: str) -> Cells:
    cells = Cells.of(nodes, variables)
    if len(cells) > most:
        raise needs_memory(
            f"{doing} more than {most:,} levels of {term_text(tuple(nodes))}",
            "Use fewer levels, or fit one region at a time, with subset= and ranks_from='all'.",
        )
    return cells


def _three_values(series: pd.Series) -> Ints:
    """Return rows with three different values or, if there are not so many, with all of them."""
    rows = np.flatnonzero(~series.iloc[:_SPREAD_ROWS].duplicated())
    if len(rows) < 3:
        rows = np.flatnonzero(~series.duplicated())
    return rows[:3]


def _first_rows(cells: Cells, count: int = 1) -> Ints:
    """Return the first `count` rows of each cell."""
    if len(cells) == 1:
        return np.arange(min(count, len(cells.codes)))
    return np.flatnonzero(pd.Series(cells.codes).groupby(cells.codes).cumcount() < count)


def _witnesses(cells: Cells, columns: Sequence[Any]) -> Iterator[Ints]:
    """For each column, yield two rows of each cell in which it differs, if it ever does."""
    rows = np.arange(len(cells.codes))
    for column in columns:
        chosen = np.empty(len(cells), dtype=np.intp)
        chosen[cells.codes] = rows
        differs = column != column[chosen][cells.codes]
        other = chosen.copy()
        other[cells.codes[differs]] = rows[differs]
        yield np.append(chosen, other)


@dataclass(frozen=True)
class _NeverSeen:
    """Texts that a column is compared with, and that none of the blocks holds."""

    unmatched: tuple[Unmatched, ...]

    def __add__(self, other: "_NeverSeen") -> "_NeverSeen":
        # Only a block that has the intended text can suggest it.
        others = {each[:2]: each for each in other.unmatched}
        pairs = [(each, others[each[:2]]) for each in self.unmatched if each[:2] in others]
        return _NeverSeen(tuple(max(pair, key=_suggests) for pair in pairs))


def _suggests(unmatched: Unmatched) -> bool:
    return unmatched.cure.endswith("?")


@dataclass(frozen=True)
class _ComparedLevels:
    """The levels of each column that the formula compares with a text, as in I(sex == "f").

    They let a prediction refuse a misspelt level. A column of identifiers has too many to keep, and
    gets None.
    """

    levels: dict[Node, set[str] | None]

    @classmethod
    def of(cls, variables: Variables) -> "_ComparedLevels":
        states = variables.states
        return cls({node: states[node]["levels"] for node in states if isinstance(node, Text)})

    def __add__(self, other: "_ComparedLevels") -> "_ComparedLevels":
        joined: dict[Node, set[str] | None] = {}
        for node in self.levels | other.levels:
            first = self.levels.get(node, set())
            second = other.levels.get(node, set())
            if first is None or second is None or len(first | second) > MAX_COLUMNS:
                joined[node] = None
            else:
                joined[node] = first | second
        return _ComparedLevels(joined)

    def states(self) -> dict[Node, State]:
        return {node: {"levels": levels} for node, levels in self.levels.items() if levels}


class Counts(NamedTuple):
    """What the first pass counts. An observation is a row, counted by its frequency."""

    regressed: int
    """The observations in the regression."""
    ranked: int
    """The observations that are ranked."""
    regressed_rows: int
    ranked_rows: int
    weight: float
    """The sum of the sampling weights of the ranked observations."""
    in_unfitted_groups: int
    left_out: dict[str, int]
    missing: dict[str, int]
    cells: dict[int, pd.DataFrame]
    """For each stage, the weight and the rows in each cell, indexed by `cell_hashes`."""
    in_subset: _NeverSeen
    in_formula: _NeverSeen | None
    look_alikes: list[LookAlike]
    compared: _ComparedLevels

    @property
    def omissions(self) -> Omissions:
        left_out = self.left_out | {"in groups that cannot be fitted": self.in_unfitted_groups}
        in_formula = self.in_formula.unmatched if self.in_formula else ()
        return Omissions(left_out, self.missing, self.in_subset.unmatched + in_formula)


def cell_hashes(cells: Cells) -> Hashes:
    """Return a number for each cell, which is the same in every block."""
    return crossed([hashed(labels) for labels in cells.index()], len(cells))


def _cell_sums(block: Block) -> dict[int, pd.DataFrame]:
    sums = {}
    for number, stage in enumerate(block.rules.plan.stages):
        if variables := block.stage_variables(number):
            cells = Cells.of(factors_of(stage.given), variables)
            weights = block.weights[block.members(number)]
            if len(cells) == 1:
                by_cell = {"weight": weights.sum(), "rows": len(weights)}
            else:
                by_cell = {
                    "weight": np.bincount(cells.codes, weights),
                    "rows": np.bincount(cells.codes),
                }
            sums[number] = pd.DataFrame(by_cell, index=cell_hashes(cells))
    return sums


def _of_block(rules: RowRules, table: Table) -> tuple[Counts, _Rows | None]:
    block = rules.block(table)
    omissions = block.roles.omissions
    regressed = block.table.size(block.is_regressed)
    has_rows = len(block.positions) > 0
    outline = _Rows.of(block) if has_rows else None
    counts = Counts(
        regressed=regressed,
        ranked=block.table.size(block.roles.ranked),
        regressed_rows=len(block.regressed_positions),
        ranked_rows=len(block.positions),
        weight=float(block.weights.sum()),
        in_unfitted_groups=block.table.size(block.roles.regressed) - regressed,
        left_out=omissions.left_out,
        missing=omissions.missing,
        cells=_cell_sums(block),
        in_subset=_NeverSeen(omissions.unmatched),
        in_formula=_NeverSeen(block.variables.unmatched) if regressed else None,
        look_alikes=block.clusters[1] if has_rows else [],
        compared=_ComparedLevels.of(block.variables) if regressed else _ComparedLevels({}),
    )
    return counts, outline


def counts_and_outline(rules: RowRules, passes: Passes) -> tuple[Counts, Table]:
    """Take the first pass, and stop if it leaves nothing to fit."""
    result = passes.total(partial(_of_block, rules), "finding the levels")
    if result is None:
        raise DataError("the data have no rows")
    counts, outline = result
    policy = rules.plan.options.missing
    counts.omissions.incomplete(policy)
    if not counts.regressed:
        raise counts.omissions.nothing_left(policy)
    if not np.isfinite(counts.weight):
        raise DataError("the weights are too large to add up. Divide them all by one number.")
    return counts, Table.of(outline.frame)
