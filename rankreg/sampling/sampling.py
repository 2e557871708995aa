"""How the rows were sampled: their weights, and which of them may be dependent."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rankreg.arrays import Floats, Ints


@dataclass(frozen=True)
class Sampling:
    weights: Floats
    """Scaled to a mean of one."""
    clusters: Ints | None = None

    @cached_property
    def units(self) -> int:
        """The number of independent draws: clusters if there are any, or else rows."""
        return len(self.weights) if self.clusters is None else int(self.clusters.max()) + 1

    def scores(self, influence: Floats) -> Floats:
        """Turn each row's influence into scores S, one for each unit, whose covariance is S S'."""
        if self.clusters is None:
            return influence
        sums = np.array([np.bincount(self.clusters, row) for row in influence])
        return np.asarray(sums * np.sqrt(self.units / (self.units - 1)))

    def reweighted(self, factors: Floats) -> Floats:
        """Return the rows' weights after each unit's has been multiplied by its factor."""
        weights = self.weights * (factors if self.clusters is None else factors[self.clusters])
        return np.asarray(weights / weights.mean())
