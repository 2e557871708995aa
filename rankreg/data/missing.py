"""Which rows are incomplete: those in which the value of a term is missing."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Mask
from rankreg.data.evaluate import Evaluator, columns_of
from rankreg.data.learning import State
from rankreg.data.table import Table
from rankreg.data.values import is_missing
from rankreg.errors import DataError, count, listing
from rankreg.formula.tree import Missing, Node
from rankreg.plan.expressions import needed_names


def missing_values(
    table: Table, nodes: Sequence[Node], wanted: Mask, states: dict[Node, State]
) -> dict[str, Mask]:
    """Return the rows that lack each column or term. Only the `wanted` rows are examined.

    Most terms are missing wherever one of their columns is. One such as ifelse(works, wage, 0)
    has to be computed to tell. What it learns from the data then stays fixed, in `states`, so
    that ifelse(x > quantile(x, 0.99), NA, x) trims only once.
    """
    needed = dict.fromkeys(name for node in nodes for name in needed_names(node))
    missing = {name.name: is_missing(table.column(name.name)) for name in needed}
    rows = np.flatnonzero(wanted & ~incomplete_rows(missing, len(wanted)))
    for node in nodes:
        optional = [name for name in columns_of([node]) if name not in needed]
        optional_missing = {name.name: is_missing(table.column(name.name)) for name in optional}
        # A value that is undefined although nothing is missing, such as log(-1), stays an error.
        suspect = incomplete_rows(optional_missing, len(wanted))[rows] | (Missing() in node.walk())
        if suspect.any():
            value = Evaluator.of(table, [node], rows, states).value(node)
            missing[str(node)] = np.zeros(len(wanted), dtype=bool)
            missing[str(node)][rows] = suspect & np.any(pd.isna(pd.DataFrame(value)), axis=1)
    return missing


def incomplete_rows(missing: dict[str, Mask], rows: int) -> Mask:
    """Mark the rows that lack any of the columns or terms."""
    return np.asarray(np.any([np.zeros(rows, dtype=bool), *missing.values()], axis=0))


def missing_counts(table: Table, missing: dict[str, Mask], incomplete: Mask) -> dict[str, int]:
    """Count the incomplete rows that lack each column or term."""
    return {name: table.size(mask & incomplete) for name, mask in missing.items()}


def describe_missing(table: Table, missing: dict[str, Mask], incomplete: Mask, policy: str) -> str:
    """Say how many rows are incomplete and why, or stop if the policy is "raise"."""
    counts = missing_counts(table, missing, incomplete)
    return missing_in_words(counts, table.size(incomplete), policy)


def missing_in_words(counts: dict[str, int], total: int, policy: str) -> str:
    """Do the same, given the `missing_counts` and the number of incomplete rows."""
    where = listing(f"{name}: {size:,}" for name, size in counts.items() if size)
    rows = count(total, "row")
    if policy == "raise":
        raise DataError(f"missing values in {rows} ({where}). Fill them, or pass missing='drop'.")
    return f"{rows} with missing values ({where})"
