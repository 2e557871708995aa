"""A fit to multiply imputed data: each result is computed in every copy, and then pooled."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from rankreg._utils.arguments import methods_explain_misuse
from rankreg._utils.arrays import Floats
from rankreg.data.levels import bracketed
from rankreg.data.table import Table
from rankreg.diagnostics.wording import Finding, warnings_in
from rankreg.errors import DataError, FormulaError, collected, listing, warn
from rankreg.inference import rubin
from rankreg.inference.uncertainty import Uncertainty
from rankreg.measures.definition import Definition, Measure
from rankreg.model import RankedModel
from rankreg.plan.patterns import in_words
from rankreg.results.estimates import Estimates
from rankreg.results.fit import Fit
from rankreg.results.tables.report import Report

_MOST_SHARES_LISTED = 4


def pooled(copies: Sequence[Estimates]) -> Estimates:
    """Return the mean of the same estimates in each copy, and issue each kind of warning once."""
    first = copies[0]
    index = first._measure.index
    for copy in copies:
        if not copy._measure.index.equals(index):
            different = listing(map(bracketed, index.symmetric_difference(copy._measure.index)))
            raise DataError(
                f"the imputed copies cannot be pooled, because only some of them can estimate "
                f"{different}. Merge the rare levels of an imputed category."
            )
    findings: list[Finding] = []
    for copy in copies:
        known = {finding.kind for finding in findings}
        findings += [finding for finding in copy._measure.findings if finding.kind not in known]
    for message in warnings_in(findings):
        warn(message)

    values = np.array([copy._values for copy in copies])
    between = np.sum(rubin.between_root(values) ** 2, axis=1)
    measure = replace(
        first._measure,
        findings=tuple(findings),
        remarks=partial(_remarks, first._measure, between),
        concentration=_mean_table([copy._measure.concentration for copy in copies]),
        curves=None,  # the uncorrected curves would be those of one copy
        ordinary_errors=first._measure.ordinary_errors and partial(_ordinary, copies, between),
    )
    return Estimates(
        _measure=measure,
        _values=values.mean(axis=0),
        _compute_errors=partial(_pooled_errors, copies) if first._compute_errors else None,
        _about=first._about,
        _is_corrected=any(copy._is_corrected for copy in copies),
        _is_coefficients=first._is_coefficients,
    )


def _mean_table(tables: Sequence[Any]) -> pd.DataFrame | None:
    return None if any(table is None for table in tables) else sum(tables) / len(tables)


def _pooled_errors(copies: Sequence[Estimates]) -> Uncertainty:
    return rubin.pooled([copy._errors for copy in copies])


def _ordinary(copies: Sequence[Estimates], between: Floats) -> dict[str, Floats]:
    """Pool the errors that ordinary software would print, by the same rules."""
    by_copy = [copy._measure.ordinary_errors() for copy in copies if copy._measure.ordinary_errors]
    return {
        name: np.sqrt(np.mean([errors[name] ** 2 for errors in by_copy], axis=0) + between)
        for name in by_copy[0]
    }


def _remarks(measure: Measure, between: Floats, values: Floats, se: Floats) -> Iterator[Finding]:
    """Add to the measure's own remarks how much of each variance comes from the imputation."""
    if measure.remarks:
        yield from measure.remarks(values, se)
    has_error = se > 0
    shares = between[has_error] / se[has_error] ** 2
    if len(shares) > _MOST_SHARES_LISTED:
        yield Finding("imputed_share", shares=[f"from {shares.min():.0%} to {shares.max():.0%}"])
    elif len(shares):
        pairs = zip(measure.index[has_error], shares, strict=True)
        yield Finding(
            "imputed_share", shares=[f"{share:.0%} for {bracketed(key)}" for key, share in pairs]
        )


@methods_explain_misuse
@dataclass(frozen=True, eq=False, repr=False)
class PooledFit(Fit):
    """The result of `fit` for plausible values or implicates. It has the methods of any `Fit`.

    The model that it inherits is the first copy's, and serves only for names and descriptions.
    """

    _fits: tuple[Fit, ...]
    _whole_table: Table

    @classmethod
    def _of_copies(
        cls, models: Sequence[RankedModel], table: Table, refit: Callable[..., Fit]
    ) -> "PooledFit":
        with collected():  # `pooled` issues these warnings, once for all copies
            fits = tuple(Fit._of(model, refit) for model in models)
        return cls(
            **vars(pooled(fits)),
            _model=models[0],
            _inference=fits[0]._inference,
            _refit=refit,
            _fits=fits,
            _whole_table=table,
        )

    # Fit builds all its methods on the following few.

    @property
    def _table(self) -> Table:
        return self._whole_table

    @property
    def _models(self) -> list[RankedModel]:
        return [fit._model for fit in self._fits]

    def _with_models(self, models: Sequence[RankedModel], refit: Callable[..., Fit]) -> Fit:
        return self._of_copies(models, self._table, refit)

    def _measured(self, definition: Definition[Measure], **arguments: Any) -> Estimates:
        with collected():
            copies = [fit._measured(definition, **arguments) for fit in self._fits]
        return pooled(copies)

    def _by_tie_rule(self) -> dict[float, Estimates]:
        by_copy = [fit._by_tie_rule() for fit in self._fits]
        return {omega: pooled([results[omega] for results in by_copy]) for omega in by_copy[0]}

    def _one_model(self, method: str) -> NoReturn:
        raise FormulaError(
            f"{method} does not apply to pooled imputations: each copy of the data has its own, "
            "and their mean has no meaning. Fit a single copy to see it."
        )

    def _report(self) -> Report:
        """The lines on the ranks and the model are the first copy's, and say so."""
        report = super()._report()
        options = self.plan.options
        source = f"implicates, numbered by {options.implicates}"
        if options.plausible_values:
            names = [
                f"{name} ({in_words(columns)})"
                for name, columns in options.plausible_values.items()
            ]
            source = f"plausible values of {listing(names)}"
        about = (
            f"{len(self._fits)} {source}. Counts of ties and other details are those of the first"
        )
        facts = []
        for label, text in report.facts:
            is_pooled = label == "R-squared"
            facts.append(
                (label, f"{self.r_squared:.4f}, the mean of the copies" if is_pooled else text)
            )
            if label == "Rows":
                facts.append(("Imputations", about))
        return replace(report, facts=tuple(facts))
