"""What every backend hands to the results."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from rankreg.design.sample import Sample
from rankreg.design.table import Table
from rankreg.plan.plan import Plan
from rankreg.statistic import FirstStep, Statistic, Value


@dataclass(frozen=True)
class Measure:
    """A statistic, with the words that label its values."""

    title: str
    index: pd.Index
    statistic: Statistic[Any]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Model(ABC):
    plan: Plan
    table: Table
    sample: Sample
    first: FirstStep
    coefficients: Measure
    value: Value
    """The coefficients' statistic at the sample's own weights."""
    warnings: tuple[str, ...]

    @abstractmethod
    def facts(self) -> list[tuple[str, str]]:
        """Return the backend's own lines of the summary."""

    @abstractmethod
    def notes(self) -> list[str]:
        """Return remarks for the foot of the summary."""

    @abstractmethod
    def expected_rank(self, ranks: Sequence[float], regressor: str | None) -> Measure: ...

    @abstractmethod
    def spearman(self, regressor: str | None) -> Measure: ...

    @abstractmethod
    def transition_matrix(self, bins: int, regressor: str | None) -> Measure: ...

    @abstractmethod
    def upward_mobility(self, bins: int, delta: float, regressor: str | None) -> Measure: ...


def product_index(*parts: Sequence[pd.Index] | pd.Index) -> pd.Index:
    """Label every combination of the parts, the last varying fastest.

    A part is one index, or several of one length that go together. An empty list adds nothing.
    """
    frames = [
        pd.concat([index.to_frame(index=False) for index in part], axis=1)
        for part in ([part] if isinstance(part, pd.Index) else part for part in parts)
        if len(part)
    ]
    names = [name for frame in frames for name in frame.columns]
    positions = pd.MultiIndex.from_product([range(len(frame)) for frame in frames])
    arrays = [
        column.take(positions.codes[number])
        for number, frame in enumerate(frames)
        for _, column in frame.items()
    ]
    index = pd.MultiIndex.from_arrays(arrays, names=names)
    return index.get_level_values(0) if len(arrays) == 1 else index
