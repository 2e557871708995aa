"""Variances and covariances of estimates that each belong to one of very many groups.

This is the method of one_pass.py, with each estimate as an equation of its own. Row i's influence
on the estimate of group g is

    h_i [i is in g] + T_g phi_i

The first term is the row's direct effect. The features phi_i are the row's shares in its nearest
knots in each rank, and its influence on the coefficients of any common controls. The table T holds
each group's corrections at the knots, and how its estimate moves with those coefficients. So the
variance needs the cross products of the features, and never a matrix of groups by groups.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Ints, Mask, Matrix, blocks
from rankreg._utils.linalg import compact, dense, times_rows
from rankreg._utils.memory import require_memory
from rankreg.inference.one_pass import Interpolated, runs
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.knots import Knots
from rankreg.ranks.known import KnownRanks
from rankreg.ranks.stage import Ranked, RankStage
from rankreg.sampling.sampling import Sampling
from rankreg.statistic import ByGroup, Differentiable

TOLERANCE = 1e-4
"""The relative error that interpolation may cause in a standard error."""
_WORTH_IT = 5e6
"""With fewer estimates times rows than this, a pass over the rows for each is quick enough."""
_TABLE = 2**21
"""A table of groups by knots should have about this many entries."""
_FEWEST_KNOTS = 8
_MOST_KNOTS = 512
"""The knots of a rank in each of its cells lie between these two numbers."""
_MOST_CELLS = 128
"""With more cells than this, the knots of all of them together would be too many."""
_ENTRIES = 2**19
"""About this many rows are handled at a time."""

ByStage = dict[RankStage | None, Floats]
"""A derivative for each row of the regression: in each stage's ranks and, under None, in the
weights. Each row's entry is that of the estimate of its own group."""


def layer_partials(value: Differentiable, form: ByGroup, layer: Ints) -> ByStage:
    """Return the partials of one estimate in each group, with the common controls held fixed.

    No two groups share a row. So the partials of the sum of these estimates hold those of each.
    """
    contrast = np.zeros((1, len(value.values)))
    contrast[0, layer] = ~np.isnan(value.values[layer])
    sources = [(1, value.partials(contrast))]
    if form.shared is not None:
        sources.append((-1, form.shared.partials(contrast @ form.loadings)))
    sums: ByStage = {}
    for sign, partials in sources:
        for partial in partials:
            values = dense(partial.values)[0]
            if partial.stage not in sums:
                sums[partial.stage] = np.zeros(len(values))
            sums[partial.stage] += values if sign > 0 else -values
    return sums


def _group_of_cell(stage: RankStage, codes: Ints) -> Ints | None:
    """If each cell of the ranks lies within one group, return that group, or else None."""
    cell_count = len(stage.ranks.ties.edges) - 1
    if not isinstance(stage.ranks, EmpiricalRanks) or cell_count <= codes.max():
        return None
    cells = stage.ranks.ties.cells()[stage.rows]
    groups = np.zeros(cell_count, dtype=np.intp)
    groups[cells] = codes
    return groups if np.array_equal(groups[cells], codes) else None


def _can_tabulate(stage: RankStage) -> bool:
    return isinstance(stage.ranks, EmpiricalRanks) and len(stage.ranks.cell_weights) <= _MOST_CELLS


def applies(ranked: Ranked, form: ByGroup) -> bool:
    """Say whether the method is both possible and worthwhile for these estimates."""
    is_worthwhile = form.places.size * len(ranked.all_weights) >= _WORTH_IT
    return is_worthwhile and all(
        isinstance(stage.ranks, KnownRanks)
        or _can_tabulate(stage)
        or _group_of_cell(stage, form.codes) is not None
        for stage in ranked.stages
    )


class _Layer(NamedTuple):
    """The influences on one estimate in each group."""

    h1: Matrix
    """The direct effect of each weighted row, as rows by groups."""
    direct: Matrix
    """The same, plus what the table lacks: the exact corrections for any ranks within the groups,
    and what interpolation misses of a row's effect on its own rank."""
    table: Floats
    """T, as groups by features."""
    stages: tuple[Interpolated, ...]


class _Sums(NamedTuple):
    """Sums of products over independent units, of the direct effects h and the features phi."""

    direct: Matrix
    """h'h: only its diagonal, or else all of it."""
    crossed: Floats
    """h'phi."""
    features: Floats
    """phi'phi."""


@dataclass(frozen=True)
class GroupInfluence:
    """The influence of every row on the estimates of a `form`."""

    ranked: Ranked
    value: Differentiable
    form: ByGroup
    of_rows: Callable[[Differentiable], Floats]
    """Returns the exact influence of each row on each of a few estimates, as estimates by rows."""

    @cached_property
    def _shared(self) -> Floats:
        """Each weighted row's influence on the common controls, as rows by controls."""
        rows = len(self.ranked.all_weights)
        if self.form.shared is None:
            return np.empty((rows, 0))
        count = len(self.form.shared.values)
        require_memory(
            2 * rows * count, f"the standard errors with {count} controls", "Use fewer controls."
        )
        weights = self.ranked.all_weights
        return np.asarray(self.of_rows(self.form.shared) / np.where(weights > 0, weights, 1)).T

    @cached_property
    def _knots(self) -> dict[RankStage, Knots]:
        """The knots of each stage, which are placed when a layer first needs them."""
        return {}

    def _knots_in_a_cell(self, cells: int) -> int:
        room = min(_TABLE / self.form.count, _FEWEST_KNOTS * _MOST_CELLS)
        return int(np.clip(room / cells, _FEWEST_KNOTS, _MOST_KNOTS))

    def _in_groups(self, values: Floats, codes: Ints, rows: Ints | slice) -> Matrix:
        """Put each value in the column of its group. `rows` says which weighted rows they are."""
        total = len(self.ranked.all_weights)
        ends = np.zeros(total + 1, dtype=np.int32 if total < 2**31 else np.intp)
        ends[1:][rows] = 1
        layout = values, codes.astype(ends.dtype), np.cumsum(ends, out=ends)
        return sparse.csr_array(layout, (total, self.form.count))

    def _layer(self, places: Ints) -> _Layer:
        form = self.form
        partials = layer_partials(self.value, form, places)
        h1 = partials.pop(None)
        in_own_rows = h1.copy()
        in_own_cells = []
        stages = []
        for stage in filter(None, list(partials)):
            gradient = partials.pop(stage)
            if isinstance(stage.ranks, KnownRanks):
                continue
            if (group_of_cell := _group_of_cell(stage, form.codes)) is not None:
                # A correction stays within its cell, so those of all groups fit in one array.
                total = np.zeros((1, len(self.ranked.all_weights)))
                stage.add_correction(gradient[None], total)
                codes = group_of_cell[stage.ranks.ties.cells()]
                in_own_cells.append(self._in_groups(total[0, stage.members], codes, stage.members))
            else:
                stages.append(self._tabulated(stage, gradient))
                in_own_rows += stage.scale * gradient * stages[-1].missed()
        direct = sum(in_own_cells, start=self._in_groups(in_own_rows, form.codes, self.ranked.rows))
        table = np.hstack([*(stage.at_knots for stage in stages), form.loadings_of(places)])
        return _Layer(
            self._in_groups(h1, form.codes, self.ranked.rows), direct, table, tuple(stages)
        )

    def _tabulated(self, stage: RankStage, gradient: Floats) -> Interpolated:
        assert isinstance(stage.ranks, EmpiricalRanks)
        if stage not in self._knots:
            cells = len(stage.ranks.cell_weights)
            self._knots[stage] = Knots.of(stage.ranks, cells * self._knots_in_a_cell(cells))
        knots = self._knots[stage]
        count = self.form.count
        what = f"the standard errors of {count:,} groups"
        require_memory(8 * count * len(knots.groups), what, "Rank within fewer cells.")
        layout = stage.scale * gradient, self.form.codes, np.arange(len(gradient) + 1)
        by_group = sparse.csc_array(layout, (count, len(gradient)))
        rows = np.arange(len(stage.ranks.weights))[stage.rows]
        return Interpolated(stage, knots, knots.corrections(by_group, rows))

    def _scores(
        self, direct: Matrix, stages: Sequence[Interpolated], sampling: Sampling
    ) -> Iterator[tuple[int, Matrix, list[Matrix]]]:
        """Yield some units at a time: a sign, their direct effects, and their features in parts."""
        weights = self.ranked.all_weights

        def features(rows: Ints) -> list[Matrix]:
            in_knots = [stage.interpolation_matrix(rows) for stage in stages]
            return [*in_knots, self._shared[rows]] if self._shared.size else in_knots

        if sampling.has_independent_rows and not (sampling.others or sampling.is_fixed):
            # Each row is a unit, so there is nothing to add up, and the rows are only scaled.
            scales = np.sqrt(weights * sampling.per_observation(weights))
            for block in blocks(len(weights), 1, _ENTRIES):
                parts = [direct[block], *features(np.arange(block.start, block.stop))]
                if np.any(scales[block] != 1):
                    parts = [times_rows(part.T, scales[block]).T for part in parts]
                yield 1, parts[0], parts[1:]
            return
        for sign, summing in sampling.signed_sums():
            for units in runs(summing.indptr, _ENTRIES):
                run = summing[units]
                rows = run.indices
                layout = run.data * weights[rows], np.arange(run.nnz), run.indptr
                sums = compact(sparse.csr_array(layout, (run.shape[0], run.nnz)))
                yield sign, sums @ direct[rows], [sums @ part for part in features(rows)]

    def _sums(
        self, direct: Matrix, stages: Sequence[Interpolated], sampling: Sampling, in_full: bool
    ) -> _Sums:
        count = direct.shape[1]
        width = sum(len(stage.knots.groups) for stage in stages) + self._shared.shape[1]
        squares = np.zeros((count, count) if in_full else count)
        crossed = np.zeros((count, width))
        products = np.zeros((width, width))
        for sign, scores, features in self._scores(direct, stages, sampling):
            if in_full:
                squares += sign * _product(scores, scores)
            else:
                squares += sign * np.bincount(scores.indices, scores.data**2, count)
            if features:
                crossed += sign * np.hstack([_product(scores, part) for part in features])
                products += sign * _cross_products(features)
        return _Sums(squares, crossed, products)

    def _of_own_rows(self, direct: Matrix, independent: Sampling) -> Floats:
        """Return the variance of some direct effects, if the rows were independent.

        It only has to show whether ranking cancels H1, so the controls' noise is left out.
        """
        weights = self.ranked.all_weights
        squares = np.concatenate(
            [
                part * sample.per_observation(part) * (not sample.is_fixed)
                for sample, part in independent.split(weights)
            ]
        )
        return np.asarray(squares @ direct.power(2))

    def variances(self, sampling: Sampling) -> tuple[Floats, Mask]:
        """Return the fields of Variances, as 3 by estimates, and mark those that may be off."""
        result = np.zeros((3, len(self.value.values)))
        is_doubtful = np.ones(len(self.value.values), dtype=bool)
        independent = sampling.unclustered()
        for places in self.form.places:
            layer = self._layer(places)
            variances, of_ranks = self._of_layer(layer, sampling)
            result[:2, places] = variances
            result[2, places] = self._of_own_rows(layer.h1, independent)
            if not sampling.has_independent_rows:
                # Tabulated corrections are too small to cancel anything, so they are left out here.
                result[1, places] = self._of_own_rows(layer.direct, independent)
            is_doubtful[places] = of_ranks > self._largest_share(layer) * variances
        return result, is_doubtful

    def _of_layer(self, layer: _Layer, sampling: Sampling) -> tuple[Floats, Floats]:
        """Return each group's variance, and that of its tabulated corrections alone."""
        sums = self._sums(layer.direct, layer.stages, sampling, in_full=False)
        table = layer.table
        variances = sums.direct + 2 * np.vecdot(table, sums.crossed)
        of_ranks = np.zeros(len(table))
        knots = table.shape[1] - self._shared.shape[1]
        for block in blocks(len(table), max(table.shape[1], 1), cells=2**20):
            through_ranks = table[block, :knots] @ sums.features[:knots]
            of_ranks[block] = np.vecdot(through_ranks[:, :knots], table[block, :knots])
            through_all = through_ranks + table[block, knots:] @ sums.features[knots:]
            variances[block] += np.vecdot(through_all, table[block])
        return variances.clip(min=0), of_ranks

    def _largest_share(self, layer: _Layer) -> float:
        """Return the share of a variance up to which the corrections can be interpolated.

        Interpolation between K knots errs by a small multiple of 1 / K^2.
        """
        cells = [len(stage.knots.ranks.cell_weights) for stage in layer.stages]
        return min(TOLERANCE * self._knots_in_a_cell(max(cells, default=1)) ** 2 / 10, 0.5)

    def covariance(self, sampling: Sampling, only_h1: bool) -> Floats:
        """Return the covariance of the estimates in `form.places`, one layer after another."""
        layers = [self._layer(places) for places in self.form.places]
        direct = sparse.hstack([layer.h1 if only_h1 else layer.direct for layer in layers], "csr")
        sums = self._sums(direct, () if only_h1 else layers[0].stages, sampling, in_full=True)
        table = np.vstack([layer.table for layer in layers])
        table = table[:, table.shape[1] - sums.features.shape[0] :]
        crossed = (sums.crossed + table @ sums.features / 2) @ table.T
        return np.asarray(sums.direct + crossed + crossed.T)

    def covariance_with(self, influences: Floats, sampling: Sampling, only_h1: bool) -> Floats:
        """Return the covariance of the estimates with a few others, which have these influences."""
        weights = self.ranked.all_weights
        # A covariance is linear in each row's influence, and these are the factors of that sum.
        factors = weights[:, None] * sum(
            sign * (summing.T @ (summing @ influences.T))
            for sign, summing in sampling.signed_sums()
        )
        rows = np.arange(len(weights))
        result = np.zeros((len(self.value.values), len(influences)))
        for places in self.form.places:
            layer = self._layer(places)
            stages = () if only_h1 else layer.stages
            features = [*(stage.interpolation_matrix(rows) for stage in stages), self._shared]
            of_features = np.vstack([part.T @ factors for part in features])
            table = layer.table[:, layer.table.shape[1] - len(of_features) :]
            result[places] = (layer.h1 if only_h1 else layer.direct).T @ factors
            result[places] += table @ of_features
        return result


def _product(left: Matrix, right: Matrix) -> Floats:
    """Return left'right as a dense matrix. Each of the two is dense, or a CSR matrix."""
    if not (sparse.issparse(left) and sparse.issparse(right)):
        return np.asarray(left.T @ right)
    lengths = [np.diff(matrix.indptr) for matrix in (left, right)]
    if any(np.ptp(each) or each[0] > 2 for each in lengths):
        return dense(left.T.tocsr() @ right)
    # Rows that are no sums have one or two entries each. Counting their products into the cells of
    # the result is then several times quicker than a sparse product.
    rows, width = right.shape
    places = left.indices.reshape(rows, -1, 1) * np.intp(width) + right.indices.reshape(rows, 1, -1)
    products = left.data.reshape(rows, -1, 1) * right.data.reshape(rows, 1, -1)
    sums = np.bincount(places.ravel(), products.ravel(), left.shape[1] * width)
    return np.asarray(sums.reshape(-1, width), dtype=float)


def _cross_products(parts: Sequence[Matrix]) -> Floats:
    """Return X'X for a matrix X whose columns come in these parts, which may be sparse."""
    products: list[list[Floats]] = []
    for number, part in enumerate(parts):
        known = [products[earlier][number].T for earlier in range(number)]
        products.append([*known, *(_product(part, later) for later in parts[number:])])
    return np.block(products)
