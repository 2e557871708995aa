"""Estimates: the one type for numbers with uncertainty."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rankreg._utils.arguments import explains_misuse, methods_explain_misuse
from rankreg._utils.arrays import MANY_GROUPS, Floats, Ints, Mask
from rankreg._utils.checks import coverage, flag, is_several, number
from rankreg._utils.linalg import selecting
from rankreg._utils.memory import explaining_lack_of_memory
from rankreg._utils.writing import system_path, write_atomically
from rankreg.data.levels import bracketed
from rankreg.diagnostics import few_units
from rankreg.diagnostics.measures import errors as check_errors
from rankreg.diagnostics.wording import Finding, notes_in, warnings_in
from rankreg.errors import DataError, FormulaError, RankregError, hint, warn
from rankreg.formula.parser import parse_expression
from rankreg.inference import equality, intervals, wald
from rankreg.inference.combining import combined
from rankreg.inference.normal import Wald, ratios
from rankreg.inference.uncertainty import Uncertainty
from rankreg.measures.definition import Measure
from rankreg.rank_sets.inputs import MAX_POPULATIONS
from rankreg.results.about import About
from rankreg.results.expressions import Expressions, Names, is_linear
from rankreg.results.hypotheses import (
    ALL_EQUAL,
    EQUAL_GROUPS,
    Terms,
    WaldTest,
    equal_groups,
    equations,
    independent,
    linear_rows,
    require_room,
    rows_against_zero,
)
from rankreg.results.labels import short_labels
from rankreg.results.other_names import OUR_NAMES
from rankreg.results.plots import measure_plots
from rankreg.results.plots.drawing import Axes
from rankreg.results.published import AS_INDEPENDENT, published
from rankreg.results.rank_sets import RankSets, gaussian_sets
from rankreg.results.shrinking import Shrinkage
from rankreg.results.storage import records, saving
from rankreg.results.tables.report import Displayed, Report, spread_of

_BEYOND_DOUBT = 3.3
"""From this |z|, a p-value prints as "<0.001"."""
_RANK_SET_OPTIONS = ("level", "side", "simultaneous", "stepdown", "which", "reps", "seed")


@methods_explain_misuse
@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Displayed):
    """Numbers with standard errors, intervals and tests.

    Fits and their measures return these, and `from_values` makes them from a published table.
    The uncertainty is computed when it is first asked for.

    Examples
    --------
    >>> from rankreg import datasets, fit
    >>> m = fit("r(childHeight) ~ r(father):gender", datasets.galton())
    >>> m.expected_rank(0.25).tidy()[["estimate", "std_error"]].round(3)
            estimate  std_error
    gender
    female     0.223      0.010
    male       0.652      0.012
    """

    _measure: Measure
    _values: Floats
    _compute_errors: Callable[[], Uncertainty] | None
    """None if the fit has inference="none"."""
    _about: About
    _is_corrected: bool
    """Whether the rule for small samples is applied."""
    _is_coefficients: bool = field(default=False, kw_only=True)
    """Whether these are a fit's coefficients, rather than one of its measures."""
    _corrected_parts: tuple[tuple[str, ...], ...] = field(default=(), kw_only=True)
    """For a result of observed(), the `Measure.parts` of the me() fit that it came from."""

    @staticmethod
    @explains_misuse
    def from_values(values: Any, *, se: Any = None, cov: Any = None) -> "Estimates":
        """Return published numbers as estimates, which can be tested, ranked and shrunk.

        Parameters
        ----------
        values : Series, dict or sequence of numbers
            The estimates. The index of a Series, or the keys of a dict, label them.
        se : Series, dict or sequence of numbers, optional
            Their standard errors, if they are independent.
        cov : square table, optional
            Or else their covariance. Where both arguments have labels, they are paired by label.

        Examples
        --------
        >>> from rankreg import Estimates
        >>> towns = Estimates.from_values({"a": 0.3, "b": 0.5}, se=[0.03, 0.04])
        >>> towns.combine({"gap": "b - a"}).se().round(3).to_dict()
        {'gap': 0.05}
        """
        return _finished(*published(values, se, cov), About(formula="", nobs=0))

    @cached_property
    def _uncertainty(self) -> Uncertainty | None:
        with explaining_lack_of_memory():
            return self._compute_errors() if self._compute_errors else None

    @property
    def _errors(self) -> Uncertainty:
        """The uncertainty, for a method that cannot do without it."""
        if self._uncertainty is None:
            raise RankregError(
                "this fit has no standard errors, because of inference='none'. "
                "Get them with .update(inference=None)."
            )
        return self._uncertainty

    if not TYPE_CHECKING:  # A visible __getattr__ would make type checkers accept any name.

        def __getattr__(self, name: str) -> Any:
            if name in OUR_NAMES:
                raise AttributeError(
                    f"{name} is statsmodels' name. In rankreg, write {OUR_NAMES[name]}."
                )
            return object.__getattribute__(self, name)  # This raises Python's usual error.

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, index=self._measure.index.copy(), name=name, copy=True)

    def coef(self) -> pd.Series:
        """Return the estimates.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> float(m.coef()["r(father)"].round(4))
        0.2629
        """
        return self._series(self._values, "estimate")

    def se(self) -> pd.Series:
        """Return the standard errors.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> float(m.se()["r(father)"].round(4))
        0.0206
        """
        return self._series(self._errors.se, "std_error")

    def df(self) -> pd.Series:
        """Return the degrees of freedom of each estimate's t test and interval.

        They are infinite for a z test, and for a bootstrap. Where the correction for small samples
        is on, they say roughly how many rows or clusters carry the estimate.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(child) ~ r(father)", datasets.mobility(), cluster="canton:cohort")
        >>> m.df().round(1).tolist()
        [17.7, 18.6]
        """
        errors = self._errors
        return self._series(np.where(np.isnan(errors.se), np.nan, errors.df), "df")

    def vcov(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.vcov().shape
        (3, 3)
        """
        index = self._measure.index
        return pd.DataFrame(self._errors.vcov(), index.copy(), index.copy(), copy=True)

    def confint(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """Return confidence intervals, in the columns ``lower`` and ``upper``.

        Parameters
        ----------
        level : float
            The coverage, between 0 and 1.
        simultaneous : bool
            Cover all the true values at once, by the distribution of the largest ``|t|``.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.confint(0.9).loc["r(father)"].round(3).tolist()
        [0.229, 0.297]
        """
        lower, upper = intervals.interval(
            self._errors, coverage(level), flag("simultaneous", simultaneous)
        )
        table = pd.DataFrame({"lower": lower, "upper": upper}, index=self._measure.index.copy())
        # An interval can end exactly at zero, which rounding would hide.
        return table.mask(table.abs().lt(1e-14 * (upper - lower), axis=0), 0.0)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return one row for each estimate.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``std_error``, ``statistic``, ``p_value``, ``lower`` and ``upper``.
            An interval excludes zero exactly when the p-value is below ``1 - level``. With
            ``inference="none"`` there is only the first column. The results of `signal` and
            `shrink` have no ``statistic`` or ``p_value``.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> float(m.tidy().loc["r(father)", "statistic"].round(2))
        12.77
        """
        table = self.coef().to_frame()
        level = number(0, 1, ends=False)("level", level)
        if self._uncertainty is None:
            return table
        bounds = self.confint(level)
        table["std_error"] = self._uncertainty.se
        if not self._uncertainty.has_intervals_alone:
            table["statistic"] = ratios(self._values, self._uncertainty.se)
            table["p_value"] = intervals.p_values(self._uncertainty)
        return table.assign(lower=bounds["lower"].to_numpy(), upper=bounds["upper"].to_numpy())

    def test(self, hypothesis: str | Sequence[str]) -> WaldTest:
        """Test hypotheses jointly, by a Wald test.

        Parameters
        ----------
        hypothesis : str or list of str
            Equations in the estimates' names, such as ``"a = b = c"`` or ``"a = 0, b / c = 1"``,
            in the language of `combine`. Three phrases also work: ``"all are equal"``, ``"all
            groups are equal"``, and for a fit ``"all slopes are equal"``. On a fit,
            ``"region = 0"`` tests all the coefficients of that term.

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``p_value``.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.test("r(father) = 0.25")
        Wald test of r(father) = 0.25
        statistic 0.390, df 1, p-value 0.532 (chi-squared)
        """
        texts: list[Any] = list(hypothesis) if is_several(hypothesis) else [hypothesis]
        if not texts or not all(isinstance(text, str) for text in texts):
            raise FormulaError('a hypothesis is text, such as "r(x) = 0", or a list of texts')
        self._require_tests()
        if len(texts) == 1 and (result := self._test_of_many_groups(texts[0])):
            return WaldTest(texts[0], *result)
        names = Names.of(self._measure)
        rows = []
        nodes = []
        for text in texts:
            contrasts = self._phrase(text)
            if contrasts is None:
                nodes += equations(text, names, self._terms())
            else:
                rows.append(rows_against_zero(contrasts))
        if all(map(is_linear, nodes)):
            if nodes:
                rows.append(linear_rows(nodes, names))
            contrast, target = independent(np.vstack(rows))
            departures = contrast @ np.nan_to_num(self._values) - target
            result = wald.test(self._errors, contrast, departures)
        elif rows:
            raise FormulaError(
                "a phrase cannot be tested jointly with an equation that is not linear"
            )
        else:
            gaps = self._combined(Expressions(tuple(nodes), names), list(map(str, nodes)))
            result = wald.test(gaps._errors, np.eye(len(nodes)), gaps._values)
        return WaldTest(", ".join(texts), *result)

    def _families(self, phrase: str) -> list[Ints]:
        """Return the sets of estimates, each with one for every group, that a phrase sets equal."""
        measure = self._measure
        places = np.arange(len(self._values)).reshape(measure.groups, -1)
        if phrase == EQUAL_GROUPS or (phrase == ALL_EQUAL and places.shape[1] == 1):
            return list(places.T)
        return []

    def _group_weights(self) -> Floats | None:
        return self._measure.group_weights

    def _test_of_many_groups(self, text: str) -> Wald | None:
        """Test that very many groups are equal, or return None if the usual test is to be used."""
        families = self._families(text)
        if not families or len(families[0]) < MANY_GROUPS:
            return None
        errors = self._errors
        weights = self._group_weights()
        if errors.corrected:
            errors = errors.corrected()
        elif errors.method == AS_INDEPENDENT and errors.se.all():
            weights = (errors.se.min() / errors.se) ** 2
        elif not self._is_corrected:  # the test needs variances that have no bias
            if weights is not None and errors.method == "analytic":
                equality.check_wald_test(weights, is_by_choice="small_sample" in self._about.given)
            return None
        return None if weights is None else equality.test(errors, families, weights)

    def _require_tests(self) -> None:
        """Refuse at once to test or rank estimates that have only intervals."""
        errors = self._errors
        if errors.table and errors.has_intervals_alone:
            raise DataError(errors.table.refusal)

    def combine(self, expressions: str | Sequence[str] | Mapping[str, str]) -> "Estimates":
        """Return gaps, ratios or other functions of these estimates, with their standard errors.

        The standard errors come from the delta method or, for a bootstrap, from its draws. Those of
        a ratio mean little if its denominator may be zero.

        Parameters
        ----------
        expressions : str, list of str, or dict of names to str
            Each is written in the estimates' names, with ``+ - * / ^``, ``log``, ``exp`` and
            ``sqrt``. A label that is a number or a tuple goes in brackets: ``"[1, 5] / 0.2"``.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father):gender", datasets.galton())
        >>> m.expected_rank(0.25).combine({"gap": "male - female"}).coef().round(3).to_dict()
        {'gap': 0.429}
        """
        texts: list[Any] = list(expressions) if is_several(expressions) else [expressions]
        labels = texts
        if isinstance(expressions, Mapping):
            texts = list(expressions.values())
        if (
            not texts
            or not all(isinstance(text, str) for text in texts + labels)
            or len(set(labels)) < len(labels)
        ):
            raise FormulaError(
                'combine() takes text such as "f - m", a list of different texts, or a dict '
                "of names to texts"
            )
        names = Names.of(self._measure)
        nodes = tuple(names.parse(parse_expression, text) for text in texts)
        return self._combined(Expressions(nodes, names), labels)

    def _combined(self, expressions: Expressions, labels: list[str]) -> "Estimates":
        values = expressions(self._values)
        gradients = expressions.gradients(self._values)
        for node, value, gradient in zip(expressions.nodes, values, gradients, strict=True):
            if not expressions.names.used(node):
                raise FormulaError(
                    f"{node} names no estimate. A label that is a number goes in brackets, as in "
                    "[1]."
                )
            if not np.isfinite([value, *gradient]).all():
                raise DataError(f"{node} is undefined at these estimates")
        source = self._measure
        title = f"Combined from: {source.title}"
        # What was said about the degrees of freedom of the source is checked anew.
        findings = [each for each in source.findings if each.kind not in few_units.OF_EACH_ESTIMATE]
        measure = Measure(title, pd.Index(labels), source.statistic, tuple(findings))
        if self._uncertainty is None:
            return Estimates(measure, values, None, self._about, False)
        suited = self._uncertainty.suited_to(gradients)
        errors = combined(suited, expressions)
        is_corrected = self._is_corrected or suited is not self._uncertainty
        if is_corrected:
            unit = "cluster" if self._about.facts.get("Clusters") else "row"
            new = list(few_units.of_corrected(labels, errors.df, unit))
            for message in warnings_in(new):
                warn(message)
            measure = replace(measure, findings=(*findings, *new))
        return Estimates(measure, values, partial(_given, errors), self._about, is_corrected)

    def rank_sets(self, **options: Any) -> RankSets:
        """Return confidence sets for the ranks of these estimates, from their full covariance.

        On a fit itself this ranks the slopes of its groups, or the means of ``y ~ 0 + g``.

        Parameters
        ----------
        **options
            ``level``, ``side``, ``simultaneous``, ``stepdown``, ``which``, ``reps`` and ``seed``,
            as in `csranks`.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(child) ~ r(father):canton", datasets.mobility())
        >>> m.expected_rank(0.25).rank_sets().upper.to_dict()
        {'BE': 4, 'GE': 4, 'TI': 5, 'VD': 4, 'ZH': 3}
        """
        for name in options:
            if name not in _RANK_SET_OPTIONS:
                raise FormulaError(f"no option named {name!r}. {hint(name, _RANK_SET_OPTIONS)}")
        self._require_tests()
        comparable = self._comparable()
        if comparable.sum() > MAX_POPULATIONS:
            raise DataError(
                f"rank sets compare every pair, and so take at most {MAX_POPULATIONS:,} estimates, "
                f"not {comparable.sum():,}. Pass the values and standard errors of some of them to "
                "csranks(), such as the most populous places. Or map them all with shrink()."
            )
        lacks_error = np.isnan(self._errors.se)
        if (comparable & lacks_error).any():
            names = list(map(bracketed, self._measure.index[comparable & lacks_error]))
            warn(str(Finding("not_ranked", names=names)))
        ranked = comparable & ~lacks_error
        vcov = wald.covariance(self._errors, selecting(np.flatnonzero(ranked), len(ranked)))
        reference = self._errors.degrees_of_freedom.simultaneous()
        factors = reference.widening(coverage(options.get("level", 0.95)), ranked)
        vcov = vcov * np.outer(factors, factors)
        return gaussian_sets(reference.common_df, self.coef()[ranked], cov=vcov, **options)

    def _comparable(self) -> Mask:
        """Mark the estimates that it makes sense to rank against each other."""
        return np.ones(len(self._values), dtype=bool)

    def signal(self, toward: Any = None) -> "Estimates":
        """Return how much the groups truly differ, once the noise is taken out of their spread.

        Parameters
        ----------
        toward : pandas table or Series, optional
            Covariates of the groups, with the same index as the estimates. The result is then
            about the differences that those leave unexplained.

        Returns
        -------
        Estimates
            ``sd`` is the standard deviation of the true values. ``reliability`` is their share in
            the variance of the estimates, from 0 (all noise) to 1 (no noise).

        Examples
        --------
        >>> import numpy as np
        >>> from rankreg import Estimates
        >>> values = np.random.default_rng(0).normal(0, 5, 1000)  # simulated
        >>> Estimates.from_values(values, se=np.full(1000, 3)).signal().coef().round(1).to_dict()
        {'sd': 3.9, 'reliability': 0.6}
        """
        return _finished(*self._shrinkage(toward).signal(), self._about)

    def _shrinkage(self, toward: Any) -> Shrinkage:
        return Shrinkage.of(self._measure, self._errors, self._is_corrected, toward)

    def shrink(self, toward: Any = None) -> "Estimates":
        """Pull each group's estimate toward the mean, and the more so the noisier it is.

        These empirical Bayes estimates are nearer to the truth on average, which suits a map. Their
        intervals cover on average over the groups, whatever the shape of the true values. They do
        not cover for each group on its own, so there are no tests, combinations or rank sets.

        Parameters
        ----------
        toward : pandas table or Series, optional
            Covariates of the groups, with the same index as the estimates. Each estimate is then
            pulled toward what those predict.

        Examples
        --------
        >>> import numpy as np
        >>> from rankreg import Estimates
        >>> values = np.random.default_rng(0).normal(0, 5, 1000)  # simulated
        >>> shrunken = Estimates.from_values(values, se=np.full(1000, 3)).shrink()
        >>> float(values.max().round(1)), float(shrunken.coef().max().round(1))
        (15.3, 9.5)
        """
        return _finished(*self._shrinkage(toward).shrunken(), self._about)

    def plot(self, ax: Axes | None = None, *, kind: str | None = None) -> Axes:
        """Draw the estimates with their 95% intervals, and return the matplotlib axes.

        A transition matrix is drawn as a heatmap. A conditional distribution at several values
        is drawn as curves, beside those that ignore the measurement error. A concentration index
        is drawn as its concentration curve. Shrunken estimates are drawn against the raw ones. More
        than 60 other estimates are sorted by their size.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        kind : {"errors", "deviation"}, optional
            ``"errors"`` draws `compare_errors`. ``"deviation"`` is for a transition matrix, and
            shows by how many percent each share departs from that under independence.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father)", datasets.galton())
        >>> m.transition_matrix().plot().get_xlabel()
        'Destination (1 is the lowest)'
        """
        return measure_plots.plot(self, self._measure, kind, ax)

    def compare_errors(self) -> pd.DataFrame:
        """Return the valid standard errors beside those that ordinary software would print.

        This is for a fit's coefficients, its `slopes` and its `expected_rank`.

        Returns
        -------
        pandas.DataFrame
            ``correct`` is this fit's. ``homoskedastic`` (as R's ``lm``) and ``eicker_white``
            (HC0) come from least squares on the ranks, taken as known and as independent rows.
            Where groups have their own lines, each has its own residual variance, as in a
            regression for each group. With ``cluster=``, ``clustered`` allows for the clusters but
            not for the ranking. For a survey, that column is called ``design``.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.compare_errors().loc["r(father)"].round(4).to_dict()
        {'correct': 0.0206, 'homoskedastic': 0.0203, 'eicker_white': 0.0201}
        """
        if self._measure.ordinary_errors is None:
            raise FormulaError(
                "compare_errors() applies to a fit's coefficients, slopes() and expected_rank(). "
                "It needs the fit itself, and not a saved result."
            )
        ordinary = self._measure.ordinary_errors()
        return self.se().to_frame("correct").assign(**ordinary)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write these estimates to a JSON file, which `load` reads back in any later release.

        The file has the covariance or the bootstrap draws, and what `plot` draws. It has no rows
        of the data.

        Examples
        --------
        >>> import tempfile
        >>> from rankreg import datasets, fit, load
        >>> m = fit("r(childHeight) ~ r(father)", datasets.galton())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     m.save(f"{folder}/galton.json")
        ...     load(f"{folder}/galton.json").se().round(3).tolist()
        [0.016, 0.03]
        """
        if not isinstance(path, str | os.PathLike) or system_path(path).suffix.lower() != ".json":
            raise RankregError(
                f"save() writes JSON, so it takes a name that ends in .json, not {path!r}"
            )
        record = records.header(self._report().warnings) | self._record(saving.MOST_SAVED)
        write_atomically(system_path(path), records.to_json(record).encode())

    def _record(self, most: int) -> records.Record:
        """Return a file's content, with at most `most` numbers of the covariance or the draws."""
        return {
            "formula": self._about.formula,
            "nobs": self._about.nobs,
            "coefficients": records.by_label(self.tidy()),
            "summary": str(self.summary()),
            "estimates": saving.estimates_record(self, most),
        }

    def _picture_record(self, most: int) -> records.Record | None:
        """Return the picture of a fit, which does not follow from its estimates."""
        return None

    def _errors_record(self, most: int) -> records.Record:
        return saving.errors_record(self, self._errors, most)

    def _statistics(self) -> dict[str, str]:
        """Return the figures of a fit that the foot of a table shows."""
        return {}

    def _phrase(self, text: str) -> Floats | None:
        """Return the contrasts that a hypothesis in words stands for, or None for other text."""
        if text in (ALL_EQUAL, EQUAL_GROUPS):
            require_room(text, len(self._values))
        if text == ALL_EQUAL:
            contrasts = np.diff(np.eye(len(self._values))[~np.isnan(self._values)], axis=0)
        elif text == EQUAL_GROUPS:
            contrasts = self._equal_groups()
        else:
            return None
        if not len(contrasts):
            raise FormulaError(
                f"{text!r} has nothing to compare. Groups come from a formula such as r(y) ~ "
                "r(x):g."
            )
        return contrasts

    def _named_tests(self) -> Iterator[Floats]:
        """Yield the contrasts of each joint test that has a name: phrases, and whole terms."""
        for phrase in (ALL_EQUAL, *saving.PHRASES):
            with suppress(FormulaError):
                contrasts = self._phrase(phrase)
                if contrasts is not None:
                    yield independent(rows_against_zero(contrasts))[0]
        for places in self._terms().values():
            yield np.eye(len(self._values))[list(places)]

    def _equal_groups(self) -> Floats:
        return equal_groups(self._measure, self._values)

    def _terms(self) -> Terms:
        return {}

    def _display(self) -> Report:
        """Show a transition matrix as the square that it is, where that fits."""
        if self._measure.is_matrix:
            return self._report().square()
        return replace(self._report(), spread=self._spread())

    def _spread(self) -> str:
        """Say how the estimates of many groups are spread, for a table that shows only some."""
        is_one_for_each = 1 < self._measure.groups == len(self._values)
        return spread_of("estimates", self._values) if is_one_for_each else ""

    @cached_property
    def _observed_values(self) -> Floats | None:
        """For the coefficients of me(), the uncorrected ones that are printed beside them."""
        return None

    def _printed_table(self) -> pd.DataFrame:
        """Return tidy() as it is shown: without what would mislead, and with any varying df."""
        table = self.tidy().set_axis(short_labels(self._measure.index))
        if self._observed_values is not None:
            table = table.rename(columns={"estimate": "corrected"})
            table.insert(0, "observed", self._observed_values)
        errors = self._uncertainty
        if errors is None:
            return table
        if errors.extremes:
            return table.drop(columns=["std_error", "statistic"])
        if errors.limits.use_logit and "p_value" in table:
            # Zero is no possible value of such a share, though it may be few errors away.
            is_at_odds = (table["p_value"] == 0) & (table["statistic"].abs() < _BEYOND_DOUBT)
            table["statistic"] = table["statistic"].mask(is_at_odds)
        if self._has_own_df(errors):
            table.insert(table.columns.get_loc("statistic"), "df", self.df().to_numpy())
        return table

    def _report(self) -> Report:
        errors = self._uncertainty
        findings = [*self._measure.findings]
        if errors is None:
            facts = (("Inference", "none"),)
            return Report(
                self._measure.title,
                facts,
                self._printed_table(),
                notes_in(findings),
                warnings_in(findings),
            )
        findings += check_errors(self._measure.index, errors)
        if self._is_corrected:
            findings.append(Finding("corrected"))
        if self._is_corrected and np.isinf(errors.df).any():
            findings.append(Finding("some_uncorrected"))
        if self._measure.remarks:
            findings += self._measure.remarks(self._values, errors.se)
        how = [errors.description, *self._tests(errors)]
        if not self._measure.is_matrix:  # that is usually shown without its intervals
            how.append("95% intervals")
        return Report(
            title=self._measure.title,
            facts=(("Inference", "; ".join(how)),),
            table=self._printed_table(),
            notes=notes_in(findings),
            warnings=warnings_in(findings),
            statistic="t" if np.isfinite(errors.df).any() else "z",
        )

    def _has_own_df(self, errors: Uncertainty) -> bool:
        """Say whether each estimate has degrees of freedom of its own, which the table shows."""
        return self._is_corrected or len(set(errors.df[~np.isnan(errors.se)])) > 1

    def _tests(self, errors: Uncertainty) -> list[str]:
        """Name the distribution behind the p-values, unless they come from draws."""
        if errors.draws is not None or errors.extremes or errors.has_intervals_alone:
            return []
        if self._has_own_df(errors):
            return ["t tests"]
        if np.isinf(errors.df).all():
            return ["z tests"]
        return [f"t tests with {errors.df.min():,.0f} degrees of freedom"]


def _finished(measure: Measure, errors: Uncertainty, about: About) -> Estimates:
    """Issue the measure's warnings, and wrap estimates whose uncertainty is already known."""
    for message in warnings_in(measure.findings):
        warn(message)
    return Estimates(measure, errors.estimates, partial(_given, errors), about, False)


def _given(errors: Uncertainty) -> Uncertainty:
    """Stand in for a computation that is done. Unlike a lambda, a partial of this pickles."""
    return errors
