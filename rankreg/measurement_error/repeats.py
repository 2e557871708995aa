"""Repeated measurements of one true value. How far they disagree gives the size of their error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from rankreg._utils.arrays import Floats, Ints, Mask
from rankreg.errors import Degenerate


@dataclass(frozen=True)
class Repeats:
    values: Floats
    """Rows by measurements, with NaN for those that a row lacks."""

    @cached_property
    def present(self) -> Mask:
        return ~np.isnan(self.values)

    @cached_property
    def counts(self) -> Floats:
        return np.asarray(self.present.sum(axis=1), dtype=float)

    def aligned(self, weights: Floats) -> Floats:
        """Take out each measurement's own level, such as a year's prices, which is no error.

        The levels come from comparisons within rows, so it does not matter who lacks a year.
        """
        gaps = np.nan_to_num(self.values - np.nanmean(self.values, axis=1, keepdims=True))
        weighted = self.present.T * weights
        system = np.diag(weighted.sum(axis=1)) - (weighted / self.counts) @ self.present
        return np.asarray(self.values - np.linalg.lstsq(system, weights @ gaps, rcond=1e-10)[0])

    def linked_sets(self) -> Ints:
        """Number the sets of measurements that rows link. Levels compare only within a set."""
        links = self.present.T.astype(float) @ self.present
        return np.asarray(connected_components(links, directed=False)[1])

    def means(self, weights: Floats) -> Floats:
        return np.asarray(np.nanmean(self.aligned(weights), axis=1))

    def variance(self, weights: Floats) -> float:
        """Return the variance of one measurement's error: the pooled variance within rows."""
        if not (freedom := weights @ (self.counts - 1)):
            raise Degenerate("no row has two measurements, so the size of their error is unknown")
        return float(weights @ (np.nanvar(self.aligned(weights), axis=1) * self.counts) / freedom)

    def mean_share(self, weights: Floats) -> float:
        """Return the share of that variance which remains in a row's mean, on average."""
        return float(np.average(1 / self.counts, weights=weights))

    def disagreement(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return each row's mean squared gap between neighbours, and between the other pairs."""
        values, (first, second) = self.aligned(weights), np.triu_indices(self.values.shape[1], 1)
        squares = (values[:, first] - values[:, second]) ** 2
        near, far = (
            np.ma.masked_invalid(squares[:, own]).mean(axis=1).filled(np.nan)
            for own in (second - first == 1, second - first > 1)
        )
        return near, far
