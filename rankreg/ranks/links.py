"""The logit and probit links of distribution regression."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from rankreg._utils.arrays import Floats


@dataclass(frozen=True)
class Link:
    """A symmetric distribution, whose cdf turns a linear predictor (an index) into a probability.

    By symmetry, an event has the probability cdf(index), and its opposite has cdf(-index).
    """

    cdf: Callable[[Floats], Floats]
    quantile: Callable[[Floats], Floats]
    density: Callable[[Floats], Floats]
    log_cdf: Callable[[Floats], tuple[Floats, Floats, Floats]]
    """Returns log cdf(z), its derivative, and minus its second derivative."""


def _logistic_density(index: Floats) -> Floats:
    return np.asarray(special.expit(index) * special.expit(-index))


def _logistic_log_cdf(z: Floats) -> tuple[Floats, Floats, Floats]:
    # Beyond 40 the log cdf is a straight line, and exp would overflow, or be slow to underflow.
    bounded = z.clip(-40, 40)
    odds_against = np.exp(-bounded)
    denominator = 1 + odds_against
    value = np.minimum(z - bounded, 0) - np.log(denominator)
    slope = np.divide(odds_against, denominator, out=odds_against)
    return value, slope, slope / denominator


def _normal_density(index: Floats) -> Floats:
    return np.asarray(np.exp(-0.5 * index**2) / np.sqrt(2 * np.pi))


def _normal_log_cdf(z: Floats) -> tuple[Floats, Floats, Floats]:
    value = special.log_ndtr(z)
    # This is the inverse Mills ratio, density / cdf. It is taken in logs, since both can underflow.
    slope = np.exp(-0.5 * z**2 - value - 0.5 * math.log(2 * math.pi))
    return value, slope, np.maximum(slope * (slope + z), 0)


LINKS = {
    "logit": Link(special.expit, special.logit, _logistic_density, _logistic_log_cdf),
    "probit": Link(special.ndtr, special.ndtri, _normal_density, _normal_log_cdf),
}
