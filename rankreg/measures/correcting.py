"""How a statistic of ranks becomes one of the true values, in a fit with me().

A measure is built twice, for the data and for the table of true values. Each class here takes the
two statistics, and is itself a statistic of `TrueValues`. A measure names the one that suits it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from rankreg._utils.arrays import Floats
from rankreg.estimators.linear import LinearFit
from rankreg.measurement_error import anchoring
from rankreg.model.true_values.distributions import TrueValues
from rankreg.statistic import Numbers, Statistic, Value

Correcting = Callable[[Any, Any], Statistic]
"""It takes a statistic of the data and the same of the simulated table, and joins them."""


@dataclass(frozen=True)
class Anchored:
    """A statistic of the observed ranks, corrected by what errors do to it in the model."""

    in_data: Statistic
    in_table: Statistic
    rule: Callable[[Floats, Floats, Floats], Floats]
    """A function of the module `anchoring`."""

    def __call__(self, true_values: TrueValues) -> Numbers:
        true = self.in_table(true_values.true).values
        if not true_values.anchor:
            return Numbers(true)
        observed = self.in_data(true_values.observed).values
        return Numbers(self.rule(observed, true, self.in_table(true_values.noisy).values))


AS_MEANS: Correcting = partial(Anchored, rule=anchoring.by_difference)
AS_CORRELATIONS: Correcting = partial(Anchored, rule=anchoring.by_ratio)
AS_SHARES: Correcting = partial(Anchored, rule=anchoring.by_odds)


class FunctionOfFit(Protocol):
    """A statistic that follows from a fitted regression."""

    def of(self, fit: LinearFit) -> Value: ...


@dataclass(frozen=True)
class AtCorrectedCoefficients:
    """Such a statistic at the corrected coefficients, so that it agrees with them."""

    in_data: FunctionOfFit
    in_table: FunctionOfFit

    def __call__(self, true_values: TrueValues) -> Numbers:
        values = true_values.of_coefficients(
            lambda fit: self.in_data.of(fit).values, lambda fit: self.in_table.of(fit).values
        )
        return Numbers(values)


def corrected_coefficients(true_values: TrueValues) -> Numbers:
    return Numbers(true_values.coefficients())
