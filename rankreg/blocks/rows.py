"""The rows of one block: which of them are used, and the values of the formula's variables."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints, Mask, Rows, ones
from rankreg.data.learning import State
from rankreg.data.levels import LookAlike, identity
from rankreg.data.table import Table
from rankreg.data.variables import Variables
from rankreg.design.groups import InestimableGroups
from rankreg.formula.tree import Node
from rankreg.model.ranking.markers import widely_ranked
from rankreg.plan.options import cluster_columns
from rankreg.plan.plan import Plan
from rankreg.sampling.rows import RowRoles, UsedRows, check_weights, row_roles, with_frequency
from rankreg.sampling.sampling import Sampling
from rankreg.sampling.units import checked_labels

Hashes = Any
"""An array of unsigned 64-bit integers, each of which stands for the same label in every block."""
_MOST_DIGITS = 18
"""Every whole number of so many digits fits in 64 bits."""
_WHOLE_NUMBER = rf"0|-?[1-9][0-9]{{0,{_MOST_DIGITS - 1}}}"


@dataclass(frozen=True)
class RowRules:
    """All that a block needs to know of the whole table, in order to choose its rows."""

    plan: Plan
    states: dict[Node, State] = field(default_factory=dict)
    """What the formula's calls, such as poly(), have learned from the whole table."""
    condition_states: dict[Node, State] = field(default_factory=dict)
    """The same for subset=."""
    inestimable: tuple[InestimableGroups, ...] = ()
    """The groups that are left out of the regression."""
    mean_weight: float = 1.0
    """The mean sampling weight, by which all are divided."""

    def block(self, table: Table) -> "Block":
        plan = self.plan
        table = with_frequency(table, plan.options.frequency)
        roles = row_roles(
            table,
            plan.variables(),
            plan.condition,
            plan.options,
            [stage.variables() for stage in widely_ranked(plan)],
            deepcopy(self.states),
            deepcopy(self.condition_states),
        )
        positions = np.flatnonzero(roles.ranked)
        check_weights(table, roles.weights, positions, plan.options.weights)
        return Block(self, table, roles, positions, self._in_fitted_groups(table, roles.regressed))

    def _in_fitted_groups(self, table: Table, regressed: Mask) -> Mask:
        for inestimable in self.inestimable:
            rows = np.flatnonzero(regressed)
            if len(rows):
                groups = inestimable.groups
                codes = groups.locate(Variables.of(table, groups.nodes, rows, self.states))
                regressed = regressed.copy()
                regressed[rows[inestimable.which[codes]]] = False
        return regressed


@dataclass(frozen=True)
class Block:
    """Some rows of the table. As elsewhere, the *ranked rows* are all that have a weight."""

    rules: RowRules
    table: Table
    roles: RowRoles
    positions: Ints
    """Where the ranked rows are in the block."""
    is_regressed: Mask
    """Marks those of the block's rows that enter the regression."""

    def _among_ranked(self, marked: Mask) -> Rows:
        if np.count_nonzero(marked) == len(self.positions):
            return slice(None)
        return np.flatnonzero(marked[self.positions])

    @cached_property
    def weights(self) -> Floats:
        """The weight of each ranked row, times its frequency."""
        options = self.rules.plan.options
        if options.weights is None and options.frequency is None:
            return ones(len(self.positions))
        weights = self.roles.weights[self.positions] / self.rules.mean_weight
        return weights * self.roles.frequency[self.positions]

    @cached_property
    def rows(self) -> UsedRows:
        """The ranked rows. Their design has no clusters, since those reach into other blocks."""
        return UsedRows(
            chosen=self.positions,
            index=pd.RangeIndex(len(self.positions)),
            regressed=self._among_ranked(self.is_regressed),
            sampling=Sampling(self.weights, frequency=self.table.frequency_at(self.positions)),
            left_out={},
            incomplete=None,
            unmatched=(),
            states=self.rules.states,
            dropped=np.arange(0),
            available=(),
            look_alikes=(),
        )

    @cached_property
    def regressed_positions(self) -> Ints:
        return self.positions[self.rows.regressed]

    @cached_property
    def variables(self) -> Variables:
        """The formula's variables in the rows of the regression. There must be some."""
        rules = self.rules
        nodes = rules.plan.variables()
        return Variables.of(self.table, nodes, self.regressed_positions, rules.states)

    def members(self, stage: int) -> Rows:
        """Return which of the ranked rows a stage ranks."""
        available = self.roles.available
        return self._among_ranked(available[stage]) if available else slice(None)

    def stage_variables(self, stage: int) -> Variables | None:
        """Return the variables in a stage's members, or None if the block has none of those."""
        positions = self.positions[self.members(stage)]
        if not len(positions):
            return None
        if len(positions) == len(self.regressed_positions):
            return self.variables
        nodes = self.rules.plan.stages[stage].variables()
        return Variables.of(self.table, nodes, positions, self.rules.states)

    @cached_property
    def clusters(self) -> tuple[list[Hashes], list[LookAlike]]:
        """Each ranked row's cluster in each dimension, and labels that may mean the same."""
        dimensions = []
        look_alikes = []
        for cluster in self.rules.plan.options.clusters:
            by_column = []
            for name in cluster_columns(cluster, self.table.columns):
                codes, labels, pairs = checked_labels(self.table, name, self.positions, "cluster")
                by_column.append(hashed(labels)[codes])
                look_alikes += pairs
            dimensions.append(crossed(by_column, len(self.positions)))
        return dimensions, look_alikes


def hashed(labels: pd.Index) -> Hashes:
    """Return a number for each label, which labels of the same `identity` share.

    Blocks may store one label as 7, 7.0 or "7". A whole number stands for itself, which is quick.
    """
    if labels.dtype.kind in "iu":
        return labels.to_numpy().astype(np.uint64)
    if labels.dtype.kind == "f":
        values = labels.to_numpy(dtype=float)
        if np.all((values % 1 == 0) & (np.abs(values) < 10**_MOST_DIGITS)):
            return values.astype(np.int64).view(np.uint64)
    texts = labels.tolist()
    if not (labels.inferred_type == "string" and "".join(texts).isascii()):
        texts = [identity(label) for label in labels]
    as_objects = np.array(texts, dtype=object)
    hashes = pd.util.hash_array(as_objects, categorize=False)
    is_whole = pd.Series(texts, dtype="string").str.fullmatch(_WHOLE_NUMBER).to_numpy(dtype=bool)
    hashes[is_whole] = as_objects[is_whole].astype(np.int64).view(np.uint64)
    return hashes


def crossed(dimensions: Sequence[Hashes], rows: int) -> Hashes:
    """Return a well-mixed number for each row's combination of labels."""
    result = np.zeros(rows, dtype=np.uint64)
    for hashes in dimensions:
        result = pd.util.hash_array(result + hashes)
    return result
