"""Compute a statistic in every bootstrap draw, and account for the draws that fail."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from rankreg.arrays import Floats
from rankreg.errors import DataError, Degenerate, warn
from rankreg.inference.parallel import Workers
from rankreg.inference.weights import Resampling
from rankreg.statistic import FirstStep, Restorable, Statistic

MOST_FAILURES = 0.1


@dataclass(frozen=True)
class Draw:
    """Everything that a worker needs to compute any one draw."""

    first: FirstStep
    resampling: Resampling
    statistic: Statistic[Any] | None
    """None asks for the first step itself, in its saved form."""
    saved: Sequence[Any] | None = None

    def __call__(self, number: int) -> Any:
        """Return the statistic under this draw's weights, or, as text, why it has no value."""
        if self.saved is not None and isinstance(self.saved[number], str):
            return self.saved[number]
        weights = self.resampling.weights(self.first.all_weights, number)
        try:
            if self.saved is None:
                first = self.first.reweighted(weights)
            else:
                first = cast(Restorable, self.first).restored(self.saved[number], weights)
            if self.statistic is None:
                return cast(Restorable, first).saved()
            values = self.statistic(first).values
        except Degenerate as failure:
            return str(failure)
        return values if np.all(np.isfinite(values)) else "the estimate was not finite"


@dataclass(frozen=True)
class Resampler:
    first: FirstStep
    resampling: Resampling
    workers: Workers

    def _map(self, statistic: Statistic[Any] | None, saved: Sequence[Any] | None) -> list[Any]:
        draw = Draw(self.first, self.resampling, statistic, saved)
        return self.workers.map(draw, self.resampling.reps, "bootstrap")

    @cached_property
    def _saved(self) -> list[Any] | None:
        return self._map(None, None) if isinstance(self.first, Restorable) else None

    def run(self, statistic: Statistic[Any]) -> Floats:
        """Return the good draws, by estimates."""
        outcomes, reps = self._map(statistic, self._saved), self.resampling.reps
        failures = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
        if failures:
            report = (
                f"{failures.total():,} of {reps:,} bootstrap draws failed, most often because "
                f"{failures.most_common(1)[0][0]}."
            )
            if self.resampling.scheme not in ("exponential", "wild"):
                report += " scheme='exponential' keeps every row in every draw."
            if failures.total() > MOST_FAILURES * reps:
                raise DataError(f"{report} The limit is {MOST_FAILURES:.0%}.")
            warn(report)
        return np.array([outcome for outcome in outcomes if not isinstance(outcome, str)])
