"""The distribution of the measurement error: a mean-zero mixture of normals, or a Laplace."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from rankreg._utils.arrays import Floats

_TABLE_END = 9
"""The table of the normal distribution ends here, where the tail's probability is 1e-19."""
_ENTRIES_PER_UNIT = 4096
"""At this spacing, one Taylor step from the nearest entry gives the cdf to 1e-12."""
_ENTRY_OF_ZERO = _TABLE_END * _ENTRIES_PER_UNIT
_TABLE_POINTS = np.arange(-_ENTRY_OF_ZERO, _ENTRY_OF_ZERO + 1) / _ENTRIES_PER_UNIT
_TABLE_CDF = special.ndtr(_TABLE_POINTS)
_TABLE_DENSITY = np.exp(-0.5 * _TABLE_POINTS**2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Shape:
    """The distribution of a symmetric variable U with mean zero and variance one."""

    cdf_and_density: Callable[[Floats], tuple[Floats, Floats]]
    quantile: Callable[[Floats], Floats]
    power: int
    """Matching the sample's mean of |U|^power gives the maximum likelihood estimate of a scale."""
    unit_moment: float
    """The expectation of |U|^power."""


def _normal(z: Floats) -> tuple[Floats, Floats]:
    """Return the standard normal cdf and density from a table, at twice the speed of SciPy's."""
    z = z.clip(-_TABLE_END, _TABLE_END)
    nearest = (z * _ENTRIES_PER_UNIT + (_ENTRY_OF_ZERO + 0.5)).astype(np.intp)
    step = z - (nearest / _ENTRIES_PER_UNIT - _TABLE_END)
    nearest_density = _TABLE_DENSITY.take(nearest)
    density = nearest_density * (1 - z * step)
    cdf = _TABLE_CDF.take(nearest) + (nearest_density + density) * (0.5 * step)
    return cdf, density


def _laplace(z: Floats) -> tuple[Floats, Floats]:
    """Return the cdf and the density of the Laplace distribution with variance one."""
    twice_tail = np.exp(-np.sqrt(2) * np.abs(z))
    cdf = np.where(z < 0, 0.5 * twice_tail, 1 - 0.5 * twice_tail)
    return cdf, twice_tail * 0.5**0.5


def _laplace_quantile(p: Floats) -> Floats:
    return np.asarray(np.sign(0.5 - p) * np.log(2 * np.minimum(p, 1 - p)) / np.sqrt(2))


SHAPES = {
    "normal": Shape(_normal, special.ndtri, power=2, unit_moment=1.0),
    "laplace": Shape(_laplace, _laplace_quantile, power=1, unit_moment=0.5**0.5),
}


def unit_mixture(shares: Any, means: Any, scales: Any) -> Any:
    """Return the rows (shares, means, scales) of the mixture, moved to mean 0 and variance 1."""
    shares = shares / shares.sum()
    means = means - shares @ means
    sd = np.sqrt(shares @ (means**2 + scales**2))
    return np.array([shares, means / sd, scales / sd])


@dataclass(frozen=True)
class Noise:
    """The error's distribution: a mixture, with mean zero, of components that have one shape."""

    shape: Shape
    components: Floats
    """Three rows: each component's share, mean and standard deviation."""

    @property
    def sd(self) -> float:
        shares, means, scales = self.components
        return float(np.sqrt(shares @ (means**2 + scales**2)))

    def draw(self, component_uniforms: Floats, value_uniforms: Floats) -> Floats:
        """Turn two uniform numbers into an error: one picks the component, the other its value."""
        shares, means, scales = self.components
        chosen = np.searchsorted(np.cumsum(shares)[:-1], component_uniforms)
        return np.asarray(means[chosen] + scales[chosen] * self.shape.quantile(value_uniforms))

    def scaled(self, factor: float) -> "Noise":
        """Return the distribution of the error times `factor`."""
        return Noise(self.shape, self.components * np.array([[1], [factor], [factor]]))
