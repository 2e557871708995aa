"""The contract between estimators and inference: every statistic is a function of row weights.

The bootstrap calls a statistic under other weights. Analytic inference asks for its derivative.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Protocol, Self, TypeVar, runtime_checkable

from rankreg.arrays import Floats, Ints, Matrix
from rankreg.ranks import Ranks


class Distributions(Protocol):
    """What a backend estimates before any statistic: ranks, or a model of the true values."""

    @property
    def all_weights(self) -> Floats:
        """The weight of each row that enters the first step."""

    def reweighted(self, weights: Floats) -> Self: ...


@runtime_checkable
class Restorable(Distributions, Protocol):
    """A first step that is slow to fit and small to store. All measures then share its draws."""

    def saved(self) -> Any: ...

    def restored(self, saved: Any, weights: Floats) -> Self: ...


@dataclass(frozen=True)
class Ranked:
    """The first step of r() and cr() formulas: the ranks of every stage."""

    stages: tuple[Ranks, ...]
    all_weights: Floats
    rows: slice | Ints
    """The ranked rows that enter the second step."""

    def reweighted(self, weights: Floats) -> Self:
        stages = tuple(stage.reweighted(weights) for stage in self.stages)
        return replace(self, stages=stages, all_weights=weights)

    def with_omega(self, omega: float) -> Self:
        return replace(self, stages=tuple(stage.with_omega(omega) for stage in self.stages))

    @cached_property
    def weights(self) -> Floats:
        return self.all_weights[self.rows]

    @cached_property
    def ranks(self) -> list[Floats]:
        return [stage.values[self.rows] for stage in self.stages]


Part = Literal["H1", "H2", "H3"]


@dataclass(frozen=True)
class Partial:
    """A partial derivative, estimates by second-step rows: in the weights, or in some ranks."""

    part: Part
    values: Matrix
    ranks: Ranks | None = None


class Value(Protocol):
    @property
    def values(self) -> Floats: ...


class Differentiable(Value, Protocol):
    def partials(self, contrast: Floats) -> Iterator[Partial]:
        """Yield the partial derivatives of contrast @ values."""


@dataclass(frozen=True)
class Numbers:
    """The value of a statistic that only the bootstrap can serve."""

    values: Floats


First = TypeVar("First", contravariant=True)


class Statistic(Protocol[First]):
    def __call__(self, first: First, /) -> Value: ...
