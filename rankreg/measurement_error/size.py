"""How large the errors are: the posterior mean of each one's share of the residual variance.

Maximising over the share together with the quantiles drives it toward zero, because a sharper
true distribution can follow the sample's noise. So the quantiles are integrated out, which gives
the *evidence* (the marginal likelihood) of each share. Shares are handled as their logits.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from rankreg._utils.arrays import LARGE_SAMPLE, Floats
from rankreg._utils.progress import with_progress
from rankreg.measurement_error.copulas import Gaussian, log_prior
from rankreg.measurement_error.likelihood import Likelihood, Maximum

# The optimiser stops once its gradient, in standard errors, is below one of these tolerances.
EXACT = 0.001
"""The tolerance for the estimate that is reported."""
ROUGH = 0.03
"""The tolerance for fits that are only compared, such as those at other sizes of the error."""

_PRIOR_MEAN = -0.85
"""The logit's prior is normal, and centred on a share of 0.3."""
_PRIOR_SD = 1.25
"""This puts 95% of the prior on shares from 0.04 to 0.83."""
_SMALL_LOGITS = (-0.75, -1.75, -3.0, -5.0)
"""The margin is fitted at these shares, from near the prior's centre down to almost no error."""
_LARGE_LOGITS = (0.0, 0.75, 1.5, 2.5)
"""It is also fitted at these, up to a share of 0.92."""
_FINE_LOGITS = np.linspace(min(_SMALL_LOGITS), max(_LARGE_LOGITS), 301)
"""The likelihood is smooth in the logit, so a spline through the fits gives it on this grid."""
_NARROW_PEAK = 0.3
"""A posterior with a smaller sd falls between the fitted logits, so more are fitted around it."""
_REJECTED = 1.92
"""The fall in the log likelihood that a test at 5% rejects."""
_HOPELESS = 30
"""A fall beyond which no share is allowed, even if clusters weaken the likelihood tenfold."""
_CORRELATIONS = np.linspace(-0.999, 0.999, 1999)
"""The grid over which the true values' correlation is integrated out."""
_CORRELATION_PRIOR = np.exp([log_prior(Gaussian(rho)) for rho in _CORRELATIONS])
_SMALLEST_CORRELATION_ERROR = 0.005
"""A smaller standard error of the observed correlation would fall between the grid's points."""

LikelihoodAt = Callable[[float], Likelihood]
"""A function from the error's share to the likelihood at that share."""


@dataclass(frozen=True)
class Posterior:
    """A discrete distribution of the error's share. A share that is known has a single point."""

    shares: Floats
    probabilities: Floats

    @property
    def mean(self) -> float:
        return float(self.probabilities @ self.shares)


@dataclass(frozen=True)
class Profile:
    """The profile likelihood of the error's share: one side's fits at several shares."""

    logits: Floats
    """The logits of those shares, in rising order."""
    maxima: tuple[Maximum, ...]
    log_densities: Floats
    """Shares by rows: each row's log density in each fit."""

    @classmethod
    def at_one_share(cls, likelihood: Likelihood, start: Maximum | None) -> "Profile":
        """Fit at a share that is known. Such a profile only serves `nearest`."""
        maximum = likelihood.with_curvature(likelihood.maximise(start, ROUGH))
        return cls(np.zeros(1), (maximum,), np.empty(0))

    @classmethod
    def over_shares(cls, likelihood_at: LikelihoodAt, rows: int) -> "Profile":
        """Fit over the whole range of shares. Each fit starts from the nearest one before it."""
        profile = cls(np.empty(0), (), np.empty((0, rows)))
        is_large = rows >= LARGE_SAMPLE
        if is_large:
            # Many rows rule out the extreme shares, which are the slowest to fit. So the search
            # goes outward in each direction, and stops as soon as it can.
            paths = [list(_SMALL_LOGITS), list(_LARGE_LOGITS)]
        else:
            paths = [sorted(_SMALL_LOGITS + _LARGE_LOGITS, reverse=True)]
        for path in paths:
            for logit in with_progress(path, "sizes of error"):
                profile = profile._with_fit_at(logit, likelihood_at)
                if is_large and profile._rules_out(logit):
                    break
        return profile._refined(likelihood_at)

    def _refined(self, likelihood_at: LikelihoodAt) -> "Profile":
        """Add up to three fits around the posterior's peak, if that is narrow."""
        probabilities = self.posterior().probabilities
        peak = float(probabilities @ _FINE_LOGITS)
        if probabilities @ (_FINE_LOGITS - peak) ** 2 >= _NARROW_PEAK**2:
            return self
        profile = self
        for logit in (peak - _NARROW_PEAK, peak, peak + _NARROW_PEAK):
            is_in_range = _FINE_LOGITS[0] < logit < _FINE_LOGITS[-1]
            is_new = np.abs(profile.logits - logit).min() > _NARROW_PEAK / 2
            if is_in_range and is_new:
                profile = profile._with_fit_at(logit, likelihood_at)
        return profile

    def _with_fit_at(self, logit: float, likelihood_at: LikelihoodAt) -> "Profile":
        likelihood = likelihood_at(float(special.expit(logit)))
        start = self.nearest(likelihood.sd) if self.maxima else None
        maximum = likelihood.with_curvature(likelihood.maximise(start, ROUGH))
        log_densities = likelihood.log_densities(maximum.parameters)
        position = int(np.searchsorted(self.logits, logit))
        return Profile(
            np.insert(self.logits, position, logit),
            (*self.maxima[:position], maximum, *self.maxima[position:]),
            np.insert(self.log_densities, position, log_densities, axis=0),
        )

    def _evidence(self) -> Floats:
        return np.array([maximum.evidence for maximum in self.maxima])

    def _criteria(self) -> Floats:
        """Return a row for each fit, with its penalised log likelihood and its evidence."""
        return np.array([(maximum.value, maximum.evidence) for maximum in self.maxima])

    def _rules_out(self, logit: float) -> bool:
        """Return whether the fit at this logit is far worse than the best, by both criteria."""
        criteria = self._criteria()
        return bool(np.all(criteria[self.logits == logit] < criteria.max(axis=0) - _HOPELESS))

    def _on_fine_grid(self, log_likelihoods: Floats) -> Floats:
        """Interpolate between the fits. Shares beyond them were ruled out, and are impossible."""
        curve = CubicSpline(self.logits, log_likelihoods, extrapolate=False)(_FINE_LOGITS)
        return np.where(np.isnan(curve), -np.inf, curve)

    def nearest(self, sd: float) -> Maximum:
        """Return the fit whose error is nearest to this sd, in standardised units."""
        return min(self.maxima, key=lambda maximum: abs(maximum.sd - sd))

    def posterior(self) -> Posterior:
        evidence = self._on_fine_grid(self._evidence())
        prior = -0.5 * ((_FINE_LOGITS - _PRIOR_MEAN) / _PRIOR_SD) ** 2
        return Posterior(special.expit(_FINE_LOGITS), special.softmax(evidence + prior))

    def scores(self) -> Floats:
        """Return how much each row favours a larger share, near the likeliest one."""
        best = int(np.argmax(self._evidence()))
        below = max(best - 1, 0)
        above = min(best + 1, len(self.maxima) - 1)
        return np.asarray(self.log_densities[above] - self.log_densities[below])

    def allowed(self, design_effect: float) -> tuple[float, float]:
        """Return the range of shares that the likelihood does not reject, with no prior on them.

        Where the data say little, the maximised likelihood favours small shares and the evidence
        favours large ones. Either alone would give too narrow a range, so this one spans both. The
        smallest share that is fitted stands for zero. `design_effect` allows for clusters.
        """
        criteria = self._on_fine_grid(self._criteria())
        is_allowed = np.any(criteria > criteria.max(axis=0) - _REJECTED * design_effect, axis=1)
        shares = special.expit(_FINE_LOGITS[is_allowed])
        lowest = 0.0 if is_allowed[0] else float(shares[0])
        return lowest, float(shares[-1])


def posterior_shares(
    first: Posterior, second: Posterior, correlation: float, rows: float
) -> tuple[float, float]:
    """Return the posterior mean of each side's share, given the correlation of their residuals.

    Errors with shares s1 and s2 multiply the true correlation by sqrt((1 - s1) (1 - s2)), which is
    the *attenuation*. The true correlation is at most one, so a high observed one rules out errors
    that are too large.
    """
    if len(first.shares) == len(second.shares) == 1:
        return float(first.shares[0]), float(second.shares[0])
    # The likelihood of each attenuation on a grid, with the true correlation integrated out. The
    # cap on z^2 keeps it positive even if no pair of shares can explain the correlation.
    grid = np.linspace(0, 1, 101)
    standard_error = max((1 - correlation**2) / np.sqrt(rows), _SMALLEST_CORRELATION_ERROR)
    z = (correlation - grid[:, None] * _CORRELATIONS) / standard_error
    likelihoods = np.exp(-0.5 * np.minimum(z**2, 100)) @ _CORRELATION_PRIOR

    attenuation = np.sqrt(np.outer(1 - first.shares, 1 - second.shares))
    joint = np.outer(first.probabilities, second.probabilities)
    joint *= np.interp(attenuation, grid, likelihoods)
    joint /= joint.sum()
    return float(joint.sum(axis=1) @ first.shares), float(joint.sum(axis=0) @ second.shares)
