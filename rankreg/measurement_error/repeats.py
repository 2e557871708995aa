"""Repeated measurements of one true value. How far they disagree gives the size of their error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from rankreg._utils.arrays import Floats, Ints, Mask
from rankreg.errors import Degenerate


@dataclass(frozen=True)
class Repeats:
    """Several measurements of the same true value in each row, such as incomes in several years."""

    values: Floats
    """Rows by measurements, with NaN for those that a row lacks."""

    @cached_property
    def present(self) -> Mask:
        return ~np.isnan(self.values)

    @cached_property
    def measurements_per_row(self) -> Floats:
        """The number of measurements that each row has."""
        return np.asarray(self.present.sum(axis=1), dtype=float)

    def aligned(self, weights: Floats) -> Floats:
        """Return the values less each measurement's level, such as a year's prices.

        The levels are the measurements' effects in a regression with a fixed effect for each row.
        They come from comparisons within rows, so it does not matter which rows lack a year.

        `weights` has an entry for each row. The result has the shape of `values`, and the same
        NaNs.
        """
        demeaned = np.nan_to_num(self.values - np.nanmean(self.values, axis=1, keepdims=True))
        weighted = self.present.T * weights
        normal_matrix = (
            np.diag(weighted.sum(axis=1)) - (weighted / self.measurements_per_row) @ self.present
        )
        # Only differences of levels are identified, and lstsq picks the levels that sum to zero.
        levels = np.linalg.lstsq(normal_matrix, weights @ demeaned, rcond=1e-10)[0]
        return np.asarray(self.values - levels)

    def linked_sets(self) -> Ints:
        """Return the number of the set to which each measurement belongs.

        A row that has two measurements links them. Levels can be compared only within a set of
        measurements that are linked, directly or through others.
        """
        links = self.present.T.astype(float) @ self.present
        _, sets = connected_components(links, directed=False)
        return np.asarray(sets)

    def means(self, weights: Floats) -> Floats:
        """Return the mean of each row's aligned measurements."""
        return np.asarray(np.nanmean(self.aligned(weights), axis=1))

    def variance(self, weights: Floats) -> float:
        """Return the variance of one measurement's error: the pooled variance within rows."""
        degrees_of_freedom = weights @ (self.measurements_per_row - 1)
        if degrees_of_freedom == 0:
            raise Degenerate(
                "no row has two measurements, so the size of their measurement error is unknown"
            )
        sums_of_squares = np.nanvar(self.aligned(weights), axis=1) * self.measurements_per_row
        return float(weights @ sums_of_squares / degrees_of_freedom)

    def mean_share(self, weights: Floats) -> float:
        """Return the share of `variance` that remains in a row's mean, on average over the rows."""
        return float(np.average(1 / self.measurements_per_row, weights=weights))

    def disagreement(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return each row's mean squared gap between neighbours, and between the other pairs.

        Neighbours are measurements that follow each other in the formula's list. A row that has no
        pair of one kind gets NaN for it.
        """
        values = self.aligned(weights)
        first, second = np.triu_indices(values.shape[1], 1)
        squared_gaps = (values[:, first] - values[:, second]) ** 2

        def mean_over(pairs: Mask) -> Floats:
            means = np.ma.masked_invalid(squared_gaps[:, pairs]).mean(axis=1)
            return np.asarray(means.filled(np.nan))

        are_neighbours = second - first == 1
        return mean_over(are_neighbours), mean_over(~are_neighbours)
