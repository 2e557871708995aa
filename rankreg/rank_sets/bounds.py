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
"""A test of all hypotheses in some blocks, which controls the familywise error rate. For each
block, it returns a matrix, j by k, that marks the rejected hypotheses."""


@dataclass(frozen=True)
class Question:
    """Which confidence sets are wanted. Rank 1 belongs to the largest population."""

    count: int
    """The number of populations."""
    which: Ints
    """The populations whose ranks are to be bounded."""
    side: str
    """Which bounds are wanted: "lower", "upper" or "two-sided"."""
    simultaneous: bool
    """Whether the sets must all cover their ranks at once, or each only its own."""

    def _family(self, targets: Ints) -> list[Block]:
        """Return the hypotheses that bound the ranks of these populations, each of them once."""
        everyone = np.arange(self.count)
        if self.side == "lower":
            return [(everyone, targets)]
        if self.side == "upper":
            return [(targets, everyone)]
        return [(everyone, targets), (targets, np.setdiff1d(everyone, targets))]

    def bounds(self, test: Test) -> tuple[Ints, Ints]:
        """Return the lower and the upper bound on the rank of each population in `which`."""
        lower = np.ones(self.count, dtype=np.intp)
        upper = np.full(self.count, self.count)
        # Simultaneous sets come from one family of tests, and marginal sets from a family each.
        target_sets = self.which[None, :] if self.simultaneous else self.which[:, None]
        for targets in target_sets:
            family = self._family(targets)
            # For each population, count the others that are significantly larger, and smaller.
            n_larger = np.zeros(self.count, dtype=np.intp)
            n_smaller = np.zeros(self.count, dtype=np.intp)
            for (first, second), rejected in zip(family, test(family), strict=True):
                n_smaller[first] += rejected.sum(axis=1)
                n_larger[second] += rejected.sum(axis=0)
            if self.side != "upper":
                lower[targets] += n_larger[targets]
            if self.side != "lower":
                upper[targets] -= n_smaller[targets]
        return lower[self.which], upper[self.which]
