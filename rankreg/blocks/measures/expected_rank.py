"""Expected ranks by blocks.

By blocks, no formula has a function of a rank, so every prediction is linear in each rank. The
expected outcome at the lowest and the highest rank therefore gives that at any other.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Matrix
from rankreg._utils.linalg import by_code, dense
from rankreg.blocks.covariance import Covariance
from rankreg.blocks.influence import BlockEquations
from rankreg.blocks.measures.summed import CoefficientEquations, Summed, covariance_of
from rankreg.blocks.model import BlockModel
from rankreg.diagnostics import measures as checks
from rankreg.estimators.least_squares import normal_equation_partials
from rankreg.estimators.moments import Grouping
from rankreg.measures import pairs
from rankreg.measures.binned_means import has_controls
from rankreg.measures.definition import Measure
from rankreg.measures.expected_rank import ExpectedRank, ExpectedRankValue
from rankreg.model import RankedModel
from rankreg.model.fixed_covariates import at_fixed_covariates
from rankreg.statistic import Partial


@dataclass(frozen=True)
class _PartsOfGroups(Grouping):
    """The groups of a block's rows. A mean over these is the block's share of the group's mean."""

    totals: Floats
    """The weight of each group in the whole table."""

    def weights(self, weights: Floats) -> Floats:
        return self.totals


@dataclass(frozen=True)
class Ends:
    """Each group's expected outcome at the two ends of one regressor's rank."""

    stage: int
    covariates: Mapping[str, Any]
    group_weights: Floats
    values: Floats
    """For each group, the value at the lowest rank and then at the highest."""
    means: Matrix
    """The mean regressors that go with each value."""
    shares: Matrix = None
    """With fe(), the share of each level's weight that lies in each group."""

    @classmethod
    def of(cls, model: BlockModel, stage: int, covariates: Mapping[str, Any]) -> "Ends":
        outline = model.outline
        ends = cls(stage, covariates, model.group_sums[stage][0], np.empty(0), None)
        if not has_controls(outline, stage):  # All rows of a group then have the same prediction.
            value = replace(ends.statistic(outline), grouping=pairs.grouping(outline, stage))
            at_ends = value.of(outline.fit)
            return replace(ends, values=at_ends.values, means=at_ends.means)
        values, means, shares = model.total(ends._sums, "means")
        if level_means := model.blueprint.solution.means:
            shares = sparse.csr_array(sparse.diags_array(1 / level_means.weights) @ shares)
        return replace(ends, values=values, means=means, shares=shares)

    def between(self, shares: Floats) -> Matrix:
        """Return the matrix that takes the values to those at these ranks, from 0 to 1."""
        each_group = sparse.eye_array(len(self.group_weights))
        return sparse.csr_array(sparse.kron(each_group, np.column_stack([1 - shares, shares])))

    def statistic(self, model: RankedModel) -> ExpectedRank:
        """Return the ordinary statistic for the model of one block."""
        design, held = at_fixed_covariates(model, self.stage, self.covariates)
        groups = model.layout.groups[self.stage]
        grouping = _PartsOfGroups(groups.codes, len(groups), self.group_weights)
        points = (0.0, model.plan.options.scale)
        return ExpectedRank(model.estimator, design, self.stage, points, grouping, held)

    def _sums(self, model: RankedModel) -> tuple[Floats, Matrix, Matrix]:
        statistic = self.statistic(model)
        value = statistic.of(model.fit)
        by_level = None
        for levels in model.layout.absorbed:
            places = levels.codes, statistic.grouping.codes
            shape = len(levels), len(self.group_weights)
            by_level = sparse.csr_array((np.array(model.distributions.weights), places), shape)
        return np.nan_to_num(value.values), value.means, by_level

    def value_in(self, model: RankedModel) -> ExpectedRankValue:
        """Return the whole table's values, with the rows of one block."""
        return ExpectedRankValue(self.statistic(model), model.fit, self.means, self.values)

    def covariance(
        self, model: BlockModel, of_coefficients: Covariance | None
    ) -> Covariance | None:
        """The equations are the coefficients', the groups' means at each end, and their effects."""
        if of_coefficients is None or not has_controls(model.outline, self.stage):
            return of_coefficients and of_coefficients.combined(self.means)
        coefficients = CoefficientEquations(model)
        groups = len(self.group_weights)
        each_group = np.eye(groups)
        loadings = [self.means @ coefficients.loadings]
        loadings += [np.kron(each_group, end) for end in ([[1], [0]], [[0], [1]])]
        if self.shares is not None:
            loadings.append(np.kron(each_group, [[1], [1]]))
        counts = tuple(matrix.shape[1] for matrix in loadings)
        partials = partial(self._partials, coefficients.combinations)
        equations = BlockEquations(partials, counts, coefficients.is_sparse)
        return covariance_of(model, equations, np.hstack(loadings))

    def _partials(self, combinations: Matrix, model: RankedModel) -> list[Iterable[Partial]]:
        value = self.value_in(model)
        codes = value.statistic.grouping.codes
        by_row = by_code(codes, len(self.group_weights), 1 / self.group_weights[codes])
        sets: list[Iterable[Partial]] = [normal_equation_partials(model.fit, combinations)]
        sets += [value.partials_of_means(place, by_row) for place in (0, 1)]
        for levels in model.layout.absorbed:
            projected = self.shares[levels.codes] @ sparse.diags_array(1 / self.group_weights)
            sets.append(model.fit.effect_partials(sparse.csc_array(projected.T)))
        return sets


def at_points(
    model: BlockModel,
    measure: Measure,
    ends: Ends,
    covariance: Covariance | None,
    p: Sequence[float],
) -> Summed:
    """Return the expected outcomes at the ranks `p`, given those at the ends."""
    plan = model.outline.plan
    between = ends.between(np.array(p) / plan.options.scale)
    values = dense(between @ ends.values)
    findings = (
        *checks.percentile_slip(plan, "p", p),
        *checks.points(model.outline, ends.stage, p, values),
    )
    return Summed(
        replace(measure, findings=findings), values, covariance and covariance.combined(between)
    )
