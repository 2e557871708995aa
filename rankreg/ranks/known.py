"""Ranks that the data already hold. They are taken as the population's, and so have no noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rankreg._utils.arrays import Floats, Keys, Matrix
from rankreg.ranks.ties import TieGroups

_MARGIN = 1e-9
"""Bounds move inward by this much, so that a rank on the edge of a bin falls into only one bin."""


@dataclass(frozen=True)
class KnownRanks:
    """Ranks that need no estimation: the values in `ties` are the ranks themselves, from 0 to 1.

    The `Ranks` protocol describes the methods.
    """

    ties: TieGroups
    weights: Floats
    omega: float
    starts_bins: bool = False
    """Whether a value is the lower end of the ranks that it stands for. If percentiles run from 0
    to 99, percentile 20 starts the second fifth. If they run from 1 to 100, it ends the first."""
    step: float = 0.0
    """The width of the ranks that one value stands for: 0.1 for deciles, and 0 if exact."""

    @cached_property
    def values(self) -> Floats:
        return np.asarray(self.ties.distinct[self.ties.places()], dtype=float)

    def reweighted(self, weights: Floats) -> Self:
        return replace(self, weights=weights)

    def with_omega(self, omega: float) -> Self:
        return replace(self, omega=omega)

    def bounds(self) -> tuple[Floats, Floats]:
        if not self.step:
            point = self.values + (_MARGIN if self.starts_bins else -_MARGIN)
            return point, point
        low = self.values if self.starts_bins else self.values - self.step
        return low + _MARGIN, low + self.step - _MARGIN

    def self_inclusion_bias(self, tied_weights: Floats) -> Floats:
        return np.zeros(len(tied_weights))

    def of(self, keys: Keys, given: Keys) -> Floats:
        return np.asarray(keys, dtype=float)

    def correction(self, gradient: Matrix) -> Floats:
        return np.zeros(gradient.shape)
