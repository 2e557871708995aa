"""What every backend hands to the results."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from rankreg.arrays import Floats, Ints, Mask
from rankreg.data.levels import bracketed
from rankreg.data.table import Table
from rankreg.errors import DataError, listing
from rankreg.memory import require_memory
from rankreg.plan.plan import Plan
from rankreg.sampling.rows import Sample
from rankreg.statistic import Distributions, Statistic, Value


@dataclass(frozen=True)
class Curves:
    """What a measure needs to be drawn as curves, beside those of the uncorrected data."""

    x: str
    y: str
    observed: Callable[[], Distributions]


@dataclass(frozen=True)
class Scatter:
    """The rows behind a binned scatter, net of all but the first ranked regressor."""

    label: str
    x: Floats
    y: Floats
    weights: Floats
    groups: Ints
    legend: str = ""


def extremes(values: Floats, groups: Ints) -> Floats:
    """Return each group's smallest and largest value: groups by two."""
    return np.asarray(pd.Series(values).groupby(groups).agg(["min", "max"]))


@dataclass(frozen=True)
class Measure:
    """A statistic, with the words that label its values."""

    title: str
    index: pd.Index
    statistic: Statistic[Any]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    curves: Curves | None = None
    is_matrix: bool = False
    """Whether the last two labels are an origin and a destination."""
    smallest_se: Floats | float = 0.0
    """A floor under the standard errors, for estimates whose sampling variance can vanish."""
    withheld: Mask | bool = False
    """Marks the estimates for which the sample can give no standard error."""
    if_undefined: str = "They have too few rows."
    """Why some estimates may have no value."""
    parts: tuple[tuple[str, ...], ...] = ()
    """For coefficients, the name of each factor of their product."""

    @classmethod
    def transitions(
        cls, names: str, groups: list[pd.Index], bins: int, statistic: Statistic[Any]
    ) -> "Measure":
        labels = [pd.RangeIndex(1, bins + 1, name=name) for name in ("origin", "destination")]
        index = product_index(groups, *labels)
        return cls(f"Transition matrix, {names}", index, statistic, is_matrix=True)

    @classmethod
    def upward(
        cls, names: str, groups: list[pd.Index], bins: int, delta: float, statistic: Statistic[Any]
    ) -> "Measure":
        index = product_index(groups, pd.RangeIndex(1, bins + 1, name="origin"))
        margin = f" by more than {delta:g}" if delta else ""
        return cls(f"Share who rise in rank{margin}, {names}", index, statistic)


@dataclass(frozen=True)
class Model(ABC):
    plan: Plan
    table: Table
    sample: Sample
    first: Distributions
    coefficients: Measure
    value: Value
    """The coefficients' statistic at the sample's own weights."""
    warnings: tuple[str, ...]

    @abstractmethod
    def facts(self) -> list[tuple[str, str]]:
        """Return the backend's own lines of the summary."""

    @abstractmethod
    def notes(self, se: Floats | None) -> list[str]:
        """Return remarks for the foot of the summary. What could mislead is a warning instead."""

    @abstractmethod
    def equal_slopes(self) -> Floats:
        """Return the contrasts of "all slopes are equal". There may be none."""

    @abstractmethod
    def term_columns(self) -> dict[tuple[str, ...], list[int]]:
        """Return the coefficients of each term of the formula, under its factors' labels.

        The term that stands in for the intercept has none, because it has no baseline.
        """

    @abstractmethod
    def slopes(self) -> pd.Index:
        """Return the names of the coefficients that involve a rank. There may be none."""

    @abstractmethod
    def scatter(self) -> Scatter: ...

    @abstractmethod
    def expected_rank(self, ranks: Sequence[float], regressor: str | None) -> Measure: ...

    @abstractmethod
    def spearman(self, regressor: str | None) -> Measure: ...

    @abstractmethod
    def transition_matrix(self, bins: int, regressor: str | None) -> Measure: ...

    @abstractmethod
    def upward_mobility(self, bins: int, delta: float, regressor: str | None) -> Measure: ...


def undefined_estimates(measure: Measure, values: Floats, policy: str) -> list[str]:
    """Name the estimates that have no value. Stop if none has, or if the policy is "raise"."""
    if not (undefined := np.isnan(values)).any():
        return []
    names = listing(map(bracketed, measure.index[undefined]), 5)
    if undefined.all() or policy == "raise":
        raise DataError(f"there is no estimate for {names}. {measure.if_undefined}")
    return [f"There is no estimate for {names}. {measure.if_undefined}"]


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
    # A group's column may be called origin, too.
    names = [f"{n}_group" if n in names[place + 1 :] else n for place, n in enumerate(names)]
    size = prod(map(len, frames))
    require_memory(20 * size, f"a table of {size:,} estimates", "Use fewer groups, bins or points.")
    positions = pd.MultiIndex.from_product([range(len(frame)) for frame in frames])
    arrays = [
        column.take(positions.codes[number])
        for number, frame in enumerate(frames)
        for _, column in frame.items()
    ]
    index = pd.MultiIndex.from_arrays(arrays, names=names)
    return index.get_level_values(0) if len(arrays) == 1 else index
