"""The influence function by blocks. One pass tabulates its corrections, and one sums its squares.

The estimates are combinations of *equations*, each a sum over the rows. As in
inference/one_pass.py, a row's influence on the equations is its direct effect, H1, plus a
correction for each rank, which is interpolated between knots.

With few equations, a row's *features* are that influence itself. With many, whose partials are
sparse, they are its H1 and its shares in the nearest knots, and the tables of corrections are
multiplied in at the end. Either way, the second pass sums the products of the features, after
adding them up within clusters. A cluster's rows can lie in any blocks, so that takes a shuffle.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from rankreg._utils.arrays import Floats, Ints, Matrix, Rows
from rankreg._utils.linalg import by_code, compact, dense, times_rows, weighted
from rankreg._utils.memory import require_memory
from rankreg.blocks.model import BlockModel, Blueprint
from rankreg.blocks.passes import Shuffled
from rankreg.blocks.ranking import member_bins
from rankreg.blocks.rows import Block, Hashes, crossed
from rankreg.blocks.source import ROWS_IN_A_PIECE
from rankreg.data.table import Table
from rankreg.inference.influence import summed_by_stage
from rankreg.model import RankedModel
from rankreg.plan.engine import needs_memory
from rankreg.ranks.bins import BinRanks
from rankreg.ranks.knots import Knots
from rankreg.statistic import Partial

_KNOTS_IF_DENSE = 2048
_KNOTS_IF_SPARSE = 512
"""There are fewer, because the products of sparse features have an entry for each pair of knots."""
_FEWEST_KNOTS = 64
"""Each cell has at least so many, which keeps a standard error within a relative 1e-3."""
_USUAL_TABLE = 2**20
"""With many equations or cells there are fewer knots, to keep a table of corrections this small."""
_LARGEST_TABLE = 2**24


@dataclass(frozen=True)
class BlockEquations:
    """Some sums over the rows, on which estimates depend. They come in one or more sets."""

    partials: Callable[[RankedModel], Sequence[Iterable[Partial]]]
    """Given a block's model, it returns the partial derivatives of each set in that block."""
    counts: tuple[int, ...]
    """The number of equations in each set."""
    is_sparse: bool
    """Whether each row enters only a few of the equations."""

    @property
    def count(self) -> int:
        return sum(self.counts)


class Squares(NamedTuple):
    """Sums over independent units, which are observations or the clusters of one dimension."""

    products: Matrix
    """The products of the units' features or, in the end, the covariance of the equations."""
    spread: Floats
    """For each equation, the sum of the squares of each unit's part in the variance of H1."""
    units: int
    regressed_units: int
    """The units that have a row in the regression."""


@dataclass(frozen=True)
class InfluenceSums:
    """All that inference needs of the influence on some equations."""

    unclustered: Squares
    clustered: tuple[Squares, ...]
    """One for each dimension of clusters and, with two, a third for the cells where they cross."""
    of_h1: Floats
    """The covariance without clusters, if the ranks were known."""
    bias: Floats
    """The term of order 1/n that comes from each row's part in its own rank."""


def influence_sums(model: BlockModel, equations: BlockEquations) -> InfluenceSums:
    """Take the two passes."""
    knots = [_knots(stage.ranks, equations) for stage in model.blueprint.stages]
    require_memory(
        10 * equations.count**2,
        f"the standard errors of {equations.count:,} sums",
        "Use fewer groups.",
    )
    width = 1 if equations.is_sparse else equations.count
    tables = [np.zeros((equations.count, len(each.groups))) for each in knots]
    bias = np.zeros(equations.count)
    if knots:
        *tables, bias = model.total(partial(_corrections, equations, knots), "corrections", width)

    # The workers need the tables only if the features are the influences themselves.
    features = _Features(model.blueprint, equations, knots, [] if equations.is_sparse else tables)
    width = max(width, model.width)
    by_dimension: dict[int, Squares] = {}
    if model.outline.plan.options.clusters:
        buckets = 1 + model.counts.ranked_rows // ROWS_IN_A_PIECE
        work = partial(_by_cluster, features, buckets)
        (by_row, of_h1), by_dimension = model.passes.with_shuffle(
            work, _of_clusters, buckets, "errors", width
        )
    else:
        by_row, of_h1 = model.passes.total(partial(_by_row, features), "errors", width)

    def of_equations(squares: Squares) -> Squares:
        if not equations.is_sparse:
            return squares
        return squares._replace(products=_with_corrections(squares.products, tables))

    clustered = tuple(of_equations(by_dimension[number]) for number in sorted(by_dimension))
    return InfluenceSums(of_equations(by_row), clustered, dense(of_h1), bias)


def _knots(ranks: BinRanks, equations: BlockEquations) -> Knots:
    cells = len(ranks.cell_weights)
    most = _KNOTS_IF_SPARSE if equations.is_sparse else _KNOTS_IF_DENSE
    per_cell = int(np.clip(_USUAL_TABLE // (equations.count * cells), _FEWEST_KNOTS, most))
    knots = ranks.coarse_knots(per_cell)
    if equations.count * len(knots.groups) > _LARGEST_TABLE:
        raise needs_memory(
            f"computing the standard errors of so many estimates, with ranks within {cells:,} "
            "cells,",
            "Fit one region at a time, with subset=.",
        )
    return knots


def _with_corrections(products: Matrix, tables: Sequence[Floats]) -> Floats:
    """Turn the products of sparse features into the covariance of the equations."""
    if not tables:
        return dense(products)
    at_knots = np.hstack(tables)
    count = len(at_knots)
    products = sparse.csr_array(products)
    mixed = products[:count, count:] @ at_knots.T
    of_ranks = at_knots @ (products[count:, count:] @ at_knots.T)
    return np.asarray(dense(products[:count, :count]) + mixed + mixed.T + of_ranks)


# The first pass


def _corrections(
    equations: BlockEquations, knots: Sequence[Knots], model: RankedModel
) -> tuple[Floats, ...]:
    """Return a block's share of each stage's table, as equations by knots, and last of the bias."""
    tables = [np.zeros((equations.count, len(each.groups))) for each in knots]
    bias = np.zeros(equations.count)
    weights = model.rows.of_regression.per_observation(model.distributions.weights)
    ends = np.cumsum(equations.counts)
    for end, count, partials in zip(ends, equations.counts, equations.partials(model), strict=True):
        in_set = slice(end - count, end)
        for stage, gradient in summed_by_stage(partials).items():
            if stage is None:
                continue
            # A partial may be in the ranks of a stage under another rule for ties.
            ranks = stage.ranks
            bins = stage.rows
            assert isinstance(ranks, BinRanks)
            assert not isinstance(bins, slice)
            number = [each.ranks.ties is ranks.ties for each in knots].index(True)
            gradient = sparse.csc_array(gradient) if sparse.issparse(gradient) else gradient
            at_knots = replace(knots[number], ranks=ranks).corrections(gradient, bins)
            tables[number][in_set] += stage.scale * at_knots
            bias[in_set] += stage.scale * (gradient @ ranks.bias_in(bins, weights))
    return *tables, bias


# The second pass


@dataclass(frozen=True)
class _Features:
    blueprint: Blueprint
    equations: BlockEquations
    knots: Sequence[Knots]
    tables: Sequence[Floats]

    def of(self, block: Block) -> tuple[Matrix, Matrix]:
        """Return the features and H1 of a block's ranked rows, each with a column for every row."""
        bins = member_bins(self.blueprint.stages, block)
        direct = self._direct(block, bins)
        rows = len(block.positions)
        if self.equations.is_sparse:
            shares = [
                _among(knots.interpolation_matrix(bins[number]).T, block.members(number), rows)
                for number, knots in enumerate(self.knots)
            ]
            features = compact(sparse.vstack([direct, *shares], format="csc"))
        else:
            features = direct.copy()
            for number, knots in enumerate(self.knots):
                corrections = knots.interpolated(self.tables[number], bins[number])
                features[:, block.members(number)] += corrections
        return weighted(features, block.weights), weighted(direct, block.weights)

    def _direct(self, block: Block, bins: list[Ints]) -> Matrix:
        equations = self.equations
        shape = equations.count, len(block.positions)
        model = self.blueprint.model_of(block, bins)
        if model is None:
            return sparse.csc_array(shape) if equations.is_sparse else np.zeros(shape)
        by_set = [_first_h1(partials) for partials in equations.partials(model)]
        if equations.is_sparse:
            direct = sparse.vstack([sparse.csc_array(each) for each in by_set], format="csc")
        else:
            direct = dense(by_set[0]) if len(by_set) == 1 else np.vstack(list(map(dense, by_set)))
        return _among(direct, block.rows.regressed, shape[1])


def _first_h1(partials: Iterable[Partial]) -> Matrix:
    """Each set of equations yields its whole H1 first, which spares computing the rest."""
    first = next(iter(partials))
    assert first.stage is None
    return first.values


def _among(values: Matrix, rows: Rows, total: int) -> Matrix:
    """Spread a matrix with a column for each of some rows over `total` rows, with zeros between."""
    if isinstance(rows, slice):
        return values
    if sparse.issparse(values):
        return sparse.csc_array(values @ by_code(rows, total, np.ones(len(rows))).T)
    result = np.zeros((len(values), total))
    result[:, rows] = values
    return result


def _gram(values: Matrix) -> Matrix:
    """Return the sum of the outer products of the columns."""
    if sparse.issparse(values) and values.nnz > 0.05 * np.prod(values.shape):
        filled = dense(values)  # as for large clusters, which have most of the features
        return sparse.csr_array(filled @ filled.T)
    return values @ values.T


def _of_observations(block: Block, features: Matrix, direct: Matrix) -> tuple[Any, Matrix]:
    """Return a block's sums without clusters, and each row's part in the variance of H1."""
    sampling = block.rows.sampling
    if sampling.frequency is not None:
        # A row's influence is shared by its f observations, so its square counts 1/f times.
        features = times_rows(features, sampling.frequency**-0.5)
        direct = times_rows(direct, sampling.frequency**-0.5)
    variances = direct * direct
    spread = (variances * variances) @ sampling.per_observation(np.ones(len(block.positions)))
    regressed = block.table.size(block.is_regressed)
    return (Squares(_gram(features), spread, sampling.size, regressed), _gram(direct)), variances


def _by_row(features: _Features, table: Table) -> tuple[Squares, Matrix] | None:
    block = features.blueprint.rules.block(table)
    if not len(block.positions):
        return None
    sums: tuple[Squares, Matrix] = _of_observations(block, *features.of(block))[0]
    return sums


class _ClusterSums(NamedTuple):
    """What the rows of some clusters add up to, so far. Each matrix has a column for each."""

    hashes: Hashes
    features: Matrix
    variances: Matrix
    regressed: Floats

    def merged(self) -> "_ClusterSums":
        """Add up the columns that belong to the same cluster."""
        codes, hashes = pd.factorize(self.hashes)
        summing = by_code(codes, len(hashes), np.ones(len(codes))).T
        return _ClusterSums(hashes, *(_by_column(values @ summing) for values in self[1:]))

    def columns(self, chosen: Ints) -> "_ClusterSums":
        return _ClusterSums(*(values[..., chosen] for values in self))


def _by_column(values: Matrix) -> Matrix:
    return sparse.csc_array(values) if sparse.issparse(values) else values


def _by_cluster(features: _Features, buckets: int, table: Table) -> Shuffled | None:
    """Sum a block's rows within clusters, and address each sum to the bucket of its cluster."""
    block = features.blueprint.rules.block(table)
    if not len(block.positions):
        return None
    by_row, direct = features.of(block)
    sums, variances = _of_observations(block, by_row, direct)
    is_regressed = block.is_regressed[block.positions].astype(float)
    dimensions = list(block.clusters[0])
    if len(dimensions) == 2:
        dimensions.append(crossed(dimensions, len(block.positions)))
    parcels = []
    for number, hashes in enumerate(dimensions):
        clusters = _ClusterSums(hashes, by_row, variances, is_regressed).merged()
        bucket_of = (clusters.hashes % np.uint64(buckets)).astype(np.intp)
        for bucket, chosen in pd.Series(bucket_of).groupby(bucket_of).indices.items():
            parcels.append((int(bucket), (number, clusters.columns(chosen))))
    return Shuffled(sums, parcels)


def _of_clusters(parcels: list[tuple[int, _ClusterSums]]) -> dict[int, Squares]:
    """Return the sums over the clusters of one bucket, all of whose rows have now arrived."""
    result = {}
    for dimension in {number for number, _ in parcels}:
        parts = zip(*(sums for number, sums in parcels if number == dimension), strict=True)
        clusters = _ClusterSums(*map(_side_by_side, parts)).merged()
        result[dimension] = Squares(
            products=_gram(clusters.features),
            spread=(clusters.variances * clusters.variances).sum(axis=1),
            units=len(clusters.hashes),
            regressed_units=int(np.count_nonzero(clusters.regressed)),
        )
    return result


def _side_by_side(parts: Sequence[Matrix]) -> Matrix:
    if sparse.issparse(parts[0]):
        return sparse.hstack(parts, format="csc")
    return np.concatenate(parts, axis=-1)
