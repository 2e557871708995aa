"""One variable's first step: undo the life cycle, standardise, and fit its margin."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rankreg.arrays import Floats, Ints
from rankreg.errors import Degenerate
from rankreg.estimators.measurement_error.em import StochasticEM
from rankreg.estimators.measurement_error.likelihood import Likelihood, Maximum, Specification
from rankreg.estimators.measurement_error.margin import SMALLEST_SD, Margin
from rankreg.linalg import effective_rows


@dataclass(frozen=True)
class LifeCycle:
    ages: Ints
    """Each row's age, numbered from 0."""
    reference: int

    def factors(self, values: Floats, weights: Floats) -> Floats:
        """Return each age's mean over the reference age's (appendix C, proposition 3)."""
        totals = np.bincount(self.ages, weights)
        if not totals.all():
            raise Degenerate("an age has no rows")
        means = np.bincount(self.ages, weights * values) / totals
        if np.any(means * means[self.reference] <= 0):
            raise Degenerate(
                "life-cycle error divides by each age's mean, and those differ in sign. "
                "Use the variable uncentred"
            )
        return np.asarray(means / means[self.reference])


@dataclass(frozen=True)
class SideFit:
    margin: Margin
    """In the variable's own units."""
    factors: Floats
    variance: float
    """Of the observed values."""
    converged: bool


@dataclass(frozen=True)
class Side:
    name: str
    values: Floats
    columns: Floats
    """The covariates, orthonormal, as columns by rows."""
    weights: Floats
    spec: Specification
    method: str
    seed: int
    sd: float | None = None
    """Zero for a variable that is measured exactly."""
    reliability: float | None = None
    life_cycle: LifeCycle | None = None

    @property
    def is_estimated(self) -> bool:
        return self.sd is None and self.reliability is None

    def adjusted(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the values as at the reference age, and each age's factor."""
        if self.life_cycle is None:
            return self.values, np.empty(0)
        factors = self.life_cycle.factors(self.values, weights)
        return self.values / factors[self.life_cycle.ages], factors

    @cached_property
    def units(self) -> tuple[Floats, float]:
        """Least squares coefficients and the residuals' sd. Everything is fitted in these units."""
        values, shares = self.adjusted(self.weights)[0], self.weights / self.weights.sum()
        mean = self.columns @ (shares * values)
        return mean, float(np.sqrt(shares @ (values - mean @ self.columns) ** 2))

    def _known_sd(self, variance: float) -> float | None:
        known = self.sd if self.reliability is None else np.sqrt((1 - self.reliability) * variance)
        if known is None:
            return None
        if known >= 0.99 * self.units[1]:
            raise Degenerate(
                f"the error of {self.name} would have sd {known:.3g}, but given the covariates "
                f"{self.name} itself has only {self.units[1]:.3g}. Assume a smaller error"
            )
        return float(max(known / self.units[1], SMALLEST_SD))

    def _likelihood(self, weights: Floats, shift: float) -> tuple[Likelihood, Floats, float]:
        (values, factors), (mean, scale) = self.adjusted(weights), self.units
        variance = float(np.cov(values, aweights=weights, ddof=0))
        counts = weights / weights.sum() * effective_rows(self.weights)
        standard, sd = (values - mean @ self.columns) / scale, self._known_sd(variance)
        return Likelihood(self.spec, standard, self.columns, counts, sd, shift), factors, variance

    @cached_property
    def maximum(self) -> Maximum:
        return self._likelihood(self.weights, 0.0)[0].maximise()

    @cached_property
    def _signs(self) -> Floats:
        # Each side needs its own, or the two priors would move together.
        rng = np.random.default_rng([self.seed, *self.name.encode()])
        return np.asarray(rng.choice([-1.0, 1.0], len(self.values)) / np.linalg.norm(self.weights))

    def fit(self, weights: Floats) -> SideFit:
        """Fit under the sample's weights, or under a draw's.

        A draw also moves the prior of the error's share, by a standard normal amount. Where only
        the prior holds the share in place, the standard errors then show it.
        """
        shift = float((weights - self.weights) @ self._signs)
        likelihood, factors, variance = self._likelihood(weights, shift)
        found = self.maximum if weights is self.weights else likelihood.maximise(self.maximum)
        margin, converged = likelihood.margin(found.parameters), found.converged
        if self.method == "em":
            data = likelihood.observed, self.columns, weights
            margin, converged = StochasticEM(*data, likelihood.sd, self.spec.knots, self.seed).run(
                margin
            )
        mean, scale = self.units
        coefficients = mean + scale * margin.coefficients
        margin = replace(margin, coefficients=coefficients, noise=margin.noise.scaled(scale))
        return SideFit(margin, factors, variance, converged)

    def share_range(self) -> tuple[float, float]:
        """Return the error's share of the residual variance under a low and a high prior."""
        shares = []
        for shift in (-2.0, 2.0):
            likelihood = self._likelihood(self.weights, shift)[0]
            shares.append(
                likelihood.margin(likelihood.maximise(self.maximum).parameters).noise.sd ** 2
            )
        return shares[0], shares[1]
