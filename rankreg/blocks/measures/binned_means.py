"""Binned means by blocks, with analytic errors.

In memory their errors come from the bootstrap. Here each is a ratio of two sums, whose derivative
in the edges of its bin is taken as for a transition matrix.

With controls C, which include the dummies of any fe(), the fit's residuals e are regressed on C and
on fine steps S in each group's rank, as in measures/binned_means.py. Let d be the coefficients of
C, and u the residuals. The mean in bin b of group g is then

    mean_b(outcome - what the controls add in the fit) - (mean_b(C) - mean_g(C)) d

Its equations are the bin's mean, the group's mean of the controls, and the sums of S u and C u.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Matrix
from rankreg._utils.linalg import by_code, dense, gram, times_rows
from rankreg.blocks.covariance import Covariance
from rankreg.blocks.influence import BlockEquations
from rankreg.blocks.measures.expected_rank import Ends
from rankreg.blocks.measures.summed import Summed, covariance_of
from rankreg.blocks.measures.transitions import require_large_sample
from rankreg.blocks.model import BlockModel
from rankreg.design.design import RegressorValues
from rankreg.diagnostics import measures as checks
from rankreg.estimators.moments import Grouping
from rankreg.formula.terms import term_text
from rankreg.formula.tree import markers_in
from rankreg.measures import origins, pairs
from rankreg.measures.binned_means import (
    BinnedMeans,
    control_columns,
    has_controls,
    net_inverse,
    step_count,
)
from rankreg.measures.definition import Measure
from rankreg.measures.transition_derivative import Crossings
from rankreg.model import RankedModel
from rankreg.plan.engine import needs_memory
from rankreg.statistic import Partial

MAX_LEVELS = 2000
"""The most levels of fe() that binned means are net of. Each is a control here."""

Slopes = Mapping[int, Floats | float]
"""For some stages, the derivative of a value in each row's rank."""


class _Sums(NamedTuple):
    """Weighted sums over the rows. The last three are None without controls."""

    by_origin: Floats
    """Origins by four sums: of ones, the weights again, the regressor's rank and the outcome."""
    controls_by_origin: Matrix = None
    by_step: Matrix = None
    """Steps by the controls, the fit's residual, and ones."""
    products: Matrix = None
    """The products of those same columns."""


@dataclass(frozen=True)
class _InBlock:
    """Builds what the sums and the partials both need, for the model of one block."""

    stage: int
    edges: origins.Edges
    steps: int
    ends: Ends | None
    """The fitted line of each group, if there are controls to net out."""

    def statistic(self, model: RankedModel) -> BinnedMeans:
        grouping = pairs.grouping(model, self.stage)
        controls = control_columns(model, self.stage)
        design = model.layout.design
        return BinnedMeans(design, self.stage, self.edges, grouping, None, controls, self.steps)

    def added(self, model: RankedModel) -> Floats | float:
        """Return what each row's controls add in the fit, beyond the average in its group."""
        if self.ends is None:
            return 0.0
        return self.statistic(model).added_by_controls(self.ends.value_in(model))

    def controls(self, model: RankedModel) -> Matrix:
        columns = control_columns(model, self.stage)
        ranked = model.distributions
        rows = len(ranked.weights)
        parts = [sparse.csr_array(columns.at(ranked.inputs) if columns else (rows, 0))]
        parts += [by_code(each.codes, len(each), np.ones(rows)).T for each in model.layout.absorbed]
        return sparse.hstack(parts, format="csr")

    def sums(self, model: RankedModel) -> _Sums:
        ranked = model.distributions
        weights = ranked.weights
        statistic = self.statistic(model)
        regressor = ranked.stages[self.stage]
        by_origin = origins.origin_weights(regressor, self.edges, statistic.grouping, weights)
        ones = np.ones(len(weights))
        per_observation = model.rows.of_regression.per_observation(weights)
        net = _outcomes(model) - self.added(model)
        totals = by_origin @ np.column_stack([ones, per_observation, regressor.values, net])
        if self.ends is None:
            return _Sums(totals)
        controls = self.controls(model)
        last = sparse.csr_array(np.column_stack([model.fit.residuals, ones]))
        columns = sparse.hstack([controls, last], format="csr")
        steps = statistic.grouping.count * self.steps
        by_step = by_code(statistic.step_codes(ranked), steps, np.array(weights)) @ columns
        return _Sums(totals, by_origin @ controls, by_step, gram(columns, np.array(weights)))


def _outcomes(model: RankedModel) -> Floats:
    return model.fit.data.outcome + model.layout.design.offset


@dataclass(frozen=True)
class _Netting:
    """The regression of the fit's residuals on the controls and the steps."""

    coefficients: Floats
    step_effects: Floats
    group_means: Floats
    """The mean of the controls times their coefficients, in each group."""
    gaps: Floats
    """The mean controls in each origin, less those in its group."""
    loadings: Floats
    """How the coefficients move with the equations of the steps, and then of the controls."""

    @classmethod
    def of(cls, sums: _Sums, groups: int, totals: Floats) -> "_Netting":
        by_step = dense(sums.by_step)
        step_weights = np.maximum(by_step[:, -1:], 1e-300)
        step_means = by_step / step_weights
        products = sums.products - by_step.T @ step_means
        inverse = np.zeros((0, 0))
        if len(products) > 2:  # An offset alone leaves no controls.
            inverse = net_inverse(products[:-2, :-2], sums.products[:-2, :-2])
        coefficients = inverse @ products[:-2, -2]
        by_group = by_step.reshape(groups, -1, by_step.shape[1]).sum(axis=1)
        group_means = by_group[:, :-2] / by_group[:, -1:]
        origin_means = dense(sums.controls_by_origin) / totals[:, None]
        return cls(
            coefficients=coefficients,
            step_effects=step_means[:, -2] - step_means[:, :-2] @ coefficients,
            group_means=group_means @ coefficients,
            gaps=origin_means - np.repeat(group_means, len(totals) // groups, axis=0),
            loadings=np.hstack([-inverse @ step_means[:, :-2].T, inverse]),
        )


@dataclass(frozen=True)
class Binned:
    """The binned means of the whole table, for each group and then each bin."""

    in_block: _InBlock
    totals: Floats
    """The weight of each origin, or NaN if it is empty."""
    sizes: Floats
    ranks: Floats
    """The regressor's mean rank, at which a plot puts each point."""
    values: Floats
    netting: _Netting | None

    @classmethod
    def of(cls, model: BlockModel, stage: int, edges: origins.Edges, ends: Ends) -> "Binned":
        outline = model.outline
        groups = len(outline.layout.groups[stage])
        steps = step_count(model.counts.regressed / groups)
        in_block = _InBlock(stage, edges, steps, ends if has_controls(outline, stage) else None)
        sums: _Sums = model.total(in_block.sums, "binned means")
        weights, squares, ranks, outcomes = sums.by_origin.T
        totals = np.where(weights > 1e-9, weights, np.nan)
        values = outcomes / totals
        netting = None
        if in_block.ends:
            netting = _Netting.of(sums, groups, totals)
            values -= netting.gaps @ netting.coefficients
        sizes = weights**2 / np.maximum(squares, 1e-300)
        return cls(in_block, totals, sizes, ranks / totals, values, netting)

    def summed(self, model: BlockModel, measure: Measure) -> Summed:
        outline = model.outline
        stage = self.in_block.stage
        findings = (
            *checks.thin_origins(outline, stage, self.sizes),
            *checks.same_variable(outline, stage),
        )
        return Summed(replace(measure, findings=findings), self.values, self._covariance(model))

    def _covariance(self, model: BlockModel) -> Covariance | None:
        loadings = [sparse.diags_array(np.nan_to_num(1 / self.totals))]
        if self.netting:
            group_weights = model.group_sums[self.in_block.stage][0]
            bins = len(self.in_block.edges) - 1
            loadings.append(sparse.kron(sparse.diags_array(1 / group_weights), np.ones((bins, 1))))
            loadings.append(
                sparse.csr_array(-np.nan_to_num(self.netting.gaps) @ self.netting.loadings)
            )
        counts = tuple(matrix.shape[1] for matrix in loadings)
        equations = BlockEquations(self._partials, counts, is_sparse=True)
        return covariance_of(model, equations, sparse.csr_array(sparse.hstack(loadings)))

    def _partials(self, model: RankedModel) -> list[Iterator[Partial]]:
        """Return the partials of the origins, and with controls of the groups and the netting."""
        in_block = self.in_block
        statistic = in_block.statistic(model)
        groups = statistic.grouping
        outcome_slopes = dict(model.layout.design.outcome.slopes(model.distributions.inputs))
        if self.netting is None:
            return [self._of_origins(model, groups, _outcomes(model), outcome_slopes)]

        controls = in_block.controls(model)
        explained = controls @ self.netting.coefficients
        added = in_block.added(model) + explained - self.netting.group_means[groups.codes]
        steps = statistic.step_codes(model.distributions)
        residuals = model.fit.residuals - explained - self.netting.step_effects[steps]
        control_slopes = self._control_slopes(model, statistic)
        net_slopes = outcome_slopes | {stage: -slope for stage, slope in control_slopes.items()}
        ones = np.ones(len(steps))
        in_steps = by_code(steps, len(self.netting.step_effects), ones)
        steps_and_controls = sparse.vstack([in_steps, controls.T], format="csc")
        return [
            self._of_origins(model, groups, _outcomes(model) - added, net_slopes),
            _of_sums(model, by_code(groups.codes, groups.count, ones), added, control_slopes),
            _of_sums(model, steps_and_controls, residuals, net_slopes),
        ]

    def _control_slopes(self, model: RankedModel, statistic: BinnedMeans) -> dict[int, Floats]:
        """Return the derivative of what the controls add, in each rank among them."""
        assert self.netting is not None
        if statistic.controls is None:
            return {}
        coefficients = self.netting.coefficients[: statistic.controls.fixed.shape[1]]
        values = RegressorValues(statistic.controls, model.distributions.inputs)
        slopes = values.slopes(coefficients)
        return {stage: model.fit.slopes[stage] + slope for stage, slope in slopes.items()}

    def _of_origins(
        self, model: RankedModel, groups: Grouping, net: Floats, slopes: Slopes
    ) -> Iterator[Partial]:
        """Yield the partials of the sum, in each origin, of the net outcome less its mean."""
        ranked = model.distributions
        edges = self.in_block.edges
        regressor = ranked.stages[self.in_block.stage]
        means = np.nan_to_num(self.values)
        shares = origins.origin_weights(regressor, edges, groups, np.ones(len(net))).tocoo()
        gaps = shares.data * (net[shares.col] - means[shares.row])
        yield Partial("H1", sparse.csc_array((gaps, shares.coords), shares.shape))
        yield from _in_ranks(model, shares.tocsc(), slopes)
        for crossings in Crossings.of(regressor, edges):
            rates = crossings.rates.tocoo()
            rows = crossings.rows[rates.row]
            origin = groups.codes[rows] * (len(edges) - 1) + rates.col
            entries = rates.data * (net[rows] - means[origin]), (rates.row, origin)
            moved = sparse.csr_array(entries, (len(crossings.rows), len(means)))
            yield crossings.partial(moved, ranked.weights)


def _of_sums(
    model: RankedModel, by_row: Matrix, values: Floats, slopes: Slopes
) -> Iterator[Partial]:
    """Yield the partials of weighted sums of values, where `by_row` is sums by rows."""
    yield Partial("H1", times_rows(by_row, values))
    yield from _in_ranks(model, by_row, slopes)


def _in_ranks(model: RankedModel, by_row: Matrix, slopes: Slopes) -> Iterator[Partial]:
    ranked = model.distributions
    for stage, slope in slopes.items():
        yield Partial("H2", times_rows(by_row, slope * ranked.weights), ranked.stages[stage])


def require_points(model: BlockModel) -> None:
    """Refuse binned means that cannot be computed by blocks."""
    if any(len(levels) > MAX_LEVELS for levels in model.outline.layout.absorbed):
        raise needs_memory(
            f"netting more than {MAX_LEVELS:,} fixed effects out of binned means, as plot() does,",
            "Use expected_rank(), or a fit with coarser effects.",
        )


def require_errors(model: BlockModel, stage: int) -> None:
    """Refuse binned means whose standard errors cannot be computed by blocks."""
    plan = model.outline.plan
    require_large_sample(model, "binned_means", [stage])
    marker = plan.stages[stage].marker
    plain = {marker, *model.outline.layout.groups[stage].nodes}
    for term in plan.terms:
        if marker in markers_in(*term) and set(term) - plain and plan.inference != "none":
            raise needs_memory(
                f"With the term {term_text(term)}, the standard errors of binned_means() come "
                "from the "
                "bootstrap. That",
                "For the estimates alone, pass inference='none', or use plot().",
            )
