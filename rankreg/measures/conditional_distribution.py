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
from rankreg.data.table import Table
from rankreg.data.variables import Variables
from rankreg.diagnostics import latent as checks
from rankreg.errors import DataError, FormulaError
from rankreg.formula.terms import factors_of
from rankreg.inference.uncertainty import UNLIMITED
from rankreg.measurement_error.joint import Latent
from rankreg.measures.definition import LATENT, Curves, Measure, limits_of, measure, product_index
from rankreg.model import LatentModel
from rankreg.statistic import Numbers

_VALUES = partial(number_list, check=number())


@measure(LATENT, ("y", "at"), y=_VALUES, at=_VALUES, covariates=lambda name, value: value)
def conditional_cdf(model: LatentModel, y: Sequence[float], **where: Any) -> Measure:
    return _conditional(model, "y", y, **where)


@measure(
    LATENT, ("tau", "at"), tau=quantile_levels, at=_VALUES, covariates=lambda name, value: value
)
def conditional_quantile(model: LatentModel, tau: Sequence[float], **where: Any) -> Measure:
    return _conditional(model, "tau", tau, **where)


def _conditional(
    model: LatentModel, name: str, points: Sequence[float], at: Sequence[float], covariates: object
) -> Measure:
    """Return the outcome's cdf (`name` "y") or quantiles ("tau") at values of the regressor."""
    outcome, regressor = model.distributions.sides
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
    how = "averaged over the covariates" if covariates is None else "at fixed covariates"
    return Measure(
        f"{what} given {regressor.name} = at, for the true values, {how}",
        product_index(pd.Index(at, name="at"), pd.Index(points, name=name)),
        kind(tuple(points), tuple(at), None if covariates is None else _fixed(model, covariates)),
        findings=findings,
        limits=limits,
        unit=unit,
        curves=Curves(regressor.name, what, model.distributions.uncorrected),
    )


def _fixed(model: LatentModel, covariates: object) -> tuple[Floats, Floats]:
    """Turn the table covariates= into each side's orthonormal covariates, as columns by rows."""
    nodes = [node for stage in model.plan.stages for node in factors_of(stage.given)]
    if not nodes:
        raise FormulaError("covariates= would be ignored, because the formula has none")
    table = Table.of(covariates)
    rows, problems = model.variables.usable_rows(table, nodes, "drop")
    if problems:
        raise DataError(f"covariates= has {problems[0]}. Fill or remove them.")
    new = Variables.of(table, nodes, rows, model.variables.states)
    outcome, regressor = (
        variable.rotation @ variable.covariates.locate(new).T for variable in model.pair
    )
    for side, columns in enumerate((outcome, regressor)):
        if np.any(np.diff(model.distributions.margin(side).nodes(columns), axis=1) <= 0):
            raise DataError(
                "these covariates lie so far from the data that the fitted quantiles cross. "
                "Choose values nearer to the sample'variable."
            )
    return outcome, regressor


@dataclass(frozen=True)
class _AtRegressor:
    """A feature of the outcome's distribution, for each value in `at` and then each of `points`."""

    points: tuple[float, ...]
    at: tuple[float, ...]
    fixed: tuple[Floats, Floats] | None
    """Each side's covariates, as columns by rows. None averages over the sample's (equation 3)."""

    def given(self, latent: Latent) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield weights, the outcome's covariates, and the regressor's conditional rank."""
        if self.fixed is None:
            columns = latent.covariates.columns
            shares = latent.shares
        else:
            columns = self.fixed
            rows = self.fixed[0].shape[1]
            shares = np.full(rows, 1 / rows)
        for value in self.at:
            yield shares, columns[0], latent.margin(1).cdf(np.array([value]), columns[1])[:, 0]


def _cdf(value: float, latent: Latent, shares: Floats, columns: Floats, v: Floats) -> float:
    """Return P(outcome <= value), averaged over the rows of one case of `_AtRegressor.given`."""
    u = latent.margin(0).cdf(np.array([value]), columns)[:, 0]
    return float(shares @ latent.parameters.copula.h(u, v))


class ConditionalCdf(_AtRegressor):
    """The probability that the outcome is at most each of the points (equation 9)."""

    def __call__(self, latent: Latent) -> Numbers:
        cases = self.given(latent)
        return Numbers(np.array([_cdf(y, latent, *case) for case in cases for y in self.points]))


class ConditionalQuantile(_AtRegressor):
    """The outcome's quantiles (equation 10). Over several rows, those of their mean cdf."""

    def __call__(self, latent: Latent) -> Numbers:
        cases = self.given(latent)
        return Numbers(
            np.array([_quantile(p, latent, *case) for case in cases for p in self.points])
        )


def _quantile(level: float, latent: Latent, shares: Floats, columns: Floats, v: Floats) -> float:
    """Invert `_cdf`. The answer lies between the least and the greatest of the rows' quantiles."""
    ranks = latent.parameters.copula.h_inverse(np.array(level), v)
    row_quantiles = latent.margin(0).quantile(ranks, columns)

    def excess(value: float) -> float:
        return _cdf(value, latent, shares, columns, v) - level

    low, high = row_quantiles.min(), row_quantiles.max()
    if excess(low) >= 0:
        return float(low)
    if excess(high) <= 0:
        return float(high)
    return float(optimize.brentq(excess, low, high, xtol=1e-10 * (high - low)))
