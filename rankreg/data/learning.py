"""What a function such as poly() learns from the fitted sample, and keeps for new rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from rankreg._utils.arrays import Floats
from rankreg.data.values import keys, numbers
from rankreg.errors import DataError

State = dict[str, Any]
"""What one call in a formula has learned. It is empty until the call has seen the fitted sample."""


@dataclass(frozen=True)
class Observed:
    """The values of a variable that are not missing, with the frequency of each."""

    values: Floats
    frequency: Floats

    @classmethod
    def of(cls, x: pd.Series, frequency: Floats | None) -> "Observed":
        values = numbers(x, str(x.name))
        if frequency is None:
            frequency = np.ones(len(values))
        is_observed = ~np.isnan(values) & (frequency > 0)
        if np.isinf(values[is_observed]).any():
            raise DataError(f"{x.name} is infinite in some rows. Leave them out with subset=.")
        if not is_observed.any():
            raise DataError(f"{x.name} is missing in every row")
        return cls(values[is_observed], frequency[is_observed])

    def mean(self) -> float:
        return float(np.average(self.values, weights=self.frequency))

    def sd(self, centre: float) -> float:
        """Return the standard deviation around this centre, with the divisor n - 1."""
        sum_of_squares = self.frequency @ (self.values - centre) ** 2
        return float(np.sqrt(sum_of_squares / max(self.frequency.sum() - 1, 1)))

    def quantiles(self, levels: Any) -> Floats:
        """Return quantiles that interpolate between the values, as R and NumPy do by default."""
        if np.all(self.frequency == 1):
            return np.asarray(np.quantile(self.values, levels))
        order = np.argsort(self.values)
        ordered = self.values[order]
        cumulative = np.cumsum(self.frequency[order])
        # These are positions in the sorted sample, with each value repeated by its frequency.
        positions = (cumulative[-1] - 1) * np.asarray(levels)
        below = ordered[np.searchsorted(cumulative, np.floor(positions), "right")]
        above = ordered[np.searchsorted(cumulative, np.ceil(positions), "right")]
        return np.asarray(below + (above - below) * (positions % 1))


@dataclass(frozen=True)
class Learning:
    """What one call has learned so far, and the frequencies of the rows that it may learn from."""

    state: State
    frequency: Floats | None

    @property
    def is_fitting(self) -> bool:
        """Whether nothing has been learned yet, which means that these are the fitted rows."""
        return not self.state

    def once(self, learn: Callable[[], Any]) -> Any:
        """Call `learn` on the fitted sample, and return that same result for any later rows."""
        if self.is_fitting:
            self.state["learned"] = learn()
        return self.state["learned"]

    def observed(self, x: pd.Series) -> Observed:
        return Observed.of(x, self.frequency)


def normal_scores(x: pd.Series, learning: Learning) -> pd.Series:
    """Return the normal quantile of each value's mid-rank. New values get interpolated scores."""
    values = keys(x, str(x.name), None).astype(float)

    def learn() -> tuple[Floats, Floats]:
        distinct, codes = np.unique(values, return_inverse=True)
        counts = np.bincount(codes, learning.frequency)
        return distinct, special.ndtri((np.cumsum(counts) - counts / 2) / counts.sum())

    return pd.Series(np.interp(values, *learning.once(learn)))
