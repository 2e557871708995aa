"""Fit: the coefficients of a formula, and everything that follows from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rankreg.arguments import methods_explain_misuse
from rankreg.arrays import Floats, Mask
from rankreg.checks import one_of
from rankreg.errors import FormulaError
from rankreg.model.base import Model
from rankreg.plan.backends import BACKENDS
from rankreg.plan.update import updated_call
from rankreg.results import fit_plots
from rankreg.results.facts import fit_facts
from rankreg.results.fit.latent import LatentMeasures
from rankreg.results.fit.maketables import MaketablesPlugin
from rankreg.results.fit.mobility import MobilityMeasures
from rankreg.results.fit.rows import RowResults
from rankreg.results.hypotheses import Terms
from rankreg.results.report import Report
from rankreg.results.uncertainty import resampler, uncertainty

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_PLOTS = ("ranks", "coefficients", "errors", "ties", "diagnostics")
_EQUAL_SLOPES = "all slopes are equal"


@methods_explain_misuse
@dataclass(frozen=True, eq=False, repr=False)
class Fit(RowResults, MobilityMeasures, LatentMeasures, MaketablesPlugin):
    """The result of `fit`: the coefficients, as `Estimates`, and all that follows from them.

    A fit never changes. It pickles, and the pickle holds the whole table, for `update`.

    Examples
    --------
    >>> from rankreg import datasets, fit
    >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
    >>> m.nobs, m.formula
    (934, 'r(childHeight) ~ r(father) + gender')
    """

    _refit: Callable[..., Fit]

    @classmethod
    def _of(cls, model: Model, refit: Callable[..., Fit]) -> Fit:
        draws = resampler(model)
        errors = uncertainty(model.plan.inference, draws, model.coefficients, model.value)
        estimates = model.coefficients, model.value.values, errors
        return cls(*estimates, model.plan, model.sample.nobs, model, draws, refit)

    def update(self, formula: str | None = None, **options: Any) -> Fit:
        """Fit again with another formula or other options.

        Parameters
        ----------
        formula : str, optional
            A "." stands for the same part of the old formula.
        **options
            Any argument of `fit`, ``data`` included. None restores an option's default.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.update(". ~ . + r(mother)", cluster="family").formula
        'r(childHeight) ~ r(father) + gender + r(mother)'
        """
        data = options.pop("data", self._model.table)
        text, merged = updated_call(self.plan, formula, options)
        return self._refit(text, data, **merged)

    def compare_errors(self) -> pd.DataFrame:
        """Return the valid standard errors beside those that ordinary software would print.

        Returns
        -------
        pandas.DataFrame
            ``correct`` is this fit's. ``homoskedastic`` (as R's ``lm``) and ``eicker_white``
            (HC0) come from least squares on the ranks, taken as known and as independent rows.
            With ``cluster=``, ``clustered`` allows for the clusters but not for the ranking.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.compare_errors().loc["r(father)"].round(4).to_dict()
        {'correct': 0.0206, 'homoskedastic': 0.0203, 'eicker_white': 0.0201}
        """
        model = self._ranked("compare_errors()")
        table, ordinary = self.se().to_frame("correct"), model.regression(model.first)
        table["homoskedastic"] = np.sqrt(ordinary.homoskedastic_variances())
        table["eicker_white"] = np.sqrt(ordinary.robust_variances())
        if (clusters := model.sample.regression_clusters) is not None:
            table["clustered"] = np.sqrt(ordinary.robust_variances(clusters))
        return table

    def tie_sensitivity(self) -> pd.DataFrame:
        """Return the fit under the smallest, the middle and the largest rank for ties.

        Returns
        -------
        pandas.DataFrame
            The `tidy` tables at ``omega`` 0, 0.5 and 1, indexed by ``omega`` and ``term``.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.tie_sensitivity().xs("r(father)", level="term").estimate.round(3).tolist()
        [0.274, 0.27, 0.263]
        """
        model = self._ranked("tie_sensitivity()")
        if not model.stages:
            raise FormulaError("tie_sensitivity() does not apply: this formula ranks nothing")
        draws = {w: replace(self._draws, first=model.first.with_omega(w)) for w in (0.0, 0.5, 1.0)}
        tables = {w: self._estimates(self._measure, own).tidy() for w, own in draws.items()}
        return pd.concat(tables, names=["omega", "term"])

    def plot(self, ax: Axes | None = None, *, kind: str | None = None) -> Axes:
        """Draw the fit, and return the matplotlib axes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        kind : {"ranks", "coefficients", "errors", "ties", "diagnostics"}, optional
            ``"ranks"``, the default where there is a ranked regressor, is the binned scatter net
            of the controls, with each group's line and band. ``"errors"`` and ``"ties"`` draw
            `compare_errors` and `tie_sensitivity`. ``"diagnostics"`` checks conditional ranks.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> fit("r(childHeight) ~ r(father):gender", datasets.galton()).plot().get_xlabel()
        'r(father)'
        """
        if isinstance(ax, str):
            raise FormulaError(f"name the kind of plot, as in plot(kind={ax!r})")
        slopes = self._model.slopes()
        default, shown = ("ranks", slopes) if len(slopes) else ("coefficients", self._measure.index)
        match one_of(*_PLOTS)("kind", default if kind is None else kind):
            case "ranks":
                # The picture clips each line to its data, so it extrapolates nothing.
                line = replace(self._model.expected_rank(fit_plots.POINTS, None), warnings=())
                return fit_plots.scatter(self._model, self._estimates(line), ax)
            case "errors":
                return fit_plots.errors(self.tidy().loc[shown], self.compare_errors(), ax)
            case "ties":
                return fit_plots.ties(self.tie_sensitivity(), shown, ax)
            case "diagnostics":
                return fit_plots.diagnostics(self._ranked("plot(kind='diagnostics')"), ax)
        return super().plot(ax)

    def _comparable(self) -> Mask:
        contrasts, plan = self._model.equal_slopes(), self.plan
        slopes = np.asarray(contrasts.any(axis=0))
        # One chain of differences: each slope is a coefficient, and all are of one regressor.
        if slopes.sum() == len(contrasts) + 1 and not contrasts.sum(axis=1).any():
            return slopes
        if len(plan.terms) == 1 and not plan.intercept:
            return super()._comparable()
        raise FormulaError(
            "these coefficients are of different kinds, so ranks among them mean nothing. Fit a "
            "slope for each group, as in r(y) ~ r(x):g, or rank expected_rank(p) instead."
        )

    def _equations(self, text: str) -> Floats:
        if text != _EQUAL_SLOPES:
            return super()._equations(text)
        if not len(contrasts := self._model.equal_slopes()):
            raise FormulaError(
                "there are no slopes to compare. That takes groups, as in r(y) ~ r(x):g, or "
                "several ranked regressors."
            )
        return np.pad(contrasts, ((0, 0), (0, 1)))

    def _terms(self) -> Terms:
        return self._model.term_columns()

    def _report(self) -> Report:
        model, report = self._model, super()._report()
        notes = model.notes(self._uncertainty.se() if self._uncertainty else None)
        return Report(
            BACKENDS[model.plan.backend].title,
            (*fit_facts(model), *report.facts),
            report.table,
            (*notes, *report.notes),
            model.warnings,
        )
