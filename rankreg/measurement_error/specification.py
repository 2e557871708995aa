"""The parameters of one margin under method="ml", and their prior.

The variable comes standardised, to a residual of mean 0 and variance 1. Its quantiles are computed
at fixed levels from 0 to 1. A *node* is the quantile at one of these levels, and a *cell* is the
stretch between two neighbouring nodes.

Across a cell, the quantile grows by exp(S(z)) (1 + gamma(z)'x) dz, where z is the level's normal
score and x holds the covariates. S and gamma are linear between knots. A constant S is a normal
distribution, S = -z^2/2 a uniform one, and a rising S a long tail. gamma lets the covariates change
the spread. docs/reference/measurement-error.md gives the priors and their reasons.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from rankreg._utils.arrays import Floats
from rankreg.measurement_error.noise import Shape, unit_mixture

KNOTS = 13
"""The default number of knots, which puts one at every half unit of the normal score."""
_LAST_KNOT = 3
"""Knots lie between minus and plus this normal score. Beyond it there are too few rows."""
_TAIL_SCORES = np.array([3.5, 4.25, 5.5])
"""A few wide cells are enough for each tail."""
SCORES = np.concatenate(
    [-_TAIL_SCORES[::-1], np.linspace(-_LAST_KNOT, _LAST_KNOT, 25), _TAIL_SCORES]
)
"""The normal score of each node."""
LEVELS = np.concatenate([[0], special.ndtr(SCORES[1:-1]), [1]])
"""The quantile level of each node. The outermost are 0 and 1, so that no probability is lost."""

# Standard deviations of the prior, per unit of the normal score.
_S_SD = 10
"""S itself is left almost free. This only makes its prior a proper distribution."""
_S_SECOND_DERIVATIVE_SD = 1.0
"""A uniform distribution has a second derivative of -1, and should be well within reach."""
_S_THIRD_DERIVATIVE_SD = 0.5
"""The curvature of S changes slowly, so that the shape cannot follow the sample's noise."""
_GAMMA_SD = 0.25
"""One standard deviation of a covariate changes the spread by about a quarter."""
_GAMMA_DERIVATIVE_SD = 0.1
"""A covariate changes the spread by a similar factor at all levels."""


class Parts(NamedTuple):
    """Where each kind of parameter lies in the vector of all parameters."""

    median: slice
    """The coefficients of the conditional median."""
    log_growth: slice
    """S at each knot."""
    raw_gamma: slice
    """gamma at each knot, before `curves` shrinks it so that quantiles cannot cross."""
    mixture: slice
    """The argument of `error_components`."""


@dataclass(frozen=True)
class Specification:
    """The size and the form of a margin's model."""

    width: int
    """The number of covariate columns, the first of which is the constant."""
    knots: int
    shape: Shape
    components: int
    """The number of components of the error's distribution."""

    @cached_property
    def parts(self) -> Parts:
        median = slice(0, self.width)
        log_growth = slice(median.stop, median.stop + self.knots)
        raw_gamma = slice(log_growth.stop, log_growth.stop + self.knots * (self.width - 1))
        mixture = slice(raw_gamma.stop, raw_gamma.stop + 3 * (self.components - 1))
        return Parts(median, log_growth, raw_gamma, mixture)

    @cached_property
    def spline(self) -> Floats:
        """The matrix, cells by knots, that interpolates from the knots to each cell's middle."""
        middles = (SCORES[1:] + SCORES[:-1]) / 2
        knots = np.linspace(-_LAST_KNOT, _LAST_KNOT, self.knots)
        return np.column_stack([np.interp(middles, knots, unit) for unit in np.eye(self.knots)])

    @cached_property
    def prior_mean(self) -> Floats:
        """The mean of the normal prior, at which the true value is normal."""
        mean = np.zeros(self.parts.mixture.stop)
        # Components that start alike would stay alike, so each is expected to be rarer and wider
        # than the one before.
        later = np.arange(1, self.components)
        mean[self.parts.mixture] = np.concatenate([-0.5 * later, 0 * later, 0.4 * later])
        return mean

    @cached_property
    def prior_precision(self) -> Floats:
        """The inverse of the prior's covariance matrix. The median's prior is flat."""
        span = 2 * _LAST_KNOT
        step = span / (self.knots - 1)

        def roughness(order: int, sd: float) -> Floats:
            """Return the quadratic form that integrates (derivative of this order / sd)^2."""
            differences = np.diff(np.eye(self.knots), order, axis=0) / step**order
            return np.asarray(differences.T @ differences * step / sd**2)

        of_log_growth = (
            roughness(2, _S_SECOND_DERIVATIVE_SD)
            + roughness(3, _S_THIRD_DERIVATIVE_SD)
            + roughness(0, _S_SD)
        )
        of_gamma = roughness(1, _GAMMA_DERIVATIVE_SD) + roughness(0, _GAMMA_SD) / span
        return np.asarray(
            linalg.block_diag(
                np.zeros((self.width, self.width)),
                of_log_growth,
                np.kron(of_gamma, np.eye(self.width - 1)),
                np.eye(3 * (self.components - 1)),
            )
        )


def error_components(parameters: Any, sd: float) -> Any:
    """Return `Noise.components` for an error with mean zero and this standard deviation.

    `parameters` holds the log shares, then the means, then the log scales of every component but
    the first, relative to the first. They may be complex, so that `jacobian` can differentiate.
    """
    if not len(parameters):
        return np.array([[1.0], [0.0], [sd]])
    log_shares, means, log_scales = np.pad(parameters.reshape(3, -1), ((0, 0), (1, 0)))
    mixture = unit_mixture(np.exp(log_shares), means, np.exp(log_scales))
    return mixture * np.array([[1], [sd], [sd]])
