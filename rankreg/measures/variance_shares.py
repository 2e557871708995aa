"""Shares of the variance of a rank (Chernozhukov and others, section 2.5)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg.design.design import Regressors
from rankreg.errors import FormulaError
from rankreg.estimators.least_squares import LeastSquares
from rankreg.estimators.linear import LinearFit
from rankreg.formula.terms import Term, term_set
from rankreg.inference.uncertainty import Limits
from rankreg.measures.definition import Measure
from rankreg.model import RankedModel
from rankreg.ranks.stage import Ranked
from rankreg.statistic import Composed, Partial, ResidualTerm, mean_term


def variance_shares(model: RankedModel, controls: list[Term]) -> Measure:
    """Split the variance of r(y) between the conditional rank, the covariates and the residual."""
    plan = model.plan
    full = model.layout.design
    if not term_set(controls) <= term_set(plan.stages[1].given) or 1 not in full.regressors.uses:
        raise FormulaError(
            "the shares of variance add up only if the rank is conditional on every control. "
            "Write r(y) ~ cr(x | a) + a, with the same a in both places."
        )
    if (plan.stages[1].marker,) not in plan.terms:
        raise FormulaError("decompose() needs the conditional rank as a term of its own")
    covariates = full.regressors.select(np.flatnonzero(~full.regressors.uses[1]))
    constant = Regressors(np.ones((model.variables.rows, 1)), {})
    # Covariates with no effect still explain this share, by chance, and with hardly any variance.
    chance = (covariates.fixed.shape[1] - 1) / model.rows.of_regression.effective_size
    designs = replace(full, regressors=constant), replace(full, regressors=covariates), full
    return Measure(
        f"Shares of the variance of {plan.stages[0].label}",
        pd.Index(["conditional_rank", "covariates", "unexplained"]),
        VarianceShares(tuple(map(LeastSquares, designs))),
        smallest_se=np.array([0, chance, chance]),
        limits=Limits(0, 1),
    )


@dataclass(frozen=True)
class VarianceShares:
    """The three shares, from the residual variances of three nested regressions."""

    regressions: tuple[LeastSquares, ...]
    """On a constant, on the covariates, and on everything (Chernozhukov and others, 2.5)."""

    def __call__(self, ranked: Ranked) -> Composed:
        variances = [ResidualVariance(regression(ranked)) for regression in self.regressions]
        return Composed.of(_shares, *variances)


def _shares(variances: Any) -> Any:
    total, beyond_covariates, unexplained = variances
    return (
        np.array([beyond_covariates - unexplained, total - beyond_covariates, unexplained]) / total
    )


@dataclass(frozen=True)
class ResidualVariance:
    """The mean squared residual. The coefficients minimise it, so its derivative omits them."""

    fit: LinearFit

    @property
    def values(self) -> Floats:
        return np.average(
            np.nan_to_num(self.fit.residuals) ** 2, weights=self.fit.ranked.weights, keepdims=True
        )

    def residual_terms(self) -> list[ResidualTerm]:
        return [as_a_mean(np.nan_to_num(self.fit.residuals) ** 2, self.fit.ranked.weights)]

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        fit = self.fit
        ranked = fit.ranked
        scaled = contrast / ranked.weights.sum()
        yield Partial("H1", scaled * (fit.residuals**2 - self.values))
        yield from fit.through_residuals(scaled * (2 * ranked.weights * fit.residuals))


def as_a_mean(values: Floats, weights: Floats) -> ResidualTerm:
    """Describe a weighted mean of these values, for the rule for small samples."""
    one_group = np.zeros(len(values), dtype=np.intp)
    return mean_term(values, one_group, 1, weights)
