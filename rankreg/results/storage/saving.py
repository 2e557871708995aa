"""Estimates as plain data: all that `load` needs to give the same results."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.errors import FormulaError, warn
from rankreg.inference import stored
from rankreg.inference.stored_numbers import listed
from rankreg.inference.uncertainty import Uncertainty
from rankreg.measures.definition import Measure
from rankreg.results.about import LIST_SEPARATOR, About
from rankreg.results.hypotheses import EQUAL_GROUPS, EQUAL_SLOPES, require_room
from rankreg.results.plots.pictures import table_record
from rankreg.results.storage.records import Record, plain

MOST_SAVED = 5_000_000
"""The most numbers of a covariance, or of draws, that a file gets. Each takes about 22 bytes."""
MOST_IN_A_BATCH = 500_000
"""The limit is lower in a batch, which writes a file for each of many models."""
PHRASES = (EQUAL_SLOPES, EQUAL_GROUPS)
"""The hypotheses in words whose contrasts a file keeps, because they depend on the model."""


def estimates_record(result: Any, most: int) -> Record:
    """Return all that `load` needs to rebuild a result.

    `result` is an Estimates, whose module imports this one. `most` limits how many numbers of the
    covariance, or of the draws, are kept.
    """
    measure = result._measure
    report = result._report()
    levels = (measure.index.get_level_values(k) for k in range(measure.index.nlevels))
    return {
        "title": measure.title,
        "labels": [
            {"name": level.name, "type": str(level.dtype), "values": list(map(plain, level))}
            for level in levels
        ],
        "values": listed(result._values),
        "observed": _optional(result._observed_values),
        "group_weights": _optional(measure.group_weights),
        "before_shrinking": _optional(measure.before_shrinking),
        "picture": result._picture_record(most),
        "concentration": None
        if measure.concentration is None
        else table_record(measure.concentration),
        "curves": _curves_record(measure),
        "errors": None if result._uncertainty is None else result._errors_record(most),
        "is_corrected": result._is_corrected,
        "layout": {
            name: getattr(measure, name)
            for name in ("parts", "groups", "is_matrix", "is_curve", "edges")
        },
        "about": about_record(result._about),
        "statistics": result._statistics(),
        "report": {name: getattr(report, name) for name in ("title", "facts", "notes", "warnings")},
        "terms": list(result._terms().items()),
        "comparable": _or_refusal(lambda: np.flatnonzero(result._comparable()).tolist()),
        "phrases": {
            text: _or_refusal(partial(_nonzero_contrasts, result, text)) for text in PHRASES
        },
    }


def _curves_record(measure: Measure) -> Record | None:
    """Return the labels of a measure's curves, and the uncorrected values that go beside them."""
    curves = measure.curves
    if curves is None:
        return None
    observed = measure.statistic(curves.observed()).values
    return {"x": curves.x, "y": curves.y, "observed": listed(observed)}


def _optional(values: Floats | None) -> Any:
    return None if values is None else listed(values)


def about_record(about: About) -> Record:
    """Return the origin of some estimates as a file has it, where each fact is one text."""
    facts = {label: LIST_SEPARATOR.join(items) for label, items in about.facts.items()}
    return asdict(about) | {"facts": facts}


def errors_record(result: Any, errors: Uncertainty, most: int) -> Record:
    """Return the covariance or the draws or, if they pass `most` numbers, only the table.

    `errors` is the uncertainty of `result`, an Estimates, which supplies the title for the warning
    and the joint tests whose degrees of freedom are kept.
    """
    if errors.omitted:  # it has no covariance to keep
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
    """Return what is computed, or else the message of the error, for a loaded result to raise."""
    try:
        return compute()
    except FormulaError as refusal:
        return str(refusal)


def _nonzero_contrasts(result: Any, phrase: str) -> list[Any] | None:
    """Return the rows, the columns and the values of the nonzero entries of its contrasts."""
    require_room(phrase, len(result._values))
    contrasts = result._phrase(phrase)
    if contrasts is None:
        return None
    rows, columns = np.nonzero(contrasts)
    return [rows.tolist(), columns.tolist(), contrasts[rows, columns].tolist()]
