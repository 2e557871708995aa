"""The hat matrix P of a regression with absorbed effects, in a form that is never n by n.

P is the sum of three orthogonal projections: on the regressors net of the effects, on the levels of
the factor that has most, and on what that factor leaves of the other factors' dummies.

A *factor* is one term of fe(), given as the number of each row's level. The *largest* factor is the
one with most levels, and the others are the *smaller* ones. A row's *leverage* is its diagonal
entry in P.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from rankreg._utils.arrays import Floats, Ints, Mask, Matrix, blocks, generator
from rankreg._utils.linalg import gram
from rankreg.design.absorption import Absorption
from rankreg.sampling.sampling import Sampling
from rankreg.statistic import Regression

MOST_EXACT_LEVELS = 2_000
"""Beyond this many levels in the smaller factors together, their leverage is simulated."""
_MOST_ENTRIES = 50_000_000
"""The most numbers that the smaller factors' dummies may take, net of the largest factor."""
_PROJECTIONS = 64
"""How many random projections simulate leverage. A leverage h then has an error of about h / 4."""
_NARROW = 12
"""A sparse row with up to this many entries is quicker to look up than to multiply."""


@dataclass(frozen=True)
class Hat:
    """P = F M F', where M is block diagonal: root @ root.T, and then an identity for the levels."""

    columns: Matrix
    """F: rows by columns, sparse. The regressors come first, and the largest factor's levels last.
    Each row is scaled by the root of its weight in one unit."""
    root: Floats
    """The columns of F before those levels, times this matrix, are orthonormal."""
    coordinates: Floats
    """The vector a = X (X'X)^-1 c of a contrast c is F's regressors times coordinates @ c."""
    other_leverage: Floats
    """Each row's leverage in whatever had to be left out of `columns`."""

    @classmethod
    def of(cls, regression: Regression, sampling: Sampling, with_effects: bool = True) -> "Hat":
        """Build the hat matrix of a regression whose rows have this one-way `sampling`.

        Without `with_effects`, or if they are too many, the absorbed effects get no columns in F.
        They then count only through `other_leverage`.
        """
        weights = regression.weights
        root = _inverse_factor(regression.upper)
        regressors = regression.columns
        coordinates = regression.inverse
        if not sparse.issparse(regressors):  # orthonormal columns lose no digits later on
            regressors = regressors @ root
            coordinates = root.T
            root = np.eye(len(root))
        parts = [sparse.csr_array(regressors)]
        other_leverage = np.zeros(len(weights))
        factors = sorted(regression.absorbed, key=np.max, reverse=True)
        if factors and with_effects and _can_be_exact(factors):
            dummies, dummies_root = _smaller_factors(factors, weights)
            parts += [dummies, _levels(factors[0], weights, is_nested(factors[0], sampling))]
            root = linalg.block_diag(root, dummies_root)
        elif factors:
            other_leverage = _leverage_of_effects(factors, weights, sampling)
        scaling = sparse.diags_array(np.sqrt(weight_in_one_unit(weights, sampling)))
        columns = sparse.csr_array(scaling @ sparse.hstack(parts, format="csr"))
        return cls(columns, root, coordinates, other_leverage)

    @cached_property
    def inverse(self) -> Floats:
        """The block of M that is not the identity."""
        return np.asarray(self.root @ self.root.T)

    def metric(self, used: Ints) -> Floats:
        """Return the block of M for the columns of F that `used` lists, in rising order."""
        in_root = used[used < len(self.root)]
        result = np.eye(len(used))
        result[: len(in_root), : len(in_root)] = self.inverse[np.ix_(in_root, in_root)]
        return result

    @cached_property
    def _before_levels(self) -> Matrix:
        """The columns of F that hold the regressors and the smaller factors' dummies."""
        return self.columns[:, : len(self.root)]

    @cached_property
    def _level_entries(self) -> tuple[Ints, Floats]:
        """Each row's level in the largest factor, and its entry there, or zero if it has none."""
        levels = self.columns[:, len(self.root) :].tocoo()
        codes = np.zeros(self.columns.shape[0], dtype=np.intp)
        entries = np.zeros(len(codes))
        codes[levels.row] = levels.col
        entries[levels.row] = levels.data
        return codes, entries

    def diagonal(self) -> Floats:
        """Return each row's leverage."""
        leverage = quadratic_forms(self._before_levels, self.root, self.inverse)
        return np.asarray(leverage + self._level_entries[1] ** 2 + self.other_leverage)

    def diagonal_blocks(self, rows: Ints) -> Floats:
        """Return P_gg for clusters of one size, as clusters by size by size.

        `rows` is clusters by size, and holds the positions of each cluster's rows.
        """
        orthonormal = (self._before_levels[rows.ravel()] @ self.root).reshape(
            *rows.shape, self.root.shape[1]
        )
        codes, entries = (values[rows] for values in self._level_entries)
        same_level = codes[:, :, None] == codes[:, None, :]
        of_levels = same_level * entries[:, :, None] * entries[:, None, :]
        return np.asarray(orthonormal @ orthonormal.mT + of_levels)


def weight_in_one_unit(weights: Floats, sampling: Sampling) -> Floats:
    """Return the part of each row's weight that belongs to a single unit.

    Without clusters, a row with a frequency is several units, which share its weight.
    """
    if sampling.frequency is None:
        return weights
    return np.asarray(weights / sampling.unit_frequency[sampling.unit_of_row])


def is_nested(levels: Ints, sampling: Sampling) -> Mask:
    """Mark the levels that lie within one unit, as singletons do.

    Their dummies change neither the correction nor the degrees of freedom, because the residuals
    and the net regressors sum to zero in each (Pustejovsky and Tipton 2018).
    """
    units = sampling.unit_of_row
    some_unit = np.zeros(levels.max() + 1, dtype=np.intp)
    some_unit[levels] = units
    in_one = np.bincount(levels, units != some_unit[levels]) == 0
    return np.asarray(in_one & (sampling.unit_frequency[some_unit] == 1))


def quadratic_forms(matrix: Matrix, root: Floats, inverse: Floats) -> Floats:
    """Return x' inverse x for each row x of the matrix, where inverse = root @ root.T."""
    result = np.zeros(matrix.shape[0])
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix)
        width = int(np.diff(matrix.indptr).max())
        if width <= _NARROW:
            return _by_lookup(matrix, inverse, width)
    for rows in blocks(len(result), len(root)):
        orthonormal = matrix[rows] @ root
        result[rows] = np.einsum("nk,nk->n", orthonormal, orthonormal)
    return result


def _by_lookup(matrix: Matrix, inverse: Floats, width: int) -> Floats:
    """Return `quadratic_forms` for sparse rows that have at most `width` entries each."""
    result = np.zeros(matrix.shape[0])
    for rows in blocks(len(result), width):
        places = matrix.indptr[:-1][rows] + np.arange(width)[:, None]
        is_entry = places < matrix.indptr[1:][rows]
        places *= is_entry  # shorter rows are padded with entry 0, whose value is zeroed below
        columns = matrix.indices[places]
        values = matrix.data[places] * is_entry
        for first in range(width):
            entries = inverse[columns[first], columns]
            result[rows] += values[first] * np.einsum("kn,kn->n", entries, values)
    return result


def _inverse_factor(upper: Floats) -> Floats:
    return np.asarray(linalg.solve_triangular(upper, np.eye(len(upper))))


def _dummies(codes: Ints, entries: Floats | None = None) -> Matrix:
    """Return sparse dummies, rows by levels, with `entries` in place of the ones if given."""
    entries = np.ones(len(codes)) if entries is None else entries
    return sparse.csr_array((entries, codes, np.arange(len(codes) + 1)))


def _one_over_total(codes: Ints, weights: Floats) -> Floats:
    """Return one over the weight of each row's level, or zero if that has none."""
    totals = np.bincount(codes, weights)
    return np.asarray(1 / np.where(totals > 0, totals, np.inf))[codes]


def _levels(codes: Ints, weights: Floats, left_out: Mask) -> Matrix:
    """Return a factor's dummies, scaled so that they are orthonormal under the weights."""
    return _dummies(codes, np.sqrt(_one_over_total(codes, weights)))[:, np.flatnonzero(~left_out)]


def _can_be_exact(factors: Sequence[Ints]) -> bool:
    """Say whether the factors, largest first, are small enough to get columns in F."""
    largest, *smaller = factors
    levels = sum(int(codes.max()) + 1 for codes in smaller)
    sizes = np.bincount(largest)
    # A row's dummies spread over all the other levels that occur within its largest one.
    entries = sizes @ np.minimum(sizes * len(smaller), levels)
    return bool(levels <= MOST_EXACT_LEVELS and entries <= _MOST_ENTRIES)


def _smaller_factors(factors: Sequence[Ints], weights: Floats) -> tuple[Matrix, Floats]:
    """Return the smaller factors' dummies net of the largest, and what makes them orthonormal.

    Redundant levels, as in age, period and cohort, show as zero eigenvalues, and are dropped.
    """
    largest, *smaller = factors
    if not smaller:
        return sparse.csr_array((len(weights), 0)), np.zeros((0, 0))
    dummies = sparse.hstack([_dummies(codes) for codes in smaller], format="csr")
    averaging = _dummies(largest, weights * _one_over_total(largest, weights)).T
    net = sparse.csr_array(dummies - _dummies(largest) @ (averaging @ dummies))
    scale = np.sqrt(np.maximum(weights @ dummies, 1e-300))
    variances, axes = np.linalg.eigh(gram(net, weights) / np.outer(scale, scale))
    is_kept = variances > 1e-10
    return net, axes[:, is_kept] / np.sqrt(variances[is_kept]) / scale[:, None]


def _leverage_of_effects(factors: Sequence[Ints], weights: Floats, sampling: Sampling) -> Floats:
    """Return each row's leverage in the effects, leaving out those that lie within units.

    That of the largest factor is the row's share of its level. That of the others comes from random
    projections (Kline, Saggio and Sølvsten 2020).
    """
    crossing = [codes for codes in factors if not is_nested(codes, sampling).all()]
    if not crossing:
        return np.zeros(len(weights))
    largest = crossing[0]
    leverage = weights * _one_over_total(largest, weights)
    if len(crossing) > 1:
        leverage += (1 - leverage) * _share_of_smaller_factors(crossing, weights)
    leverage[is_nested(largest, sampling)[largest]] = 0
    return weight_in_one_unit(leverage, sampling)


def _share_of_smaller_factors(factors: Sequence[Ints], weights: Floats) -> Floats:
    """Of the noise that the largest factor leaves in a row, return the share that the others take.

    As a ratio of two simulated sums of squares, it stays between 0 and 1.
    """
    by_largest = Absorption(factors[:1], weights)
    by_all = Absorption(factors, weights)
    rng = generator(0, "leverage")
    taken = np.zeros(len(weights))
    left = np.zeros(len(weights))
    for block in blocks(_PROJECTIONS, len(weights), cells=2**22):
        noise = rng.choice([-1.0, 1.0], size=(len(weights), block.stop - block.start))
        noise /= np.sqrt(np.where(weights > 0, weights, 1))[:, None]
        within = by_largest.within(noise)
        residuals = by_all.within(within)
        taken += np.sum((within - residuals) ** 2, axis=1)
        left += np.sum(residuals**2, axis=1)
    return taken / np.maximum(taken + left, 1e-300)
