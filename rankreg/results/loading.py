"""load(): a result file of any release, back as Estimates. The file is only ever read as data."""

import json
import os
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from rankreg._utils.arguments import explains_misuse
from rankreg._utils.arrays import Floats, Mask
from rankreg._utils.checks import optional, text
from rankreg.errors import DataError, FormulaError, RankregError, prefixed
from rankreg.inference.stored import uncertainty_of
from rankreg.inference.stored_numbers import array
from rankreg.measures.definition import Curves, Measure, without_data
from rankreg.results.estimates import Estimates
from rankreg.results.hypotheses import Terms
from rankreg.results.plots.drawing import Axes
from rankreg.results.plots.pictures import picture_of, table_of
from rankreg.results.storage import reading
from rankreg.results.storage.records import Record
from rankreg.results.tables.report import Report, Summary
from rankreg.statistic import Numbers


@explains_misuse
def load(path: str | os.PathLike[str], measure: str | None = None) -> Estimates:
    """Read a result that `Estimates.save`, a batch or ``rankreg fit --format json`` wrote.

    It gives the same intervals, tests and covariance as the original. Files of release 0.1.0, and
    those of very many estimates, have no covariance, and what needs one says so.

    If the result was corrected for a small sample, the file holds the degrees of freedom of each
    estimate and of the usual tests. Those of other combinations are approximated from these.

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
    content = reading.file_content(path)
    with prefixed(os.path.basename(path)):
        try:
            result = Stored.of(reading.stored_estimates(json.loads(content), measure))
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


@dataclass(frozen=True, eq=False, repr=False)
class Stored(Estimates):
    """Estimates that were read from a file, which answers what a fit would ask its model."""

    _stored: Record

    @classmethod
    def of(cls, record: Record) -> "Stored":
        """Rebuild what `saving.estimates_record` wrote. Each conversion also checks its entry."""
        values = array(record["values"], len(record["values"]))
        layout = record["layout"]
        measure = Measure(
            str(record["title"]),
            reading.index_of(record["labels"]),
            without_data,
            is_curve=bool(layout["is_curve"]),
            is_matrix=bool(layout["is_matrix"]),
            edges=tuple(map(float, layout.get("edges", ()))),
            groups=int(layout["groups"]),
            parts=tuple(tuple(map(str, factors)) for factors in layout["parts"]),
            group_weights=_optional(record, "group_weights", int(layout["groups"])),
            before_shrinking=_optional(record, "before_shrinking", len(values)),
            concentration=table_of(curve) if (curve := record.get("concentration")) else None,
        )
        if curves := record.get("curves"):
            # The plot applies the statistic to what `observed` returns, which here is its result.
            observed = partial(array, curves["observed"], len(values))
            observed()  # Any damage shows now.
            stored_curves = Curves(str(curves["x"]), str(curves["y"]), cast(Any, observed))
            measure = replace(measure, statistic=Numbers, curves=stored_curves)
        errors = partial(uncertainty_of, record["errors"], values) if record["errors"] else None
        checked = {
            "statistics": reading.as_texts(record["statistics"]),
            "terms": {tuple(factors): list(places) for factors, places in record["terms"]},
            "comparable": record["comparable"],
            "phrases": dict(record["phrases"]),
            "picture": record.get("picture") and picture_of(record["picture"]),
        }
        for _, places in record["terms"]:
            if any(place not in range(len(values)) for place in places):
                raise ValueError("a term names an estimate that is not there")
        return cls(
            _measure=measure,
            _values=values,
            _compute_errors=errors,
            _about=reading.about_of(record["about"]),
            _is_corrected=bool(record.get("is_corrected")),
            _is_coefficients=record["title"] == reading.TITLE_OF_COEFFICIENTS,
            _stored=record | checked,
        )

    @cached_property
    def _observed_values(self) -> Floats | None:
        return _optional(self._stored, "observed", len(self._values))

    def _report(self) -> Report:
        stored = self._stored["report"]
        return Report(
            title=stored["title"],
            facts=tuple(map(tuple, stored["facts"])),
            table=self._printed_table(),
            notes=tuple(stored["notes"]),
            warnings=tuple(stored["warnings"]),
            statistic=super()._report().statistic,
        )

    def summary(self) -> str:
        """Return the summary as it was stored."""
        printed = self._stored.get("summary")
        if not printed:
            return super().summary()
        summary = Summary(printed)
        summary.html = self._report().html()
        return summary

    def plot(self, ax: Axes | None = None, *, kind: str | None = None) -> Axes:
        """Draw what the original drew. A fit also takes the kinds "ranks" and "coefficients"."""
        picture = self._stored["picture"]
        if picture and kind in (None, "ranks") and not isinstance(ax, str):
            return cast(Axes, picture.draw(ax))
        is_coefficients = self._is_coefficients and kind == "coefficients"
        return super().plot(ax, kind=None if is_coefficients else kind)

    def _picture_record(self, most: int) -> Record | None:
        picture = self._stored["picture"]
        return picture.record() if picture else None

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
        entries = self._stored["phrases"].get(text)
        if entries is None:
            return super()._phrase(text)
        rows, columns, values = _unless_refused(entries)
        contrasts = np.zeros((max(rows) + 1, len(self._values)))
        contrasts[rows, columns] = values
        return contrasts


def _optional(record: Record, key: str, length: int) -> Floats | None:
    """Return a list of numbers that only some files have."""
    return None if record.get(key) is None else array(record[key], length)


def _unless_refused(stored: Any) -> Any:
    """Return a stored answer. Text in its place is the error that the fit gave, and is raised."""
    if isinstance(stored, str):
        raise FormulaError(stored)
    return stored
