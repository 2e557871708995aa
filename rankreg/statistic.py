"""The contract between estimators and inference: every statistic is a function of row weights.

The bootstrap computes a statistic under other weights. Analytic inference asks for its derivative.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol, Self, runtime_checkable

import numpy as np

from rankreg._utils.arrays import Floats, Matrix
from rankreg.errors import Degenerate
from rankreg.ranks.stage import RankStage

_STEP = 1e-30


class Distributions(Protocol):
    """What every statistic is computed from: the ranks, or for me() a model of the true values."""

    @property
    def all_weights(self) -> Floats:
        """The weight of each row that is ranked, whether or not it enters the regression."""

    def reweighted(self, weights: Floats) -> Self: ...


@runtime_checkable
class Restorable(Distributions, Protocol):
    """Distributions that are slow to fit and small to store, so all measures share their draws."""

    def saved(self) -> Any: ...

    def restored(self, saved: Any, weights: Floats) -> Self: ...


@runtime_checkable
class Spanning(Distributions, Protocol):
    """Distributions that may rest on something which the data only bound."""

    @property
    def extremes(self) -> Sequence[Distributions]:
        """The same at each end of those bounds, or nothing if there is no such thing."""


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
    @property
    def values(self) -> Floats:
        """The estimates. NaN marks one that these weights leave undefined."""


@runtime_checkable
class Differentiable(Value, Protocol):
    def partials(self, contrast: Floats) -> Iterator[Partial]:
        """Yield the partial derivatives of contrast @ values."""


@dataclass(frozen=True)
class Equations:
    """A derivative as combinations of equations that each involve few rows, as a group's do."""

    loadings: Floats
    """Estimates by equations."""
    partials: Iterator[Partial]
    """Those of the equations, which are sparse."""


@runtime_checkable
class Factorable(Protocol):
    def equations(self) -> Equations | None:
        """Return the derivative of the values in that form, or None if it is not sparse."""


@dataclass(frozen=True)
class Numbers:
    """The value of a statistic that has no derivative, so that its errors need the bootstrap."""

    values: Floats


class Statistic(Protocol):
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

    @classmethod
    def of(cls, function: Callable[[Any], Any], *parts: Differentiable) -> "Composed":
        inputs = np.concatenate([part.values for part in parts])
        if np.isnan(inputs).any():
            raise Degenerate("a rank takes a single value in the sample")
        return cls(parts, function(inputs), jacobian(function, inputs))

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        ends = np.cumsum([len(part.values) for part in self.parts])
        pieces = np.split(contrast @ self.derivative, ends[:-1], axis=1)
        for part, piece in zip(self.parts, pieces, strict=True):
            yield from part.partials(piece)
