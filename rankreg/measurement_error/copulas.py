"""One-parameter copulas, computed on the log scale so that they hold up at the extremes.

A copula C(u, v) is the joint cdf of two ranks: U is the outcome's and V the regressor's, each given
the covariates. In the formulas, d is the family's parameter.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from rankreg._utils.arrays import Floats

_EDGE = 1e-15
"""Ranks stay this far from 0 and 1, where their logarithms and normal scores are infinite."""
_NEAR_INDEPENDENCE = 1e-12
"""The Clayton and Frank formulas divide by their parameter, so this stands in for zero."""
_NEWTON_STEPS = 50
"""This is enough for Gumbel's inverse to converge, even at the most extreme ranks."""


def _inside(ranks: Floats) -> Floats:
    return np.clip(ranks, _EDGE, 1 - _EDGE)


def _log_expm1(x: Floats) -> Floats:
    """Return log(exp(x) - 1) for a positive x, without overflow."""
    return np.asarray(x + np.log(-np.expm1(-x)))


@dataclass(frozen=True)
class Copula(ABC):
    """Each family gives formulas for ranks strictly between 0 and 1. This class adds the edges."""

    parameter: float
    bounds: ClassVar[tuple[float, float]]
    """Where the search for the parameter stops: a Kendall's tau of about 0.9, or independence."""
    parameter_range: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    """All the values that the family allows. The fit searches only within `bounds`."""
    negative: ClassVar[bool] = True
    """Whether the family can hold negative dependence."""

    def cdf(self, u: Floats, v: Floats) -> Floats:
        """Return P(U <= u, V <= v), within the Frechet bounds, which are exact at the edges."""
        return np.clip(
            self._cdf(_inside(u), _inside(v)), np.maximum(u + v - 1, 0), np.minimum(u, v)
        )

    def h(self, u: Floats, v: Floats) -> Floats:
        """Return P(U <= u | V = v), the derivative of the cdf in v."""
        is_at_edge = (u <= 0) | (u >= 1)
        return np.where(is_at_edge, np.clip(u, 0, 1), self._h(_inside(u), _inside(v)))

    def h_inverse(self, p: Floats, v: Floats) -> Floats:
        """Return the p-quantile of U given V = v, which is the u at which h(u, v) = p."""
        return self._h_inverse(_inside(p), _inside(v))

    def masses(self, u_edges: Floats, v_edges: Floats) -> Floats:
        """Return the probability of each cell of a grid."""
        cdf = self.cdf(u_edges[:, None], v_edges)
        return np.maximum(np.diff(np.diff(cdf, axis=0), axis=1), 0)

    @abstractmethod
    def kendall_tau(self) -> float: ...

    @abstractmethod
    def _cdf(self, u: Floats, v: Floats) -> Floats: ...

    @abstractmethod
    def _h(self, u: Floats, v: Floats) -> Floats: ...

    @abstractmethod
    def _h_inverse(self, p: Floats, v: Floats) -> Floats: ...


class Gaussian(Copula):
    bounds = (-0.99, 0.99)
    parameter_range = (-1.0, 1.0)

    def kendall_tau(self) -> float:
        return float(2 / np.pi * np.arcsin(self.parameter))

    @property
    def _residual_sd(self) -> float:
        """The standard deviation of one normal score, given the other."""
        return float(np.sqrt(1 - self.parameter**2))

    def _cdf(self, u: Floats, v: Floats) -> Floats:
        """Use Owen's (1956) formula. It divides by each score, so a tiny number replaces zero."""
        x, y = (np.where(z == 0, 1e-150, z) for z in (special.ndtri(u), special.ndtri(v)))
        rho = self.parameter
        owen_terms = special.owens_t(x, (y / x - rho) / self._residual_sd)
        owen_terms += special.owens_t(y, (x / y - rho) / self._residual_sd)
        return np.asarray((u + v) / 2 - owen_terms - (x * y < 0) / 2)

    def _h(self, u: Floats, v: Floats) -> Floats:
        score = special.ndtri(u) - self.parameter * special.ndtri(v)
        return np.asarray(special.ndtr(score / self._residual_sd))

    def _h_inverse(self, p: Floats, v: Floats) -> Floats:
        score = self.parameter * special.ndtri(v) + self._residual_sd * special.ndtri(p)
        return np.asarray(special.ndtr(score))


class Clayton(Copula):
    bounds = (0.0, 20.0)
    parameter_range = (0.0, np.inf)
    negative = False

    def kendall_tau(self) -> float:
        return self.parameter / (self.parameter + 2)

    @property
    def _strength(self) -> float:
        """The parameter, kept away from zero."""
        return max(self.parameter, _NEAR_INDEPENDENCE)

    def _log_ratio(self, u: Floats, v: Floats) -> Floats:
        """Return log(v / C(u, v)), which is log(1 + v^d (u^-d - 1)) / d."""
        d = self._strength
        return np.asarray(np.logaddexp(0, d * np.log(v) + _log_expm1(-d * np.log(u))) / d)

    def _cdf(self, u: Floats, v: Floats) -> Floats:
        return np.asarray(v * np.exp(-self._log_ratio(u, v)))

    def _h(self, u: Floats, v: Floats) -> Floats:
        return np.exp(-(1 + self._strength) * self._log_ratio(u, v))

    def _h_inverse(self, p: Floats, v: Floats) -> Floats:
        d = self._strength
        inner = _log_expm1(-d / (1 + d) * np.log(p)) - d * np.log(v)
        return np.asarray(np.exp(-np.logaddexp(0, inner) / d))


class Gumbel(Copula):
    bounds = (1.0, 11.0)
    parameter_range = (1.0, np.inf)
    negative = False

    def kendall_tau(self) -> float:
        return 1 - 1 / self.parameter

    def _norm(self, u: Floats, v: Floats) -> Floats:
        """Return -log C(u, v), which is (x^d + y^d)^(1/d) for x = -log u and y = -log v."""
        d = self.parameter
        x, y = -np.log(u), -np.log(v)
        return np.asarray(np.exp(np.logaddexp(d * np.log(x), d * np.log(y)) / d))

    def _cdf(self, u: Floats, v: Floats) -> Floats:
        return np.exp(-self._norm(u, v))

    def _h(self, u: Floats, v: Floats) -> Floats:
        y = -np.log(v)
        norm = self._norm(u, v)
        return np.asarray(np.minimum(np.exp(y - norm) * (y / norm) ** (self.parameter - 1), 1))

    def _h_inverse(self, p: Floats, v: Floats) -> Floats:
        """Solve y (e^t - 1) + (d - 1) t = -log p for t = log(norm / y), by Newton's method.

        The left side is rising and convex, and the start is above the root, so this converges.
        """
        d = self.parameter
        y = -np.log(v)
        target = -np.log(p)
        t = np.log1p(target / y)
        for _ in range(_NEWTON_STEPS):
            t = t - (y * np.expm1(t) + (d - 1) * t - target) / (y * np.exp(t) + d - 1)
        return np.asarray(np.exp(-y * np.exp(_log_expm1(d * t) / d)))


class Frank(Copula):
    """A negative parameter mirrors the positive one in v."""

    bounds = (-40.0, 40.0)

    @property
    def _strength(self) -> float:
        """The parameter's absolute value, kept away from zero."""
        return max(abs(self.parameter), _NEAR_INDEPENDENCE)

    def _mirrored(self, v: Floats) -> Floats:
        return v if self.parameter >= 0 else 1 - v

    def kendall_tau(self) -> float:
        d = self._strength
        if d < 0.01:
            # The exact formula loses its digits near zero, so its Taylor series takes over.
            return self.parameter / 9
        # This is the integral of t / (e^t - 1) from 0 to d, as in the Debye function.
        integral = np.pi**2 / 6 + d * np.log(-np.expm1(-d)) - special.spence(-np.expm1(-d))
        return float(np.sign(self.parameter) * (1 - 4 / d + 4 * integral / d**2))

    def _terms(self, u: Floats, v: Floats) -> tuple[Floats, Floats]:
        """Return two positive terms in the ratio h : 1 - h, whose sum has no cancellation."""
        d = self._strength
        return -np.exp(-d * v) * np.expm1(-d * u), -np.exp(-d * u) * np.expm1(-d * (1 - u))

    def _cdf(self, u: Floats, v: Floats) -> Floats:
        d = self._strength
        v = self._mirrored(v)
        below, above = self._terms(u, v)
        cdf = np.log1p(np.expm1(-d * u) * np.expm1(-d * v) / (below + above)) / d
        return np.asarray(cdf if self.parameter >= 0 else u - cdf)

    def _h(self, u: Floats, v: Floats) -> Floats:
        below, above = self._terms(u, self._mirrored(v))
        return below / (below + above)

    def _h_inverse(self, p: Floats, v: Floats) -> Floats:
        d = self._strength
        v = self._mirrored(v)
        return np.asarray(
            np.log1p(-p * np.expm1(-d) / ((1 - p) * np.exp(-d * v) + p * np.exp(-d))) / d
        )


def log_prior(copula: Copula) -> float:
    """Return the log prior density, up to a constant, which pulls away from perfect dependence.

    It is mild, and matters only where the errors are so large that the data say little.
    """
    return float(4 * np.log1p(-(copula.kendall_tau() ** 2)))


FAMILIES: dict[str, type[Copula]] = {
    "gaussian": Gaussian,
    "clayton": Clayton,
    "frank": Frank,
    "gumbel": Gumbel,
}
