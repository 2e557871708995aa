"""One variable of an me() formula: undo the life cycle, standardise, and fit its margin."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rankreg._utils.arrays import Floats, Ints
from rankreg._utils.linalg import effective_rows
from rankreg._utils.threads import cached_in_threads
from rankreg.errors import Degenerate
from rankreg.measurement_error.em import StochasticEM
from rankreg.measurement_error.likelihood import Likelihood, Maximum, Specification
from rankreg.measurement_error.margin import SMALLEST_SD, Margin
from rankreg.measurement_error.repeats import Repeats
from rankreg.measurement_error.size import Posterior, Profile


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
    sd: float
    reliability: float
    factors: Floats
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
    """The error's standard deviation, if it is stated. It may be zero."""
    reliability: float | None = None
    life_cycle: LifeCycle | None = None
    frequencies: Floats | None = None
    repeats: Repeats | None = None
    is_exact: bool = False
    """Whether the formula has r() on this side."""
    start: Maximum | None = None
    """A fit at a similar size of error, to start from."""

    @property
    def is_estimated(self) -> bool:
        """Whether only the shape of the distribution tells the size of the error."""
        return self.sd is None and self.reliability is None and self.repeats is None

    def stating(self, sd: float | None = None, reliability: float | None = None) -> "Side":
        """Return this side with the size of its error taken as known."""
        known = replace(
            self, sd=sd, reliability=reliability, repeats=None, values=self._means(self.weights)
        )
        return replace(
            known, start=self.profile.nearest(known.stated_sd(self.weights) / self.units[1])
        )

    def _means(self, weights: Floats) -> Floats:
        return self.repeats.means(weights) if self.repeats else self.values

    @cached_property
    def scales(self) -> Floats | None:
        """Each row's error relative to the typical row's. More measurements make it smaller."""
        if self.repeats is None:
            return None
        return np.asarray((self.repeats.counts * self.repeats.mean_share(self.weights)) ** -0.5)

    @cached_property
    def size(self) -> float:
        """The effective number of rows."""
        return effective_rows(self.weights, self.frequencies)

    def adjusted(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the values as at the reference age, and each age's factor."""
        if self.life_cycle is None:
            return self._means(weights), np.empty(0)
        factors = self.life_cycle.factors(self.values, weights)
        return self.values / factors[self.life_cycle.ages], factors

    @cached_property
    def units(self) -> tuple[Floats, float]:
        """Least squares coefficients and the residuals' sd. Everything is fitted in these units."""
        values, shares = self.adjusted(self.weights)[0], self.weights / self.weights.sum()
        mean = self.columns @ (shares * values)
        return mean, float(np.sqrt(shares @ (values - mean @ self.columns) ** 2))

    def standardised(self, weights: Floats) -> Floats:
        mean, scale = self.units
        return (self.adjusted(weights)[0] - mean @ self.columns) / scale

    def counts(self, weights: Floats) -> Floats:
        return np.asarray(weights / weights.sum() * self.size)

    def stated_sd(self, weights: Floats) -> float:
        """Return the error's size as the formula gives it, in the variable's own units."""
        if self.repeats:
            return float(
                np.sqrt(self.repeats.variance(weights) * self.repeats.mean_share(self.weights))
            )
        if self.reliability is None:
            return self.sd or 0.0
        return float(np.sqrt((1 - self.reliability) * self.variance(weights)))

    def variance(self, weights: Floats) -> float:
        return float(np.cov(self.adjusted(weights)[0], aweights=weights, ddof=0))

    def _likelihood(self, weights: Floats, share: float) -> Likelihood:
        sd = max(np.sqrt(share), SMALLEST_SD)
        return Likelihood(
            self.spec,
            self.standardised(weights),
            self.columns,
            self.counts(weights),
            sd,
            self.scales,
        )

    def _known_share(self, weights: Floats) -> float:
        known, scale = self.stated_sd(weights), self.units[1]
        if known >= 0.99 * scale:
            cure = "Put its measurements on one scale" if self.repeats else "Assume a smaller error"
            raise Degenerate(
                f"the error of {self.name} would have sd {known:.3g}, but given the covariates "
                f"{self.name} itself has only {scale:.3g}. {cure}"
            )
        return (known / scale) ** 2

    @cached_in_threads
    def profile(self) -> Profile:
        """The sample's fits at each size of the error that is in question."""
        known = None if self.is_estimated else self._known_share(self.weights)
        return Profile.of(lambda share: self._likelihood(self.weights, share), known, self.start)

    def posterior(self, weights: Floats) -> Posterior:
        """Return the posterior of the error's share of the variance, from this side alone."""
        if self.is_estimated:
            return self.profile.posterior()
        return Posterior(np.array([self._known_share(weights)]), np.ones(1))

    def fit(self, weights: Floats, share: float, tolerance: float) -> SideFit:
        """Fit the margin, given the error's share of the residual variance."""
        likelihood = self._likelihood(weights, share)
        found = likelihood.maximise(self.profile.nearest(likelihood.sd), tolerance)
        margin, converged = likelihood.margin(found.parameters), found.converged
        if self.method == "em":
            known = None if self.is_estimated else likelihood.sd
            em = StochasticEM(
                likelihood.observed, self.columns, weights, known, self.spec.knots, self.seed
            )
            margin, converged = em.run(margin)
        mean, scale = self.units
        margin = Margin(
            margin.levels, mean + scale * margin.coefficients, margin.noise.scaled(scale)
        )
        sd = margin.noise.sd if self.is_estimated else self.stated_sd(weights)
        return SideFit(
            margin, sd, 1 - sd**2 / self.variance(weights), self.adjusted(weights)[1], converged
        )
