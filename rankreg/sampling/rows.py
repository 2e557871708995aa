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
from rankreg.data.missing import describe_missing, incomplete_rows, missing_values
from rankreg.data.operators import truth
from rankreg.data.table import Table
from rankreg.data.values import is_missing, numbers, plain
from rankreg.errors import DataError, count, listing
from rankreg.formula.tree import Node
from rankreg.plan.options import Options
from rankreg.sampling.replicate_columns import read_replicates
from rankreg.sampling.sampling import Sampling
from rankreg.sampling.units import read_units

_MAX_SIZE = 1e15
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
    if frequency.sum() > _MAX_SIZE:
        raise DataError(
            f"the frequencies in {name!r} add up to more than the limit of {_MAX_SIZE:.0e}"
        )
    return replace(table, frequency=frequency)


def choose_rows(
    table: Table,
    variables: Sequence[Node],
    condition: Node | None,
    options: Options,
    markers: Sequence[Sequence[Node]] = (),
) -> UsedRows:
    """Return the rows that are ranked and those that enter the regression, with their design.

    A row enters the regression if it has all `variables`, meets the `condition` of subset=, and has
    a weight and a frequency other than zero. ranks_from= can add other rows to those that are
    ranked. `markers` lists the variables of each marker that is ranked wherever it is available.
    """
    total = len(table.index)
    if not total:
        raise DataError("the data have no rows")
    in_subset, undecided, unmatched = _subset(table, condition)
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
    states: dict[Node, State] = {}
    available = [_available(table, nodes, weights, frequency, states) for nodes in markers]
    missing = missing_values(table, variables, wanted, states)
    for name, values in ((options.weights, weights), (options.frequency, frequency)):
        if name is not None:
            missing[name] = np.isnan(values)
    complete = wanted & ~incomplete_rows(missing, total)
    # Where the condition is unknown, a complete row can still be ranked among "all".
    incomplete = (wanted & ~complete) | (complete & undecided)
    regressed = complete & in_subset
    used = np.any([complete if ranks_all else regressed, *available], axis=0)

    # What to tell the user about the others.
    missing["the subset's condition"] = undecided
    incomplete_text = None
    if incomplete.any():
        incomplete_text = describe_missing(table, missing, incomplete, options.missing)
    left_out = _count_left_out(table, incomplete, weightless, outside=has_observations & ~in_subset)
    if not regressed.any():
        raise _nothing_left(left_out, incomplete_text, unmatched)

    positions = np.flatnonzero(used)
    regressed = regressed[used]
    _check_weights(weights[used], options.weights, table.index[positions])
    clusters, strata, look_alikes = read_units(table, options, positions, regressed)
    sampling = Sampling(
        _scaled_weights(weights, frequency, used, options),
        clusters,
        frequency=table.frequency_at(positions),
        strata=strata,
        replicates=read_replicates(table, options, positions, weights, np.flatnonzero(weightless)),
    )
    return UsedRows(
        chosen=slice(None) if len(positions) == total else positions,
        index=table.index if len(positions) == total else table.index[positions],
        regressed=slice(None) if regressed.all() else np.flatnonzero(regressed),
        sampling=sampling,
        left_out=left_out,
        incomplete=incomplete_text,
        unmatched=tuple(unmatched),
        states=states,
        dropped=np.flatnonzero(incomplete),
        available=tuple(np.flatnonzero(has_marker[used]) for has_marker in available),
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


def _count_left_out(
    table: Table, incomplete: Mask, weightless: Mask, outside: Mask
) -> dict[str, int]:
    """Count the observations that are left out for each reason that occurs, each only once."""
    by_reason = {
        "incomplete": table.size(incomplete),
        "with zero weight": table.size(weightless),
        "outside the subset": table.size(outside & ~incomplete & ~weightless),
    }
    return {reason: number for reason, number in by_reason.items() if number}


def _scaled_weights(weights: Floats, frequency: Floats, used: Mask, options: Options) -> Floats:
    """Return the weight times the frequency of each used row, scaled to have the mean one."""
    if options.weights is None and options.frequency is None:
        return ones(int(np.count_nonzero(used)))
    # Dividing by the largest weight first keeps huge weights from overflowing.
    scaled: Floats = weights[used] / weights[used].max() * frequency[used]
    scaled /= scaled.mean()
    return scaled


def _nothing_left(
    left_out: dict[str, int], described: str | None, unmatched: list[Unmatched]
) -> DataError:
    """Return the error for a regression without rows, which says where they went."""
    reasons = listing(f"{number:,} {reason}" for reason, number in left_out.items())
    causes = [f"Dropped {described}."] if described else []
    causes += [
        f"{constant.name} is never {constant.value!r}. {constant.cure}" for constant in unmatched
    ]
    return DataError(
        " ".join([f"no rows are left ({reasons or 'every frequency is 0'}).", *causes])
    )


def _subset(table: Table, condition: Node | None) -> tuple[Mask, Mask, list[Unmatched]]:
    """Mark the rows where the condition is true, and those where a missing value leaves it open.

    The third result lists the condition's constants that the data never have, such as misspellings.
    """
    total = len(table.index)
    if condition is None:
        return np.ones(total, dtype=bool), np.zeros(total, dtype=bool), []
    evaluator = Evaluator.of(table, [condition], np.arange(total), {})
    verdict = truth(evaluator.series(condition))
    return verdict.to_numpy(dtype=bool, na_value=False), is_missing(verdict), evaluator.unmatched


def _numbers(table: Table, name: str | None, option: str) -> Floats:
    """Return the column of weights= or frequency= as numbers, or ones if there is none."""
    if name is None:
        return ones(len(table.index))
    return numbers(plain(table.column(name)), f"the {option} column {name!r}")


def _check_weights(weights: Floats, name: str | None, index: pd.Index) -> None:
    bad = np.flatnonzero((weights < 0) | np.isinf(weights))
    if len(bad):
        raise DataError(
            f"the weights column {name!r} is negative or infinite in {count(len(bad), 'row')}, "
            f"first at index {index[bad[0]]} ({weights[bad[0]]:g}). Correct or remove them."
        )
