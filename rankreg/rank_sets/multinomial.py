"""Exact tests of all pairs of multinomial counts (the csranks paper, equation 15)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from rankreg._utils.arrays import Floats, Mask
from rankreg.rank_sets.bounds import Block


@dataclass(frozen=True)
class MultinomialTest:
    counts: Floats
    level: float
    correction: str

    def _p_values(self, block: Block) -> Floats:
        """Return P(Binomial(X_j + X_k, 1/2) >= X_j), and infinity where j is k."""
        first, second = block
        own, other = self.counts[first, None], self.counts[second]
        p_values = np.where(own > 0, special.betainc(np.maximum(own, 1), other + 1, 0.5), 1.0)
        return np.where(first[:, None] == second, np.inf, p_values)

    def __call__(self, family: list[Block]) -> list[Mask]:
        p_values = [self._p_values(block) for block in family]
        ordered = np.sort(np.concatenate([own[np.isfinite(own)] for own in p_values]))
        cutoffs = (1 - self.level) / np.arange(len(ordered), 0, -1)
        # Holm's cutoff rises until the first hypothesis that stands. Bonferroni's never does.
        last = 0
        if self.correction == "holm":
            last = min(int(np.logical_and.accumulate(ordered <= cutoffs).sum()), len(ordered) - 1)
        pairs = zip(p_values, family, strict=True)
        return [
            (own <= cutoffs[last]) & (self.counts[first, None] > self.counts[second])
            for own, (first, second) in pairs
        ]
