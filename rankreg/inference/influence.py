"""The influence function, from which analytic errors come: psi_i = n w_i d(estimate)/d(w_i).

A statistic gives its partial derivatives in the weights and in the ranks. Each rank stage carries
the latter back to the weights, and the sampling design turns the total into a covariance. Unless
said otherwise, an array of influences here has a row for each estimate and a column for each row of
the data, and leaves out the factor n.

H1 is the influence that a row would have if the ranks were known. The *ranked rows* are all that
have a weight, including those of any second sample. The *regression rows* may be fewer.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Ints, Matrix, blocks
from rankreg._utils.linalg import dense, selecting, weighted
from rankreg._utils.memory import require_memory
from rankreg._utils.progress import SETTINGS, Settings, running, with_progress
from rankreg._utils.threads import map_in_threads
from rankreg.errors import DataError
from rankreg.inference import by_group, one_pass
from rankreg.inference.by_group import GroupInfluence
from rankreg.inference.normal import correlation, require_covariance_memory
from rankreg.inference.one_pass import OnePass
from rankreg.ranks.stage import Ranked, RankStage
from rankreg.sampling.sampling import Sampling
from rankreg.statistic import (
    ByGroup,
    Composed,
    Differentiable,
    Part,
    Partial,
    by_group_of,
    equations_of,
)

_BLOCK = 2**20
"""Influence values computed at one time. Each passes through a few arrays of this size."""
_KEPT = 2**25
"""Influence values held at one time for the covariance matrix."""
_MOST_EXACT = 10_000
_MOST_STEPS = 2e10
"""Past both this many estimates, and this many estimates times rows, exact errors take hours."""

_ByStage = dict[RankStage | None, Matrix]
"""The partials in the ranks of each stage and, under None, those in the weights."""


class Variances(NamedTuple):
    """Three variances of each estimate. The last two show whether ranking cancels H1."""

    total: Floats
    """The variance under the sampling design."""
    unclustered: Floats
    """The variance if the observations were independent."""
    unclustered_h1: Floats
    """The variance if they were independent, and the ranks were known too."""


def summed_by_stage(partials: Iterable[Partial]) -> _ByStage:
    """Add up the partials in the same ranks, so that one pass corrects them all."""
    sums: _ByStage = {}
    for partial in partials:
        if partial.stage in sums:
            sums[partial.stage] = sums[partial.stage] + partial.values
        else:
            sums[partial.stage] = partial.values
        del partial  # so that it is freed before the next one is made
    return sums


def _total_derivative(ranked: Ranked, sums: _ByStage, count: int) -> Floats:
    """Return w_i d/d(w_i) for `count` estimates. This empties `sums`, to free memory."""
    total = np.zeros((count, len(ranked.all_weights)))
    if None in sums:
        total[:, ranked.rows] = dense(sums.pop(None))
    for stage in filter(None, list(sums)):
        stage.add_correction(sums.pop(stage), total)
    return np.asarray(weighted(total, ranked.all_weights))


def _sum_of_squares(scores: Matrix) -> Floats:
    if sparse.issparse(scores):
        return np.asarray(scores.power(2).sum(axis=1))
    return np.asarray(np.vecdot(scores, scores))


def _outer_product(scores_of: Callable[[Floats], Floats], contrast: Floats, units: int) -> Floats:
    """Return S S' for the scores S = scores_of(contrast), which are contrasts by `units`.

    It is filled one pair of blocks at a time, so that S is never held whole.
    """
    result = np.empty((len(contrast), len(contrast)))
    parts = list(blocks(len(contrast), units, _KEPT))
    for number, first in enumerate(with_progress(parts, "covariance")):
        scores = scores_of(contrast[first])
        result[first, first] = scores @ scores.T
        for second in parts[:number]:
            result[first, second] = scores @ scores_of(contrast[second]).T
            result[second, first] = result[first, second].T
    return result


@dataclass(frozen=True)
class Influence:
    """The influence function of some estimates, and the sums of it that inference needs."""

    ranked: Ranked
    value: Differentiable
    sampling: Sampling
    """A design with at most one dimension of clusters."""
    settings: Settings = field(default_factory=SETTINGS.get)
    """The fit's jobs= and progress=, because errors are computed after it has returned."""

    @property
    def rows(self) -> int:
        """The number of ranked rows."""
        return len(self.ranked.all_weights)

    def _of_rows(self, contrast: Floats, part: Part | None = None) -> Floats:
        """Return each row's influence on these contrasts, or one part of it."""
        partials = self.value.partials(contrast)
        chosen = (partial for partial in partials if part in (None, partial.part))
        return _total_derivative(self.ranked, summed_by_stage(chosen), len(contrast))

    def table(self, part: Part | None = None) -> Floats:
        """Return psi, or one part of it, for one observation of each row: rows by estimates."""
        count = len(self.value.values)
        what = f"the influence of {self.rows:,} rows on {count:,} coefficients"
        require_memory(count * self.rows, what, "se() and vcov() do without it.")
        result = np.empty((count, self.rows))
        for block in blocks(count, self.rows, _BLOCK):
            influence = self._of_rows(selecting(np.arange(count)[block], count), part)
            samples = self.sampling.split(influence)
            size = sum(sample.size for sample, _ in samples)
            pieces = [sample.per_observation(values) for sample, values in samples]
            result[block] = size * np.hstack(pieces)
        return result.T

    # Covariances

    def covariance(self, contrast: Floats, part: Part | None = None) -> Floats:
        """Return the covariance of contrast @ estimates, or that of one part of the influence."""
        with running(*self.settings):
            is_many = len(contrast) >= one_pass.MANY_ESTIMATES
            if is_many and (grouped := self._by_group()):
                return self._covariance_by_group(grouped, contrast, part)
            quick = self._one_pass() if is_many else None
            if quick is None:
                return self._exact_covariance(contrast, part)
            return self._covariance_in_one_pass(quick, contrast, part)

    def _by_group(self) -> GroupInfluence | None:
        """Return the quick method of by_group.py, or None where it does not apply."""
        form = by_group_of(self.value)
        if form is None or not by_group.applies(self.ranked, form):
            return None
        return GroupInfluence(self.ranked, self.value, form, self._of_all_rows)

    def _of_all_rows(self, value: Differentiable) -> Floats:
        count = len(value.values)
        influence = replace(self, value=value)
        parts = blocks(count, self.rows, _BLOCK)
        return np.vstack([influence._of_rows(np.eye(count)[block]) for block in parts])

    def _covariance_by_group(
        self, grouped: GroupInfluence, contrast: Floats, part: Part | None
    ) -> Floats:
        places = grouped.form.places.ravel()
        others = np.setdiff1d(np.arange(contrast.shape[1]), places)
        require_covariance_memory(len(places))
        vcov = np.zeros((contrast.shape[1], contrast.shape[1]))
        vcov[np.ix_(places, places)] = grouped.covariance(self.sampling, only_h1=part == "H1")
        if len(others):  # these are the common controls, which get a pass over the rows each
            vcov[:, others] = self._with_controls(grouped, others, part)
            vcov[others] = vcov[:, others].T
        if part is None:  # the diagonal must agree with the standard errors
            se = np.sqrt(self.variances.total)
            vcov = correlation(vcov) * np.outer(se, se)
        narrow = sparse.csr_array(contrast)
        return np.asarray(narrow @ (narrow @ vcov).T)

    def _with_controls(self, grouped: GroupInfluence, controls: Ints, part: Part | None) -> Floats:
        """Return the covariance of every estimate with the coefficients of the common controls."""
        count = len(self.value.values)
        influences = self._of_rows(selecting(controls, count), part)
        result = grouped.covariance_with(influences, self.sampling, only_h1=part == "H1")
        result[controls] = self.sampling.covariance(influences)
        return result

    def _one_pass(self) -> OnePass | None:
        """Return the quick approximation of one_pass.py, or None where it does not apply.

        It is as large as the data, so it is not cached.
        """
        if not one_pass.applies(self.ranked, self.value):
            return None
        equations = equations_of(self.value)
        return None if equations is None else OnePass.of(self.ranked, equations)

    def _covariance_in_one_pass(
        self, quick: OnePass, contrast: Floats, part: Part | None
    ) -> Floats:
        """Approximate the covariance from that of the estimating equations, which is `meat`."""
        quick = replace(quick, loadings=contrast @ quick.loadings)
        if part == "H1":
            return np.asarray(quick.loadings @ quick.direct_meat(self.sampling) @ quick.loadings.T)
        meat, of_ranks = quick.meat(self.sampling)
        vcov = quick.loadings @ meat @ quick.loadings.T
        variances = np.diag(vcov).copy()
        # A doubtful contrast gets its exact variance, and keeps its correlations with the others.
        doubtful = np.flatnonzero(quick.needs_exact_variance(variances, of_ranks, self.sampling))
        exact = self._exact_variances(lambda block: contrast[doubtful[block]], len(doubtful))
        variances[doubtful] = exact[0]
        return np.asarray(correlation(vcov) * np.sqrt(np.outer(variances, variances)))

    def _exact_covariance(self, contrast: Floats, part: Part | None) -> Floats:
        """Return the covariance from every row's influence on every contrast."""

        def scores_of(some: Floats) -> Floats:
            pieces = (some[block] for block in blocks(len(some), self.rows, _BLOCK))
            return np.vstack([self.sampling.scores(self._of_rows(piece, part)) for piece in pieces])

        samples = (self.sampling, *self.sampling.others)
        units = sum(len(sample.unit_frequency) for sample in samples)
        return _outer_product(scores_of, contrast, units)

    # Variances

    @cached_property
    def variances(self) -> Variances:
        with running(*self.settings):
            return Variances(*self._variances())

    def _variances(self) -> Floats:
        """Return the fields of Variances, as 3 by estimates.

        The quick approximation is used where it applies. The estimates for which it may be off, or
        else all of them, are `doubtful`, and are computed exactly.
        """
        count = len(self.value.values)
        result = np.empty((len(Variances._fields), count))
        doubtful = np.arange(count)
        if grouped := self._by_group():
            result, is_doubtful = grouped.variances(self.sampling)
            doubtful = np.flatnonzero(is_doubtful)
            del grouped
        elif quick := self._one_pass():
            independent = self.sampling.unclustered()
            meat, of_ranks = quick.meat(self.sampling)
            result[:2] = quick.diagonal(meat)
            if not self.sampling.has_independent_rows:
                result[1] = quick.diagonal(quick.meat(independent)[0])
            result[2] = quick.diagonal(quick.direct_meat(independent))
            doubtful = np.flatnonzero(
                quick.needs_exact_variance(result[0], of_ranks, self.sampling)
            )
            del quick
        if len(doubtful) > _MOST_EXACT and len(doubtful) * self.rows > _MOST_STEPS:
            raise DataError(
                f"the standard errors of {len(doubtful):,} estimates would each take a pass over "
                "all "
                f"{self.rows:,} rows. For so many groups, rank within the groups themselves or "
                "within at most 128 cells, with r() or with cr() and debias=False. Or fit one "
                "region at a time, with subset=."
            )
        result[:, doubtful] = self._exact_variances(
            lambda block: selecting(doubtful[block], count), len(doubtful)
        )
        return result

    def _exact_variances(self, contrasts_in: Callable[[slice], Floats], count: int) -> Floats:
        """Return the fields of Variances, as 3 by `count` contrasts.

        `contrasts_in` builds the contrasts of a slice of range(count), so that they need not all be
        held at once. Each contrast takes a pass over every row.
        """
        independent = self.sampling.unclustered()
        regressed = independent.restricted(self.ranked.rows)
        weights = regressed.weights
        if regressed.frequency is not None:
            # A row's influence is shared by its f observations, so its square counts 1/f times.
            weights = weights / np.sqrt(regressed.frequency)

        def of_block(block: slice) -> Variances:
            """Return the variances of one slice of the contrasts."""
            sums = summed_by_stage(self.value.partials(contrasts_in(block)))
            # H1 is the partial in the weights. It is read first, as the next step empties `sums`.
            of_h1 = _sum_of_squares(weighted(sums[None], weights))
            influence = _total_derivative(self.ranked, sums, block.stop - block.start)
            unclustered = _sum_of_squares(independent.scores(influence))
            if self.sampling.has_independent_rows:
                return Variances(unclustered, unclustered, of_h1)
            return Variances(_sum_of_squares(self.sampling.scores(influence)), unclustered, of_h1)

        parts = map_in_threads(
            of_block, list(blocks(count, self.rows, _BLOCK)), self.rows, "errors"
        )
        return np.hstack([np.empty((len(Variances._fields), 0)), *parts])

    # What vanishing.py asks. RankingEffect describes these.

    @property
    def sample_size(self) -> int:
        return self.sampling.size

    @property
    def unclustered_variances(self) -> tuple[Floats, Floats]:
        return self.variances.unclustered, self.variances.unclustered_h1

    def with_and_without_ranking(self, contrast: Floats) -> tuple[Floats, Floats]:
        independent = replace(self, sampling=self.sampling.unclustered())
        return independent.covariance(contrast), independent.covariance(contrast, "H1")

    def composed(self, values: Floats, gradients: Floats) -> "Influence":
        return replace(self, value=Composed((self.value,), values, gradients))

    def bias(self, contrast: Matrix) -> Floats:
        """Return the term of order 1/n that comes from each row's part in its own rank."""
        bias_of_ranks = cache(self._bias_of_ranks)
        count = contrast.shape[0]
        is_many = count >= one_pass.MANY_ESTIMATES
        if is_many and (form := by_group_of(self.value)):
            return np.asarray(contrast @ self._bias_by_group(form, bias_of_ranks))
        if is_many and (equations := equations_of(self.value)):
            by_equation = np.zeros(equations.loadings.shape[1])
            for partial in equations.partials:
                if partial.stage is not None:
                    by_equation += partial.values @ bias_of_ranks(partial.stage)
            return np.asarray(contrast @ (equations.loadings @ by_equation))
        result = np.zeros(count)
        for block in blocks(count, self.rows, _BLOCK):
            for partial in self.value.partials(dense(contrast[block])):
                if partial.stage is not None:
                    result[block] += partial.values @ bias_of_ranks(partial.stage)
        return result

    def _bias_by_group(self, form: ByGroup, of_ranks: Callable[[RankStage], Floats]) -> Floats:
        """Return the bias of every estimate, a layer at a time."""
        result = np.zeros(len(self.value.values))
        if form.shared is not None:
            of_shared = replace(self, value=form.shared).bias(np.eye(len(form.shared.values)))
            result += form.loadings @ of_shared
        for layer in form.places:
            for stage, gradient in by_group.layer_partials(self.value, form, layer).items():
                if stage is not None:
                    result[layer] += np.bincount(form.codes, gradient * of_ranks(stage), form.count)
        return result

    def _bias_of_ranks(self, stage: RankStage) -> Floats:
        """Return the bias of order 1/n in each regression row's rank, on the stage's scale.

        A row is part of the sample that it is ranked in, and so lifts its own rank.
        """
        if stage.is_reference is not None:
            # Ranked against other rows, a row has no weight in its own rank. What remains is any
            # constant in the definition of the ranks, such as (1 - omega) / n.
            no_weights = np.zeros(len(stage.is_reference))
            return stage.scale * stage.ranks.self_inclusion_bias(no_weights)[stage.rows]
        weights = self.sampling.per_observation(self.sampling.weights)[stage.members]
        for codes in self.sampling.clusters:  # there is at most one dimension
            # Tied rows of one cluster enter the sample together, as siblings do who share a father.
            # So each of their ranks is lifted by the weight of them all.
            together = stage.ranks.ties.within(codes[stage.members])
            weights = together.totals(stage.ranks.weights)[together.group]
        return stage.scale * stage.ranks.self_inclusion_bias(weights)[stage.rows]
