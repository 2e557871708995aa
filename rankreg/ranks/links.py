"""The logit and probit links of distribution regression."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from rankreg._utils.arrays import Floats


@dataclass(frozen=True)
class Link:
    """A symmetric cdf, so that an event has probability cdf(sign * index), with sign 1 or -1."""

    cdf: Callable[[Floats], Floats]
    quantile: Callable[[Floats], Floats]
    density: Callable[[Floats], Floats]
    log_cdf: Callable[[Floats], tuple[Floats, Floats, Floats]]
    """log cdf(z), its derivative, and minus its second derivative."""


def _logistic_density(index: Floats) -> Floats:
    return np.asarray(special.expit(index) * special.expit(-index))


def _logistic_log_cdf(z: Floats) -> tuple[Floats, Floats, Floats]:
    bounded = z.clip(-40, 40)  # beyond this the log is a line, and exp only underflows slowly
    odds = np.exp(-bounded)
    total = 1 + odds
    slope = np.divide(odds, total, out=odds)
    return np.minimum(z - bounded, 0) - np.log(total), slope, slope / total


def _normal_density(index: Floats) -> Floats:
    return np.asarray(np.exp(-0.5 * index**2) / np.sqrt(2 * np.pi))


def _normal_log_cdf(z: Floats) -> tuple[Floats, Floats, Floats]:
    value = special.log_ndtr(z)
    slope = np.exp(-0.5 * z**2 - value - 0.5 * math.log(2 * math.pi))
    return value, slope, np.maximum(slope * (slope + z), 0)


LINKS = {
    "logit": Link(special.expit, special.logit, _logistic_density, _logistic_log_cdf),
    "probit": Link(special.ndtr, special.ndtri, _normal_density, _normal_log_cdf),
}
