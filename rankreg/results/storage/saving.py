"""Estimates as plain data: all that `load` needs to give the same results."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from rankreg.errors import FormulaError, warn
from rankreg.inference import stored
from rankreg.inference.stored_numbers import listed
from rankreg.inference.uncertainty import Uncertainty
from rankreg.results.storage.records import Record, plain

MOST_SAVED, MOST_IN_A_BATCH = 5_000_000, 500_000
"""The most numbers of a covariance, or of draws, that a file gets. Each takes about 22 bytes."""
PHRASES = ("all slopes are equal", "all groups are equal")


def estimates_record(result: Any, most: int) -> Record:
    """`result` is an Estimates, whose own module imports this one."""
    measure, report, errors = result._measure, result._report(), result._uncertainty
    levels = (measure.index.get_level_values(k) for k in range(measure.index.nlevels))
    return {
        "title": measure.title,
        "labels": [
            {"name": own.name, "type": str(own.dtype), "values": list(map(plain, own))}
            for own in levels
        ],
        "values": listed(result._values),
        "errors": errors and result._errors_record(most),
        "is_corrected": result._is_corrected,
        "layout": {
            name: getattr(measure, name) for name in ("parts", "groups", "is_matrix", "is_curve")
        },
        "about": asdict(result._about),
        "statistics": result._statistics(),
        "report": {name: getattr(report, name) for name in ("title", "facts", "notes", "warnings")},
        "terms": list(result._terms().items()),
        "comparable": _or_refusal(lambda: np.flatnonzero(result._comparable()).tolist()),
        "phrases": {text: _or_refusal(partial(_entries, result, text)) for text in PHRASES},
    }


def errors_record(result: Any, errors: Uncertainty, most: int) -> Record:
    """Return the covariance or the draws or, if they pass `most` numbers, only the table."""
    if errors.omitted:  # it was loaded from a file that had no covariance either
        return stored.table_record(errors, errors.omitted)
    if stored.numbers_needed(errors) <= most:
        return stored.record_of(errors, list(result._named_tests()))
    count = len(errors.estimates)
    reason = f"for {count:,} estimates, that would have taken more than {most:,} numbers."
    warn(
        f"The file has no covariance for {result._measure.title!r}: {reason} Joint tests need the "
        "fit itself."
    )
    return stored.table_record(errors, reason)


def _or_refusal(compute: Callable[[], Any]) -> Any:
    try:
        return compute()
    except FormulaError as refusal:
        return str(refusal)


def _entries(result: Any, phrase: str) -> list[Any] | None:
    """Return the rows, the columns and the values of a phrase's contrasts, but for zeros."""
    if (contrasts := result._phrase(phrase)) is None:
        return None
    places = np.nonzero(contrasts)
    return [own.tolist() for own in (*places, contrasts[places])]
