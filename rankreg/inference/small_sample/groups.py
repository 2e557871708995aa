"""The rule for small samples, for a separate line or mean in each of very many groups.

The hat matrix is then block diagonal, so everything is a sum within groups, and all groups are done
at once. The package's docstring defines P, U, K and w. A *cell* holds the rows that one unit has in
one group. F is the group's two orthonormal columns, and the *coordinates* c of an estimate write
its vector a as F c. A pair of numbers for each cell or group is an array of two by those.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Ints, Matrix
from rankreg.inference.small_sample.directions import FULL_LEVERAGE, leverage_factors
from rankreg.inference.small_sample.hat import weight_in_one_unit
from rankreg.inference.small_sample.satterthwaite import LEAST_SHOWN
from rankreg.sampling.sampling import Sampling
from rankreg.statistic import GroupRegression

_EQUAL = 1e-9
"""Two leverages of a cell count as equal if they differ by less than this."""


class Moments(NamedTuple):
    """What the working model says of some variances. Each field adds up over groups."""

    kept: Floats
    """The true variance, as far as residuals can show it."""
    lost: Floats
    """The rest of the true variance."""
    uncorrected: Floats
    """The mean of the usual estimate of the variance."""
    noise: Floats
    """The square of `kept`, over the degrees of freedom."""


class _Symmetric(NamedTuple):
    """A symmetric matrix of two by two, for each cell or group."""

    first: Floats
    off_diagonal: Floats
    second: Floats

    @classmethod
    def of_products(cls, pairs: Floats, weights: Floats | float, codes: Ints) -> "_Symmetric":
        """Sum the weighted outer products of the pairs that have the same code.

        A single number for `weights` stands for equal weights of one.
        """
        weighted = pairs * weights if np.ndim(weights) else pairs
        products = (weighted[0] * pairs[0], weighted[0] * pairs[1], weighted[1] * pairs[1])
        return cls(*(np.bincount(codes, product).astype(float) for product in products))

    def times(self, pairs: Floats) -> Floats:
        return np.array(
            [
                self.first * pairs[0] + self.off_diagonal * pairs[1],
                self.off_diagonal * pairs[0] + self.second * pairs[1],
            ]
        )

    def eigenvalues(self) -> Floats:
        """Return the larger and the smaller eigenvalue."""
        middle = (self.first + self.second) / 2
        radius = np.hypot((self.first - self.second) / 2, self.off_diagonal)
        return np.array([middle + radius, middle - radius])

    def with_eigenvalues(self, new: Floats) -> "_Symmetric":
        """Return the matrix with the same eigenvectors, and `new` in place of its eigenvalues."""
        old = self.eigenvalues()
        gap = old[0] - old[1]
        slope = np.where(gap > _EQUAL, new[0] - new[1], 0) / np.maximum(gap, _EQUAL)
        shift = new[0] - slope * old[0]
        return _Symmetric(
            shift + slope * self.first, slope * self.off_diagonal, shift + slope * self.second
        )


def _dot(first: Floats, second: Floats) -> Floats:
    return np.asarray(first[0] * second[0] + first[1] * second[1])


class _Scores(NamedTuple):
    """For one estimate in each group, what each cell adds. u is the corrected a of its rows."""

    fitted: Floats
    """F'u."""
    weighted: Callable[[], Floats]
    """Returns F' diag(w) u."""
    corrected: Floats
    """u' diag(w) u."""
    true: Floats
    """a' diag(w) a."""
    lost: Floats | float
    """The part of `true` along directions whose leverage is one."""
    uncorrected: Floats
    """a' diag(w) (I - P) a."""


@dataclass(frozen=True)
class GroupLeverage(ABC):
    """The leverage in a GroupRegression, whose rows have this one-way sampling."""

    regression: GroupRegression
    sampling: Sampling

    @staticmethod
    def of(regression: GroupRegression, sampling: Sampling) -> "GroupLeverage":
        return (_OfClusters if sampling.clusters else _OfRows)(regression, sampling)

    @property
    @abstractmethod
    def _group_of_cell(self) -> Ints: ...

    @property
    @abstractmethod
    def _frequency(self) -> Floats | float:
        """How many units each cell stands for."""

    @property
    @abstractmethod
    def _leverage(self) -> Floats:
        """The largest leverage of each cell."""

    @property
    @abstractmethod
    def residual_change(self) -> Floats:
        """What the correction adds to each row's residual."""

    @abstractmethod
    def _scores(self, coordinates: Floats) -> _Scores:
        """`coordinates` has a pair for each cell."""

    @cached_property
    def _root_weights(self) -> Floats:
        return np.sqrt(weight_in_one_unit(self.regression.weights, self.sampling))

    @cached_property
    def _columns(self) -> Floats:
        """F, as two by rows."""
        regression = self.regression
        columns = np.take(1 / np.sqrt(regression.squares), regression.codes, axis=1)
        columns[1] *= regression.centred
        columns *= self._root_weights
        return np.asarray(columns)

    @property
    def _in_controls(self) -> Floats | float:
        """Each row's leverage in the common controls. It adds to that in the row's own line."""
        if np.ndim(self.regression.of_controls) == 0:
            return 0.0
        return self._root_weights**2 * self.regression.of_controls

    @cached_property
    def _variances(self) -> Floats:
        """w, the variance of each row's scaled error."""
        return self.sampling.per_observation(self.regression.weights)

    @cached_property
    def _has_equal_weights(self) -> bool:
        return bool(np.ptp(self._variances) == 0)

    @cached_property
    def _covariance(self) -> _Symmetric:
        """F' diag(w) F in each group."""
        weights = self._variances
        if self._has_equal_weights:  # the columns are orthonormal, unless they are zero
            first, second = weights[0] * np.isfinite(self.regression.squares)
            return _Symmetric(first, 0 * first, second)
        if self.sampling.frequency is not None:
            weights = weights * self.sampling.unit_frequency[self.sampling.unit_of_row]
        return _Symmetric.of_products(self._columns, weights, self.regression.codes)

    def _layers(self, contrast: Matrix) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Split contrasts into layers, in each of which a group belongs to at most one contrast.

        Yield the layer's contrasts and their groups, and the coordinates of every group.
        """
        count = self.regression.count
        entries = sparse.coo_array(contrast)
        is_used = entries.data != 0
        side, group = np.divmod(entries.col[is_used].astype(np.intp), count)
        keys = group * contrast.shape[0] + entries.row[is_used]
        pairs, pair_of_entry = np.unique(keys, return_inverse=True)
        groups, contrasts = np.divmod(pairs, contrast.shape[0])
        coordinates = np.zeros((2, len(pairs)))
        scale = np.sqrt(self.regression.squares[side, group])
        np.add.at(coordinates, (side, pair_of_entry), entries.data[is_used] / scale)
        # The pairs are sorted by group, so this numbers them within each.
        layers = np.arange(len(groups)) - np.searchsorted(groups, groups)
        for layer in range(layers.max(initial=-1) + 1):
            is_in = layers == layer
            by_group = np.zeros((2, count))
            by_group[:, groups[is_in]] = coordinates[:, is_in]
            yield contrasts[is_in], groups[is_in], by_group

    # What screen.py asks. Screen describes these.

    @cached_property
    def _bounds(self) -> Floats:
        """For each group, a unit's largest leverage, and its largest share of any variance."""
        leverage = np.zeros(self.regression.count)
        np.maximum.at(leverage, self._group_of_cell, self._leverage)
        if self._has_equal_weights:
            return np.array([leverage, leverage])
        # A unit adds at most w times its leverage, and the variance is at least the smaller
        # eigenvalue. For a plain mean, the larger one is the only one.
        larger, smaller = self._covariance.eigenvalues()
        least = np.where(smaller > _EQUAL * larger, smaller, larger)
        heaviest = np.zeros(self.regression.count)
        np.maximum.at(heaviest, self.regression.codes, self._variances)
        return np.array([leverage, np.minimum(leverage * heaviest / least.clip(min=1e-300), 1)])

    def at_worst(self) -> tuple[float, float]:
        leverage, share = self._bounds.max(axis=1)
        return float(leverage), float(share)

    def sums(self, contrast: Matrix) -> Floats:
        result = np.zeros((3, contrast.shape[0]))
        for contrasts, groups, coordinates in self._layers(contrast):
            variances = _dot(coordinates, self._covariance.times(coordinates))
            for total, factor in zip(result, (1, *self._bounds), strict=True):
                np.add.at(total, contrasts, (variances * factor)[groups])
        return result

    # The exact formula

    def moments(self, contrast: Matrix) -> Moments:
        """Return the moments of each contrast's variance. Groups are taken as independent."""
        result = np.zeros((len(Moments._fields), contrast.shape[0]))
        for contrasts, groups, coordinates in self._layers(contrast):
            for total, by_group in zip(result, self._by_group(coordinates), strict=True):
                np.add.at(total, contrasts, by_group[groups])
        return Moments(*result)

    def single_df(self, contrast: Matrix) -> Floats:
        """Return the degrees of freedom of each group's part in each contrast, in any order."""
        parts = []
        for _, groups, coordinates in self._layers(contrast):
            moments = self._by_group(coordinates)
            parts.append((moments.kept**2 / moments.noise.clip(min=1e-300))[groups])
        return np.concatenate(parts).clip(min=1)

    def _by_group(self, coordinates: Floats) -> Moments:
        """Return the moments of one estimate in each group.

        With p = F'u and r = F' diag(w) u - F' diag(w) F p / 2, the covariance of the scores of the
        cells i and j is K_ij = [i = j] u' diag(w) u - p_i'r_j - r_i'p_j. So its trace, and that of
        its square, need only sums of products of p and r.
        """
        codes = self._group_of_cell
        frequency = self._frequency

        def total(values: Floats | float) -> Floats:
            if np.ndim(values) == 0:
                return np.zeros(self.regression.count)
            counted = values * frequency if np.ndim(frequency) else values
            return np.asarray(np.bincount(codes, counted), dtype=float)

        scores = self._scores(np.take(coordinates, codes, axis=1))
        p = scores.fitted
        pp = _Symmetric.of_products(p, frequency, codes)
        if self._has_equal_weights:  # then r is a multiple of p, which spares most of the sums
            half = self._variances[0] / 2
            rr = _Symmetric(*(half**2 * entry for entry in pp))
            pr = half * np.array([pp[:2], pp[1:]])
            p_dot_r = half * _dot(p, p)
        else:
            covariance = _Symmetric(*(entry[codes] for entry in self._covariance))
            r = scores.weighted() - covariance.times(p) / 2
            rr = _Symmetric.of_products(r, frequency, codes)
            pr = np.array([[total(left * right) for right in r] for left in p])
            p_dot_r = _dot(p, r)
        trace = total(scores.corrected) - 2 * (pr[0, 0] + pr[1, 1])
        of_square = total(scores.corrected * (scores.corrected - 4 * p_dot_r))
        of_square += 2 * (
            pp.first * rr.first + 2 * pp.off_diagonal * rr.off_diagonal + pp.second * rr.second
        )
        of_square += 2 * np.einsum("abg,bag->g", pr, pr)
        lost = total(scores.lost)
        kept = (total(scores.true) - lost).clip(min=0)
        noise = of_square * (kept / trace.clip(min=1e-150)).clip(max=1 / LEAST_SHOWN) ** 2
        if (is_hidden := trace < LEAST_SHOWN * kept).any():
            from_true_variances = total((scores.true - scores.lost) * scores.corrected)
            noise = np.where(is_hidden, from_true_variances, noise)
        return Moments(kept, lost, total(scores.uncorrected), noise)


class _OfRows(GroupLeverage):
    """Without clusters each row is a cell, and the correction is one factor."""

    @property
    def _group_of_cell(self) -> Ints:
        return self.regression.codes

    @property
    def _frequency(self) -> Floats | float:
        return 1.0 if self.sampling.frequency is None else self.sampling.frequency

    @cached_property
    def _leverage(self) -> Floats:
        return np.asarray(_dot(self._columns, self._columns) + self._in_controls)

    @cached_property
    def _factors(self) -> Floats:
        return leverage_factors(self._leverage)

    @property
    def residual_change(self) -> Floats:
        return np.asarray(np.nan_to_num(self.regression.residuals) * (self._factors - 1))

    def _scores(self, coordinates: Floats) -> _Scores:
        along = _dot(self._columns, coordinates)
        true = self._variances * along**2
        corrected = along * self._factors
        is_lost = self._leverage >= FULL_LEVERAGE
        corrected[is_lost] = 0
        fitted = self._columns * corrected
        return _Scores(
            fitted=fitted,
            weighted=lambda: fitted * self._variances,
            corrected=self._variances * corrected**2,
            true=true,
            lost=true * is_lost if is_lost.any() else 0.0,
            uncorrected=true * (1 - self._leverage),
        )


class _OfClusters(GroupLeverage):
    """A cell's block of P is F F'. Its leverages are the eigenvalues of the small matrix F'F."""

    @cached_property
    def _cells(self) -> tuple[Ints, Ints, Ints]:
        """The cell of each row, and the unit and the group of each cell."""
        count = self.regression.count
        keys = self.sampling.unit_of_row.astype(np.intp) * count + self.regression.codes
        cells, cell_of_row = np.unique(keys, return_inverse=True)
        return cell_of_row, cells // count, cells % count

    @property
    def _group_of_cell(self) -> Ints:
        return self._cells[2]

    @cached_property
    def _frequency(self) -> Floats | float:
        if self.sampling.cluster_frequency is None:
            return 1.0
        return self.sampling.cluster_frequency[self._cells[1]].astype(float)

    @cached_property
    def _products(self) -> _Symmetric:
        """F'F in each cell."""
        return _Symmetric.of_products(self._columns, 1.0, self._cells[0])

    @cached_property
    def _weighted_products(self) -> _Symmetric:
        """F' diag(w) F in each cell."""
        return _Symmetric.of_products(self._columns, self._variances, self._cells[0])

    @cached_property
    def _taken_by_controls(self) -> Floats:
        """The share that the controls take of what a row's line leaves of its noise.

        The controls are allowed for row by row, and not for the cluster as a whole.
        """
        left = 1 - _dot(self._columns, self._columns)
        return np.asarray(np.clip(self._in_controls / left.clip(min=_EQUAL), 0, 1))

    @cached_property
    def _eigenvalues(self) -> Floats:
        """The two leverages of each cell, in its line and in the controls together."""
        cell_of_row = self._cells[0]
        taken = np.bincount(cell_of_row, self._taken_by_controls) / np.bincount(cell_of_row)
        return np.asarray(1 - (1 - self._products.eigenvalues().clip(0, 1)) * (1 - taken))

    @property
    def _leverage(self) -> Floats:
        return np.asarray(self._eigenvalues[0])

    @cached_property
    def _correction(self) -> _Symmetric:
        """The matrix that takes the coordinates of a to those of u."""
        is_kept = self._eigenvalues < FULL_LEVERAGE
        return self._products.with_eigenvalues(leverage_factors(self._eigenvalues) * is_kept)

    @property
    def residual_change(self) -> Floats:
        cell_of_row = self._cells[0]
        residuals = np.nan_to_num(self.regression.residuals)
        for_controls = residuals * leverage_factors(self._taken_by_controls)
        scaled = self._root_weights * for_controls
        along = np.array([np.bincount(cell_of_row, each * scaled) for each in self._columns], float)
        leverage = self._products.eigenvalues().clip(_EQUAL, 1)
        rates = self._products.with_eigenvalues((leverage_factors(leverage) - 1) / leverage)
        change = _dot(self._columns, np.take(rates.times(along), cell_of_row, axis=1))
        change /= np.where(self._root_weights > 0, self._root_weights, 1)
        return np.asarray(for_controls - residuals + change)

    def _scores(self, coordinates: Floats) -> _Scores:
        corrected = self._correction.times(coordinates)
        weighted = self._weighted_products.times(corrected)
        of_true = self._weighted_products.times(coordinates)
        shown = self._products.with_eigenvalues(1 - self._eigenvalues)
        lost: Floats | float = 0.0
        if (is_lost := self._eigenvalues >= FULL_LEVERAGE).any():
            along_lost = self._products.with_eigenvalues(is_lost.astype(float)).times(coordinates)
            lost = _dot(along_lost, self._weighted_products.times(along_lost))
        return _Scores(
            fitted=self._products.times(corrected),
            weighted=lambda: weighted,
            corrected=_dot(corrected, weighted),
            true=_dot(coordinates, of_true),
            lost=lost,
            uncorrected=_dot(of_true, shown.times(coordinates)),
        )
