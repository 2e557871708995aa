"""The contract between estimators and inference: every statistic is a function of row weights.

The bootstrap computes a statistic under other weights. Analytic inference asks for its derivative,
which has three parts, named as in Chetverikov and Wilhelm. H1 is the direct effect of a row's
weight, as if the ranks were known. The weight also moves the ranks of all other rows: H2 is the
effect of that through the residuals, and H3 is its effect through the regressors.

A "partial" is one partial derivative among these. A "contrast" is a matrix with a column for each
estimate, whose rows are the linear combinations of the estimates that are asked for.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
from scipy import linalg, sparse

from rankreg._utils.arrays import Floats, Ints, Matrix
from rankreg.errors import Degenerate
from rankreg.ranks.stage import RankStage

_STEP = 1e-30
"""The complex step of `jacobian`. Nothing is subtracted, so it can be too small to cause error."""


class Distributions(Protocol):
    """What every statistic is computed from: the ranks, or for me() a model of the true values."""

    @property
    def all_weights(self) -> Floats:
        """The weight of each row that is ranked, whether or not it enters the regression."""

    def reweighted(self, weights: Floats) -> Self:
        """Estimate the same again under other values of `all_weights`."""


@runtime_checkable
class Restorable(Distributions, Protocol):
    """Distributions that are slow to fit and small to store, so all measures share their draws."""

    def saved(self) -> Any:
        """Return the fitted parameters, which are all that `restored` needs besides the weights."""

    def restored(self, saved: Any, weights: Floats) -> Self:
        """Rebuild the distributions that were fitted under `weights`, without fitting again."""


@runtime_checkable
class PartiallyIdentified(Distributions, Protocol):
    """Distributions that may be only partially identified, as with an error of unknown size."""

    @property
    def extremes(self) -> Sequence[Distributions]:
        """The distributions at each end of the identified set, or none if it is a single point."""


Part = Literal["H1", "H2", "H3"]


@dataclass(frozen=True)
class Partial:
    """A partial derivative, with a row for each estimate and a column for each regression row.

    It is taken in the ranks of `stage` or, without one, in the weights. Only the coefficients tell
    H2 from H3 (see Fit.influence); other statistics call every partial in ranks H2.
    """

    part: Part
    values: Matrix
    stage: RankStage | None = None


class Value(Protocol):
    """What a statistic returns under one set of weights."""

    @property
    def values(self) -> Floats:
        """The estimates. NaN marks one that these weights leave undefined."""


@runtime_checkable
class Differentiable(Value, Protocol):
    """A value that has analytic standard errors."""

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        """Yield the partial derivatives of contrast @ values."""


@dataclass(frozen=True)
class Equations:
    """A derivative as combinations of equations that each involve few rows, as a group's do."""

    loadings: Floats
    """How each estimate moves with each equation, as estimates by equations."""
    partials: Iterator[Partial]
    """The partial derivatives of the equations, which are sparse."""


@runtime_checkable
class Factorable(Protocol):
    """A value whose derivative may have the form of `Equations`."""

    def equations(self) -> Equations | None:
        """Return the derivative of the values in that form, or None if it is not sparse."""


def equations_of(value: Value) -> Equations | None:
    """Return the derivative of a value as sparse equations, or None if it has no such form."""
    return value.equations() if isinstance(value, Factorable) else None


@dataclass(frozen=True, eq=False)
class Regression:
    """A weighted least-squares fit, as far as the rule for small samples needs to know it."""

    columns: Matrix
    """The regressors X, net of any absorbed effects. With instruments, their projections."""
    upper: Floats
    """The triangular factor of X'WX."""
    weights: Floats
    residuals: Floats
    absorbed: Sequence[Ints] = ()
    """Each row's level in each factor of absorbed effects."""

    @classmethod
    def of_means(cls, values: Floats, codes: Ints, groups: int, weights: Floats) -> "Regression":
        """Regress the values on a dummy for each group. `codes` numbers the groups from 0."""
        totals = np.bincount(codes, weights, groups)
        totals = np.where(totals > 0, totals, 1.0)
        means = np.bincount(codes, weights * values, groups) / totals
        columns = np.ones((len(codes), 1))
        if groups > 1:
            row_starts = np.arange(len(codes) + 1)
            shape = (len(codes), groups)
            columns = sparse.csr_array((columns[:, 0], codes, row_starts), shape).tocsc()
        return cls(columns, np.diag(np.sqrt(totals)), weights, values - means[codes])

    @cached_property
    def inverse(self) -> Floats:
        """The inverse of X'WX."""
        triangle = np.triu(linalg.lapack.dpotri(self.upper)[0])
        return np.asarray(triangle + np.triu(triangle, 1).T)

    def spread(self) -> float:
        """Return the root mean square of the residuals, or a tiny number if they are all zero."""
        squares = np.average(np.nan_to_num(self.residuals) ** 2, weights=self.weights)
        return max(float(np.sqrt(squares)), 1e-30)


class ResidualTerm(NamedTuple):
    """A part of H1 that comes from a regression. In row i, it is loadings (X'WX)^-1 x_i e_i."""

    regression: Regression
    loadings: Matrix
    """How each estimate moves with each of the regression's coefficients."""


@runtime_checkable
class HasResiduals(Protocol):
    """A value whose standard errors the rule for small samples can correct."""

    def residual_terms(self) -> list[ResidualTerm]:
        """Return the parts of H1 that leverage makes too small, and that can be corrected."""


def residual_terms_of(value: Value) -> list[ResidualTerm]:
    """Return the parts of a value's H1 that can be corrected for leverage, if it has any."""
    return value.residual_terms() if isinstance(value, HasResiduals) else []


@dataclass(frozen=True)
class Numbers:
    """The value of a statistic that has no derivative, so that its errors need the bootstrap."""

    values: Floats


class Statistic(Protocol):
    """A function from the distributions, under any weights, to a value."""

    def __call__(self, distributions: Any, /) -> Value: ...


def jacobian(function: Callable[[Any], Any], at: Floats) -> Floats:
    """Differentiate along the first axis of `at`, by a complex step, which has no rounding error.

    The result has the function's own shape, with the inputs added as a last axis.
    """
    steps = np.eye(len(at)).reshape(len(at), len(at), *[1] * (at.ndim - 1))
    return np.stack([np.imag(function(at + 1j * _STEP * step)) / _STEP for step in steps], axis=-1)


@dataclass(frozen=True)
class Composed:
    """A smooth function of the values of other statistics, by the chain rule."""

    parts: tuple[Differentiable, ...]
    values: Floats
    derivative: Floats
    """The derivative of the values (rows) in the values of all parts (columns)."""

    @classmethod
    def of(cls, function: Callable[[Any], Any], *parts: Differentiable) -> "Composed":
        """Apply a function, which must accept complex numbers, to the parts' joined values."""
        inputs = np.concatenate([part.values for part in parts])
        if np.isnan(inputs).any():
            raise Degenerate("a rank takes a single value in the sample")
        return cls(parts, function(inputs), jacobian(function, inputs))

    def _by_part(self, derivative: Floats) -> Iterator[tuple[Differentiable, Floats]]:
        """Yield each part, with its columns of a derivative in all their values."""
        ends = np.cumsum([len(part.values) for part in self.parts])
        return zip(self.parts, np.split(derivative, ends[:-1], axis=1), strict=True)

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        for part, in_part in self._by_part(contrast @ self.derivative):
            yield from part.partials(in_part)

    def residual_terms(self) -> list[ResidualTerm]:
        return [
            ResidualTerm(regression, in_part @ loadings)
            for part, in_part in self._by_part(self.derivative)
            for regression, loadings in residual_terms_of(part)
        ]
