"""How the rows were sampled: their weights, their frequencies, and which may be dependent.

Three words recur. A *row* is a line of the table. An *observation* is one person: a row with a
frequency of 3 stands for three identical observations. A *unit* is what was drawn independently of
everything else: a cluster or, without clusters, an observation.

A design is *one-way* if it has at most one dimension of clusters, and G is its number of units. A
*second sample* is another table that a fit draws on, as with against= or impute=. A *survey* has
strata or replicate weights, and its errors follow the formulas that agencies prescribe.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations
from typing import Self

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Ints, Mask, Matrix, Rows, ones, renumbered
from rankreg._utils.linalg import compact, effective_rows
from rankreg.errors import DataError
from rankreg.sampling.replicates import ReplicateWeights
from rankreg.sampling.strata import Strata


def _crossed(first: Ints, second: Ints) -> Ints:
    """Number the combinations of two sets of codes."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


@dataclass(frozen=True)
class Sampling:
    """The sampling design of some rows."""

    weights: Floats
    """Each row's sampling weight times its frequency, scaled to a mean of one."""
    clusters: tuple[Ints, ...] = ()
    """Each row's cluster, numbered from 0, in up to two dimensions, and any that `merged` adds."""
    frequency: Floats | None = None
    """How many identical observations each row stands for, if not one."""
    others: tuple["Sampling", ...] = ()
    """Second samples, independent of this one. Their weights follow its own in `all_weights`."""
    is_fixed: bool = False
    """Whether this sample's own noise is left out, because another method accounts for it."""
    cluster_frequency: Ints | None = None
    """For clusters that `merged` made: how many independent units each one stands for."""
    is_leverage_corrected: bool = False
    """Whether the influences are corrected for leverage, which takes the place of G / (G - 1)."""
    strata: Strata | None = None
    replicates: ReplicateWeights | None = None

    @property
    def is_survey(self) -> bool:
        return self.strata is not None or self.replicates is not None

    @property
    def has_independent_rows(self) -> bool:
        return not (self.clusters or self.is_survey)

    # The rows

    @cached_property
    def all_weights(self) -> Floats:
        """The weights of this sample, followed by those of any second samples."""
        return self.followed_by_others(self.weights)

    def followed_by_others(self, weights: Floats) -> Floats:
        """Return these weights of this sample, with those of any second samples appended."""
        if not self.others:
            return weights
        return np.concatenate([weights, *(other.weights for other in self.others)])

    @property
    def samples(self) -> list["Sampling"]:
        """This sample by itself, and then each second sample."""
        return [replace(self, others=()), *self.others]

    def split(self, values: Floats) -> list[tuple["Sampling", Floats]]:
        """Return each sample, with its part of the last axis of `values`."""
        samples = self.samples
        ends = np.cumsum([len(sample.weights) for sample in samples])
        return list(zip(samples, np.split(values, ends[:-1], axis=-1), strict=True))

    @cached_property
    def size(self) -> int:
        """The number of observations."""
        return len(self.weights) if self.frequency is None else int(self.frequency.sum())

    @property
    def effective_size(self) -> float:
        """The number of equally weighted observations that would be as informative (Kish)."""
        return effective_rows(self.weights, self.frequency)

    def per_observation(self, values: Floats) -> Floats:
        """Divide each row's total among the observations that it stands for."""
        return values if self.frequency is None else values / self.frequency

    def restricted(self, rows: Rows) -> "Sampling":
        """Return the design of some of this sample's rows, without any second samples."""
        if isinstance(rows, slice):
            return replace(self, others=()) if self.others else self
        units = np.unique(self.clusters[0][rows]) if self.clusters else rows
        return Sampling(
            weights=self.weights[rows],
            clusters=tuple(renumbered(codes[rows]) for codes in self.clusters),
            frequency=None if self.frequency is None else self.frequency[rows],
            cluster_frequency=None
            if self.cluster_frequency is None
            else self.cluster_frequency[units],
            strata=self.strata and self.strata.restricted(units),
            replicates=self.replicates and self.replicates.restricted(rows),
        )

    def with_noise_of(self, noisy: Collection[int]) -> "Sampling":
        """Take all samples as fixed but these. This one is number 0, and the others follow."""
        main, *others = (
            sample if number in noisy else replace(sample.unclustered(), is_fixed=True)
            for number, sample in enumerate(self.samples)
        )
        return replace(main, others=tuple(others))

    # The units

    @cached_property
    def units(self) -> int:
        """The number of units: observations, or the clusters of the coarser dimension."""
        if self.cluster_frequency is not None:
            return int(self.cluster_frequency.sum())
        return min((int(codes.max()) + 1 for codes in self.clusters), default=self.size)

    @property
    def unit_name(self) -> str:
        """What messages call a unit."""
        return "cluster" if self.clusters else "row"

    @property
    def unit_of_row(self) -> Ints:
        """Each row's unit, in a design with at most one dimension of clusters."""
        return self.clusters[0] if self.clusters else np.arange(len(self.weights))

    @cached_property
    def unit_frequency(self) -> Ints:
        """How many units each cluster or row stands for: one, unless rows have frequencies."""
        if self.cluster_frequency is not None:
            return self.cluster_frequency
        if self.clusters or self.frequency is None:
            return ones(self.units, np.intp)
        return self.frequency.astype(np.intp)

    @property
    def has_large_clusters(self) -> bool:
        """Whether the mean cluster has at least as many observations as there are clusters.

        Leaving one out then moves the ranks far enough for a jackknife to be used with a statistic
        that has steps in the ranks.
        """
        return self.units**2 <= self.size

    def unclustered(self) -> Self:
        """Return the same rows, taken as independent."""
        return replace(self, clusters=(), cluster_frequency=None, strata=None, replicates=None)

    def merged(self, groups: Ints, rows: Mask) -> "Sampling":
        """Make the marked rows of each group one unit, and leave the other rows as they are.

        If clusters cut across those groups, the groups become one more dimension of clusters.

        `groups` has the number of each row's group, and `rows` marks those that are to be merged.
        """
        marked_groups = len(np.unique(groups[rows]))
        for codes in self.clusters:
            if _crossed(groups[rows], codes[rows]).max() + 1 == marked_groups:
                return self  # each of those groups lies in one cluster already
        if self.replicates:  # they say how the sample varies, whatever is fitted to it
            return self
        if self.strata:
            raise DataError(
                "these standard errors need each small cell, or each small level of fe(), to lie "
                "within one "
                "cluster of the stratified design. Cluster on a variable that holds them whole. Or "
                "use analytic standard errors and, with cr(), debias=False."
            )
        # The other rows keep their units, which are numbered after the groups.
        codes = renumbered(np.where(rows, groups, groups.max() + 1 + self.unit_of_row))
        if self.clusters:
            return replace(self, clusters=(*self.clusters, codes))
        cluster_frequency = np.ones(codes.max() + 1, dtype=np.intp)
        cluster_frequency[codes[~rows]] = self.unit_frequency[~rows]
        return replace(self, clusters=(codes,), cluster_frequency=cluster_frequency)

    def dimensions(self) -> list[tuple[int, Self]]:
        """Return one-way designs, and the sign with which the covariance of each counts.

        For two-way clusters that is V(a) + V(b) - V(a and b) (Cameron, Gelbach and Miller 2011).
        The designs of single dimensions come first.
        """
        if len(self.clusters) < 2:
            return [(1, self)]
        result = []
        for size in range(1, len(self.clusters) + 1):
            sign = 1 if size % 2 else -1
            for chosen in combinations(self.clusters, size):
                result.append((sign, replace(self, clusters=(reduce(_crossed, chosen),))))
        return result

    # Degrees of freedom

    @property
    def df(self) -> float:
        """The degrees of freedom of one large-sample interval. Infinity stands for the normal.

        The papers use the normal distribution. Our own extensions to two dimensions and to merged
        rows use t, and so do surveys.
        """
        is_extension = len(self.clusters) > 1 or self.cluster_frequency is not None
        return min(self.units - 1 if is_extension else np.inf, self.survey_df)

    @property
    def joint_df(self) -> float:
        """The degrees of freedom of a whole covariance matrix, which a joint test allows for."""
        return min(self.units - 1 if self.clusters and not self.strata else np.inf, self.survey_df)

    @property
    def survey_df(self) -> float:
        """The fewest degrees of freedom that any sample has as a survey, or else infinity."""
        designs = [sample.strata or sample.replicates for sample in (self, *self.others)]
        return min((design.df for design in designs if design), default=np.inf)

    # From influences to a covariance

    @property
    def cluster_factor(self) -> float:
        """G / (G - 1), which makes up for the sums of G clusters being centred on their mean."""
        if not self.clusters or self.is_leverage_corrected:
            return 1.0
        return self.units / (self.units - 1)

    def scores(self, influence: Floats) -> Floats:
        """Turn influences, as estimates by rows, into scores S whose one-way covariance is S S'.

        S has a column for each cluster or, without clusters, for each row. The influence of a row
        with the frequency f is shared by f observations, so its square counts 1/f times.
        """
        if self.others:
            return np.hstack([sample.scores(part) for sample, part in self.split(influence)])
        if self.is_fixed:
            return influence[:, :0]
        if self.replicates:
            return np.asarray(influence @ self.replicates.summing().T)
        if self.has_independent_rows:
            return influence if self.frequency is None else influence / np.sqrt(self.frequency)
        sums = influence
        if self.clusters:
            (codes,) = self.clusters
            sums = np.array([np.bincount(codes, estimate) for estimate in influence])
        if self.strata:
            return self.strata.scores(sums)
        return np.asarray(sums * np.sqrt(self.cluster_factor / self.unit_frequency))

    def signed_sums(self) -> list[tuple[int, Matrix]]:
        """Return what `scores` does as sparse matrices M, each with a sign.

        The covariance of the influences z is the signed sum of (M z)(M z)'. Only strata need a
        second matrix, since centring within them would fill the first.
        """
        samples = self.samples
        if not any(sample.strata for sample in samples):
            return [(1, self.summing())]
        centrings = [
            sample.strata.centring_matrix(sample.unit_of_row)
            if sample.strata and not sample.is_fixed
            else sparse.csr_array((1, len(sample.weights)))
            for sample in samples
        ]
        return [(1, self.summing()), (-1, sparse.block_diag(centrings, format="csr"))]

    def summing(self) -> Matrix:
        """Return the first of the `signed_sums`, which is units (or replicates) by rows."""
        if self.replicates:
            matrix = sparse.csr_array(self.replicates.summing())
        else:
            units = self.unit_of_row
            scales = np.sqrt(self.cluster_factor / self.unit_frequency)
            entries = (self.strata.unit_scales() if self.strata else scales)[units]
            matrix = compact(sparse.csc_array((entries, units, np.arange(len(units) + 1)))).tocsr()
        if self.is_fixed:
            matrix.data[:] = 0
        if not self.others:
            return matrix
        of_others = [other.summing() for other in self.others]
        return sparse.block_diag([matrix, *of_others], format="csr")

    def covariance(self, influence: Floats) -> Floats:
        """Return the covariance of a few estimates, from their influences as estimates by rows."""
        total = np.zeros((len(influence), len(influence)))
        for sign, dimension in self.dimensions():
            scores = dimension.scores(influence)
            total += sign * scores @ scores.T
        return total

    def design_effect(self, influence: Matrix) -> float:
        """Return the factor, from 1 up, by which the design raises the sum of these variances."""
        if self.has_independent_rows:
            return 1.0

        def total_variance(one_way: Sampling) -> float:
            parts = [(sign, influence @ matrix.T) for sign, matrix in one_way.signed_sums()]
            return sum(sign * float((scores * scores).sum()) for sign, scores in parts)

        clustered = sum(sign * total_variance(one_way) for sign, one_way in self.dimensions())
        return max(1.0, clustered / max(total_variance(self.unclustered()), 1e-300))

    # Other weights

    def reweighted(self, drawn: Floats) -> Floats:
        """Return the rows' weights in one draw, scaled to a mean of one.

        `drawn` has an entry for each cluster or, without clusters, for each row. It is the weight
        that was drawn for it, summed over all the units that it stands for.
        """
        factors = drawn / self.unit_frequency
        if self.clusters:
            factors = factors[self.clusters[0]]
        weights = self.weights * factors
        return np.asarray(weights / weights.mean())
