"""The distribution of the true outcome, given the true regressor, in an me() fit.

The equations are those of Callaway and others. As there, u and v are the ranks of the outcome and
the regressor, conditional on the covariates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from rankreg._utils.arrays import Floats
from rankreg._utils.checks import number, number_list, quantile_levels
from rankreg.diagnostics import latent as checks
from rankreg.errors import DataError
from rankreg.inference.uncertainty import UNLIMITED
from rankreg.measurement_error.joint import Latent
from rankreg.measures.definition import LATENT, Curves, Measure, limits_of, measure, product_index
from rankreg.measures.latent_parameters import joined_pair
from rankreg.model import CorrectedModel
from rankreg.model.true_values.distributions import TrueValues
from rankreg.model.true_values.fixed_covariates import Cases, fixed_cases
from rankreg.statistic import Numbers

_VALUES = partial(number_list, check=number())


@measure(LATENT, ("y", "at"), y=_VALUES, at=_VALUES, covariates=lambda name, value: value)
def conditional_cdf(model: CorrectedModel, y: Sequence[float], **where: Any) -> Measure:
    return _conditional(model, "y", y, **where)


@measure(
    LATENT, ("tau", "at"), tau=quantile_levels, at=_VALUES, covariates=lambda name, value: value
)
def conditional_quantile(model: CorrectedModel, tau: Sequence[float], **where: Any) -> Measure:
    return _conditional(model, "tau", tau, **where)


def _conditional(
    model: CorrectedModel,
    name: str,
    points: Sequence[float],
    at: Sequence[float],
    covariates: object,
) -> Measure:
    """Return the outcome's cdf (`name` "y") or quantiles ("tau") at values of the regressor."""
    correction = joined_pair(
        model, "conditional_cdf()" if name == "y" else "conditional_quantile()"
    )
    outcome, regressor = correction.latent.sides
    low, high = regressor.values.min(), regressor.values.max()
    if min(at) < low or max(at) > high:
        raise DataError(
            f"at= holds values of {regressor.name}, not ranks, and must lie within its range "
            f"in the data, {low:g} to {high:g}"
        )
    kind: type[ConditionalCdf | ConditionalQuantile]
    if name == "y":
        kind = ConditionalCdf
        what = f"P({outcome.name} <= y)"
        findings = tuple(checks.beyond_the_data(outcome, points))
        limits = limits_of(model, 0, 1)
        unit = 1.0
    else:
        kind = ConditionalQuantile
        what = f"Quantiles of {outcome.name}"
        findings = ()
        limits = UNLIMITED
        unit = float(outcome.values.std())
    fixed = None if covariates is None else fixed_cases(model, correction, covariates)
    how = "averaged over the covariates" if fixed is None else "at fixed covariates"
    return Measure(
        f"{what} given {regressor.name} = at, for the true values, {how}",
        product_index(pd.Index(at, name="at"), pd.Index(points, name=name)),
        kind(tuple(points), tuple(at), fixed),
        findings=findings,
        limits=limits,
        unit=unit,
        curves=Curves(regressor.name, what, correction.true_values.uncorrected),
    )


@dataclass(frozen=True)
class _AtRegressor:
    """A feature of the outcome's distribution, for each value in `at` and then each of `points`."""

    points: tuple[float, ...]
    at: tuple[float, ...]
    fixed: Cases | None
    """The covariates. None averages over the sample's (equation 3)."""

    def given(self, latent: Latent) -> Iterator[tuple[Cases, Floats]]:
        """For each value in `at`, yield the covariates and the regressor's rank in each case."""
        cases = self.fixed or Cases.of_sample(latent)
        for value in self.at:
            yield cases, latent.margin(1).cdf(value, cases.columns[1])


def _cdf(value: float, latent: Latent, cases: Cases, v: Floats) -> float:
    """Return P(outcome <= value), averaged over the cases."""
    u = latent.margin(0).cdf(value, cases.columns[0])
    return float(cases.shares @ latent.parameters.dependence.h(u, v, cases.groups))


class ConditionalCdf(_AtRegressor):
    """The probability that the outcome is at most each of the points (equation 9)."""

    def __call__(self, true_values: TrueValues) -> Numbers:
        latent = true_values.latent
        values = [_cdf(y, latent, *given) for given in self.given(latent) for y in self.points]
        return Numbers(np.array(values))


class ConditionalQuantile(_AtRegressor):
    """The outcome's quantiles (equation 10). Over several cases, those of their mean cdf."""

    def __call__(self, true_values: TrueValues) -> Numbers:
        latent = true_values.latent
        values = [_quantile(p, latent, *given) for given in self.given(latent) for p in self.points]
        return Numbers(np.array(values))


def _quantile(level: float, latent: Latent, cases: Cases, v: Floats) -> float:
    """Invert `_cdf`. The answer lies between the least and the greatest of the cases' quantiles."""
    ranks = latent.parameters.dependence.h_inverse(np.full(len(v), level), v, cases.groups)
    quantiles = latent.margin(0).quantile(ranks, cases.columns[0])

    def excess(value: float) -> float:
        return _cdf(value, latent, cases, v) - level

    low = quantiles.min()
    high = quantiles.max()
    if excess(low) >= 0:
        return float(low)
    if excess(high) <= 0:
        return float(high)
    return float(optimize.brentq(excess, low, high, xtol=1e-10 * (high - low)))
