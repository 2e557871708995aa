"""What calls such as mean(age), poly(age, 2) and ns(age, 4) learn from the whole table.

They need only the distinct values of their columns, and how often each occurs. One pass counts
those, and the ordinary code then learns from that short table, exactly as it would from the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints
from rankreg.blocks.passes import Passes
from rankreg.blocks.rows import RowRules
from rankreg.blocks.sums import stacked
from rankreg.data.evaluate import Evaluator, columns_of
from rankreg.data.learning import State
from rankreg.data.table import Table
from rankreg.formula.tree import Call, Node
from rankreg.plan.constants import SUMMARIES
from rankreg.plan.engine import learning_calls, needs_memory
from rankreg.plan.plan import Plan
from rankreg.sampling.rows import with_frequency

MAX_VALUES = 1_000_000


@dataclass(frozen=True)
class _Counted:
    """The distinct rows of the columns that one call reads."""

    call: Call
    values: pd.DataFrame
    frequency: Floats

    @classmethod
    def of(cls, call: Call, frame: pd.DataFrame, frequency: Floats) -> "_Counted":
        codes = frame.groupby(list(frame), dropna=False, observed=True, sort=False).ngroup()
        _, first_rows = np.unique(codes, return_index=True)
        if len(first_rows) > MAX_VALUES:
            raise needs_memory(
                f"{call}, of more than {MAX_VALUES:,} distinct values,",
                "Round the column, or write the numbers into the formula, as in "
                "poly(x, 2, raw=TRUE) or I(x - 40).",
            )
        return cls(call, frame.iloc[first_rows], np.bincount(codes, frequency).astype(float))

    def __add__(self, other: "_Counted") -> "_Counted":
        frequency = np.append(self.frequency, other.frequency)
        return self.of(self.call, stacked([self.values, other.values]), frequency)

    def learned(self) -> dict[Node, State]:
        table = replace(Table.of(self.values), frequency=self.frequency)
        evaluator = Evaluator.of(table, [self.call], np.arange(len(self.values)), {})
        if self.call.function in SUMMARIES:
            evaluator.constant(self.call)
        else:
            evaluator.value(self.call)
        # The other states describe the columns, and each block has its own.
        return {node: state for node, state in evaluator.states.items() if isinstance(node, Call)}


def _count(call: Call, table: Table, positions: Ints) -> _Counted | None:
    if not len(positions):
        return None
    names = [name.name for name in columns_of([call], summarised=True)]
    frame = pd.DataFrame({name: table.column(name).take(positions) for name in names})
    frequency = table.frequency_at(positions)
    return _Counted.of(call, frame, np.ones(len(positions)) if frequency is None else frequency)


def _in_all_rows(plan: Plan, calls: Sequence[Call], table: Table) -> dict[Call, _Counted | None]:
    table = with_frequency(table, plan.options.frequency)
    return {call: _count(call, table, np.arange(len(table.index))) for call in calls}


def _in_used_rows(rules: RowRules, table: Table) -> dict[Call, _Counted | None]:
    """A marker's variables learn from the rows that it ranks, and others from the regression's."""
    block = rules.block(table)
    rows_of_call: dict[Call, Ints] = {}
    for number, stage in enumerate(rules.plan.stages):
        for call in _calls_in(stage.variables()):
            rows_of_call.setdefault(call, block.positions[block.members(number)])
    for call in _calls_in(rules.plan.variables()):
        rows_of_call.setdefault(call, block.regressed_positions)
    return {call: _count(call, block.table, rows) for call, rows in rows_of_call.items()}


def _calls_in(nodes: Sequence[Node]) -> list[Call]:
    return list(dict.fromkeys(call for node in nodes for call in learning_calls(node)))


def _states(counts: dict[Call, _Counted | None] | None) -> dict[Node, State]:
    states: dict[Node, State] = {}
    for counted in filter(None, (counts or {}).values()):
        states = counted.learned() | states
    return states


def learned_rules(plan: Plan, passes: Passes) -> RowRules:
    """Return the rules for the rows. This takes a pass only if some call has to learn."""
    rules = RowRules(plan)
    if plan.condition and (calls := _calls_in([plan.condition])):
        counts = passes.total(partial(_in_all_rows, plan, calls), "counting values")
        rules = replace(rules, condition_states=_states(counts))
    if _calls_in(plan.variables()):
        counts = passes.total(partial(_in_used_rows, rules), "counting values")
        rules = replace(rules, states=_states(counts))
    return rules
