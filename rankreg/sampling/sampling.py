"""How the rows were sampled: their weights, their frequencies, and which may be dependent."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations
from typing import Self

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Ints, Mask, Matrix, Rows, ones, renumbered
from rankreg._utils.linalg import compact, effective_rows


def _crossed(first: Ints, second: Ints) -> Ints:
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


@dataclass(frozen=True)
class Sampling:
    weights: Floats
    """Each row's sampling weight times its frequency, scaled to a mean of one."""
    clusters: tuple[Ints, ...] = ()
    """Each row's cluster, numbered from 0, in up to two dimensions, and any that `merged` adds."""
    counts: Floats | None = None
    """How many identical rows each row stands for, if not one."""
    others: tuple["Sampling", ...] = ()
    """Second samples, independent of this one. Their weights follow its own in `all_weights`."""
    is_fixed: bool = False
    """Whether this sample's own noise is left out, because another method accounts for it."""
    cluster_copies: Ints | None = None
    """For clusters that `merged` made: how many independent copies each one stands for."""

    @cached_property
    def all_weights(self) -> Floats:
        return self.followed_by_others(self.weights)

    def followed_by_others(self, weights: Floats) -> Floats:
        return (
            np.concatenate([weights, *(own.weights for own in self.others)])
            if self.others
            else weights
        )

    def split(self, values: Floats) -> list[tuple["Sampling", Floats]]:
        """Return each sample, with its part of the last axis."""
        samples = [replace(self, others=()), *self.others]
        ends = np.cumsum([len(own.weights) for own in samples])
        return list(zip(samples, np.split(values, ends[:-1], axis=-1), strict=True))

    @cached_property
    def size(self) -> int:
        """The number of rows, counting every copy."""
        return len(self.weights) if self.counts is None else int(self.counts.sum())

    @property
    def effective_size(self) -> float:
        return effective_rows(self.weights, self.counts)

    @cached_property
    def units(self) -> int:
        """The number of independent draws: rows, or the clusters of the coarser dimension."""
        if self.clusters and self.cluster_copies is not None:
            return int(self.cluster_copies.sum())
        return min((int(codes.max()) + 1 for codes in self.clusters), default=self.size)

    @property
    def fewest_clusters(self) -> float:
        """The number of clusters in the coarsest dimension, or infinity if there are none."""
        return self.units if self.clusters else np.inf

    @property
    def has_large_clusters(self) -> bool:
        """Whether leaving one out moves the ranks enough to show the noise of a step in them."""
        return self.units**2 <= self.size

    def per_copy(self, values: Floats) -> Floats:
        return values if self.counts is None else values / self.counts

    def restricted(self, rows: Rows) -> "Sampling":
        if isinstance(rows, slice):
            return replace(self, others=()) if self.others else self
        clusters = tuple(renumbered(codes[rows]) for codes in self.clusters)
        return Sampling(
            self.weights[rows], clusters, None if self.counts is None else self.counts[rows]
        )

    def merged(self, groups: Ints, rows: Mask) -> "Sampling":
        """Make the marked rows of each group one unit, and leave the other rows as they are."""
        for codes in self.clusters:
            if _crossed(groups[rows], codes[rows]).max() + 1 == len(np.unique(groups[rows])):
                return self  # each of those groups lies in one cluster already
        own = self.clusters[0] if self.clusters else np.arange(len(groups))
        codes = renumbered(np.where(rows, groups, groups.max() + 1 + own))
        if self.clusters:
            return replace(self, clusters=(*self.clusters, codes))
        copies = np.ones(codes.max() + 1, dtype=np.intp)
        copies[codes[~rows]] = self.copies[~rows] if self.counts is not None else 1
        return replace(self, clusters=(codes,), cluster_copies=copies)

    def dimensions(self) -> list[tuple[int, Self]]:
        """Return one-way samplings, and the sign with which the covariance of each counts.

        For two-way clusters that is V(a) + V(b) - V(a and b) (Cameron, Gelbach and Miller 2011).
        """
        if len(self.clusters) < 2:
            return [(1, self)]
        result = []
        for size in range(1, len(self.clusters) + 1):
            for chosen in combinations(self.clusters, size):
                result.append(
                    ((-1) ** (size + 1), replace(self, clusters=(reduce(_crossed, chosen),)))
                )
        return result

    def scores(self, influence: Floats) -> Floats:
        """Turn each row's influence into scores S whose covariance, one-way, is S S'.

        A row's influence is shared by its n copies, so its square counts 1/n times.
        """
        if self.others:
            return np.hstack([own.scores(part) for own, part in self.split(influence)])
        if self.is_fixed:
            return influence[:, :0]
        if not self.clusters:
            return influence if self.counts is None else influence / np.sqrt(self.counts)
        (codes,) = self.clusters
        sums = np.array([np.bincount(codes, row) for row in influence])
        return np.asarray(sums * np.sqrt(self.units / (self.units - 1) / self.copies))

    def unclustered(self) -> Self:
        return replace(self, clusters=())

    def covariance(self, influence: Floats) -> Floats:
        """Return the covariance of estimates, given their influence as estimates by rows."""
        parts = [(sign, part.scores(influence)) for sign, part in self.dimensions()]
        return np.asarray(sum(sign * scores @ scores.T for sign, scores in parts))

    def summing(self) -> Matrix:
        """Return `scores` as a sparse matrix, units by rows."""
        rows, factor = len(self.weights), self.units / (self.units - 1) if self.clusters else 1
        codes = self.clusters[0] if self.clusters else np.arange(rows)
        entries = np.sqrt((0 if self.is_fixed else factor) / self.copies)[codes]
        own = compact(sparse.csc_array((entries, codes, np.arange(rows + 1)))).tocsr()
        if not self.others:
            return own
        return sparse.block_diag([own, *(other.summing() for other in self.others)], format="csr")

    @cached_property
    def copies(self) -> Ints:
        """How many units each cluster or row stands for: one, unless rows have frequencies."""
        if self.clusters and self.cluster_copies is not None:
            return self.cluster_copies
        if self.clusters or self.counts is None:
            return ones(self.units, np.intp)
        return self.counts.astype(np.intp)

    def reweighted(self, drawn: Floats) -> Floats:
        """Return the rows' weights, given the total weight that each one's `copies` have drawn."""
        factors = drawn / self.copies
        weights = self.weights * (factors[self.clusters[0]] if self.clusters else factors)
        return np.asarray(weights / weights.mean())
