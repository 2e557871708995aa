"""Checks on the rows that were used."""

from collections.abc import Iterator, Sequence

import numpy as np

from rankreg._utils.arrays import Ints
from rankreg.data.variables import Variables
from rankreg.diagnostics.wording import Finding
from rankreg.sampling.rows import UsedRows

ENOUGH_UNITS = 30
"""A share or a mean of fewer rows than this is too rough for the checks that use it."""
_MOST_NUMBERED_UNITS = 5
"""Surveys draw a few units in each stratum. So few labels could be no dimension of clusters."""


def check(rows: UsedRows, variables: Variables, cure: Finding | None = None) -> Iterator[Finding]:
    """Report values that match no row or are spelled in two ways, and rows that were dropped.

    `cure` is advice to add to the message about the dropped rows.
    """
    for unmatched in (*rows.unmatched, *variables.unmatched):
        yield Finding("unmatched", **unmatched._asdict())
    for look_alike in rows.look_alikes:
        yield Finding("look_alike", **look_alike._asdict())
    if rows.incomplete:
        yield Finding("incomplete", rows=rows.incomplete, cure=cure)


def like_strata(clusters: Sequence[Ints], names: Sequence[str]) -> Iterator[Finding]:
    """Find two dimensions of clusters that look like a survey's strata, and the units in them.

    Then either each unit lies in one stratum, or the units are numbered anew in each stratum.
    """
    if len(names) < 2:
        return
    counts = [codes.max() + 1 for codes in clusters]
    cells = len(np.unique(clusters[0] * counts[1] + clusters[1]))
    yield from counts_like_strata(counts, cells, names)


def counts_like_strata(
    counts: Sequence[int], cells: int, names: Sequence[str]
) -> Iterator[Finding]:
    """Do the same, given the clusters in each dimension, and the cells in which they cross."""
    fewer, more = (names[place] for place in np.argsort(counts, kind="stable"))
    if min(counts) < max(counts) == cells:
        yield Finding("like_strata", outer=fewer, inner=more)
    elif min(counts) <= _MOST_NUMBERED_UNITS < max(counts):
        yield Finding("like_strata", outer=more, inner=fewer)
