"""Tests of all pairs of asymptotically normal estimates, by the parametric bootstrap."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rankreg._utils.arrays import Floats, Mask, blocks, generator
from rankreg._utils.progress import with_progress
from rankreg.inference.normal import ratios, standard_draws, t_scales
from rankreg.rank_sets.bounds import Block


@dataclass(frozen=True)
class GaussianTest:
    """Tests whether population j exceeds population k, for many pairs (j, k) at once.

    A hypothesis is rejected if its t statistic exceeds a quantile of the largest one in simulated
    draws. That controls the familywise error rate.
    """

    statistics: Floats
    """The t statistic of each ordered pair."""
    precisions: Any
    """One over each pair's standard error, and zero where the difference is certain."""
    draws: Any
    """Populations by draws, made once for every step. Single precision halves the time."""
    level: float
    stepdown: bool
    """Whether to test again without the rejected hypotheses, until no more are rejected."""

    @classmethod
    def of(
        cls,
        estimates: Floats,
        cov: Floats,
        level: float,
        stepdown: bool,
        reps: int,
        seed: int,
        df: float,
    ) -> "GaussianTest":
        """Prepare the test, with `reps` draws from a t distribution of `df` degrees of freedom."""
        # Everything is measured in the largest standard error, so that single precision holds it.
        unit = np.sqrt(cov.max()) or 1.0
        variances = np.diag(cov) / unit**2
        variance_sums = np.add.outer(variances, variances)
        gap_variances = variance_sums - 2 * cov / unit**2
        errors = np.sqrt(np.where(gap_variances > 1e-9 * variance_sums, gap_variances, 0))
        gaps = np.subtract.outer(estimates, estimates)
        gaps[(errors == 0) & (np.abs(gaps) <= 1e-12 * np.abs(estimates))] = 0  # only rounding error
        precisions = np.divide(1, errors, out=np.zeros_like(errors), where=errors > 0)
        are_independent = np.count_nonzero(cov) == np.count_nonzero(variances)
        if are_independent:
            draws = generator(seed, "normal").standard_normal((len(cov), reps), dtype=np.float32)
        else:
            draws = np.hstack(
                [part.T.astype(np.float32) for part in standard_draws(cov, reps, seed)]
            )
        draws *= np.sqrt(variances)[:, None]
        draws *= t_scales(reps, df, seed)
        statistics = ratios(gaps / unit, errors)
        return cls(statistics, precisions.astype(np.float32), draws, level, stepdown)

    def __call__(self, family: list[Block]) -> list[Mask]:
        """Return, for each block of hypotheses, a matrix that marks the rejected ones."""
        statistics = [self.statistics[np.ix_(*block)] for block in family]
        precisions = [self.precisions[np.ix_(*block)] for block in family]
        maxima = _maxima(self.draws, family, precisions)
        critical = self._quantile(maxima)
        rejected_before = 0
        while True:
            rejected = [block_statistics > critical for block_statistics in statistics]
            rejections = sum(int(is_rejected.sum()) for is_rejected in rejected)
            if not self.stepdown or rejections == rejected_before:
                return rejected
            rejected_before = rejections
            # A precision of zero takes a rejected pair out of the maxima.
            precisions = [
                precision * ~is_rejected
                for precision, is_rejected in zip(precisions, rejected, strict=True)
            ]
            critical = self._step_down(maxima, critical, family, precisions)

    def _step_down(
        self, maxima: Any, critical: float, family: list[Block], precisions: list[Any]
    ) -> float:
        """Return the critical value for the pairs that remain, and update `maxima` in place.

        Maxima can only fall, so only those that reach the quantile need computing again.
        """
        is_stale = np.ones(len(maxima), dtype=bool)
        while True:
            again = np.flatnonzero(is_stale & (maxima >= critical) & (maxima > 0))
            if not len(again):
                return critical
            maxima[again] = _maxima(self.draws[:, again], family, precisions)
            is_stale[again] = False
            critical = self._quantile(maxima)

    def _quantile(self, maxima: Any) -> float:
        return float(np.quantile(maxima, self.level, method="inverted_cdf"))


def _maxima(draws: Any, family: list[Block], precisions: list[Any]) -> Any:
    """Return each draw's largest (Z_j - Z_k) * precision over the family, and at least zero."""
    result = np.zeros(draws.shape[1], dtype=np.float32)
    for part in with_progress(list(blocks(draws.shape[1], len(draws), cells=2**17)), "pairs"):
        for (first, second), precision in zip(family, precisions, strict=True):
            if len(first) > len(second):
                # Loop over the shorter side. Swapping the sides changes the sign of a difference.
                first, second = second, first
                precision = -precision.T
            others = draws[second, part]
            scratch = np.empty_like(others)
            for population_draws, row in zip(draws[first, part], precision, strict=True):
                np.subtract(population_draws, others, out=scratch)
                scratch *= row[:, None]
                np.maximum(result[part], scratch.max(axis=0), out=result[part])
    return result
