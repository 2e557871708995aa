"""Absorbs fixed effects: the weighted projection on their dummies, with no dense dummies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rankreg._utils.arrays import Floats, Ints, Matrix
from rankreg._utils.linalg import COLLINEAR, dense, scaled_columns, times_rows
from rankreg._utils.memory import require_memory
from rankreg.errors import Degenerate

MAX_ITERATIONS = 20_000
"""Conjugate gradients need many steps only if very few rows link the levels of the factors."""
_TOLERANCE = 1e-12
"""Conjugate gradients stop at a residual of this size, relative to the column's own."""


def _dummies(codes: Ints) -> Matrix:
    """Return a sparse matrix of rows by levels, with a one in each row's level."""
    return sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))


def _inverse(values: Floats, zero: Floats | float = 0.0) -> Floats:
    """Return 1 / values, and 0 where a value is at most `zero`.

    A bootstrap draw can leave a level without any weight. That level then gets no effect.
    """
    return np.divide(1, values, out=np.zeros_like(values), where=values > zero)


@dataclass(frozen=True)
class _SchurComplement:
    """The normal equations for the other factors' effects, after those of the largest are removed.

    Let D be the dummies of the largest factor, E those of the others, and W the weights. The matrix
    of these equations is E'WE - (D'WE)' (D'WD)^-1 D'WE. It would be dense, so only its sparse parts
    are kept.
    """

    gram: Matrix
    """E'WE."""
    crossed: Matrix
    """D'WE."""
    means: Matrix
    """(D'WD)^-1 D'WE: the mean of each other dummy, in each level of the largest factor."""
    preconditioner: Floats
    """The inverse of the matrix's diagonal."""

    def times(self, columns: Floats) -> Floats:
        return np.asarray(self.gram @ columns - self.crossed.T @ (self.means @ columns))

    def solve(self, right_side: Floats, sizes: Floats) -> Floats:
        """Solve for every column of the right side at once, by preconditioned conjugate gradients.

        `sizes` holds a sum of squares for each column, against which its residual is judged.
        """
        solution = np.zeros_like(right_side)
        residual = right_side.copy()
        direction = self.preconditioner[:, None] * residual
        squared_norms = np.sum(residual * direction, axis=0)
        for _ in range(MAX_ITERATIONS):
            unsolved = squared_norms > _TOLERANCE**2 * sizes
            if not unsolved.any():
                return solution
            product = self.times(direction)
            step = unsolved * squared_norms * _inverse(np.sum(direction * product, axis=0))
            solution += step * direction
            residual -= step * product
            preconditioned = self.preconditioner[:, None] * residual
            previous_norms = squared_norms
            squared_norms = np.sum(residual * preconditioned, axis=0)
            direction = preconditioned + squared_norms * _inverse(previous_norms) * direction
        raise Degenerate(
            f"the fixed effects did not converge in {MAX_ITERATIONS:,} steps, because too few rows "
            "link their levels. Absorb fewer, or coarser ones"
        )


@dataclass(frozen=True)
class Absorption:
    """Least squares on the dummies of any number of factors. With none, it changes nothing.

    The factor with most levels is solved exactly, by its means. What it leaves of the others is a
    smaller system (the Schur complement), which conjugate gradients solve.
    """

    factors: Sequence[Ints]
    """Each row's level in each factor, numbered from 0."""
    weights: Floats

    @cached_property
    def _largest(self) -> int:
        """The position of the factor with the most levels."""
        return int(np.argmax([codes.max() for codes in self.factors]))

    @cached_property
    def _means(self) -> Matrix:
        """The matrix that takes a column to its means in the levels of the largest factor."""
        codes = self.factors[self._largest]
        shares = self.weights * _inverse(np.bincount(codes, self.weights).astype(float))[codes]
        return sparse.csc_array((shares, codes, np.arange(len(codes) + 1)))

    @cached_property
    def _other_factors(self) -> list[Ints]:
        return [codes for position, codes in enumerate(self.factors) if position != self._largest]

    @cached_property
    def _other_dummies(self) -> Matrix:
        return sparse.hstack([_dummies(codes) for codes in self._other_factors], format="csr")

    @cached_property
    def _schur(self) -> _SchurComplement:
        largest = self.factors[self._largest]
        dummies = self._other_dummies
        # Each row has exactly one entry among the dummies for each of the other factors.
        entries_per_row = len(self._other_factors)
        entry_weights = np.repeat(self.weights, entries_per_row)
        entry_levels = np.repeat(largest, entries_per_row)
        crossed = sparse.csr_array((entry_weights, (entry_levels, dummies.indices)))
        level_weights = np.bincount(largest, self.weights).astype(float)
        means = sparse.diags_array(_inverse(level_weights)) @ crossed
        if entries_per_row == 1:
            gram = sparse.diags_array(np.bincount(dummies.indices, entry_weights))
        else:
            gram = times_rows(dummies.T, self.weights) @ dummies
        diagonal = gram.diagonal() - crossed.multiply(means).sum(axis=0)
        # Where the largest factor determines a dummy, its diagonal is zero up to rounding error.
        preconditioner = _inverse(diagonal, zero=1e-10 * gram.diagonal())
        return _SchurComplement(gram, crossed, means, preconditioner)

    def effects(self, columns: Floats) -> list[Floats]:
        """Regress each column on the dummies, and return the effects of each factor.

        `columns` is rows by columns, and each result is levels by columns. With several factors,
        only the sum of a row's effects is unique.
        """
        if not self.factors:
            return []
        means = self._means @ columns
        if len(self.factors) == 1:
            return [means]
        demeaned = columns - means[self.factors[self._largest]]
        right_side = self._other_dummies.T @ (self.weights[:, None] * demeaned)
        # Rounding leaves a trace of the means, which no solution could fit. This takes it out.
        right_side -= self._schur.crossed.T @ (self._means @ demeaned)
        # The second term keeps the tolerance within reach for a column that the means explain.
        sizes = self.weights @ demeaned**2 + 1e-6 * (self.weights @ columns**2)
        other_effects = self._schur.solve(right_side, sizes)
        widths = [codes.max() + 1 for codes in self._other_factors]
        effects = np.split(other_effects, np.cumsum(widths)[:-1])
        effects.insert(self._largest, means - self._schur.means @ other_effects)
        return effects

    def projected(self, values: Floats) -> Floats:
        """Return the part of a vector, or of each column, that the effects explain."""
        effects = self.effects(values.reshape(len(values), -1))
        return summed_effects(effects, self.factors).reshape(values.shape)

    def within(self, values: Matrix) -> Matrix:
        """Return the residuals of each column after the fixed effects (the within transformation).

        A column that the effects absorb becomes exactly zero.
        """
        if not self.factors:
            return values
        if sparse.issparse(values) and len(self.factors) == 1:
            # A group's own columns stay sparse, if the levels lie within the groups.
            means = sparse.csr_array(self._means @ values)
            filled = np.diff(means.indptr) @ np.bincount(self.factors[0])
            if filled < 0.1 * np.prod(values.shape):
                require_memory(6 * filled, "absorbing these fixed effects", "Use fewer columns.")
                residuals = sparse.csc_array(values - _dummies(self.factors[0]) @ means)
                return scaled_columns(residuals, self._remains(residuals, values))
        require_memory(
            5 * np.prod(values.shape), "absorbing these fixed effects", "Use fewer columns."
        )
        values = dense(values)
        residuals = values - self.projected(values)
        return residuals * self._remains(residuals, values)

    def _remains(self, residuals: Matrix, values: Matrix) -> Floats:
        """Return 1 for each column of which more than rounding error is left, and 0 otherwise."""
        before = self.weights @ (values * values)
        after = self.weights @ (residuals * residuals)
        return np.asarray(after > COLLINEAR**2 * before, dtype=float)


def summed_effects(effects: Sequence[Floats], factors: Sequence[Ints]) -> Floats:
    """Return the sum of each row's effects, given each row's level in each factor."""
    return np.asarray(sum(effect[codes] for effect, codes in zip(effects, factors, strict=True)))


def independent_effects(factors: Sequence[Ints]) -> int:
    """Count the effects that are not redundant. With three factors this can be a few too many.

    Two factors share one redundancy for each set of levels that no row links to the others.
    """
    total = 0
    for position, codes in enumerate(factors):
        redundancies = [connected_sets(earlier, codes) for earlier in factors[:position]]
        total += int(codes.max()) + 1 - max(redundancies, default=0)
    return total


def connected_sets(first: Ints, second: Ints) -> int:
    """Count the sets into which two factors' levels fall, such that no row links two sets."""
    if first.max() < second.max():
        first, second = second, first
    # A level of the first factor links all the levels of the second that it meets to one of them.
    # That leaves a graph of the second factor's levels alone, which are the fewer.
    partner = np.zeros(first.max() + 1, dtype=np.intp)
    partner[first] = second
    levels = int(second.max()) + 1
    links = partner[first] * levels + second
    if levels**2 <= len(links):  # then marking the distinct links is quicker than sorting them
        links = np.flatnonzero(np.bincount(links))
    graph = sparse.coo_array((np.ones(len(links)), np.divmod(links, levels)), (levels, levels))
    return int(connected_components(graph, directed=False, return_labels=False))
