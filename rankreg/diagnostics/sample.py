"""Checks on the rows that were used."""

from collections.abc import Iterator

import numpy as np

from rankreg.data.variables import Variables
from rankreg.diagnostics.wording import Finding
from rankreg.linalg import effective_rows
from rankreg.plan.options import Options
from rankreg.sampling.rows import UsedRows

ENOUGH_UNITS = 30
"""With fewer rows or clusters than this, large-sample errors tend to be too small."""


def check(rows: UsedRows, variables: Variables, options: Options) -> Iterator[Finding]:
    for unmatched in (*rows.unmatched, *variables.unmatched):
        yield Finding("unmatched", **unmatched._asdict())
    if rows.incomplete:
        yield Finding("incomplete", rows=rows.incomplete)
    yield from _few_units(rows, options)


def _few_units(rows: UsedRows, options: Options) -> Iterator[Finding]:
    """Count the independent units, allowing for their unequal weight as Kish does."""
    if rows.clusters is None and options.weights is None:
        return
    totals, unit = rows.sampling.weights[rows.regressed], "row"
    if rows.clusters is not None:
        totals, unit = np.bincount(rows.clusters, totals).astype(float), "cluster"
    found, effective = np.count_nonzero(totals), effective_rows(totals)
    if unit == "cluster" and found < ENOUGH_UNITS:
        yield Finding("few_clusters", found=found, name=options.cluster, enough=ENOUGH_UNITS)
    elif effective < min(ENOUGH_UNITS, found / 2):
        yield Finding(
            "unequal_units", found=found, unit=unit, effective=effective, enough=ENOUGH_UNITS
        )
