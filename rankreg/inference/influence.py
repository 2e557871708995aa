"""The influence function, from which analytic errors come: psi_i = n w_i d(estimate)/d(w_i)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from rankreg.arrays import Floats, Matrix, blocks
from rankreg.linalg import dense
from rankreg.memory import require_memory
from rankreg.sampling.sampling import Sampling
from rankreg.stages.stage import Ranked, RankStage
from rankreg.statistic import Differentiable, Part, Partial

_BLOCK = 2**22
"""Influence values computed at one time. Each passes through a few arrays of this size."""
_KEPT = 2**25
"""Influence values held at one time for the covariance matrix."""


def _summed(partials: Iterable[Partial]) -> dict[RankStage | None, Matrix]:
    """Add up the partials in the same ranks, so that one pass corrects them all."""
    sums: dict[RankStage | None, Matrix] = {}
    for own in partials:
        sums[own.stage] = sums[own.stage] + own.values if own.stage in sums else own.values
    return sums


def _derivative(ranked: Ranked, sums: dict[RankStage | None, Matrix], count: int) -> Floats:
    """Return w_i d/d(w_i), as estimates by ranked rows. This empties `sums`, to free memory."""
    total = np.zeros((count, len(ranked.all_weights)))
    if None in sums:
        total[:, ranked.rows] = dense(sums.pop(None))
    for stage in filter(None, list(sums)):
        stage.add_correction(sums.pop(stage), total)
    total *= ranked.all_weights
    return total


def _unit_rows(block: slice, count: int) -> Floats:
    return np.eye(block.stop - block.start, count, block.start)


def _covariance(scores: Callable[[Floats], Floats], contrast: Floats, units: int) -> Floats:
    """Return S S' for the scores S. Blocks are paired up, so that S is never held whole."""
    result = np.empty((len(contrast), len(contrast)))
    parts = list(blocks(len(contrast), units, _KEPT))
    for number, first in enumerate(parts):
        own = scores(contrast[first])
        result[first, first] = own @ own.T
        for second in parts[:number]:
            result[first, second] = own @ scores(contrast[second]).T
            result[second, first] = result[first, second].T
    return result


@dataclass(frozen=True)
class Influence:
    """The influence function of some estimates, and the sums of it that inference needs."""

    ranked: Ranked
    value: Differentiable
    sampling: Sampling

    @property
    def rows(self) -> int:
        return len(self.ranked.all_weights)

    def _by_row(self, contrast: Floats, part: Part | None = None) -> Floats:
        partials = (own for own in self.value.partials(contrast) if part in (None, own.part))
        return _derivative(self.ranked, _summed(partials), len(contrast))

    def table(self, part: Part | None = None) -> Floats:
        """Return the influence function, or one part of it: ranked rows by estimates."""
        count = len(self.value.values)
        what = f"the influence of {self.rows:,} rows on {count:,} coefficients"
        require_memory(count * self.rows, what, "se() and vcov() do without it.")
        result = np.empty((count, self.rows))
        for block in blocks(count, self.rows, _BLOCK):
            samples = self.sampling.split(self._by_row(_unit_rows(block, count), part))
            size = sum(own.size for own, _ in samples)
            result[block] = size * np.hstack([own.per_copy(values) for own, values in samples])
        return result.T

    def covariance(self, contrast: Floats, part: Part | None = None) -> Floats:
        def scores(some: Floats) -> Floats:
            pieces = (some[block] for block in blocks(len(some), self.rows, _BLOCK))
            return np.vstack([self.sampling.scores(self._by_row(own, part)) for own in pieces])

        units = sum(len(own.copies) for own in (self.sampling, *self.sampling.others))
        return _covariance(scores, contrast, units)

    def correction_variances(self, contrast: Floats) -> Floats:
        """Return the variance of H2 + H3 alone, for each contrast."""
        result = np.empty(len(contrast))
        for block in blocks(len(contrast), self.rows, _BLOCK):
            sums = _summed(own for own in self.value.partials(contrast[block]) if own.stage)
            scores = self.sampling.scores(_derivative(self.ranked, sums, block.stop - block.start))
            result[block] = np.vecdot(scores, scores)
        return result

    def unclustered(self) -> "Influence":
        return replace(self, sampling=replace(self.sampling, clusters=()))

    @cached_property
    def variances(self) -> Floats:
        """Three rows: each estimate's variance, the same without clusters, and that of H1 alone."""
        count = len(self.value.values)
        result, rows = np.empty((3, count)), self.unclustered().sampling
        squares = rows.per_copy(rows.weights**2)[self.ranked.rows]
        for block in blocks(count, self.rows, _BLOCK):
            sums = _summed(self.value.partials(_unit_rows(block, count)))
            result[2, block] = (sums[None] * sums[None]) @ squares
            by_row = _derivative(self.ranked, sums, block.stop - block.start)
            for place, sampling in enumerate((self.sampling, rows)):
                scores = sampling.scores(by_row)
                result[place, block] = np.vecdot(scores, scores)
        return result

    def bias(self, contrast: Floats) -> Floats:
        """Return the term of order 1/n that comes from each row's part in its own rank."""
        result, excess = np.zeros(len(contrast)), cache(self._excess)
        for block in blocks(len(contrast), self.rows, _BLOCK):
            for own in self.value.partials(contrast[block]):
                if own.stage is not None:
                    result[block] += own.values @ excess(own.stage)
        return result

    def _excess(self, stage: RankStage) -> Floats:
        if stage.counted is not None:  # the regression's rows have no part in their own ranks
            return stage.scale * stage.ranks.excess(np.zeros(len(stage.counted)))[stage.rows]
        weights = self.sampling.per_copy(self.sampling.weights)[stage.members]
        for codes in self.sampling.clusters:
            # Siblings share a father, so each of them brings the weight of all to his rank.
            together = stage.ranks.ties.within(codes[stage.members])
            weights = together.totals(stage.ranks.weights)[together.group]
        return stage.scale * stage.ranks.excess(weights)[stage.rows]
