"""Fit: the coefficients of a formula, and everything that follows from them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from rankreg.arrays import Floats
from rankreg.design.table import Table
from rankreg.errors import FormulaError
from rankreg.inference.analytic import influence
from rankreg.inference.resampler import Resampler
from rankreg.linalg import dense
from rankreg.model.base import Measure, Model
from rankreg.model.decompose import decomposition
from rankreg.model.latent import LatentModel
from rankreg.model.ranked import RankModel
from rankreg.plan.backends import BACKENDS
from rankreg.plan.measures import checked
from rankreg.plan.options import flag, one_of
from rankreg.plan.plan import Plan
from rankreg.plan.update import updated_call
from rankreg.results import fit_plots
from rankreg.results.estimates import Estimates
from rankreg.results.report import Report
from rankreg.results.summary import fit_facts
from rankreg.results.uncertainty import METHODS, resampler
from rankreg.statistic import Differentiable, Part

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EQUAL_SLOPES = "all slopes are equal"


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimates):
    """The result of `fit`: the coefficients, as `Estimates`, and all that follows from them.

    A fit never changes. It pickles, and the pickle holds the whole table, for `update`.

    Examples
    --------
    >>> from rankreg import datasets, fit
    >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
    >>> m.nobs, m.formula
    (934, 'r(childHeight) ~ r(father) + gender')
    """

    _model: Model
    _draws: Resampler
    _refit: Callable[..., Fit]

    @classmethod
    def _of(cls, model: Model, refit: Callable[..., Fit]) -> Fit:
        draws = resampler(model)
        uncertainty = METHODS[model.plan.inference](draws, model.coefficients, model.value)
        return cls(model.coefficients, model.value.values, uncertainty, model, draws, refit)

    def _estimates(self, measure: Measure, draws: Resampler | None = None) -> Estimates:
        draws = draws or self._draws
        value = measure.statistic(draws.first)
        return Estimates(measure, value.values, METHODS[self.plan.inference](draws, measure, value))

    @property
    def nobs(self) -> int:
        """The number of rows in the regression."""
        return self._model.sample.nobs

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._model.plan.formula

    @property
    def plan(self) -> Plan:
        """What the fit did, as `explain` describes it."""
        return self._model.plan

    def _ranked(self, method: str) -> RankModel:
        if not isinstance(self._model, RankModel):
            raise FormulaError(
                f"{method}() does not apply to me(): it needs the rank of each row, and the true "
                "values are never observed"
            )
        return self._model

    def _latent(self, method: str) -> LatentModel:
        if not isinstance(self._model, LatentModel):
            raise FormulaError(
                f"{method}() needs a model of the two distributions, which only me() formulas have"
            )
        return self._model

    @property
    def _rows(self) -> pd.Index:
        sample = self._model.sample
        return sample.index[sample.rows]

    def fitted(self) -> pd.Series:
        """Return the fitted value of each row that was used, under the data's own index.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.fitted().round(3).tolist()[:2]
        [0.849, 0.42]
        """
        return pd.Series(self._ranked("fitted").fitted(), self._rows, name="fitted")

    def resid(self) -> pd.Series:
        """Return the outcome, or its rank, less the fitted value.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> bool(abs(m.resid().mean()) < 1e-12)
        True
        """
        return pd.Series(self._ranked("resid").residuals(), self._rows, name="resid")

    def ranks(self) -> pd.DataFrame:
        """Return the ranks of the rows that were used, one column for each marker.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> list(m.ranks())
        ['r(childHeight)', 'r(father)']
        """
        labels = (stage.label for stage in self.plan.stages)
        ranks = dict(zip(labels, self._ranked("ranks").first.ranks, strict=True))
        return pd.DataFrame(ranks, self._rows, copy=True)

    def model_matrix(self) -> pd.DataFrame:
        """Return the regressors, one column for each coefficient.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> list(m.model_matrix())
        ['Intercept', 'r(father)', 'gender[T.male]']
        """
        matrix = dense(self._ranked("model_matrix").matrix())
        return pd.DataFrame(matrix, self._rows, self._measure.index.copy(), copy=True)

    def predict(self, new: Any) -> pd.Series:
        """Predict the outcome, or its rank, for new rows.

        Parameters
        ----------
        new : table or dict
            Values of the regressors. They are ranked against the fitted sample, so one row is
            enough. A missing value, or a level that the fit never saw, is an error.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.predict({"father": 70, "gender": "female"}).round(3).tolist()
        [0.341]
        """
        table = Table.of(new)
        return pd.Series(self._ranked("predict").predict(table), table.index, name="predicted")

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

    def influence(self, parts: bool = False) -> Any:
        """Return the influence function: each ranked row's effect on each coefficient, times n.

        Without clusters, the analytic covariance is ``psi.T @ psi / len(psi) ** 2``.

        Parameters
        ----------
        parts : bool
            Return a dict of three tables that add up to it. ``H1`` is the usual robust term.
            ``H2`` and ``H3`` are what the row does to the ranks of the others.

        Returns
        -------
        pandas.DataFrame or dict of pandas.DataFrame

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> list(m.influence(parts=True))
        ['H1', 'H2', 'H3']
        """
        model = self._ranked("influence")

        def table(part: Part | None) -> pd.DataFrame:
            values = influence(model.first, cast(Differentiable, model.value), part)
            return pd.DataFrame(values, model.sample.index, self._measure.index.copy())

        names: tuple[Part, ...] = ("H1", "H2", "H3")
        return {part: table(part) for part in names} if flag("parts", parts) else table(None)

    def expected_rank(self, p: float | Sequence[float], regressor: str | None = None) -> Estimates:
        """Return the expected rank of the outcome at rank `p` of the regressor, in each group.

        The other regressors are averaged over the group's rows, and the standard error allows
        for that. For an outcome that is not ranked, this is its expected value.

        Parameters
        ----------
        p : float or list of float
            From 0 to 1. Chetty and others' absolute upward mobility is ``p=0.25``.
        regressor : str, optional
            Which ranked regressor, such as ``"r(mother)"``. The default is the first.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.expected_rank([0.25, 0.75]).coef().round(3).to_dict()
        {0.25: 0.444, 0.75: 0.575}
        """
        (points,) = checked("expected_rank", p=p)
        return self._estimates(self._model.expected_rank(points, regressor))

    def spearman(self, regressor: str | None = None) -> Estimates:
        """Return Spearman's rank correlation between the outcome and a regressor, in each group.

        With ties, controls or groups, this is not the slope. Ties follow the fit's ``omega``.
        A group's rows are ranked among themselves; conditional ranks stay as they are.

        Parameters
        ----------
        regressor : str, optional
            Which ranked regressor. The default is the first.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.update(omega=0.5).spearman().coef().round(3).tolist()
        [0.25]
        """
        return self._estimates(self._model.spearman(regressor))

    def transition_matrix(self, bins: int = 5, regressor: str | None = None) -> Estimates:
        """Return the chance of each bin of the outcome, given each bin of the regressor.

        Ties that straddle an edge are split in proportion. A ``cr`` fit uses its conditional
        ranks. The errors come from a bootstrap, which runs when they are first asked for.

        Parameters
        ----------
        bins : int
            5 for quintiles, 10 for deciles.
        regressor : str, optional
            Which ranked regressor. The default is the first.

        Returns
        -------
        Estimates
            Indexed by ``origin`` and ``destination``, both from 1, after any groups.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.transition_matrix(2).coef().unstack().round(2).to_numpy().tolist()
        [[0.57, 0.43], [0.43, 0.57]]
        """
        (bins,) = checked("transition_matrix", bins=bins)
        return self._estimates(self._model.transition_matrix(bins, regressor))

    def upward_mobility(
        self, bins: int = 4, delta: float = 0, regressor: str | None = None
    ) -> Estimates:
        """Return the share whose outcome ranks above their regressor, for each bin of origin.

        A rise is judged on the fit's own ranks. Bins and errors are as in `transition_matrix`.

        Parameters
        ----------
        bins : int
            The number of bins of the regressor's rank. With 1, all rows are taken together.
        delta : float
            Count only a rise of more than this, on the scale from 0 to 1.
        regressor : str, optional
            Which ranked regressor. The default is the first.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.upward_mobility(2).coef().round(2).tolist()
        [0.69, 0.28]
        """
        bins, delta = checked("upward_mobility", bins=bins, delta=delta)
        return self._estimates(self._model.upward_mobility(bins, delta, regressor))

    def decompose(self) -> Estimates:
        """Split overall persistence into its parts within and between groups.

        Returns
        -------
        Estimates
            For ``cr(y) ~ cr(x) | a``: ``overall``, ``within``, ``between``, ``within_share``, and
            the two parts of between, ``between_means`` and ``between_covariances``. For
            ``r(y) ~ cr(x | a) + a``: the shares of variance ``conditional_rank``, ``covariates``
            and ``unexplained``.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("cr(childHeight) ~ cr(father) | gender", datasets.galton())
        >>> m.decompose().coef()[["overall", "within"]].round(2).tolist()
        [0.25, 0.4]
        """
        return self._estimates(decomposition(self._ranked("decompose")))

    def parameters(self) -> Estimates:
        """Return the parameters of an ``me`` fit's copula and errors.

        Returns
        -------
        Estimates
            ``copula``, ``kendall_tau``, and for each variable ``error_sd[y]`` and
            ``reliability[y]``, with the mixture's components and the age factors if there are any.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> formula = "r(log(child)) ~ me(log(father), sd=0.2) | educ"
        >>> m = fit(formula, datasets.mobility(), inference="none")
        >>> m.parameters().coef().round(2).tolist()
        [0.52, 0.35, 0.2, 0.85]
        """
        return self._estimates(self._latent("parameters").parameters())

    def quantile_coefficients(
        self, tau: float | Sequence[float] = (0.1, 0.25, 0.5, 0.75, 0.9)
    ) -> Estimates:
        """Return the quantile regressions of an ``me`` fit's true values on the covariates.

        Parameters
        ----------
        tau : float or list of float
            Quantile levels.

        Returns
        -------
        Estimates
            Indexed by ``variable``, ``tau`` and ``term``.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> formula = "r(log(child)) ~ me(log(father), sd=0.2) | educ"
        >>> m = fit(formula, datasets.mobility(), inference="none")
        >>> m.quantile_coefficients(0.5).coef().round(2).tolist()
        [2.89, 0.11, 2.52, 0.13]
        """
        (levels,) = checked("quantile_coefficients", tau=tau)
        return self._estimates(self._latent("quantile_coefficients").quantile_coefficients(levels))

    def conditional_cdf(
        self, y: float | Sequence[float], at: float | Sequence[float], covariates: Any = None
    ) -> Estimates:
        """Return the chance that the true outcome is at most `y`, given the true regressor.

        Parameters
        ----------
        y : float or list of float
            Values of the outcome, such as a poverty line.
        at : float or list of float
            Values of the regressor.
        covariates : dict or table, optional
            Fixes the covariates. By default the result is averaged over the sample's, which is
            the counterfactual distribution. A table of several rows is averaged over, too.

        Returns
        -------
        Estimates
            Indexed by ``at`` and ``y``. Compare two with ``test("[3.5, 4] = [4.5, 4]")``.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> formula = "r(log(child)) ~ me(log(father), sd=0.2) | educ"
        >>> m = fit(formula, datasets.mobility(), inference="none")
        >>> m.conditional_cdf(4, at=[3.5, 4.5]).coef().round(2).tolist()
        [0.53, 0.09]
        """
        points, values = checked("conditional_cdf", y=y, at=at)
        model = self._latent("conditional_cdf")
        return self._estimates(model.conditional("y", points, values, covariates))

    def conditional_quantile(
        self, tau: float | Sequence[float], at: float | Sequence[float], covariates: Any = None
    ) -> Estimates:
        """Return quantiles of the true outcome, given the true regressor.

        This inverts `conditional_cdf`, and takes `at` and `covariates` as it does.

        Parameters
        ----------
        tau : float or list of float
            Quantile levels.

        Returns
        -------
        Estimates
            Indexed by ``at`` and ``tau``.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> formula = "r(log(child)) ~ me(log(father), sd=0.2) | educ"
        >>> m = fit(formula, datasets.mobility(), inference="none")
        >>> m.conditional_quantile(0.5, at=4, covariates={"educ": 12}).coef().round(2).tolist()
        [4.23]
        """
        levels, values = checked("conditional_quantile", tau=tau, at=at)
        model = self._latent("conditional_quantile")
        return self._estimates(model.conditional("tau", levels, values, covariates))

    def compare_errors(self) -> pd.DataFrame:
        """Return the valid standard errors beside the two that ordinary software would print.

        Returns
        -------
        pandas.DataFrame
            ``correct`` is this fit's. ``homoskedastic`` (as R's ``lm``) and ``eicker_white``
            (HC0) come from least squares on the ranks, taken as known and as independent rows.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.compare_errors().loc["r(father)"].round(4).to_dict()
        {'correct': 0.0206, 'homoskedastic': 0.0203, 'eicker_white': 0.0201}
        """
        model = self._ranked("compare_errors")
        homoskedastic, robust = np.sqrt(model.regression(model.first).naive_variances())
        table = self.se().to_frame("correct")
        return table.assign(homoskedastic=homoskedastic, eicker_white=robust)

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
        model = self._ranked("tie_sensitivity")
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
        match one_of("ranks", "coefficients", "errors", "ties", "diagnostics")(
            "kind", kind or default
        ):
            case "ranks":
                return fit_plots.scatter(self._model, self.expected_rank(fit_plots.POINTS), ax)
            case "errors":
                return fit_plots.errors(self.tidy().loc[shown], self.compare_errors(), ax)
            case "ties":
                return fit_plots.ties(self.tie_sensitivity(), shown, ax)
            case "diagnostics":
                return fit_plots.diagnostics(self._ranked("plot"), ax)
        return super().plot(ax)

    # The plug-in interface of the maketables package.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
        table = self.tidy().rename(columns=names | {"lower": "ci95l", "upper": "ci95u"})
        return table.reindex(columns=[*names.values(), "ci95l", "ci95u"])

    @property
    def __maketables_depvar__(self) -> str:
        return self.plan.label(self.plan.response)

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self.plan.inference, "clustervar": self.plan.options.cluster}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N"]

    def __maketables_stat__(self, key: str) -> Any:
        cluster = self.plan.options.cluster
        return {
            "N": self.nobs,
            "se_type": f"by: {cluster}" if cluster else self.plan.inference,
        }.get(key)

    def _equations(self, text: str) -> Floats:
        if text != _EQUAL_SLOPES:
            return super()._equations(text)
        if not len(contrasts := self._model.equal_slopes()):
            raise FormulaError(
                "there are no slopes to compare. That takes groups, as in r(y) ~ r(x):g, or "
                "several ranked regressors."
            )
        return np.pad(contrasts, ((0, 0), (0, 1)))

    def _report(self) -> Report:
        model, report = self._model, super()._report()
        notes = model.notes(self._uncertainty.se() if self._uncertainty else None)
        return Report(
            BACKENDS[model.plan.backend].title,
            (*fit_facts(model), *report.facts),
            report.table,
            (*notes, *report.notes, *(f"Warning: {warning}" for warning in model.warnings)),
        )
