"""One variable of an me() formula: undo the life cycle, standardise, and fit its margin.

Many methods take `weights`, which are the sample's weights or those of a bootstrap draw. The
*share* of an error is the part of the residual variance, given the covariates, that it makes up.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg._utils.linalg import effective_rows
from rankreg._utils.threads import cached_in_threads
from rankreg.errors import Degenerate
from rankreg.measurement_error.em import StochasticEM
from rankreg.measurement_error.life_cycle import LifeCycle
from rankreg.measurement_error.likelihood import Likelihood, Maximum, NewtonStart
from rankreg.measurement_error.margin import SMALLEST_SD, Margin
from rankreg.measurement_error.repeats import Repeats
from rankreg.measurement_error.size import Posterior, Profile
from rankreg.measurement_error.specification import Specification

_LARGEST_SD = 0.99
"""In residual standard deviations. A larger error would leave the true value no variance."""


@dataclass(frozen=True)
class SideFit:
    """The estimates for one side."""

    margin: Margin
    """In the variable's own units."""
    sd: float
    """The error's standard deviation. It may be below the margin's, which has a lower limit."""
    reliability: float
    """The true value's part of the observed variance."""
    factors: Floats
    """Each age's life-cycle factor. This is empty if the formula gives no ages."""
    converged: bool
    share: float
    """The error's share of the residual variance."""
    maximum: Floats
    """The parameters of the likelihood, at its maximum."""


@dataclass(frozen=True)
class Side:
    """The data of one modelled variable, and what the formula says about its error."""

    name: str
    values: Floats
    """The observed values. With repeated measurements, these are each row's mean."""
    columns: Floats
    """The covariates, orthonormal, as columns by rows."""
    weights: Floats
    spec: Specification
    method: str
    seed: int
    sd: float | None = None
    """The error's standard deviation, if it is stated. It may be zero."""
    reliability: float | None = None
    """The true value's part of the observed variance, if it is stated."""
    life_cycle: LifeCycle | None = None
    frequency: Floats | None = None
    """The number of rows that each row stands for."""
    repeats: Repeats | None = None
    is_exact: bool = False
    """Whether the formula has r() on this side."""
    start: Maximum | None = None
    """A fit at a similar size of error, to start from."""

    @property
    def is_estimated(self) -> bool:
        """Whether only the shape of the distribution tells the size of the error."""
        return self.sd is None and self.reliability is None and self.repeats is None

    def with_stated_error(
        self, sd: float | None = None, reliability: float | None = None
    ) -> "Side":
        """Return this side with the size of its error taken as known."""
        values = self._row_means(self.weights)
        stated = replace(self, sd=sd, reliability=reliability, repeats=None, values=values)
        start = self.profile.nearest(stated.stated_sd(self.weights) / self.residual_sd)
        return replace(stated, start=start)

    def without_error(self) -> "Side":
        """Return this side with its observed values taken as the true ones."""
        return replace(
            self,
            spec=replace(self.spec, components=1),
            sd=0.0,
            reliability=None,
            life_cycle=None,
            repeats=None,
            start=None,
        )

    @cached_property
    def scales(self) -> Floats | None:
        """Each row's error relative to the typical row's. More measurements make it smaller."""
        if self.repeats is None:
            return None
        return np.asarray(
            (self.repeats.measurements_per_row * self.repeats.mean_share(self.weights)) ** -0.5
        )

    def scales_or_ones(self) -> Floats:
        return np.ones(len(self.values)) if self.scales is None else self.scales

    @cached_property
    def size(self) -> float:
        """The effective number of rows."""
        return effective_rows(self.weights, self.frequency)

    def likelihood_weights(self, weights: Floats) -> Floats:
        """Rescale the weights so that they add up to the effective number of rows."""
        return np.asarray(weights / weights.sum() * self.size)

    def _row_means(self, weights: Floats) -> Floats:
        return self.repeats.means(weights) if self.repeats else self.values

    def _age_factors(self, weights: Floats) -> Floats:
        if self.life_cycle is None:
            return np.empty(0)
        return self.life_cycle.factors(self.values, weights)

    def adjusted_values(self, weights: Floats) -> Floats:
        """Return the values, free of the effects of age and of each measurement's level."""
        if self.life_cycle is None:
            return self._row_means(weights)
        return self.values / self._age_factors(weights)[self.life_cycle.ages]

    def variance(self, weights: Floats) -> float:
        """Return the variance of the adjusted values, which includes that of the error."""
        values = self.adjusted_values(weights)
        return float(
            np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)
        )

    @cached_property
    def units(self) -> tuple[Floats, float]:
        """The least squares coefficients and the residuals' sd, which standardise the values."""
        values = self.adjusted_values(self.weights)
        weights = self.weights / self.weights.sum()
        coefficients = self.columns @ (weights * values)
        residuals = values - coefficients @ self.columns
        return coefficients, float(np.sqrt(weights @ residuals**2))

    @property
    def residual_sd(self) -> float:
        return self.units[1]

    def standardised(self, weights: Floats) -> Floats:
        """Return the least squares residuals over their sd. Margins are fitted to these."""
        coefficients, residual_sd = self.units
        return (self.adjusted_values(weights) - coefficients @ self.columns) / residual_sd

    def stated_sd(self, weights: Floats) -> float:
        """Return the error's size as the formula gives it, in the variable's own units."""
        if self.repeats:
            variance = self.repeats.variance(weights) * self.repeats.mean_share(self.weights)
            return float(np.sqrt(variance))
        if self.reliability is not None:
            return float(np.sqrt((1 - self.reliability) * self.variance(weights)))
        return 0.0 if self.sd is None else self.sd

    def _stated_share(self, weights: Floats) -> float:
        """Return the error's share as the formula gives it. Refuse one that is impossible."""
        sd = self.stated_sd(weights)
        if sd >= _LARGEST_SD * self.residual_sd:
            cure = (
                "Put its measurements on one scale"
                if self.repeats
                else "Assume a smaller measurement error"
            )
            raise Degenerate(
                f"the measurement error of {self.name} would have sd {sd:.3g}, but given the "
                "covariates "
                f"{self.name} itself has only {self.residual_sd:.3g}. {cure}"
            )
        return (sd / self.residual_sd) ** 2

    def _likelihood(self, weights: Floats, share: float) -> Likelihood:
        return Likelihood(
            spec=self.spec,
            observed=self.standardised(weights),
            columns=self.columns,
            weights=self.likelihood_weights(weights),
            sd=max(np.sqrt(share), SMALLEST_SD),
            scales=self.scales,
        )

    @cached_in_threads
    def profile(self) -> Profile:
        """The sample's fits at each size of the error that is in question."""
        likelihood_at = partial(self._likelihood, self.weights)
        if self.is_estimated:
            return Profile.over_shares(likelihood_at, len(self.values))
        return Profile.at_one_share(likelihood_at(self._stated_share(self.weights)), self.start)

    def posterior(self, weights: Floats) -> Posterior:
        """Return the posterior of the error's share, from this side alone."""
        if self.is_estimated:
            return self.profile.posterior()
        return Posterior(np.array([self._stated_share(weights)]), np.ones(1))

    def fit(self, weights: Floats, share: float, tolerance: float) -> SideFit:
        """Fit the margin, given the error's share."""
        likelihood = self._likelihood(weights, share)
        maximum = likelihood.maximise(self.profile.nearest(likelihood.sd), tolerance)
        return self._fit_at(likelihood, maximum.parameters, maximum.converged, weights, share)

    def newton_start(self, fit: SideFit) -> NewtonStart:
        """Prepare for `fit_in_draw`, given the sample's fit."""
        return self._likelihood(self.weights, fit.share).newton_start(fit.maximum)

    def fit_in_draw(self, weights: Floats, start: NewtonStart) -> SideFit:
        """Fit the margin under the weights of a draw. The size of the error must be known."""
        share = self._stated_share(weights)
        likelihood = self._likelihood(weights, share)
        return self._fit_at(likelihood, likelihood.newton_step(start), True, weights, share)

    def _fit_at(
        self,
        likelihood: Likelihood,
        maximum: Floats,
        converged: bool,
        weights: Floats,
        share: float,
    ) -> SideFit:
        """Turn the likelihood's parameters into estimates. With method="em", go on from them."""
        margin = likelihood.margin(maximum)
        if self.method == "em":
            em = StochasticEM(
                observed=likelihood.observed,
                columns=self.columns,
                weights=weights,
                sd=None if self.is_estimated else likelihood.sd,
                knots=self.spec.knots,
                seed=self.seed,
            )
            margin, converged = em.run(margin)
        margin = self._in_original_units(margin)
        sd = margin.noise.sd if self.is_estimated else self.stated_sd(weights)
        reliability = 1 - sd**2 / self.variance(weights)
        return SideFit(
            margin, sd, reliability, self._age_factors(weights), converged, share, maximum
        )

    def _in_original_units(self, margin: Margin) -> Margin:
        """Undo `standardised` in a margin."""
        least_squares, residual_sd = self.units
        coefficients = least_squares + residual_sd * margin.coefficients
        return Margin(margin.levels, coefficients, margin.noise.scaled(residual_sd))
