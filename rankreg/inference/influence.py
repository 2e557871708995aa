"""The influence function, from which analytic errors come: psi_i = n w_i d(estimate)/d(w_i)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Ints, Matrix, blocks
from rankreg._utils.linalg import dense, times_rows
from rankreg._utils.memory import require_memory
from rankreg._utils.progress import SETTINGS, Settings, running, shown
from rankreg._utils.threads import side_by_side
from rankreg.inference import one_pass
from rankreg.inference.normal import correlation
from rankreg.inference.one_pass import OnePass
from rankreg.ranks.stage import Ranked, RankStage
from rankreg.sampling.sampling import Sampling
from rankreg.statistic import Composed, Differentiable, Factorable, Part, Partial

_BLOCK = 2**20
"""Influence values computed at one time. Each passes through a few arrays of this size."""
_KEPT = 2**25
"""Influence values held at one time for the covariance matrix."""


def _summed(partials: Iterable[Partial]) -> dict[RankStage | None, Matrix]:
    """Add up the partials in the same ranks, so that one pass corrects them all."""
    sums: dict[RankStage | None, Matrix] = {}
    for own in partials:
        sums[own.stage] = sums[own.stage] + own.values if own.stage in sums else own.values
        del own  # so that it is freed before the next one is made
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


def _unit_rows(places: Ints, count: int) -> Floats:
    return np.asarray(places[:, None] == np.arange(count), dtype=float)


def _sum_of_squares(scores: Matrix, counts: Floats | None = None) -> Floats:
    scores = scores if counts is None else times_rows(scores, counts**-0.5)
    return np.asarray(
        scores.power(2).sum(axis=1) if sparse.issparse(scores) else np.vecdot(scores, scores)
    )


def _covariance(scores: Callable[[Floats], Floats], contrast: Floats, units: int) -> Floats:
    """Return S S' for the scores S. Blocks are paired up, so that S is never held whole."""
    result = np.empty((len(contrast), len(contrast)))
    parts = list(blocks(len(contrast), units, _KEPT))
    for number, first in enumerate(shown(parts, "covariance")):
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
    settings: Settings = field(default_factory=SETTINGS.get)
    """The fit's jobs= and progress=, because errors are computed after it has returned."""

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
            samples = self.sampling.split(
                self._by_row(_unit_rows(np.arange(count)[block], count), part)
            )
            size = sum(own.size for own, _ in samples)
            result[block] = size * np.hstack([own.per_copy(values) for own, values in samples])
        return result.T

    def _one_pass(self) -> OnePass | None:
        """This is as large as the data, so it is not kept."""
        if one_pass.applies(self.ranked, self.value) and isinstance(self.value, Factorable):
            return OnePass.of(self.ranked, self.value)
        return None

    def covariance(self, contrast: Floats, part: Part | None = None) -> Floats:
        with running(*self.settings):
            return self._covariance(contrast, part)

    def _covariance(self, contrast: Floats, part: Part | None) -> Floats:
        if len(contrast) < one_pass.MANY_ESTIMATES or not (quick := self._one_pass()):
            return self._exact_covariance(contrast, part)
        quick = replace(quick, loadings=contrast @ quick.loadings)
        if part == "H1":
            return np.asarray(quick.loadings @ quick.direct_meat(self.sampling) @ quick.loadings.T)
        meat, of_ranks = quick.meat(self.sampling)
        vcov = quick.loadings @ meat @ quick.loadings.T
        variances = np.diag(vcov).copy()
        unsure = np.flatnonzero(quick.unsure(variances, of_ranks, self.sampling))
        # Such a contrast gets its exact variance, and keeps its correlations with the others.
        variances[unsure] = self._exact_variances(
            lambda block: contrast[unsure[block]], len(unsure)
        )[0]
        return np.asarray(correlation(vcov) * np.sqrt(np.outer(variances, variances)))

    def _exact_covariance(self, contrast: Floats, part: Part | None) -> Floats:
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

    @property
    def sample_size(self) -> int:
        return self.sampling.size

    def composed(self, values: Floats, gradients: Floats) -> "Influence":
        return replace(self, value=Composed((self.value,), values, gradients))

    def with_and_without_ranking(self, contrast: Floats) -> tuple[Floats, Floats]:
        """Return the covariance without clusters, and that of H1 alone."""
        by_row = self.unclustered()
        return by_row.covariance(contrast), by_row.covariance(contrast, "H1")

    def unclustered(self) -> "Influence":
        return replace(self, sampling=replace(self.sampling, clusters=()))

    @cached_property
    def variances(self) -> Floats:
        """Three rows: each estimate's variance, the same without clusters, and that of H1 alone."""
        with running(*self.settings):
            return self._variances()

    def _variances(self) -> Floats:
        count, rows = len(self.value.values), self.unclustered().sampling
        result, unsure = np.empty((3, count)), np.arange(count)
        if quick := self._one_pass():
            meat, of_ranks = quick.meat(self.sampling)
            result[:2] = quick.diagonal(meat)
            if self.sampling.clusters:
                result[1] = quick.diagonal(quick.meat(rows)[0])
            result[2] = quick.diagonal(quick.direct_meat(rows))
            unsure = np.flatnonzero(quick.unsure(result[0], of_ranks, self.sampling))
            del quick
        result[:, unsure] = self._exact_variances(
            lambda block: _unit_rows(unsure[block], count), len(unsure)
        )
        return result

    def _exact_variances(self, contrast: Callable[[slice], Floats], count: int) -> Floats:
        """Each contrast takes a pass over every row."""
        rows = self.unclustered().sampling
        regressed = rows.restricted(self.ranked.rows)

        def of_block(block: slice) -> list[Floats]:
            sums = _summed(self.value.partials(contrast(block)))
            direct = _sum_of_squares(times_rows(sums[None], regressed.weights), regressed.counts)
            by_row = _derivative(self.ranked, sums, block.stop - block.start)
            plain = _sum_of_squares(rows.scores(by_row))
            if not self.sampling.clusters:
                return [plain, plain, direct]
            return [_sum_of_squares(self.sampling.scores(by_row)), plain, direct]

        parts = side_by_side(of_block, list(blocks(count, self.rows, _BLOCK)), self.rows, "errors")
        return np.hstack([np.empty((3, 0)), *parts])

    def bias(self, contrast: Floats) -> Floats:
        """Return the term of order 1/n that comes from each row's part in its own rank."""
        result, excess = np.zeros(len(contrast)), cache(self._excess)
        is_many = len(contrast) >= one_pass.MANY_ESTIMATES
        if is_many and isinstance(self.value, Factorable) and (equations := self.value.equations()):
            each = sum(own.values @ excess(own.stage) for own in equations.partials if own.stage)
            return np.asarray(contrast @ equations.loadings @ each) if np.ndim(each) else result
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
