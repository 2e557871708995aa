"""Which rows are used. One mask, by position, settled before anything is ranked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rankreg.arrays import Floats, Ints, Mask
from rankreg.data.bases import State
from rankreg.data.evaluate import Evaluator
from rankreg.data.levels import factorize
from rankreg.data.missing import any_of, describe_missing, missing_values
from rankreg.data.operators import truth
from rankreg.data.table import Table
from rankreg.data.values import is_missing, numbers, plain
from rankreg.errors import DataError, count, listing
from rankreg.formula.tree import Node
from rankreg.linalg import effective_rows
from rankreg.plan.options import Options

FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Sample:
    """The rows that are ranked. All of them enter the regression, unless ranks_from="all"."""

    positions: Ints
    index: pd.Index
    rows: slice | Ints
    """The ranked rows that enter the regression."""
    weights: Floats
    """Scaled to a mean of one."""
    clusters: Ints | None
    left_out: dict[str, int]
    """How many rows of the table are not in the regression, by reason."""
    warnings: tuple[str, ...]
    states: dict[Node, State]
    """What the terms learned from the data while the incomplete rows were found."""

    @property
    def nobs(self) -> int:
        return len(self.positions[self.rows])

    @property
    def regression_clusters(self) -> Ints | None:
        return None if self.clusters is None else self.clusters[self.rows]

    def without(self, rows: Mask, reason: str, warning: str) -> "Sample":
        """Take some rows out of the regression. They stay among the ranked rows."""
        return replace(
            self,
            rows=np.arange(len(self.positions))[self.rows][~rows],
            left_out={**self.left_out, reason: self.left_out.get(reason, 0) + int(rows.sum())},
            warnings=(*self.warnings, warning),
        )

    @property
    def units(self) -> int:
        """The number of independent draws: clusters if there are any, or else rows."""
        return len(self.positions) if self.clusters is None else int(self.clusters.max()) + 1


def choose_rows(
    table: Table, variables: Sequence[Node], condition: Node | None, options: Options
) -> Sample:
    total = len(table.index)
    if not total:
        raise DataError("the data have no rows")
    inside, undecided, warnings = _subset(table, condition)
    weights = _weights(table, options.weights)
    wanted = np.ones(total, dtype=bool) if options.ranks_from == "all" else inside | undecided
    weightless = wanted & (weights == 0)
    wanted &= ~weightless

    states: dict[Node, State] = {}
    holes = missing_values(table, variables, wanted, states)
    if options.weights:
        holes[options.weights] = np.isnan(weights)
    used = wanted & ~any_of(holes, total)
    # Where the condition is unknown, a complete row can still be ranked among "all".
    incomplete = (wanted & ~used) | (used & undecided)
    if options.ranks_from == "subset":
        used &= inside
    if incomplete.any():
        holes["the subset's condition"] = undecided
        warnings.append(f"Dropped {describe_missing(holes, incomplete, options.missing)}.")

    positions = np.flatnonzero(used)
    left_out = {
        "incomplete": int(incomplete.sum()),
        "with zero weight": int(weightless.sum()),
        "outside the subset": int((~inside & ~incomplete & ~weightless).sum()),
    }
    left_out = {reason: number for reason, number in left_out.items() if number}
    if not (used & inside).any():
        reasons = listing(f"{number:,} {reason}" for reason, number in left_out.items())
        raise DataError(f"no rows are left ({reasons}). {' '.join(warnings)}".strip())
    _check_weights(weights[used], options.weights, table.index[positions])
    clusters = _clusters(table, options.cluster, positions)
    scaled = weights[used] / weights[used].max()
    warnings += _too_few_units(scaled * inside[used], clusters, options)
    return Sample(
        positions=positions,
        index=table.index if len(positions) == total else table.index[positions],
        rows=slice(None) if inside[used].all() else np.flatnonzero(inside[used]),
        weights=scaled / scaled.mean(),
        clusters=clusters,
        left_out=left_out,
        warnings=tuple(warnings),
        states=states,
    )


def _subset(table: Table, condition: Node | None) -> tuple[Mask, Mask, list[str]]:
    """Return the rows where the condition is true, those where it is unknown, and warnings."""
    total = len(table.index)
    if condition is None:
        return np.ones(total, dtype=bool), np.zeros(total, dtype=bool), []
    evaluator = Evaluator.of(table, [condition], np.arange(total), {})
    verdict = truth(evaluator.series(condition))
    return verdict.to_numpy(dtype=bool, na_value=False), is_missing(verdict), evaluator.warnings


def _weights(table: Table, name: str | None) -> Floats:
    if name is None:
        return np.ones(len(table.index))
    return numbers(plain(table.column(name)), f"the weights column {name!r}")


def _check_weights(weights: Floats, name: str | None, index: pd.Index) -> None:
    bad = np.flatnonzero((weights < 0) | np.isinf(weights))
    if len(bad):
        raise DataError(
            f"the weights column {name!r} is negative or infinite in {count(len(bad), 'row')}, "
            f"first at index {index[bad[0]]} ({weights[bad[0]]:g}). Correct or remove them."
        )


def _clusters(table: Table, name: str | None, positions: Ints) -> Ints | None:
    if name is None:
        return None
    labels = table.column(name).take(positions)
    try:
        codes, found = factorize(labels, sort=False)
    except TypeError:  # lists and other labels that cannot be hashed
        codes, found = factorize(labels.map(repr), sort=False)
    blank = [
        code
        for code, label in enumerate(found.tolist())
        if isinstance(label, str) and not label.strip()
    ]
    if (missing := is_missing(labels) | np.isin(codes, blank)).any():
        raise DataError(
            f"the cluster column {name!r} is missing in {count(int(missing.sum()), 'row')}, first "
            f"at index {table.index[positions[missing][0]]}. Label those rows, or remove them."
        )
    return np.asarray(codes)


def _too_few_units(weights: Floats, clusters: Ints | None, options: Options) -> list[str]:
    """Count the independent units, allowing for their unequal weight as Kish does."""
    if clusters is None and options.weights is None:
        return []
    totals = weights if clusters is None else np.bincount(clusters, weights).astype(float)
    found, effective = np.count_nonzero(totals), effective_rows(totals)
    if clusters is not None and found < 2:
        raise DataError(
            f"the cluster column {options.cluster!r} has one value. Choose a finer one."
        )
    if clusters is not None and found < FEW_CLUSTERS:
        problem = f"There are only {found} clusters in {options.cluster!r}."
    elif effective < min(FEW_CLUSTERS, found / 2):
        units = "rows" if clusters is None else "clusters"
        problem = f"The {found:,} {units} weigh so unequally that they count as {effective:.0f}."
    else:
        return []
    return [
        f"{problem} With fewer than about {FEW_CLUSTERS}, standard errors tend to be too small."
    ]
