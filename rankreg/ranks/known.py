"""Ranks that the data already hold. They are taken as the population's, and so have no noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rankreg._utils.arrays import Floats, Keys, Matrix
from rankreg.ranks.ties import TieGroups

_HAIR = 1e-9


@dataclass(frozen=True)
class KnownRanks:
    """The keys of `ties` are the ranks themselves, from 0 to 1."""

    ties: TieGroups
    weights: Floats
    omega: float
    starts_bins: bool = False
    """Whether percentile 20 starts the second fifth, as it does if they run from 0 to 99."""
    step: float = 0.0
    """The stretch of ranks that one value stands for: 0.1 for deciles, and 0 if they are exact."""

    @cached_property
    def values(self) -> Floats:
        return np.asarray(self.ties.distinct[self.ties.places()], dtype=float)

    def reweighted(self, weights: Floats) -> Self:
        return replace(self, weights=weights)

    def with_omega(self, omega: float) -> Self:
        return replace(self, omega=omega)

    def bounds(self) -> tuple[Floats, Floats]:
        if not self.step:
            point = self.values + (_HAIR if self.starts_bins else -_HAIR)
            return point, point
        low = self.values if self.starts_bins else self.values - self.step
        return low + _HAIR, low + self.step - _HAIR

    def excess(self, own_weights: Floats) -> Floats:
        return np.zeros(len(own_weights))

    def of(self, keys: Keys, given: Keys) -> Floats:
        return np.asarray(keys, dtype=float)

    def correction(self, gradient: Matrix) -> Floats:
        return np.zeros(gradient.shape)
