"""The kernels that weight the rows in a window, and the constants that the test takes from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial

from rankreg._utils.arrays import Floats


@dataclass(frozen=True)
class Kernel:
    """A symmetric density K that is a polynomial on [-1, 1], and zero outside."""

    polynomial: Polynomial

    def __call__(self, u: Floats) -> Floats:
        return np.asarray(np.maximum(self.polynomial(np.clip(u, -1, 1)), 0))

    @cached_property
    def _signed_integral(self) -> Polynomial:
        """The paper's q(u), the integral of sgn(u - w) K(w) over w."""
        return Polynomial(2 * self.polynomial.integ().coef)

    @cached_property
    def variance(self) -> float:
        """The integral of (q K)^2, which is the kernel's factor in the variance of the process."""
        return _integral((self._signed_integral * self.polynomial) ** 2)

    @cached_property
    def curvature(self) -> float:
        """The lambda of equation 8. It says how fast nearby grid points become uncorrelated."""
        k = self.polynomial
        q = self._signed_integral
        return -_integral(6 * q * k**2 * k.deriv() + q**2 * k * k.deriv(2)) / self.variance


def _integral(polynomial: Polynomial) -> float:
    """Return the integral from -1 to 1."""
    return float(polynomial.integ(lbnd=-1)(1))


KERNELS = {
    "epanechnikov": Kernel(0.75 * Polynomial([1, 0, -1])),
    "biweight": Kernel(15 / 16 * Polynomial([1, 0, -1]) ** 2),
}
