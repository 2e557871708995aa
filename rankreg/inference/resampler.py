"""Compute a statistic in every bootstrap draw, and account for the draws that fail."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from rankreg._utils.arrays import Floats, Mask
from rankreg._utils.memory import require_memory
from rankreg.errors import DataError, Degenerate, listing, warn
from rankreg.inference.parallel import Workers
from rankreg.sampling.resampling import Reweighting
from rankreg.statistic import Distributions, Restorable, Statistic

_UNDEFINED = "a rare category or a small group had too few rows"


@dataclass(frozen=True)
class Draw:
    """Everything that a worker needs to compute any one draw."""

    distributions: Distributions
    resampling: Reweighting
    statistic: Statistic | None
    """None asks for the distributions themselves, in their saved form."""
    saved: Sequence[Any] | None = None
    """For each draw, the distributions that were fitted before, or the text of its failure."""

    def __call__(self, number: int) -> Any:
        """Return the statistic under this draw's weights, or, as text, why it has no value."""
        if self.saved is not None and isinstance(self.saved[number], str):
            return self.saved[number]
        try:
            weights = self.resampling.weights(number)
            if self.saved is None:
                distributions = self.distributions.reweighted(weights)
            else:
                distributions = cast(Restorable, self.distributions).restored(
                    self.saved[number], weights
                )
            if self.statistic is None:
                return cast(Restorable, distributions).saved()
            values = self.statistic(distributions).values
        except Degenerate as failure:
            return str(failure)
        is_finite = np.isfinite(values)
        return np.where(is_finite, values, np.nan) if is_finite.any() else _UNDEFINED


@dataclass(frozen=True)
class Resampler:
    """Computes statistics under the weights of every draw, jackknife sample or replicate."""

    distributions: Distributions
    resampling: Reweighting
    workers: Workers

    def _map(self, statistic: Statistic | None, saved: Sequence[Any] | None) -> list[Any]:
        """Return what `Draw` gives for each draw, in order."""
        draw = Draw(self.distributions, self.resampling, statistic, saved)
        return self.workers.map(draw, self.resampling.reps, self.resampling.method)

    @cached_property
    def _saved(self) -> list[Any] | None:
        """Each draw's fitted distributions, if they can be saved for all statistics to share."""
        return self._map(None, None) if isinstance(self.distributions, Restorable) else None

    def run(self, statistic: Statistic, labels: Sequence[object], wanted: Mask) -> Floats:
        """Return the statistic as draws by estimates, without the draws that failed altogether.

        NaN marks an estimate that a draw could not give. An estimate that fails too often, or is
        not `wanted`, is NaN in every draw. `labels` names the estimates in the warning.
        """
        reps = self.resampling.reps
        require_memory(
            4 * reps * len(wanted),
            f"{reps:,} draws of {len(wanted):,} estimates",
            "Lower reps=, or ask for fewer estimates.",
        )
        outcomes = self._map(statistic, self._saved)
        limit = self.resampling.most_failures
        draws = np.array([outcome for outcome in outcomes if not isinstance(outcome, str)])
        draws = draws.reshape(-1, len(wanted))
        failures = reps - np.isfinite(draws).sum(axis=0)
        usable = wanted & (failures <= limit * reps)
        if failures[wanted].any():
            causes = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
            cause = causes.most_common(1)[0][0] if causes else _UNDEFINED
            failed = np.flatnonzero(wanted & (failures > 0)).tolist()
            scope = ""
            if len(failed) != wanted.sum():
                scope = f" for {listing((labels[k] for k in failed), 4)}"
            report = (
                f"Up to {failures[wanted].max():,} of {reps:,} {self.resampling.noun} "
                f"failed{scope}, "
                f"most often because {cause}."
            )
            report += self.resampling.cure
            if not usable.any():
                raise DataError(f"{report} The limit is {limit:.0%}.")
            lost = np.flatnonzero(wanted & ~usable).tolist()
            if lost:
                report += (
                    f" The limit is {limit:.0%}, so there is no standard error for "
                    f"{listing((labels[k] for k in lost), 4)}."
                )
            warn(report)
        draws[:, ~usable] = np.nan
        return draws
