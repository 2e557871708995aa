"""The methods of a Fit that only me() formulas have."""

from collections.abc import Sequence
from typing import Any

from rankreg.arguments import methods_explain_misuse
from rankreg.plan.measures import checked
from rankreg.results.estimates import Estimates
from rankreg.results.fit.base import FitBase


@methods_explain_misuse
class LatentMeasures(FitBase):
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
        return self._estimates(self._latent("parameters()").parameters())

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
        return self._estimates(
            self._latent("quantile_coefficients()").quantile_coefficients(levels)
        )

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
        model = self._latent("conditional_cdf()")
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
        model = self._latent("conditional_quantile()")
        return self._estimates(model.conditional("tau", levels, values, covariates))
