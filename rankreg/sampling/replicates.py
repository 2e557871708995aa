"""Replicate weights: an agency's other weights for the same rows, which hold its whole design."""

from dataclasses import dataclass, replace

import numpy as np

from rankreg._utils.arrays import Floats, Rows


@dataclass(frozen=True)
class ReplicateWeights:
    """The variance is `scale` times the sum of the squared changes that the replicates make."""

    factors: Floats
    """Replicates by rows: each replicate weight over the main weight. Some may be negative."""
    scale: float
    df: float

    def restricted(self, rows: Rows) -> "ReplicateWeights":
        return replace(self, factors=self.factors[:, rows])

    def summing(self) -> Floats:
        """Return what turns influences into the scaled changes, as replicates by rows."""
        return np.asarray(np.sqrt(self.scale) * (self.factors - 1))
