"""Standard errors from the influence function: psi_i = n w_i d(estimate)/d(w_i)."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from rankreg.arrays import Floats, Ints, blocks
from rankreg.inference import Wald, normal
from rankreg.linalg import dense
from rankreg.memory import reserve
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
    for partial in partials:
        if (earlier := sums.get(id(partial.ranks))) is not None:
            partial = replace(partial, values=earlier.values + partial.values)
        sums[id(partial.ranks)] = partial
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
    reserve(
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


def _norms(scores: Floats) -> Floats:
    return np.asarray(np.sqrt(np.vecdot(scores, scores)))


def _unit_rows(block: slice, count: int) -> Floats:
    return np.eye(block.stop - block.start, count, block.start)


@dataclass(frozen=True)
class Analytic:
    ranked: Ranked
    value: Differentiable
    clusters: Ints | None
    seed: int

    def _scores(self, contrast: Floats) -> Floats:
        """Return S, with a column for each row or cluster, such that the covariance is S S'."""
        parts = list(blocks(len(contrast), len(self.ranked.all_weights), _BLOCK))
        if len(parts) > 1:
            result = np.empty((len(contrast), self._units))
            for part in parts:
                result[part] = self._scores(contrast[part])
            return result
        scores = derivative(self.ranked, self.value.partials(contrast), len(contrast))
        if self.clusters is None:
            return scores
        scores = np.array([np.bincount(self.clusters, row) for row in scores])
        return np.asarray(scores * np.sqrt(self._units / (self._units - 1)))

    @cached_property
    def _units(self) -> int:
        return len(self.ranked.all_weights) if self.clusters is None else self.clusters.max() + 1

    def _covariance(self, contrast: Floats) -> Floats:
        """Pair up blocks of estimates, so that the whole influence function is never held."""
        result = np.empty((len(contrast), len(contrast)))
        parts = list(blocks(len(contrast), self._units, _KEPT))
        for number, first in enumerate(parts):
            scores = self._scores(contrast[first])
            result[first, first] = scores @ scores.T
            for second in parts[:number]:
                result[first, second] = scores @ self._scores(contrast[second]).T
                result[second, first] = result[first, second].T
        return result

    @cached_property
    def _vcov(self) -> Floats:
        count = len(self.value.values)
        normal.reserve_covariance(count)
        return self._covariance(np.eye(count))

    @cached_property
    def _se(self) -> Floats:
        count = len(self.value.values)
        if count * self._units <= _KEPT // 2:
            return np.sqrt(np.diag(self._vcov))
        parts = blocks(count, self._units, _BLOCK)
        return np.concatenate([_norms(self._scores(_unit_rows(part, count))) for part in parts])

    def se(self) -> Floats:
        return self._se

    def vcov(self) -> Floats:
        return self._vcov

    def p_values(self, statistics: Floats) -> Floats:
        return np.asarray(2 * special.ndtr(-np.abs(statistics)))

    def critical_values(self, level: float, simultaneous: bool) -> Floats:
        one = (
            normal.sup_t(self._vcov, level, self.seed) if simultaneous else normal.two_sided(level)
        )
        return np.full(len(self.value.values), one)

    def wald(self, contrast: Floats, gap: Floats) -> Wald:
        whitener = normal.whitener(self._covariance(contrast), gap)
        statistic, df = float(np.sum((whitener @ gap) ** 2)), len(whitener)
        return Wald(statistic, df, float(special.chdtrc(df, statistic)), "chi-squared")

    def describe(self) -> str:
        if not self.ranked.stages:
            return "Eicker-White errors; z tests"
        return "analytic (H1 + H2 + H3); z tests"
