"""The entries of a result file of any release, in the form that `saving.py` gives them."""

import os
import re
from contextlib import suppress
from typing import cast

import pandas as pd

from rankreg._utils.writing import system_path
from rankreg.errors import DataError, RankregError, hint, warn
from rankreg.plan.compile import compile_plan
from rankreg.results.about import LIST_SEPARATOR, About
from rankreg.results.storage.records import FORMAT_VERSION, Record
from rankreg.results.storage.saving import PHRASES, about_record
from rankreg.results.tables.compare_rows import factors_in, split_outside_brackets

TITLE_OF_COEFFICIENTS = "Coefficients"
"""In a file, only this title tells a fit's coefficients from its measures."""
_TIDY_COLUMNS = ("estimate", "std_error", "statistic", "p_value", "lower", "upper")
_LABEL_TYPES = re.compile(r"u?int\d+|float\d+|bool|object|string|(date|time)(time|delta)64\[.*\]")
"""The types that labels are converted back to. Any other name in a file is not passed to pandas."""
_WHY_NO_COVARIANCE = "it was written by rankreg 0.1.0. Fit the model again."


def file_content(path: str | os.PathLike[str]) -> bytes:
    try:
        return system_path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise DataError(
            f"cannot read {path}: {getattr(error, 'strerror', error)}. Name one JSON file."
        ) from None


def stored_estimates(record: Record, measure: str | None) -> Record:
    """Return the part of a whole file's record that holds this measure, or the coefficients."""
    _check_usable(record)
    if measure is None:
        if "estimates" in record:
            return cast(Record, record["estimates"])
        rows = [{"term": name, **row} for name, row in record["coefficients"].items()]
        return _from_rows(record, rows, None)
    measures = record.get("measures", {})
    if measure not in measures:
        cure = hint(measure, measures) if measures else "It has none."
        raise DataError(f"it has no measure {measure!r}. {cure}")
    if measure in record.get("measure_estimates", {}):
        return cast(Record, record["measure_estimates"][measure])
    if "estimate" not in measures[measure][0]:
        raise DataError(f"{measure} is no table of estimates. It is in the JSON, under 'measures'.")
    return _from_rows(record, measures[measure], measure)


def _check_usable(record: Record) -> None:
    if record["format_version"] > FORMAT_VERSION:
        raise DataError(
            f"it was written by rankreg {record.get('rankreg_version')}, in the newer format "
            f"{record['format_version']}. Upgrade rankreg to open it."
        )
    if "coefficients" not in record:
        raise DataError(
            f"its model failed: {record['error']}"
            if record.get("error")
            else "it holds no estimates"
        )
    if record.get("error"):
        warn(f"A measure of this model failed: {record['error']}")


def about_of(record: Record) -> About:
    """Read what `saving.about_record` wrote. A file has the items of each fact as one text."""
    facts = {
        label: split_outside_brackets(text, LIST_SEPARATOR) if text else ()
        for label, text in as_texts(record["facts"]).items()
    }
    return About(
        formula=str(record["formula"]),
        nobs=int(record["nobs"]),
        facts=facts,
        settings=as_texts(record["settings"]),
        given=list(record["given"]),
    )


def as_texts(record: Record) -> dict[str, str]:
    return {name: str(value) for name, value in record.items()}


def index_of(levels: list[Record]) -> pd.Index:
    """Return the labels of the estimates, from the name, type and values of each level."""
    indexes = []
    for level in levels:
        index = pd.Index(level["values"], name=level["name"])
        if _LABEL_TYPES.fullmatch(level["type"]):
            index = index.astype(level["type"])
        indexes.append(index)
    return indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_arrays(indexes)


def _from_rows(record: Record, rows: list[Record], measure: str | None) -> Record:
    """Fill in the record that release 0.1.0 did not write, as far as its tables allow."""
    about, method = _about_and_method(record)
    if measure in ("transition_matrix", "upward_mobility"):
        method = "bootstrap"
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    labels = [
        {"name": None if name == "term" else name, "type": "", "values": values}
        for name, values in columns.items()
        if name not in _TIDY_COLUMNS
    ]
    errors = None
    if "std_error" in columns:
        table = {name: columns[name] for name in _TIDY_COLUMNS if name in columns}
        errors = {"method": method, "df": None, "omitted": _WHY_NO_COVARIANCE} | table
    title = measure or TITLE_OF_COEFFICIENTS
    facts = [("Formula", about.formula), ("Rows", f"{about.nobs:,} used")]
    refusal = f"this needs the covariance, which the file lacks: {_WHY_NO_COVARIANCE}"
    return {
        "title": title,
        "labels": labels,
        "values": columns["estimate"],
        "errors": errors,
        "layout": {
            "parts": [] if measure else list(map(factors_in, columns["term"])),
            "groups": 1,
            "is_matrix": measure == "transition_matrix",
            "is_curve": False,
        },
        "about": about_record(about),
        "statistics": {},
        "report": {"title": title, "facts": facts, "notes": [], "warnings": record["warnings"]},
        "summary": None if measure else record["summary"],
        "terms": [],
        "comparable": list(range(len(rows))),
        "phrases": dict.fromkeys(PHRASES, refusal),
    }


def _about_and_method(record: Record) -> tuple[About, str]:
    """Work out the foot of the table, and the method of inference, from formula and options."""
    with suppress(RankregError):  # the estimates are whole even if the formula needs the data
        plan = compile_plan(record["formula"], record["options"])
        return About.of(plan, record["nobs"]), plan.inference
    return About(record["formula"], record["nobs"]), record["options"].get("inference", "")
