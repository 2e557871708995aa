"""Empirical Bayes shrinkage with robust intervals (Armstrong, Kolesár and Plagborg-Møller 2022).

Each group's estimate is its true value plus noise. The true values scatter around a regression on
some covariates, or around their mean. The variance of that scatter is called the signal variance.
Nothing is assumed about its shape.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate, optimize, special

from rankreg._utils.arrays import Floats
from rankreg.inference import normal

_NODES = 48
"""Beyond this many different critical values, they are interpolated between so many exact ones."""


@dataclass(frozen=True)
class NoisyEstimates:
    """One estimate for each group, with independent errors."""

    values: Floats
    se: Floats
    df: Floats
    """The degrees of freedom of each standard error."""
    weights: Floats
    """How much each group counts in the regression and in the signal variance. They sum to one."""
    covariates: Floats
    """Groups by columns, the first of which is a constant."""

    @cached_property
    def fitted(self) -> Floats:
        """What the covariates predict for each group."""
        root = np.sqrt(self.weights)
        columns = root[:, None] * self.covariates
        return np.asarray(self.covariates @ np.linalg.lstsq(columns, root * self.values)[0])

    @property
    def _excess(self) -> Floats:
        """Each group's squared residual, less the part that its noise accounts for."""
        return np.asarray((self.values - self.fitted) ** 2 - self.se**2)

    @property
    def noise_variance(self) -> float:
        return float(self.weights @ self.se**2)

    @cached_property
    def signal_variance(self) -> float:
        """The mean excess, or else the paper's floor, which keeps intervals from vanishing."""
        floor = 2 * (self.weights**2 @ self.se**4) / self.noise_variance
        return float(max(self.weights @ self._excess, floor))

    def signal(self, variance: float) -> Floats:
        """Return the standard deviation and the reliability that go with a signal variance."""
        return np.array([np.sqrt(variance), variance / (variance + self.noise_variance)])

    def signal_interval(self, level: float) -> Floats:
        """Return the lower and the upper ends for `signal`.

        The variance is a mean over groups, and so is nearly normal even when it is close to zero.
        Its root is not, which is why the interval is formed first and transformed afterwards.
        """
        departures = self._excess - self.weights @ self._excess
        groups = 1 / float(self.weights @ self.weights)  # Kish's effective number
        margin = normal.two_sided(level, max(groups - 1, 1)) * np.linalg.norm(
            self.weights * departures
        )
        variance = self.signal_variance
        return np.array([self.signal(max(variance - margin, 0)), self.signal(variance + margin)])

    @property
    def kept_share(self) -> Floats:
        """The share of each group's residual that shrinkage keeps."""
        return np.asarray(self.signal_variance / (self.signal_variance + self.se**2))

    @property
    def shrunken(self) -> Floats:
        return np.asarray(self.fitted + self.kept_share * (self.values - self.fitted))

    @property
    def shrunken_se(self) -> Floats:
        """The root of the mean squared error among groups with the same standard error."""
        return np.asarray(np.sqrt(self.kept_share) * self.se)

    def shrunken_interval(self, level: float) -> Floats:
        """Return the lower and the upper ends of the robust intervals.

        The error of a shrunken estimate is its share of the noise, plus a bias. The paper takes the
        standard errors as known. Where one is estimated from few rows, the noise is widened here as
        Student's t would widen an ordinary interval.
        """
        widened = self.se * normal.critical_values(level, self.df) / normal.two_sided(level)
        squared_bias = normal.ratios(self.se**2, widened) ** 2 / self.signal_variance
        half_width = robust_critical_values(squared_bias, level) * self.kept_share * widened
        return np.array([self.shrunken - half_width, self.shrunken + half_width])


def robust_critical_values(squared_bias: Floats, level: float) -> Floats:
    """Return the critical value for each mean squared bias, which is in squared standard errors."""
    distinct, places = np.unique(squared_bias, return_inverse=True)
    if len(distinct) <= _NODES:
        return np.array([_critical_value(value, level) for value in distinct])[places]
    # On these two scales the critical value is nearly a straight line, for small and large biases.
    nodes = np.linspace(np.log1p(distinct[0]), np.log1p(distinct[-1]) + 1e-6, _NODES)
    exact = [_critical_value(value, level) for value in np.expm1(nodes)]
    curve = interpolate.PchipInterpolator(nodes, np.log(exact))
    return np.asarray(np.exp(curve(np.log1p(squared_bias))))


def _critical_value(squared_bias: float, level: float) -> float:
    """Return the least critical value that misses at most 1 - level of the groups."""
    usual = normal.two_sided(level)
    if squared_bias < 1e-10:
        return usual
    by_chebyshev = np.sqrt((1 + squared_bias) / (1 - level))
    return float(
        optimize.brentq(
            lambda critical: _worst_miss(critical, squared_bias) - (1 - level), usual, by_chebyshev
        )
    )


def _worst_miss(critical: float, squared_bias: float) -> float:
    """Return the largest share of groups that can be missed, given their mean squared bias.

    In the worst case most groups have no bias, and the others all have the same one (the paper's
    proposition B.1).
    """

    def miss(bias: float) -> float:
        return float(special.ndtr(-critical - bias) + special.ndtr(bias - critical))

    def average_miss(bias: float) -> float:
        biased_share = squared_bias / bias**2
        return miss(0) + biased_share * (miss(bias) - miss(0))

    # The worst bias lies near the critical value, where it just takes a group out of its interval.
    least = np.sqrt(squared_bias)
    bounds = max(least, critical - 2), max(least, critical) + 10
    worst = optimize.minimize_scalar(lambda bias: -average_miss(bias), bounds=bounds)
    return float(max(-worst.fun, miss(least)))
