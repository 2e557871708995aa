"""Exact tests of all pairs of multinomial counts (the csranks paper, equation 15)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from rankreg._utils.arrays import Floats, Mask
from rankreg.rank_sets.bounds import Block


@dataclass(frozen=True)
class MultinomialTest:
    """A `Test` of whether one category is more probable than another, for many pairs."""

    counts: Floats
    """X_j, the number of observations in each category j."""
    level: float
    correction: str
    """The correction for multiple testing: "holm" or "bonferroni"."""

    def __call__(self, family: list[Block]) -> list[Mask]:
        p_values = [self._p_values(block) for block in family]
        cutoff = self._cutoff(np.concatenate([block[np.isfinite(block)] for block in p_values]))
        rejected = []
        for (first, second), block_p_values in zip(family, p_values, strict=True):
            # At a very low level, the cutoff alone could place the smaller count ahead.
            is_larger = self.counts[first, None] > self.counts[second]
            rejected.append((block_p_values <= cutoff) & is_larger)
        return rejected

    def _p_values(self, block: Block) -> Floats:
        """Return P(Binomial(X_j + X_k, 1/2) >= X_j) for each pair, and infinity where j is k."""
        first, second = block
        x_j = self.counts[first, None]
        x_k = self.counts[second]
        # The binomial's upper tail is the regularised incomplete beta function.
        p_values = np.where(x_j > 0, special.betainc(np.maximum(x_j, 1), x_k + 1, 0.5), 1.0)
        return np.where(first[:, None] == second, np.inf, p_values)

    def _cutoff(self, p_values: Floats) -> float:
        """Return the value at or below which a p-value of this family is rejected."""
        n_tests = len(p_values)
        cutoffs = (1 - self.level) / np.arange(n_tests, 0, -1)
        if self.correction != "holm":
            return float(cutoffs[0])
        # Holm's cutoff rises with each rejection, until the first hypothesis that stands.
        n_rejected = int(np.logical_and.accumulate(np.sort(p_values) <= cutoffs).sum())
        return float(cutoffs[min(n_rejected, n_tests - 1)])
