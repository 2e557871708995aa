"""The distribution of the measurement error: a mean-zero mixture of normals, or a Laplace."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from rankreg._utils.arrays import Floats


@dataclass(frozen=True)
class Shape:
    """A symmetric distribution with variance one."""

    cdf_and_density: Callable[[Floats], tuple[Floats, Floats]]
    quantile: Callable[[Floats], Floats]
    power: int
    unit_moment: float
    """E|U|^power. Matching it is the maximum likelihood estimate of the scale."""


_REACH, _PER_UNIT = 9, 4096
_GRID = np.arange(-_REACH * _PER_UNIT, _REACH * _PER_UNIT + 1) / _PER_UNIT
_CDF, _DENSITY = special.ndtr(_GRID), np.exp(-0.5 * _GRID**2) / np.sqrt(2 * np.pi)


def _normal(z: Floats) -> tuple[Floats, Floats]:
    """Take one Taylor step from a table. The cdf is then right to 1e-12, at twice ndtr's speed."""
    z = z.clip(-_REACH, _REACH)
    places = (z * _PER_UNIT + (_REACH * _PER_UNIT + 0.5)).astype(np.intp)
    step, nearest = z - (places / _PER_UNIT - _REACH), _DENSITY.take(places)
    density = nearest * (1 - z * step)
    return _CDF.take(places) + (nearest + density) * (0.5 * step), density


def _laplace(z: Floats) -> tuple[Floats, Floats]:
    twice_tail = np.exp(-np.sqrt(2) * np.abs(z))
    return np.where(z < 0, 0.5 * twice_tail, 1 - 0.5 * twice_tail), twice_tail * 0.5**0.5


def _laplace_quantile(p: Floats) -> Floats:
    return np.asarray(np.sign(0.5 - p) * np.log(2 * np.minimum(p, 1 - p)) / np.sqrt(2))


SHAPES = {
    "normal": Shape(_normal, special.ndtri, 2, 1.0),
    "laplace": Shape(_laplace, _laplace_quantile, 1, 0.5**0.5),
}


def unit_mixture(shares: Any, means: Any, scales: Any) -> Any:
    """Return the rows (shares, means, scales) of the mixture, moved to mean 0 and variance 1."""
    shares = shares / shares.sum()
    means = means - shares @ means
    sd = np.sqrt(shares @ (means**2 + scales**2))
    return np.array([shares, means / sd, scales / sd])


@dataclass(frozen=True)
class Noise:
    shape: Shape
    components: Floats
    """Three rows: each component's share, mean and standard deviation."""

    @property
    def sd(self) -> float:
        shares, means, scales = self.components
        return float(np.sqrt(shares @ (means**2 + scales**2)))

    def at(self, chances: Floats, levels: Floats) -> Floats:
        """Turn two uniform numbers into an error: one picks the component, the other its value."""
        shares, means, scales = self.components
        own = np.searchsorted(np.cumsum(shares)[:-1], chances)
        return np.asarray(means[own] + scales[own] * self.shape.quantile(levels))

    def scaled(self, factor: float) -> "Noise":
        return Noise(self.shape, self.components * np.array([[1], [factor], [factor]]))
