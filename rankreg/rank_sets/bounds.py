"""From tests of pairs to bounds on ranks (the csranks paper, equation 8).

A hypothesis (j, k) says that j is no larger than k. Rejecting it places j ahead of k.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rankreg._utils.arrays import Ints, Mask

Block: TypeAlias = tuple[Ints, Ints]
"""The hypotheses (j, k) for every j in the first array and k in the second."""
Test: TypeAlias = Callable[[list[Block]], list[Mask]]
"""Tests a family of blocks with a familywise error rate, and returns which are rejected."""


@dataclass(frozen=True)
class Question:
    count: int
    which: Ints
    side: str
    simultaneous: bool

    def _family(self, own: Ints) -> list[Block]:
        everyone = np.arange(self.count)
        if self.side == "two-sided":
            return [(everyone, own), (own, np.setdiff1d(everyone, own))]
        return [(everyone, own)] if self.side == "lower" else [(own, everyone)]

    def bounds(self, test: Test) -> tuple[Ints, Ints]:
        lower, upper = np.ones(self.count, dtype=np.intp), np.full(self.count, self.count)
        for own in [self.which] if self.simultaneous else self.which[:, None]:
            family = self._family(own)
            behind, ahead = np.zeros((2, self.count), dtype=np.intp)
            for (winners, losers), rejected in zip(family, test(family), strict=True):
                ahead[winners] += rejected.sum(axis=1)
                behind[losers] += rejected.sum(axis=0)
            lower[own] += 0 if self.side == "upper" else behind[own]
            upper[own] -= 0 if self.side == "lower" else ahead[own]
        return lower[self.which], upper[self.which]
