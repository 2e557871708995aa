"""How large the errors are: the posterior mean of each one's share of the residual variance.

Maximising over the share together with the quantiles drives it toward zero, because a sharper
true distribution can follow the sample's noise. So the quantiles are integrated out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from rankreg._utils.arrays import LARGE_SAMPLE, Floats
from rankreg._utils.progress import shown
from rankreg.measurement_error.copulas import Gaussian, log_prior
from rankreg.measurement_error.likelihood import Likelihood, Maximum

# The prior, the shares that are fitted, and a fine grid between them: all are logits of the share.
_PRIOR_CENTRE, _PRIOR_SD = -0.85, 1.25
_FITTED = (2.5, 1.5, 0.75, 0.0, -0.75, -1.75, -3.0, -5.0)
_FINE = np.linspace(min(_FITTED), max(_FITTED), 301)

_REJECTED = 1.92
"""The fall in the log likelihood that a test at 5% rejects."""
_HOPELESS = 30
"""A fall beyond which no share is allowed, even if clusters weaken the likelihood tenfold."""
IN_A_DRAW, ROUGH, EXACT = 0.1, 0.03, 0.001
"""The optimiser stops once its gradient, in standard errors, is below one of these."""
_CORRELATIONS = np.linspace(-0.999, 0.999, 1999)
_CORRELATION_PRIOR = np.exp([log_prior(Gaussian(rho)) for rho in _CORRELATIONS])


@dataclass(frozen=True)
class Posterior:
    shares: Floats
    chances: Floats


@dataclass(frozen=True)
class Profile:
    logits: Floats
    maxima: tuple[Maximum, ...]
    log_densities: Floats
    """Each row's log density at each share."""

    @classmethod
    def of(
        cls, likelihood: Callable[[float], Likelihood], known: float | None, start: Maximum | None
    ) -> "Profile":
        if known is not None:
            only = likelihood(known)
            return cls(
                np.zeros(1), (only.with_curvature(only.maximise(start, ROUGH)),), np.empty(0)
            )
        profile = cls(np.empty(0), (), np.empty((0, len(likelihood(0).observed))))
        # Many rows rule out distant shares, which are the slowest to fit, so the search goes
        # outward.
        is_large = profile.log_densities.shape[1] >= LARGE_SAMPLE
        for path in (_FITTED[4:], _FITTED[3::-1]) if is_large else (_FITTED,):
            for logit in shown(path, "sizes of error"):
                profile = profile._with(logit, likelihood)
                if is_large and profile._rules_out(logit):
                    break
        # With many rows the peak is narrower than the grid, so a few more shares are fitted there.
        chances = profile.posterior().chances
        peak = float(chances @ _FINE)
        if chances @ (_FINE - peak) ** 2 < 0.3**2:
            for logit in (peak - 0.3, peak, peak + 0.3):
                is_new = (
                    _FINE[0] < logit < _FINE[-1] and np.abs(profile.logits - logit).min() > 0.15
                )
                profile = profile._with(logit, likelihood) if is_new else profile
        return profile

    def _with(self, logit: float, likelihood: Callable[[float], Likelihood]) -> "Profile":
        own = likelihood(float(special.expit(logit)))
        found = own.with_curvature(
            own.maximise(self.nearest(own.sd) if self.maxima else None, ROUGH)
        )
        place = int(np.searchsorted(self.logits, logit))
        return Profile(
            np.insert(self.logits, place, logit),
            (*self.maxima[:place], found, *self.maxima[place:]),
            np.insert(self.log_densities, place, own.log_densities(found.parameters), axis=0),
        )

    def _rules_out(self, logit: float) -> bool:
        scores = np.array([(found.value, found.evidence) for found in self.maxima])
        return bool(np.all(scores[self.logits == logit] < scores.max(axis=0) - _HOPELESS))

    def _on_fine_grid(self, scores: Any) -> Floats:
        curve = CubicSpline(self.logits, scores, extrapolate=False)(_FINE)
        return np.where(np.isnan(curve), -np.inf, curve)

    def nearest(self, sd: float) -> Maximum:
        return min(self.maxima, key=lambda found: abs(found.sd - sd))

    def posterior(self) -> Posterior:
        evidence = self._on_fine_grid([found.evidence for found in self.maxima])
        prior = -0.5 * ((_FINE - _PRIOR_CENTRE) / _PRIOR_SD) ** 2
        return Posterior(special.expit(_FINE), special.softmax(evidence + prior))

    def scores(self) -> Floats:
        """Return how much each row favours a larger share, near the likeliest one."""
        best = int(np.argmax([found.evidence for found in self.maxima]))
        return np.asarray(
            self.log_densities[min(best + 1, len(self.maxima) - 1)]
            - self.log_densities[max(best - 1, 0)]
        )

    def allowed(self, design_effect: float) -> tuple[float, float]:
        """Return the range of shares that the likelihood does not reject, with no prior on them.

        Where the data are silent, the maximum leans to small shares and the evidence to large
        ones. Either alone would look sure of itself, so the range spans both. The smallest share
        that is fitted stands for zero. `design_effect` allows for clusters.
        """
        scores = self._on_fine_grid([(found.value, found.evidence) for found in self.maxima])
        is_allowed = np.any(scores > scores.max(axis=0) - _REJECTED * design_effect, axis=1)
        shares = special.expit(_FINE[is_allowed])
        return 0.0 if is_allowed[0] else float(shares[0]), float(shares[-1])


def posterior_shares(
    first: Posterior, second: Posterior, correlation: float, rows: float
) -> tuple[float, float]:
    """Combine the two sides with the observed correlation of their residuals.

    That is the true one times sqrt((1 - s1) (1 - s2)), so it rules out errors that are too large.
    """
    if len(first.shares) == len(second.shares) == 1:
        return float(first.shares[0]), float(second.shares[0])
    factors = np.linspace(0, 1, 101)
    spread = max((1 - correlation**2) / np.sqrt(rows), 0.005)
    gaps = (correlation - factors[:, None] * _CORRELATIONS) / spread
    fits = np.exp(-0.5 * np.minimum(gaps**2, 100)) @ _CORRELATION_PRIOR
    attenuation = np.sqrt(np.outer(1 - first.shares, 1 - second.shares))
    joint = np.outer(first.chances, second.chances) * np.interp(attenuation, factors, fits)
    joint /= joint.sum()
    return float(joint.sum(axis=1) @ first.shares), float(joint.sum(axis=0) @ second.shares)
