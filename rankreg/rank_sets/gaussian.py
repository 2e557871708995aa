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
    statistics: Floats
    """The t statistic of each ordered pair."""
    precisions: Any
    """One over each pair's standard error, and zero where the difference is certain."""
    draws: Any
    """Populations by draws, made once for every step. Single precision halves the time."""
    level: float
    stepdown: bool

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
        unit = np.sqrt(cov.max()) or 1.0
        variances = np.diag(cov) / unit**2
        sums = np.add.outer(variances, variances)
        squares = sums - 2 * cov / unit**2
        errors = np.sqrt(np.where(squares > 1e-9 * sums, squares, 0))
        gaps = np.subtract.outer(estimates, estimates)
        gaps[(errors == 0) & (np.abs(gaps) <= 1e-12 * np.abs(estimates))] = 0  # only rounding error
        precisions = np.divide(1, errors, out=np.zeros_like(errors), where=errors > 0)
        if np.count_nonzero(cov) == np.count_nonzero(variances):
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
        statistics = [self.statistics[np.ix_(*block)] for block in family]
        weights = [self.precisions[np.ix_(*block)] for block in family]
        maxima = _maxima(self.draws, family, weights)
        critical, rejections = self._quantile(maxima), 0
        while True:
            rejected = [own > critical for own in statistics]
            before, rejections = rejections, sum(int(own.sum()) for own in rejected)
            if not self.stepdown or rejections == before:
                return rejected
            weights = [own * ~gone for own, gone in zip(weights, rejected, strict=True)]
            # Maxima can only fall, so only those that reach the quantile need computing again.
            stale = np.ones(len(maxima), dtype=bool)
            while len(again := np.flatnonzero(stale & (maxima >= critical) & (maxima > 0))):
                maxima[again], stale[again] = _maxima(self.draws[:, again], family, weights), False
                critical = self._quantile(maxima)

    def _quantile(self, maxima: Any) -> float:
        return float(np.quantile(maxima, self.level, method="inverted_cdf"))


def _maxima(draws: Any, family: list[Block], weights: list[Any]) -> Any:
    """Return each draw's largest (Z_j - Z_k) * weight over the family, and at least zero."""
    result = np.zeros(draws.shape[1], dtype=np.float32)
    for part in with_progress(list(blocks(draws.shape[1], len(draws), cells=2**17)), "pairs"):
        for (first, second), weight in zip(family, weights, strict=True):
            if len(first) > len(second):  # loop over the shorter side
                first, second, weight = second, first, -weight.T
            others = draws[second, part]
            scratch = np.empty_like(others)
            for own, row in zip(draws[first, part], weight, strict=True):
                np.subtract(own, others, out=scratch)
                scratch *= row[:, None]
                np.maximum(result[part], scratch.max(axis=0), out=result[part])
    return result
