"""Which rows of the table are used. This is settled before anything is ranked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints, Mask, Rows, ones
from rankreg.data.evaluate import Evaluator, Unmatched
from rankreg.data.learning import State
from rankreg.data.levels import LookAlike
from rankreg.data.missing import incomplete_rows, missing_counts, missing_in_words, missing_values
from rankreg.data.operators import truth
from rankreg.data.table import Table
from rankreg.data.values import is_missing, numbers, plain
from rankreg.errors import DataError, count, listing
from rankreg.formula.tree import Node
from rankreg.plan.options import Options
from rankreg.sampling.replicate_columns import read_replicates
from rankreg.sampling.sampling import Sampling
from rankreg.sampling.units import read_units

MAX_SIZE = 1e15
"""The limit on the sum of the frequencies. A float holds whole numbers exactly up to 9e15."""


@dataclass(frozen=True)
class UsedRows:
    """The rows of a table that are ranked, and those among them that enter the regression."""

    chosen: Rows
    """Which rows of the table are ranked. A slice stands for all of them."""
    index: pd.Index
    """The labels of the ranked rows."""
    regressed: Rows
    """Which of the ranked rows enter the regression."""
    sampling: Sampling
    """The weights and clusters of the ranked rows."""
    left_out: dict[str, int]
    """How many rows of the table are not in the regression, by reason."""
    incomplete: str | None
    """The incomplete rows, in words, if there are any."""
    unmatched: tuple[Unmatched, ...]
    """Constants of the subset's condition that the data never have."""
    states: dict[Node, State]
    """What the terms learned from the data while the incomplete rows were found."""
    dropped: Ints
    """The positions of the incomplete rows."""
    available: tuple[Ints, ...]
    """With ranks_from="available", which of the ranked rows have each marker's variables."""
    look_alikes: tuple[LookAlike, ...]
    """Labels of clusters that count as two, and may be meant as one."""

    @property
    def positions(self) -> Ints:
        """Where the ranked rows are in the table."""
        return np.arange(len(self.index)) if isinstance(self.chosen, slice) else self.chosen

    @cached_property
    def of_regression(self) -> Sampling:
        """The sampling of the regression's rows alone."""
        return self.sampling.restricted(self.regressed)

    @property
    def nobs(self) -> int:
        """The number of observations in the regression, with each row counted by its frequency."""
        return self.of_regression.size

    def with_others(self, others: Sequence[Sampling]) -> "UsedRows":
        """Add the designs of second samples, whose rows are numbered after those of this one.

        A slice would then stand for their rows too, so the regression's rows are listed one by one.
        """
        if not others:
            return self
        sampling = replace(self.sampling, others=tuple(others))
        return replace(
            self, sampling=sampling, regressed=np.arange(len(self.index))[self.regressed]
        )

    def without(self, rows: Mask, reason: str) -> "UsedRows":
        """Take the marked rows out of the regression. They stay among the ranked rows.

        `rows` has an entry for each row of the regression, and `reason` is their key in `left_out`.
        """
        smaller = replace(self, regressed=np.arange(len(self.index))[self.regressed][~rows])
        number = self.left_out.get(reason, 0) + self.nobs - smaller.nobs
        return replace(smaller, left_out={**self.left_out, reason: number})


def with_frequency(table: Table, name: str | None) -> Table:
    """Return the table with its frequencies, which everything computed from it must respect."""
    if name is None:
        return replace(table, frequency=None)
    # A missing frequency becomes 0, and an infinite one becomes negative, so that it is refused.
    frequency = np.nan_to_num(_numbers(table, name, "frequency"), posinf=-1, neginf=-1)
    bad = np.flatnonzero((frequency < 0) | (frequency % 1 != 0))
    if len(bad):
        raise DataError(
            f"the frequency column {name!r} must hold whole numbers from 0, but has "
            f"{table.column(name)[bad[0]]} at index {table.index[bad[0]]}. For sampling weights, "
            "which need not be whole, use weights=."
        )
    if frequency.sum() > MAX_SIZE:
        raise DataError(
            f"the frequencies in {name!r} add up to more than the limit of {MAX_SIZE:.0e}"
        )
    return replace(table, frequency=frequency)


@dataclass(frozen=True)
class Omissions:
    """How many observations are not in the regression, and why."""

    left_out: dict[str, int]
    """The number for each reason. Each observation counts only once."""
    missing: dict[str, int]
    """How many of the incomplete ones lack each column or term."""
    unmatched: tuple[Unmatched, ...]
    """Constants of the subset's condition that the data never have."""

    def reasons(self) -> dict[str, int]:
        """Return those reasons in `left_out` that occur."""
        return {reason: number for reason, number in self.left_out.items() if number}

    def incomplete(self, policy: str) -> str | None:
        """Describe the incomplete rows, if there are any. Stop if the policy is "raise"."""
        number = self.left_out["incomplete"]
        return missing_in_words(self.missing, number, policy) if number else None

    def nothing_left(self, policy: str) -> DataError:
        """Return the error for a regression without rows, which says where they went."""
        reasons = listing(f"{number:,} {reason}" for reason, number in self.reasons().items())
        described = self.incomplete(policy)
        causes = [f"Dropped {described}."] if described else []
        causes += [
            f"{constant.name} is never {constant.value!r}. {constant.cure}"
            for constant in self.unmatched
        ]
        return DataError(
            " ".join([f"no rows are left ({reasons or 'every frequency is 0'}).", *causes])
        )


@dataclass(frozen=True)
class RowRoles:
    """What becomes of each row of a table. Every array has an entry for each of its rows."""

    ranked: Mask
    regressed: Mask
    available: tuple[Mask, ...]
    """With ranks_from="available", marks the rows that have each marker's variables."""
    incomplete: Mask
    weightless: Mask
    weights: Floats
    frequency: Floats
    omissions: Omissions


def row_roles(
    table: Table,
    variables: Sequence[Node],
    condition: Node | None,
    options: Options,
    markers: Sequence[Sequence[Node]],
    states: dict[Node, State],
    condition_states: dict[Node, State],
) -> RowRoles:
    """Decide which rows are ranked, and which enter the regression.

    A row enters the regression if it has all `variables`, meets the `condition` of subset=, and has
    a weight and a frequency other than zero. ranks_from= can add other rows to those that are
    ranked. `markers` lists the variables of each marker that is ranked wherever it is available.
    What the variables and the condition learn from the table is added to the two dicts of states.
    """
    total = len(table.index)
    in_subset, undecided, unmatched = _subset(table, condition, condition_states)
    weights = _numbers(table, options.weights, "weights")
    frequency = _numbers(table, options.frequency, "frequency")
    ranks_all = options.ranks_from == "all"

    # The rows that would be used if they were complete.
    has_observations = frequency != 0
    wanted = has_observations.copy()
    if not ranks_all:
        wanted &= in_subset | undecided
    weightless = wanted & (weights == 0)
    wanted &= ~weightless

    # Which of them are complete. `missing` marks, for each cause, the rows that it affects.
    available = [_available(table, nodes, weights, frequency, states) for nodes in markers]
    missing = missing_values(table, variables, wanted, states)
    for name, values in ((options.weights, weights), (options.frequency, frequency)):
        if name is not None:
            missing[name] = np.isnan(values)
    complete = wanted & ~incomplete_rows(missing, total)
    # Where the condition is unknown, a complete row can still be ranked among "all".
    incomplete = (wanted & ~complete) | (complete & undecided)
    regressed = complete & in_subset
    ranked = np.any([complete if ranks_all else regressed, *available], axis=0)

    # What to tell the user about the others.
    missing["the subset's condition"] = undecided
    outside = has_observations & ~in_subset & ~incomplete & ~weightless
    left_out = {
        "incomplete": table.size(incomplete),
        "with zero weight": table.size(weightless),
        "outside the subset": table.size(outside),
    }
    omissions = Omissions(left_out, missing_counts(table, missing, incomplete), tuple(unmatched))
    return RowRoles(
        ranked, regressed, tuple(available), incomplete, weightless, weights, frequency, omissions
    )


def choose_rows(
    table: Table,
    variables: Sequence[Node],
    condition: Node | None,
    options: Options,
    markers: Sequence[Sequence[Node]] = (),
) -> UsedRows:
    """Return the rows that are ranked and those that enter the regression, with their design.

    `row_roles` describes the arguments.
    """
    total = len(table.index)
    if not total:
        raise DataError("the data have no rows")
    states: dict[Node, State] = {}
    roles = row_roles(table, variables, condition, options, markers, states, {})
    incomplete_text = roles.omissions.incomplete(options.missing)
    if not roles.regressed.any():
        raise roles.omissions.nothing_left(options.missing)

    used = roles.ranked
    weights = roles.weights
    positions = np.flatnonzero(used)
    regressed = roles.regressed[used]
    check_weights(table, weights, positions, options.weights)
    clusters, strata, look_alikes = read_units(table, options, positions, regressed)
    weightless = np.flatnonzero(roles.weightless)
    sampling = Sampling(
        _scaled_weights(weights, roles.frequency, used, options),
        clusters,
        frequency=table.frequency_at(positions),
        strata=strata,
        replicates=read_replicates(table, options, positions, weights, weightless),
    )
    return UsedRows(
        chosen=slice(None) if len(positions) == total else positions,
        index=table.index if len(positions) == total else table.index[positions],
        regressed=slice(None) if regressed.all() else np.flatnonzero(regressed),
        sampling=sampling,
        left_out=roles.omissions.reasons(),
        incomplete=incomplete_text,
        unmatched=roles.omissions.unmatched,
        states=states,
        dropped=np.flatnonzero(roles.incomplete),
        available=tuple(np.flatnonzero(has_marker[used]) for has_marker in roles.available),
        look_alikes=tuple(look_alikes),
    )


def _available(
    table: Table,
    nodes: Sequence[Node],
    weights: Floats,
    frequency: Floats,
    states: dict[Node, State],
) -> Mask:
    """Mark the rows that have weight and all of `nodes`. What those learn is added to `states`."""
    has_weight = (frequency != 0) & (weights != 0) & ~np.isnan(weights + frequency)
    missing = missing_values(table, nodes, has_weight, states)
    return np.asarray(has_weight & ~incomplete_rows(missing, len(table.index)))


def _scaled_weights(weights: Floats, frequency: Floats, used: Mask, options: Options) -> Floats:
    """Return the weight times the frequency of each used row, scaled to have the mean one."""
    if options.weights is None and options.frequency is None:
        return ones(int(np.count_nonzero(used)))
    # Dividing by the largest weight first keeps huge weights from overflowing.
    scaled: Floats = weights[used] / weights[used].max() * frequency[used]
    scaled /= scaled.mean()
    return scaled


def _subset(
    table: Table, condition: Node | None, states: dict[Node, State]
) -> tuple[Mask, Mask, list[Unmatched]]:
    """Mark the rows where the condition is true, and those where a missing value leaves it open.

    The third result lists the condition's constants that the data never have, such as misspellings.
    """
    total = len(table.index)
    if condition is None:
        return np.ones(total, dtype=bool), np.zeros(total, dtype=bool), []
    evaluator = Evaluator.of(table, [condition], np.arange(total), states)
    verdict = truth(evaluator.series(condition))
    return verdict.to_numpy(dtype=bool, na_value=False), is_missing(verdict), evaluator.unmatched


def _numbers(table: Table, name: str | None, option: str) -> Floats:
    """Return the column of weights= or frequency= as numbers, or ones if there is none."""
    if name is None:
        return ones(len(table.index))
    return numbers(plain(table.column(name)), f"the {option} column {name!r}")


def check_weights(table: Table, weights: Floats, positions: Ints, name: str | None) -> None:
    """Refuse a negative or an infinite weight in the rows at `positions`."""
    if name is None:
        return
    bad = positions[((weights < 0) | np.isinf(weights))[positions]]
    if len(bad):
        raise DataError(
            f"the weights column {name!r} is negative or infinite in {count(len(bad), 'row')}, "
            f"first at index {table.index[bad[0]]} ({weights[bad[0]]:g}). Correct or remove them."
        )
