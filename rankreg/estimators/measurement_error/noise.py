"""The distribution of the measurement error: a mean-zero mixture of normals, or a Laplace."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from rankreg.arrays import Floats


@dataclass(frozen=True)
class Shape:
    """A symmetric distribution with variance one."""

    cdf_and_density: Callable[[Floats], tuple[Floats, Floats]]
    quantile: Callable[[Floats], Floats]
    power: int
    unit_moment: float
    """E|U|^power. Matching it is the maximum likelihood estimate of the scale."""


def _normal(z: Floats) -> tuple[Floats, Floats]:
    z = z.clip(-9, 9)  # beyond this both are constant to machine precision, but slower
    return special.ndtr(z), np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


def _laplace(z: Floats) -> tuple[Floats, Floats]:
    tail = 0.5 * np.exp(-np.sqrt(2) * np.abs(z))
    return np.where(z < 0, tail, 1 - tail), np.sqrt(2) * tail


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

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        shares, means, scales = self.components
        own = rng.choice(len(shares), size, p=shares)
        return np.asarray(means[own] + scales[own] * self.shape.quantile(rng.random(size)))

    def scaled(self, factor: float) -> "Noise":
        return Noise(self.shape, self.components * np.array([[1], [factor], [factor]]))
