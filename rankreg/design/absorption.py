"""Fixed effects: the weighted projection on their dummies, which are never built as columns."""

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
_TOLERANCE = 1e-12
"""Conjugate gradients stop at a residual of this size, relative to the column's own."""


def _dummies(codes: Ints) -> Matrix:
    return sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))


def _inverse(values: Floats, zero: Floats | float = 0.0) -> Floats:
    """A level that a draw leaves without weight gets no effect."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > zero)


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
        return int(np.argmax([codes.max() for codes in self.factors]))

    @cached_property
    def _means(self) -> Matrix:
        """The matrix that takes a column to its means in the levels of the largest factor."""
        codes = self.factors[self._largest]
        shares = self.weights * _inverse(np.bincount(codes, self.weights).astype(float))[codes]
        return sparse.csc_array((shares, codes, np.arange(len(codes) + 1)))

    @cached_property
    def _others(self) -> Matrix:
        others = [codes for place, codes in enumerate(self.factors) if place != self._largest]
        return sparse.hstack([_dummies(codes) for codes in others], format="csr")

    @cached_property
    def _system(self) -> tuple[Matrix, Matrix, Matrix, Floats]:
        """The Schur complement as own - crossed' means, and the inverse of its diagonal."""
        codes, others = self.factors[self._largest], self._others
        each = len(self.factors) - 1
        weights, places = np.repeat(self.weights, each), others.indices
        crossed = sparse.csr_array((weights, (np.repeat(codes, each), places)))
        means = (
            sparse.diags_array(_inverse(np.bincount(codes, self.weights).astype(float))) @ crossed
        )
        if each == 1:
            own = sparse.diags_array(np.bincount(places, weights))
        else:
            own = times_rows(others.T, self.weights) @ others
        diagonal = own.diagonal() - crossed.multiply(means).sum(axis=0)
        return own, crossed, means, _inverse(diagonal, zero=1e-10 * own.diagonal())

    def _solve(self, right: Floats, sizes: Floats) -> Floats:
        """Solve the Schur complement's system for every column, by conjugate gradients."""
        own, crossed, means, scaling = self._system
        solution, residual = np.zeros_like(right), right.copy()
        direction = scaling[:, None] * residual
        gaps = np.sum(residual * direction, axis=0)
        for _ in range(MAX_ITERATIONS):
            if not (active := gaps > _TOLERANCE**2 * sizes).any():
                return solution
            moved = own @ direction - crossed.T @ (means @ direction)
            step = active * gaps * _inverse(np.sum(direction * moved, axis=0))
            solution += step * direction
            residual -= step * moved
            scaled, before = scaling[:, None] * residual, gaps
            gaps = np.sum(residual * scaled, axis=0)
            direction = scaled + gaps * _inverse(before) * direction
        raise Degenerate(
            f"the fixed effects did not converge in {MAX_ITERATIONS:,} steps, because too few rows "
            "link their levels. Absorb fewer, or coarser ones"
        )

    def effects(self, columns: Floats) -> list[Floats]:
        """Return each factor's effects, as levels by columns. Only their sums are unique."""
        if len(self.factors) < 2:
            return [self._means @ columns for _ in self.factors]
        means = self._means @ columns
        within = columns - means[self.factors[self._largest]]
        right = self._others.T @ (self.weights[:, None] * within)
        # Rounding leaves a trace of the means, which no solution could fit. This takes it out.
        right -= self._system[1].T @ (self._means @ within)
        rest = self._solve(right, self.weights @ within**2 + 1e-6 * (self.weights @ columns**2))
        widths = [
            codes.max() + 1 for place, codes in enumerate(self.factors) if place != self._largest
        ]
        effects = np.split(rest, np.cumsum(widths)[:-1])
        effects.insert(self._largest, means - self._system[2] @ rest)
        return effects

    def projected(self, values: Floats) -> Floats:
        """Return the part of a vector, or of each column, that the effects explain."""
        effects = self.effects(values.reshape(len(values), -1))
        return summed_effects(effects, self.factors).reshape(values.shape)

    def within(self, values: Matrix) -> Matrix:
        """Return what the effects leave. A column that they absorb becomes exactly zero."""
        if not self.factors:
            return values
        if sparse.issparse(values) and len(self.factors) == 1:
            # A group's own columns stay sparse, if the levels lie within the groups.
            means = sparse.csr_array(self._means @ values)
            filled = np.diff(means.indptr) @ np.bincount(self.factors[0])
            if filled < 0.1 * np.prod(values.shape):
                require_memory(6 * filled, "absorbing these fixed effects", "Use fewer columns.")
                left = sparse.csc_array(values - _dummies(self.factors[0]) @ means)
                return scaled_columns(left, self._remains(left, values))
        require_memory(
            5 * np.prod(values.shape), "absorbing these fixed effects", "Use fewer columns."
        )
        values = dense(values)
        left = values - self.projected(values)
        return left * self._remains(left, values)

    def _remains(self, left: Matrix, values: Matrix) -> Floats:
        after, before = (self.weights @ (own * own) for own in (left, values))
        return np.asarray(after > COLLINEAR**2 * before, dtype=float)


def summed_effects(effects: Sequence[Floats], factors: Sequence[Ints]) -> Floats:
    return np.asarray(sum(own[codes] for own, codes in zip(effects, factors, strict=True)))


def independent_effects(factors: Sequence[Ints]) -> int:
    """Count the effects that are not redundant. With three factors this can be a few too many.

    Two factors share one redundancy for each set of levels that no row links to the others.
    """
    total = 0
    for place, codes in enumerate(factors):
        shared = [0]
        for earlier in factors[:place]:
            links = _dummies(earlier).T @ _dummies(codes)
            graph = sparse.block_array([[None, links], [links.T, None]])
            shared.append(connected_components(graph, directed=False, return_labels=False))
        total += int(codes.max()) + 1 - max(shared)
    return total
