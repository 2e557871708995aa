"""Checks on the rows that were used."""

from collections.abc import Iterator

import numpy as np

from rankreg._utils.linalg import effective_rows
from rankreg.data.variables import Variables
from rankreg.diagnostics.wording import Finding
from rankreg.plan.options import Options
from rankreg.sampling.rows import UsedRows

ENOUGH_UNITS = 30
"""With fewer rows or clusters than this, large-sample errors tend to be too small."""


def check(rows: UsedRows, variables: Variables, cure: Finding | None = None) -> Iterator[Finding]:
    for unmatched in (*rows.unmatched, *variables.unmatched):
        yield Finding("unmatched", **unmatched._asdict())
    for look_alike in rows.look_alikes:
        yield Finding("look_alike", **look_alike._asdict())
    if rows.incomplete:
        yield Finding("incomplete", rows=rows.incomplete, cure=cure)


def few_units(rows: UsedRows, options: Options, can_leave_out: bool) -> Iterator[Finding]:
    """Count the independent units, allowing for their unequal weight as Kish does."""
    sampling, cure = rows.of_regression, Finding("try_jackknife") if can_leave_out else None
    if options.weights and not sampling.clusters:
        yield from _unequal("row", sampling.size, sampling.effective_size, cure=None)
    if options.inference == "jackknife":
        return
    for name, codes in zip(options.clusters, sampling.clusters, strict=True):
        totals = np.bincount(codes, sampling.weights).astype(float)
        if len(totals) < ENOUGH_UNITS:
            yield Finding(
                "few_clusters", found=len(totals), name=name, enough=ENOUGH_UNITS, cure=cure
            )
        else:
            yield from _unequal("cluster", len(totals), effective_rows(totals, None), cure)


def _unequal(unit: str, found: int, effective: float, cure: Finding | None) -> Iterator[Finding]:
    if effective < min(ENOUGH_UNITS, found / 2):
        facts = {"found": found, "effective": effective, "enough": ENOUGH_UNITS}
        yield Finding("unequal_units", unit=unit, cure=cure, **facts)
