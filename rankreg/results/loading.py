"""load(): a result file of any release, back as Estimates. The file is only ever read as data."""

import json
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from rankreg._utils.arguments import explains_misuse
from rankreg._utils.arrays import Floats, Mask
from rankreg._utils.checks import optional, text
from rankreg._utils.writing import system_path
from rankreg.errors import DataError, FormulaError, RankregError, hint, prefixed, warn
from rankreg.inference.stored import uncertainty_of
from rankreg.inference.stored_numbers import array
from rankreg.measures.definition import Measure
from rankreg.plan.compile import compile_plan
from rankreg.results.about import About
from rankreg.results.estimates import Estimates
from rankreg.results.hypotheses import Terms
from rankreg.results.storage.records import FORMAT_VERSION, Record
from rankreg.results.storage.saving import PHRASES
from rankreg.results.tables.compare_rows import factors_in
from rankreg.results.tables.report import Report, Summary

_TIDY = ("estimate", "std_error", "statistic", "p_value", "lower", "upper")
_TYPES = re.compile(r"u?int\d+|float\d+|bool|object|string|(date|time)(time|delta)64\[.*\]")
_OLD = "it was written by rankreg 0.1.0. Fit the model again."


@explains_misuse
def load(path: str | os.PathLike[str], measure: str | None = None) -> Estimates:
    """Read a result that `Estimates.save`, a batch or ``rankreg fit --format json`` wrote.

    It gives the same intervals, tests and covariance as the original. Files of release 0.1.0, and
    those of very many estimates, have no covariance, and what needs one says so.

    Parameters
    ----------
    path : str or path
    measure : str, optional
        One of the measures in a batch's result, such as ``"expected_rank"``, in place of the
        coefficients.

    Examples
    --------
    >>> import tempfile
    >>> from rankreg import run
    >>> model = {"name": "a", "formula": "r(childHeight) ~ r(father)", "measures": ["spearman"]}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = run({"data": "example:galton", "output": folder, "models": [model]})
    ...     load(f"{folder}/a.json", "spearman").coef().round(2).tolist()
    [0.25]
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"load() takes the path of a file, not a {type(path).__name__}")
    optional(text("the name of a measure"))("measure", measure)
    try:
        content = system_path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise DataError(
            f"cannot read {path}: {getattr(error, 'strerror', error)}. Name one JSON file."
        ) from None
    with prefixed(os.path.basename(path)):
        try:
            result = _chosen(_checked(json.loads(content)), measure)
            result._report().text()  # any damage shows here, and not in some later call
        except RankregError:
            raise
        except (
            ArithmeticError,
            AttributeError,
            LookupError,
            RecursionError,
            TypeError,
            ValueError,
        ) as error:
            raise DataError(
                f"it is damaged, or is no result of rankreg ({type(error).__name__}: {error}). "
                "Fit the model again. For a data file, use read_data()."
            ) from None
    return result


def _checked(record: Record) -> Record:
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
    return record


def _chosen(record: Record, measure: str | None) -> Estimates:
    if measure is None:
        if "estimates" in record:
            return Stored.of(record["estimates"])
        rows = [{"term": name, **row} for name, row in record["coefficients"].items()]
        return _from_rows(record, rows, None)
    if measure not in (measures := record.get("measures", {})):
        raise DataError(
            f"it has no measure {measure!r}. "
            f"{hint(measure, measures) if measures else 'It has none.'}"
        )
    if measure in record.get("measure_estimates", {}):
        return Stored.of(record["measure_estimates"][measure])
    if "estimate" not in measures[measure][0]:
        raise DataError(f"{measure} is no table of estimates. It is in the JSON, under 'measures'.")
    return _from_rows(record, measures[measure], measure)


def _no_data(_: Any, /) -> NoReturn:
    raise RankregError("a stored result has no data to compute anything from")


@dataclass(frozen=True, eq=False, repr=False)
class Stored(Estimates):
    _stored: Record

    @classmethod
    def of(cls, record: Record) -> "Stored":
        values, layout = array(record["values"], len(record["values"])), record["layout"]
        measure = Measure(
            str(record["title"]),
            _index(record["labels"]),
            _no_data,
            is_curve=bool(layout["is_curve"]),
            is_matrix=bool(layout["is_matrix"]),
            groups=int(layout["groups"]),
            parts=tuple(tuple(map(str, own)) for own in layout["parts"]),
        )
        errors = partial(uncertainty_of, record["errors"], values) if record["errors"] else None
        own = record["about"]
        about = About(
            str(own["formula"]),
            int(own["nobs"]),
            _texts(own["facts"]),
            _texts(own["settings"]),
            list(own["given"]),
        )
        checked = {
            "statistics": _texts(record["statistics"]),
            "terms": {tuple(parts): list(places) for parts, places in record["terms"]},
            "comparable": record["comparable"],
            "phrases": dict(record["phrases"]),
        }
        if any(place not in range(len(values)) for _, own in record["terms"] for place in own):
            raise ValueError("a term names an estimate that is not there")
        return cls(
            measure, values, errors, about, bool(record.get("is_corrected")), record | checked
        )

    def _report(self) -> Report:
        own, facts = self._stored["report"], tuple(map(tuple, self._stored["report"]["facts"]))
        statistic = super()._report().statistic
        return Report(
            own["title"],
            facts,
            self._printed_table(),
            tuple(own["notes"]),
            tuple(own["warnings"]),
            statistic,
        )

    def summary(self) -> str:
        """Return the summary as it was stored."""
        if not (printed := self._stored.get("summary")):
            return super().summary()
        summary = Summary(printed)
        summary.html = self._report().html()
        return summary

    def _errors_record(self, most: int) -> Record:
        """Saving again keeps what the file had, whichever release wrote it."""
        return dict(self._stored["errors"])

    def _statistics(self) -> dict[str, str]:
        return dict(self._stored["statistics"])

    def _terms(self) -> Terms:
        return dict(self._stored["terms"])

    def _comparable(self) -> Mask:
        return np.isin(np.arange(len(self._values)), _unless_refused(self._stored["comparable"]))

    def _phrase(self, text: str) -> Floats | None:
        if (entries := self._stored["phrases"].get(text)) is None:
            return super()._phrase(text)
        rows, columns, values = _unless_refused(entries)
        contrasts = np.zeros((max(rows) + 1, len(self._values)))
        contrasts[rows, columns] = values
        return contrasts


def _texts(pairs: Record) -> dict[str, str]:
    return {name: str(value) for name, value in pairs.items()}


def _unless_refused(stored: Any) -> Any:
    if isinstance(stored, str):
        raise FormulaError(stored)
    return stored


def _index(levels: list[Record]) -> pd.Index:
    parts = [pd.Index(own["values"], name=own["name"]) for own in levels]
    parts = [
        part.astype(own["type"]) if _TYPES.fullmatch(own["type"]) else part
        for part, own in zip(parts, levels, strict=True)
    ]
    return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)


def _from_rows(record: Record, rows: list[Record], measure: str | None) -> Estimates:
    """Fill in the record that release 0.1.0 did not write, as far as its tables allow."""
    about, method = About(record["formula"], record["nobs"]), record["options"].get("inference", "")
    with suppress(RankregError):  # the estimates are whole even if the formula needs the data
        plan = compile_plan(record["formula"], record["options"])
        about, method = About.of(plan, record["nobs"]), plan.inference
    if measure in ("transition_matrix", "upward_mobility"):
        method = "bootstrap"
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    labels = [
        {"name": None if name == "term" else name, "type": "", "values": own}
        for name, own in columns.items()
        if name not in _TIDY
    ]
    title, parts = (
        measure or "Coefficients",
        [] if measure else list(map(factors_in, columns["term"])),
    )
    facts = [("Formula", about.formula), ("Rows", f"{about.nobs:,} used")]
    return Stored.of(
        {
            "title": title,
            "labels": labels,
            "values": columns["estimate"],
            "errors": "std_error" in columns
            and {"method": method, "df": None, "omitted": _OLD}
            | {name: columns[name] for name in _TIDY if name in columns},
            "layout": {
                "parts": parts,
                "groups": 1,
                "is_matrix": measure == "transition_matrix",
                "is_curve": False,
            },
            "about": vars(about),
            "statistics": {},
            "report": {"title": title, "facts": facts, "notes": [], "warnings": record["warnings"]},
            "summary": None if measure else record["summary"],
            "terms": [],
            "comparable": list(range(len(rows))),
            "phrases": dict.fromkeys(
                PHRASES, f"this needs the covariance, which the file lacks: {_OLD}"
            ),
        }
    )
