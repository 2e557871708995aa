"""Standard errors from the influence function: psi_i = n w_i d(estimate)/d(w_i)."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from rankreg.arrays import Floats, Ints, blocks
from rankreg.inference import Wald, normal
from rankreg.linalg import dense
from rankreg.memory import require_memory
from rankreg.ranks import Ranks
from rankreg.statistic import Differentiable, Part, Partial, Ranked

_BLOCK = 2**22
"""Influence values computed at one time. Each passes through a few arrays of this size."""
_KEPT = 2**25
"""Influence values held at one time for the covariance matrix."""


def derivative(ranked: Ranked, partials: Iterable[Partial], count: int) -> Floats:
    """Add partials up to w_i d/d(w_i): estimates by ranked rows."""
    gradients = _summed(partials)
    total = np.zeros((count, len(ranked.all_weights)))
    while gradients:  # each is freed once it is used
        total += _in_weights(ranked, gradients.pop())
    total *= ranked.all_weights
    return total


def _summed(partials: Iterable[Partial]) -> list[Partial]:
    """Add up the partials in the same ranks, so that one pass corrects them all."""
    sums: dict[int, Partial] = {}
    for own in partials:
        if (earlier := sums.get(id(own.ranks))) is not None:
            own = replace(own, values=earlier.values + own.values)
        sums[id(own.ranks)] = own
    return list(sums.values())


def _in_weights(ranked: Ranked, partial: Partial) -> Floats:
    values = partial.values
    if not isinstance(ranked.rows, slice):
        values = np.zeros((values.shape[0], len(ranked.all_weights)))
        values[:, ranked.rows] = dense(partial.values)
    return dense(values) if partial.ranks is None else partial.ranks.correction(values)


def influence(ranked: Ranked, value: Differentiable, part: Part | None = None) -> Floats:
    """Return the influence function, or one part of it: ranked rows by estimates."""
    count, rows = len(value.values), len(ranked.all_weights)
    require_memory(
        count * rows,
        f"the influence of {rows:,} rows on {count:,} coefficients",
        "se() and vcov() do without it.",
    )
    result = np.empty((count, rows))
    for block in blocks(count, rows, _BLOCK):
        contrast = _unit_rows(block, count)
        partials = (p for p in value.partials(contrast) if part in (None, p.part))
        result[block] = rows * derivative(ranked, partials, len(contrast))
    return result.T


def _unit_rows(block: slice, count: int) -> Floats:
    return np.eye(block.stop - block.start, count, block.start)


def _covariance(scores: Callable[[Floats], Floats], contrast: Floats, units: int) -> Floats:
    """Return S S' for the scores S. Blocks are paired up, so that S is never held whole."""

    def of_block(part: slice) -> Floats:
        return np.vstack([scores(own) for own in _pieces(contrast[part], units)])

    result = np.empty((len(contrast), len(contrast)))
    parts = list(blocks(len(contrast), units, _KEPT))
    for number, first in enumerate(parts):
        own = of_block(first)
        result[first, first] = own @ own.T
        for second in parts[:number]:
            result[first, second] = own @ of_block(second).T
            result[second, first] = result[first, second].T
    return result


def _pieces(contrast: Floats, rows: int) -> Iterator[Floats]:
    return (contrast[part] for part in blocks(len(contrast), rows, _BLOCK))


@dataclass(frozen=True)
class Influence:
    """The influence function of some estimates, and the sums of it that inference needs."""

    ranked: Ranked
    value: Differentiable
    clusters: Ints | None

    @property
    def rows(self) -> int:
        return len(self.ranked.all_weights)

    def _by_row(self, contrast: Floats, only: Part | None = None) -> Floats:
        partials = (p for p in self.value.partials(contrast) if only in (None, p.part))
        return derivative(self.ranked, partials, len(contrast))

    def _by_unit(self, by_row: Floats) -> Floats:
        if self.clusters is None:
            return by_row
        scores = np.array([np.bincount(self.clusters, row) for row in by_row])
        return np.asarray(scores * np.sqrt(scores.shape[1] / (scores.shape[1] - 1)))

    def covariance(self, contrast: Floats) -> Floats:
        def scores(block: Floats) -> Floats:
            return np.vstack([self._by_unit(self._by_row(c)) for c in _pieces(block, self.rows)])

        units = self.rows if self.clusters is None else self.clusters.max() + 1
        return _covariance(scores, contrast, units)

    def row_covariances(self, contrast: Floats) -> tuple[Floats, Floats]:
        """Return the covariance with the rows taken as independent, and the same for H1 alone."""
        direct = _covariance(partial(self._by_row, only="H1"), contrast, self.rows)
        return _covariance(self._by_row, contrast, self.rows), direct

    @cached_property
    def variances(self) -> Floats:
        """Three rows: each estimate's variance, and the diagonals of its `row_covariances`."""
        count = len(self.value.values)
        result = np.empty((3, count))
        for block in blocks(count, self.rows, _BLOCK):
            partials = _summed(self.value.partials(_unit_rows(block, count)))
            direct = next(p.values for p in partials if p.ranks is None)
            result[2, block] = (direct * direct) @ self.ranked.weights**2
            by_row = derivative(self.ranked, partials, block.stop - block.start)
            by_unit = self._by_unit(by_row)
            result[:2, block] = np.vecdot(by_unit, by_unit), np.vecdot(by_row, by_row)
        return result

    def bias(self, contrast: Floats) -> Floats:
        """Return the term of order 1/n that comes from each row's part in its own rank."""
        result, excess = np.zeros(len(contrast)), dict[int, Floats]()
        for block in blocks(len(contrast), self.rows, _BLOCK):
            for own in self.value.partials(contrast[block]):
                if own.ranks is None:
                    continue
                if id(own.ranks) not in excess:
                    excess[id(own.ranks)] = own.ranks.excess(self._own_weights(own.ranks))
                result[block] += own.values @ excess[id(own.ranks)][self.ranked.rows]
        return result

    def _own_weights(self, ranks: Ranks) -> Floats:
        """Siblings share a father, so each brings the weight of all to his rank."""
        if self.clusters is None:
            return self.ranked.all_weights
        together = ranks.ties.within(self.clusters)
        return together.totals(self.ranked.all_weights)[together.group]


@dataclass(frozen=True)
class Analytic:
    influence: Influence
    seed: int

    @cached_property
    def _vcov(self) -> Floats:
        count = len(self.influence.value.values)
        normal.require_covariance_memory(count)
        return self.covariance(np.eye(count))

    def se(self) -> Floats:
        return np.asarray(np.sqrt(self.influence.variances[0]))

    def vcov(self) -> Floats:
        return self._vcov

    def covariance(self, contrast: Floats) -> Floats:
        return self.influence.covariance(contrast)

    def p_values(self, statistics: Floats) -> Floats:
        return np.asarray(2 * special.ndtr(-np.abs(statistics)))

    def critical_values(self, level: float, simultaneous: bool) -> Floats:
        one = (
            normal.sup_t(self._vcov, level, self.seed) if simultaneous else normal.two_sided(level)
        )
        return np.full(len(self.se()), one)

    def wald(self, contrast: Floats, gap: Floats) -> Wald:
        return normal.wald(self.covariance(contrast), gap)

    def describe(self) -> str:
        if not self.influence.ranked.stages:
            return "Eicker-White errors; z tests"
        return "analytic (H1 + H2 + H3); z tests"
