"""Fit: the coefficients of a formula, and everything that follows from them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arguments import methods_explain_misuse
from rankreg._utils.arrays import Floats, Ints, Mask
from rankreg._utils.checks import coverage, flag, one_of
from rankreg._utils.linalg import dense
from rankreg._utils.memory import explaining_lack_of_memory
from rankreg.data.table import Table
from rankreg.diagnostics.review import review
from rankreg.diagnostics.wording import Finding
from rankreg.errors import FormulaError, RankregError, collected, warn
from rankreg.inference import wald
from rankreg.inference.influence import Influence
from rankreg.inference.sources import Inference
from rankreg.measures import coefficients, instruments, pairs, predictions, robustness
from rankreg.measures.binned_means import binned_means
from rankreg.measures.bounds import expected_rank_bounds
from rankreg.measures.concentration import DEFAULT_BOUNDS, concentration_index
from rankreg.measures.conditional_distribution import conditional_cdf, conditional_quantile
from rankreg.measures.decomposition import decompose
from rankreg.measures.definition import Definition, Measure
from rankreg.measures.expected_rank import expected_rank
from rankreg.measures.fixed_effects import fixed_effects
from rankreg.measures.latent_parameters import parameters, quantile_coefficients
from rankreg.measures.origins import Edges
from rankreg.measures.sensitivity import RELIABILITIES, sensitivity
from rankreg.measures.shorrocks import shorrocks
from rankreg.measures.slopes import slopes
from rankreg.measures.spearman import spearman
from rankreg.measures.transition_matrix import transition_matrix
from rankreg.measures.upward_mobility import upward_mobility
from rankreg.model import CorrectedModel, RankedModel
from rankreg.model.prediction import predict
from rankreg.model.true_values.uncorrected import uncorrected_call
from rankreg.plan.options import EXECUTION_OPTIONS
from rankreg.plan.plan import Plan
from rankreg.plan.update import changed, updated_call
from rankreg.results import first_stage
from rankreg.results.estimates import Estimates
from rankreg.results.estimation import estimate, estimate_coefficients
from rankreg.results.hypotheses import EQUAL_GROUPS, EQUAL_SLOPES, Terms, WaldTest, require_room
from rankreg.results.plots import drawing, fit_plots
from rankreg.results.plots.drawing import Axes
from rankreg.results.plots.pictures import Fan, Scatter
from rankreg.results.storage import saving
from rankreg.results.storage.records import Record
from rankreg.results.tables import fit_report, maketables_hooks
from rankreg.results.tables.report import Report, spread_of
from rankreg.results.unfitted import with_unfitted_groups
from rankreg.statistic import Part

Bins = int | Sequence[float]
_PLOTS = ("ranks", "coefficients", "errors", "ties", "residuals", "diagnostics")


@methods_explain_misuse
@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimates, maketables_hooks.MaketablesHooks):
    """The result of `fit`: the coefficients, as `Estimates`, and all that follows from them.

    A fit never changes. It pickles, and the pickle holds the whole table, for `update`.

    Examples
    --------
    >>> from rankreg import datasets, fit
    >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
    >>> m.nobs, m.formula
    (934, 'r(childHeight) ~ r(father) + gender')
    """

    _model: RankedModel
    _inference: Inference
    _refit: Callable[..., Fit]
    """What `update` calls. It takes the arguments of `fit`, whose module imports this one."""

    @classmethod
    def _of(cls, model: RankedModel, refit: Callable[..., Fit]) -> Fit:
        measure = replace(
            coefficients.coefficients(model),
            findings=tuple(review(model)),
            ordinary_errors=partial(robustness.of_coefficients, model),
        )
        result, inference = estimate_coefficients(model, measure)
        return cls(**vars(result), _model=model, _inference=inference, _refit=refit)

    # A fit to imputed data replaces these methods, and so does one by blocks. See pooling.py and
    # block_fit.py.

    @property
    def _table(self) -> Table:
        """The data as they were given."""
        return self._model.table

    @property
    def _models(self) -> list[RankedModel]:
        return [self._model]

    def _with_models(self, models: Sequence[RankedModel], refit: Callable[..., Fit]) -> Fit:
        """Return a fit of the same kind, with one of these in place of each of `_models`."""
        return Fit._of(models[0], refit)

    def _measured(self, definition: Definition[Measure], **arguments: Any) -> Estimates:
        with explaining_lack_of_memory():
            result = estimate(self._model, definition(self._model, **arguments), self._inference)
        return with_unfitted_groups(result, self._model)

    def _by_tie_rule(self) -> dict[float, Estimates]:
        measure = replace(self._measure, findings=())
        return {
            omega: estimate(self._model, measure, replace(self._inference, distributions=ranked))
            for omega, ranked in robustness.tie_sensitivity(self._model).items()
        }

    def _one_model(self, method: str) -> RankedModel:
        """Return the model, for a method whose results cannot be pooled over imputations."""
        return self._model

    def _ranked(self, method: str) -> RankedModel:
        """Return the model, or refuse the named method if the model has no ranks of rows."""
        self._require_observed_ranks(method)
        return self._one_model(method)

    def _require_observed_ranks(self, method: str) -> None:
        if isinstance(self._model, CorrectedModel):
            raise FormulaError(
                f"{method} does not apply to me(): it needs the rank of each row, and the true "
                "values are never observed. expected_rank() gives the outcome at a true rank."
            )

    @property
    def _rows(self) -> pd.Index:
        """The labels that the rows of the regression have in the table."""
        return self._model.rows.index[self._model.rows.regressed]

    @property
    def _positions(self) -> Ints:
        """Where the rows of the regression are in the table."""
        return self._model.rows.positions[self._model.rows.regressed]

    @property
    def nobs(self) -> int:
        """The number of rows in the regression."""
        return self._about.nobs

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._about.formula

    @property
    def plan(self) -> Plan:
        """What the fit did, as `explain` describes it."""
        return self._model.plan

    @property
    def r_squared(self) -> float:
        """The weighted share of the outcome's variance that the fit explains.

        Absorbed effects count as regressors. With instruments it can be negative. For ``me`` it is
        that of the true values.
        """
        return float(np.mean([model.r_squared() for model in self._models]))

    def fixed_effects(self) -> dict[str, pd.Series]:
        """Return the effects of each ``fe()`` term, under its name.

        The first term holds the intercept, and the first level of each later one is zero. Where
        no rows link two sets of levels, only sums of effects within a set have a meaning.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + fe(gender)", datasets.galton())
        >>> m.fixed_effects()["gender"].round(3).to_dict()
        {'female': 0.157, 'male': 0.586}
        """
        by_model = [fixed_effects(model) for model in self._models]
        return {name: sum(each[name] for each in by_model) / len(by_model) for name in by_model[0]}

    def first_stage(self) -> dict[str, Fit]:
        """Return each endogenous term's regression on the instruments, in the same rows.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(child) ~ [r(father) ~ educ]", datasets.mobility())
        >>> m.first_stage()["r(father)"].formula
        'r(father) ~ educ'
        """
        by_model = [instruments.first_stage(model) for model in self._models]
        stages = {}
        with collected():  # the sample's warnings were issued when it was fitted
            for name, model in by_model[0].items():
                refit = partial(first_stage.refit, self, name, model.plan.formula)
                stages[name] = self._with_models([each[name] for each in by_model], refit)
        return stages

    def anderson_rubin(self, level: float = 0.95) -> list[tuple[float, float]]:
        """Return a confidence set for the endogenous slope that is valid with weak instruments.

        Parameters
        ----------
        level : float
            The coverage.

        Returns
        -------
        list of (lower, upper)
            An end is infinite if the instruments may have no effect. The list is empty if they
            contradict each other, so that no slope fits them all.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(child) ~ [r(father) ~ educ]", datasets.mobility())
        >>> [round(end, 2) for end in m.anderson_rubin()[0]]
        [0.83, 1.04]
        """
        forms = self._measured(instruments.anderson_rubin, level=level)
        result = instruments.accepted_slopes(forms._errors, coverage(level))
        if not result:
            warn(str(Finding("no_slope_fits")))
        return result

    def overidentification(self) -> WaldTest:
        """Test that all the instruments point to the same coefficients.

        A rejection means that some are invalid, or that they move people whose effects differ.

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``p_value``.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(child) ~ [r(father) ~ educ + I(educ^2)]", datasets.mobility())
        >>> m.overidentification().df
        1
        """
        forms = self._measured(instruments.overidentification)
        contrasts = instruments.overidentifying_contrasts(self._one_model("overidentification()"))
        result = wald.test(forms._errors, contrasts, contrasts @ forms._values)
        return WaldTest("the overidentifying restrictions", *result)

    def slopes(self, regressor: str | None = None) -> Estimates:
        """Return each group's slope on a ranked regressor.

        These are the slopes themselves, even if the formula gives a baseline and gaps from it, as
        ``r(x) * g`` does. The groups are labelled as in `expected_rank`.

        Parameters
        ----------
        regressor : str, optional
            Which ranked regressor, such as ``"r(mother)"``. The default is the first.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) * gender", datasets.galton())
        >>> m.slopes().coef().round(3).to_dict()
        {'female': 0.262, 'male': 0.263}
        """
        return self._measured(slopes, regressor=regressor)

    def expected_rank(
        self,
        p: float | Sequence[float],
        regressor: str | None = None,
        *,
        covariates: Mapping[str, Any] | None = None,
    ) -> Estimates:
        """Return the expected rank of the outcome at rank `p` of the regressor, in each group.

        The other regressors are averaged over the group's rows, and the standard error allows
        for that. For an outcome that is not ranked, this is its expected value.

        Parameters
        ----------
        p : float or list of float
            From 0 to 1, or to 100 with ``percentiles=True``. Chetty and others' absolute upward
            mobility is ``p=0.25``.
        regressor : str, optional
            Which ranked regressor, such as ``"r(mother)"``. The default is the first.
        covariates : dict, optional
            Controls to hold at one value in every group, such as ``{"age": 40}``, so that the
            groups compare like for like. Another rank goes by its label: ``{"r(mother)": 0.5}``.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.expected_rank([0.25, 0.75]).coef().round(3).to_dict()
        {0.25: 0.444, 0.75: 0.575}
        """
        return self._measured(expected_rank, p=p, regressor=regressor, covariates=covariates)

    def expected_rank_bounds(
        self, low: float, high: float | None = None, regressor: str | None = None
    ) -> Estimates:
        """Return bounds on the outcome's mean rank, for a regressor that is seen only in bins.

        They assume only that the mean rises with the regressor's true rank. The outcome takes
        mid-ranks, and controls play no part. The summary gives an interval for the true value.

        Parameters
        ----------
        low, high : float
            The mean is taken at the rank `low`, or over the ranks from `low` to `high`.
        regressor : str, optional
            Which ranked regressor. The default is the first.

        Returns
        -------
        Estimates
            ``minimum`` and ``maximum``, in each group. Their standard errors come from a bootstrap.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(child) ~ r(educ)", datasets.mobility())
        >>> m.expected_rank_bounds(0, 0.5).coef().round(3).tolist()
        [0.418, 0.421]
        """
        return self._measured(expected_rank_bounds, low=low, high=high, regressor=regressor)

    def binned_means(self, bins: Bins = 20, regressor: str | None = None) -> Estimates:
        """Return the outcome's mean in each bin of a regressor's rank: the points of `plot`.

        They are net of the other regressors. Bins and standard errors are as in
        `transition_matrix`.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(child) ~ r(father)", datasets.mobility())
        >>> m.binned_means([0, 0.5, 0.9, 1]).coef().round(2).tolist()
        [0.37, 0.6, 0.74]
        """
        return self._measured(binned_means, bins=bins, regressor=regressor)

    def shorrocks(self, bins: Bins = 5, regressor: str | None = None) -> Estimates:
        """Return Shorrocks' index, (bins - trace) / (bins - 1) of `transition_matrix`, by group.

        It is 0 if nobody leaves their bin, and 1 if the origin does not matter.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> fit("r(child) ~ r(father)", datasets.mobility()).shorrocks().coef().round(2).tolist()
        [0.85]
        """
        return self._measured(shorrocks, bins=bins, regressor=regressor)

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
        return self._measured(spearman, regressor=regressor)

    def transition_matrix(self, bins: Bins = 5, regressor: str | None = None) -> Estimates:
        """Return the chance of each bin of the outcome, given each bin of the regressor.

        Ties that straddle an edge are split in proportion. A ``cr`` fit uses its conditional
        ranks. The standard errors come from a bootstrap, which runs when they are first asked for.

        Parameters
        ----------
        bins : int or list of float
            5 for quintiles, 10 for deciles, or the edges, as in ``[0, 0.2, 0.8, 1]``.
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
        return self._measured(transition_matrix, bins=bins, regressor=regressor)

    def upward_mobility(
        self, bins: Bins = 4, delta: float = 0, regressor: str | None = None
    ) -> Estimates:
        """Return the share whose outcome ranks above their regressor, for each bin of origin.

        Those who stay in a tied category have not risen. Bins and standard errors are as in
        `transition_matrix`.

        Parameters
        ----------
        bins : int or list of float
            The number of bins of the regressor's rank, or their edges. 1 takes all rows together.
        delta : float
            Count only a rise of more than this, on the scale of the ranks.
        regressor : str, optional
            Which ranked regressor. The default is the first.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.upward_mobility(2).coef().round(2).tolist()
        [0.69, 0.28]
        """
        return self._measured(upward_mobility, bins=bins, delta=delta, regressor=regressor)

    def concentration_index(
        self, kind: str = "standard", *, bounds: Sequence[float] = DEFAULT_BOUNDS
    ) -> Estimates:
        """Return how unequally the outcome of ``h ~ r(x)`` is spread along x, in each group.

        The index is positive if those who rank high have more of the outcome. For ``y ~ r(y)`` it
        is the Gini coefficient. Ties get mid-ranks, and a group's rows are ranked among themselves.
        The result's ``plot()`` draws the concentration curve.

        Parameters
        ----------
        kind : {"standard", "generalized", "erreygers", "wagstaff"}
            The generalized index is twice the covariance of the outcome and the rank. The standard
            one divides that by the outcome's mean. The last two are for an outcome with bounds,
            such as being insured or not.
        bounds : pair of float
            For those two kinds, the lowest and the highest value that the outcome can have.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("child ~ r(child)", datasets.mobility())
        >>> m.concentration_index().coef().round(3).to_dict()
        {'standard': 0.282}
        """
        return self._measured(concentration_index, kind=kind, bounds=bounds)

    def decompose(self, by_group: bool = False) -> Estimates:
        """Split overall persistence into its parts within and between groups.

        Parameters
        ----------
        by_group : bool
            For ``cr(y) ~ cr(x):g | a + g``, or the same with ``me``: give the first four parts for
            each level of g, as if it were the whole sample. The index is then g and ``part``.

        Returns
        -------
        Estimates
            For ``cr(y) ~ cr(x) | a``: ``overall``, ``within``, ``between``, ``within_share``, and
            the two parts of between, ``between_means`` and ``between_covariances``. For
            ``r(y) ~ cr(x | a) + a``: the shares of variance ``conditional_rank``, ``covariates``
            and ``unexplained``. For ``me``: the first four, of the true values. The groups are then
            given by the covariates after the bar, and by any groups and controls.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("cr(childHeight) ~ cr(father) | gender", datasets.galton())
        >>> m.decompose().coef()[["overall", "within"]].round(2).tolist()
        [0.25, 0.4]
        """
        return self._measured(decompose, by_group=by_group)

    def observed(self) -> Fit:
        """Return an ``me`` fit without its correction: the same rows, with ``r`` for each ``me``.

        ``compare([m.observed(), m])`` shows the two side by side. Repeated measurements are ranked
        by their mean.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> formula = "r(log(child)) ~ me(log(father), sd=0.2) | educ"
        >>> m = fit(formula, datasets.mobility(), inference="none")
        >>> m.observed().formula
        'r(log(child)) ~ r(log(father))'
        >>> m.observed().coef().round(2).tolist(), m.coef().round(2).tolist()
        ([0.23, 0.53], [0.21, 0.58])
        """
        return replace(self._uncorrected(), _corrected_parts=self._measure.parts)

    def _uncorrected(self, **changes: Any) -> Fit:
        """Fit the call that `observed` stands for, with these changes to its options."""
        if not isinstance(self._model, CorrectedModel):
            raise FormulaError(
                "observed() does not apply to this formula. It needs one that is built on me()."
            )
        formula, options = uncorrected_call(self._model)
        with collected():  # the sample's warnings were issued when it was fitted
            return self._refit(formula, self._table, **changed(options, changes))

    def sensitivity(self, reliability: float | Sequence[float] = RELIABILITIES) -> Estimates:
        """Return the slopes of an ``me`` fit at each of several stated reliabilities.

        They apply to the sides whose measurement error is unknown or, if none is, to every ``me``
        side. A single slope plots as a curve. Several are indexed by ``term`` and ``reliability``.

        Parameters
        ----------
        reliability : float or list of float
            The true value's share of the observed variance. 1 means no measurement error.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> formula = "r(log(child)) ~ me(log(father), sd=0.2) | educ"
        >>> m = fit(formula, datasets.mobility(), inference="none")
        >>> m.sensitivity([1, 0.8]).coef().round(2).tolist()
        [0.53, 0.6]
        """
        return self._measured(sensitivity, reliability=reliability)

    def parameters(self) -> Estimates:
        """Return the parameters of an ``me`` fit's copula and measurement errors.

        Returns
        -------
        Estimates
            ``copula``, ``kendall_tau``, and for each variable ``error_sd[y]`` and
            ``reliability[y]``, with the mixture's components and the age factors if there are any.
            With groups there is a ``copula[group]`` and a ``kendall_tau[group]`` for each.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> formula = "r(log(child)) ~ me(log(father), sd=0.2) | educ"
        >>> m = fit(formula, datasets.mobility(), inference="none")
        >>> m.parameters().coef().round(2).tolist()
        [0.52, 0.35, 0.2, 0.85]
        """
        return self._measured(parameters)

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
        return self._measured(quantile_coefficients, tau=tau)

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
        covariates : "mean", dict or table, optional
            Fixes the covariates. Any that are left out, and with ``"mean"`` all of them, are held
            at their means. By default the result is averaged over the sample's covariates, which
            gives the counterfactual distribution. A table of several rows is averaged over, too.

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
        return self._measured(conditional_cdf, y=y, at=at, covariates=covariates)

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
        return self._measured(conditional_quantile, tau=tau, at=at, covariates=covariates)

    def fitted(self) -> pd.Series:
        """Return the fitted value of each row that was used, under the data's own index.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.fitted().round(3).tolist()[:2]
        [0.849, 0.42]
        """
        return pd.Series(self._ranked("fitted()").fit.fitted(), self._rows, name="fitted")

    def resid(self) -> pd.Series:
        """Return the outcome, or its rank, less the fitted value.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> bool(abs(m.resid().mean()) < 1e-12)
        True
        """
        return pd.Series(self._ranked("resid()").fit.residuals, self._rows, name="resid", copy=True)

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
        ranks = dict(zip(labels, self._ranked("ranks()").distributions.ranks, strict=True))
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
        matrix = dense(self._ranked("model_matrix()").fit.data.matrix)
        return pd.DataFrame(matrix, self._rows, self._measure.index.copy(), copy=True)

    def predict(
        self, new: Any = None, *, interval: str | None = None, level: float | None = None
    ) -> Any:
        """Predict the outcome, or its rank, for new rows.

        Parameters
        ----------
        new : table or dict, optional
            Values of the regressors. They are ranked against the fitted sample, so one row is
            enough. A row with a missing value gets NaN, with a warning. A level that the fit never
            saw is refused. Without `new`, the predictions are those of `fitted`.
        interval : {"confidence"}, optional
            Also give a standard error and an interval for the mean outcome of such rows. They
            allow for the noise in the coefficients, and in the new rows' own ranks.
        level : float, optional
            The coverage of that interval. The default is 0.95.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            With `interval`, a table of ``predicted``, ``std_error``, ``lower`` and ``upper``.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.predict({"father": 70, "gender": "female"}).round(3).tolist()
        [0.341]
        >>> m.predict({"father": 70, "gender": "female"}, interval="confidence").round(2)
           predicted  std_error  lower  upper
        0       0.34       0.01   0.32   0.36
        """
        if interval is None and level is not None:
            raise FormulaError("level= would be ignored without interval='confidence'. Add that.")
        if interval == "prediction":
            raise FormulaError(
                "there is no interval for a single row, only interval='confidence' for the mean of "
                "such rows. transition_matrix() shows how widely single rows spread."
            )
        if interval is not None:
            one_of("confidence")("interval", interval)
            level = coverage(0.95 if level is None else level)
            predictions.require_intervals(self.plan)
        if new is None:
            predicted = self.fitted().rename("predicted")
            table = self._model.table.restricted(self._positions)
        else:
            table = Table.of(new)
            predicted = self._predicted(table)
        return predicted if level is None else self._with_intervals(predicted, table, level)

    def _predicted(self, table: Table) -> pd.Series:
        self._require_observed_ranks("predict()")
        by_model = [predict(model, table) for model in self._models]
        if problems := by_model[0][1]:
            warn(str(Finding("no_prediction", rows=" and ".join(problems))))
        values = np.mean([values for values, _ in by_model], axis=0)
        return pd.Series(values, table.index, name="predicted")

    def _with_intervals(self, predicted: pd.Series, table: Table, level: float) -> pd.DataFrame:
        columns = np.full((len(predicted), 3), np.nan)
        rows = np.flatnonzero(predicted.notna())
        if len(rows):
            result = self._measured(predictions.predictions, table=table.restricted(rows))
            columns[rows] = np.column_stack([result.se(), result.confint(level)])
        names = ("std_error", "lower", "upper")
        return predicted.to_frame().assign(**dict(zip(names, columns.T, strict=True)))

    def influence(self, parts: bool = False) -> Any:
        """Return the influence function: each ranked row's effect on each coefficient, times n.

        Without clusters, the analytic covariance is ``psi.T @ psi / len(psi) ** 2``. With
        ``against=``, the rows of both tables are there, under ``"data"`` and ``"against"``.

        Parameters
        ----------
        parts : bool
            Return a dict of three tables that add up to it. ``H1`` is the usual robust term.
            ``H2`` is what the row does to the others' residuals, through their ranks on both
            sides. ``H3`` is the rest of what it does through the ranks of the regressors.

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
        model = self._ranked("influence()")
        obstacle = self.plan.why_not_differentiable()
        if obstacle:
            raise FormulaError(f"influence() does not apply: {obstacle} leaves no derivative")
        index = model.rows.index
        if model.reference:
            samples = {"data": index.to_series(), "against": model.reference.rows.index.to_series()}
            index = pd.concat(samples).index

        def table(part: Part | None) -> pd.DataFrame:
            values = Influence(model.distributions, model.fit, model.rows.sampling).table(part)
            return pd.DataFrame(values, index, self._measure.index.copy())

        names: tuple[Part, ...] = ("H1", "H2", "H3")
        return {part: table(part) for part in names} if flag("parts", parts) else table(None)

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
        data = options.pop("data", self._table)
        text, merged = updated_call(self.plan, formula, data, options)
        return self._refit(text, data, **merged)

    def tie_sensitivity(self, measure: Callable[[Fit], Estimates] | None = None) -> pd.DataFrame:
        """Return the fit under the smallest, the middle and the largest rank for ties.

        Parameters
        ----------
        measure : function, optional
            What to compute from each fit in place of its coefficients, such as
            ``lambda m: m.expected_rank(0.25)``.

        Returns
        -------
        pandas.DataFrame
            The `tidy` tables at ``omega`` 0, 0.5 and 1, indexed by ``omega`` and ``term``, or by
            ``omega`` and the measure's own labels.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.tie_sensitivity().xs("r(father)", level="term").estimate.round(3).tolist()
        [0.274, 0.27, 0.263]
        """
        if measure is not None:
            return self._measure_by_tie_rule(measure)
        with collected():  # the fit has issued these warnings already
            results = self._by_tie_rule()
        tables = {omega: result.tidy() for omega, result in results.items()}
        return pd.concat(tables, names=["omega", "term"])

    def _measure_by_tie_rule(self, measure: Callable[[Fit], Estimates]) -> pd.DataFrame:
        refusal = FormulaError(
            "tie_sensitivity() takes a function from a fit to estimates, such as "
            "lambda m: m.expected_rank(0.25)"
        )
        if not callable(measure):
            raise refusal
        robustness.tie_sensitivity.require(self.plan)
        tables = {}
        for omega in robustness.TIE_RULES:
            with collected():  # the fit has issued these warnings already
                refitted = self.update(omega=omega)
            result = measure(refitted)
            if not isinstance(result, Estimates):
                raise refusal
            tables[omega] = result.tidy()
        return pd.concat(tables, names=["omega"])

    def plot(
        self, ax: Axes | None = None, *, kind: str | None = None, bins: Bins | None = None
    ) -> Axes:
        """Draw the fit, and return the matplotlib axes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        kind : {"ranks", "coefficients", "errors", "ties", "residuals", "diagnostics"}, optional
            ``"ranks"``, the default where there is a ranked regressor, is the binned scatter net
            of the controls, with each group's line and band. For ``me`` the points and a dashed
            line show the observed ranks. ``"errors"`` and ``"ties"`` draw `compare_errors` and
            `tie_sensitivity`. ``"residuals"`` draws the residuals against the fitted values, and
            ``"diagnostics"`` checks conditional ranks.
        bins : int or list of float, optional
            The bins of the scatter, as in `binned_means`.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> fit("r(childHeight) ~ r(father):gender", datasets.galton()).plot().get_xlabel()
        'r(father)'
        """
        if not len(self._values):
            raise FormulaError("there is nothing to plot: the formula has only fixed effects")
        if isinstance(ax, str):
            raise FormulaError(f"name the kind of plot, as in plot(kind={ax!r})")
        shown = self._measure.index[coefficients.of_interest(self._model)]
        if kind is None:
            kind = "ranks" if coefficients.slopes(self._model).any() else "coefficients"
        kind = one_of(*_PLOTS)("kind", kind)
        if bins is not None and kind != "ranks":
            raise FormulaError(f"bins= would be ignored by the plot of kind {kind!r}. Remove it.")
        match kind:
            case "ranks":
                return self._picture(bins).draw(ax)
            case "residuals":
                return fit_plots.residuals(self._ranked("plot(kind='residuals')"), ax)
            case "errors":
                return drawing.errors(self.tidy().loc[shown], self.compare_errors(), ax)
            case "ties":
                return fit_plots.ties(self.tie_sensitivity(), shown, ax)
            case "diagnostics":
                return fit_plots.diagnostics(self._ranked("plot(kind='diagnostics')"), ax)
        return super().plot(ax)

    def _picture(self, bins: Bins | None) -> Scatter | Fan:
        if fit_plots.has_many_groups(self._model):
            return fit_plots.fan(self._model, self._line_values, bins)
        means = self._binned(fit_plots.checked_edges(self._model, bins))
        return fit_plots.scatter(self._models, self._lines(), means)

    def _picture_record(self, most: int) -> Record | None:
        # A batch does without a picture that would take as long again as the fit.
        is_slow = (
            self.plan.inference not in ("analytic", "none") or self.plan.options.engine == "dask"
        )
        if not coefficients.slopes(self._model).any() or (is_slow and most < saving.MOST_SAVED):
            return None
        with suppress(RankregError), collected():  # The estimates are worth saving without it.
            return self._picture(None).record()
        return None

    def _binned(self, edges: Edges) -> tuple[Floats, Floats]:
        """Return the points of the binned scatter, averaged over any imputed copies."""
        mean_x, mean_y = np.mean([fit_plots.binned(each, edges) for each in self._models], axis=0)
        return mean_x, mean_y

    def _line_values(self, points: list[float]) -> Floats:
        return fit_plots.line_values(self._models, points)

    def _lines(self) -> pd.DataFrame:
        """Return each group's expected rank along the regressor, with intervals if they show."""
        with collected():  # the picture clips each line to its data, so it extrapolates nothing
            lines = self.expected_rank(fit_plots.points(self._model))
        table = lines.tidy() if fit_plots.has_bands(self._model) else lines.coef().to_frame()
        places = lines._measure.fitted_places
        return table if places is None else table.iloc[places]

    def _record(self, most: int) -> Record:
        options = self.plan.options
        chosen = {
            name: value for name, value in options.chosen().items() if name not in EXECUTION_OPTIONS
        }
        call = {"formula": self.formula, "options": chosen, "seed": options.seed}
        return call | super()._record(most)

    def _statistics(self) -> dict[str, str]:
        return {
            "First-stage F": fit_report.weakest_first_stage(self._model),
            "R-squared": f"{self.r_squared:.3f}",
        }

    def _comparable(self) -> Mask:
        plan = self.plan
        if lines := self._model.layout.design.lines:
            return np.isin(np.arange(lines.width), lines.slopes)
        contrasts = coefficients.equal_slopes(self._model)
        is_slope = np.asarray(contrasts.any(axis=0))
        # If k contrasts are differences among k + 1 coefficients, then each of those is a slope
        # in itself (not a gap from a baseline), and all of them can be compared.
        if is_slope.sum() == len(contrasts) + 1 and not contrasts.sum(axis=1).any():
            return is_slope
        if len(plan.terms) == 1 and not plan.intercept:
            return super()._comparable()
        raise FormulaError(
            "these coefficients are of different kinds, so ranks among them mean nothing. Fit a "
            "slope for each group, as in r(y) ~ r(x):g, or rank expected_rank(p) instead."
        )

    def _phrase(self, text: str) -> Floats | None:
        if text != EQUAL_SLOPES:
            return super()._phrase(text)
        require_room(text, len(self._values))
        contrasts = coefficients.equal_slopes(self._model)
        if not len(contrasts):
            raise FormulaError(
                "there are no slopes to compare. That takes groups, as in r(y) ~ r(x):g, or "
                "several ranked regressors."
            )
        return contrasts

    def _families(self, phrase: str) -> list[Ints]:
        lines = self._model.layout.design.lines
        if lines is None:
            return []
        by_phrase = {EQUAL_SLOPES: [lines.slopes], EQUAL_GROUPS: [lines.intercepts, lines.slopes]}
        return by_phrase.get(phrase, [])

    def _group_weights(self) -> Floats | None:
        lines = self._model.layout.design.lines
        return pairs.group_weights(self._model, lines.stage) if lines else None

    def _spread(self) -> str:
        lines = self._model.layout.design.lines
        return spread_of("slopes", self._values[lines.slopes]) if lines else ""

    def _equal_groups(self) -> Floats:
        return coefficients.equal_groups(self._model)

    def _terms(self) -> Terms:
        return coefficients.term_columns(self._model)

    def _report(self) -> Report:
        report = fit_report.extended(
            super()._report(),
            self._model,
            values=self._values,
            se=self._uncertainty.se if self._uncertainty else None,
            more_facts=fit_report.instrument_tests(
                self.plan, self.overidentification, self.anderson_rubin
            ),
            first_notes=self._error_size_notes,
        )
        return fit_report.with_slope_first(report, self._model)

    @cached_property
    def _observed_values(self) -> Floats | None:
        if not isinstance(self._model, CorrectedModel):
            return None
        return self._uncorrected(inference="none")._values

    @cached_property
    def _error_size_notes(self) -> tuple[str, ...]:
        """These notes are kept, because they take several more fits."""
        return fit_report.error_size_notes(self._model, lambda: self.sensitivity().coef())
