"""Checks on the rows that were used."""

from collections.abc import Iterator

from rankreg.data.variables import Variables
from rankreg.diagnostics.wording import Finding
from rankreg.sampling.rows import UsedRows

ENOUGH_UNITS = 30
"""A share or a mean of fewer rows than this is too rough for the checks that use it."""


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
