"""The contract between estimators and inference: every statistic is a function of row weights.

The bootstrap computes a statistic under other weights. Analytic inference asks for its derivative.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, Protocol, Self, runtime_checkable

from rankreg.arrays import Floats, Matrix
from rankreg.stages.stage import RankStage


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
class Numbers:
    """The value of a statistic that has no derivative, so that its errors need the bootstrap."""

    values: Floats


class Statistic(Protocol):
    def __call__(self, distributions: Any, /) -> Value: ...
