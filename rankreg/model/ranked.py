"""The model behind r() and cr() formulas: rank stages, then a second step on the ranks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from rankreg.arrays import Floats, Matrix
from rankreg.data.table import Table
from rankreg.data.values import numbers
from rankreg.data.variables import Variables
from rankreg.design.groups import UnfitGroups, grouping_factors, unfit_groups
from rankreg.errors import DataError, FormulaError, count, hint, listing, warn
from rankreg.estimators import mobility
from rankreg.estimators.crrr import PairFit, PairSlope
from rankreg.estimators.moments import Grouping
from rankreg.estimators.rrr import Regression, RegressionFit
from rankreg.formula.terms import Term, factors_of
from rankreg.formula.tree import Marker
from rankreg.model import cautions, first_stage, measure_cautions
from rankreg.model.base import Measure, Model, Scatter, extremes, product_index, undefined_estimates
from rankreg.model.right_side import RightSide
from rankreg.model.slopes import equal_slopes
from rankreg.model.stages import Stage, StageBuilder
from rankreg.plan.plan import Plan
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.ties import TieGroups
from rankreg.sampling.rows import Sample, choose_rows
from rankreg.statistic import Ranked, Statistic

_ONE_RANK = "One of the two ranks takes a single value there."


@dataclass(frozen=True)
class RankedModel(Model):
    first: Ranked
    variables: Variables
    """On the rows of the regression."""
    stages: tuple[Stage, ...]
    right: RightSide
    regression: Regression
    """Least squares on the same columns, whichever estimator the plan names."""
    checks: tuple[tuple[str, str], ...]
    unfit: tuple[UnfitGroups, ...]

    @classmethod
    def of(cls, plan: Plan, table: Table) -> "RankedModel":
        sample = choose_rows(table, plan.variables(), plan.condition, plan.options)
        if sample.nobs < 3:
            raise DataError(f"too few rows: {sample.nobs} left, and a fit needs at least 3")
        variables, inside = _evaluate(plan, table, sample)
        builder = StageBuilder(variables, sample.weights, plan.options)
        fitted = [builder.fit(stage) for stage in plan.stages]
        stages = tuple(stage for stage, _ in fitted)
        ranked = Ranked(tuple(ranks for _, ranks in fitted), sample.weights, sample.rows)

        unfit = list[UnfitGroups]()
        while found := unfit_groups(plan, inside, ranked.ranks, sample.regression_clusters):
            unfit.append(found)
            sample = sample.without(found.rows, "in groups that cannot be fitted", found.warning)
            ranked = replace(ranked, rows=sample.rows)
            inside = Variables.of(
                table, plan.variables(), sample.positions[sample.rows], inside.states
            )

        clusters = sample.regression_clusters
        right = RightSide.of(plan, inside, ranked, clusters)
        regression = Regression(right.regressors, _response(plan, inside), _offset(plan, inside))
        outcome = regression.outcome(ranked)
        if np.ptp(outcome) == 0:
            raise DataError(f"{plan.response} has the same value in every row of the regression")
        names = pd.Index([column.name for column in right.columns.kept])
        statistic = _second_step(plan, inside, right, regression)
        checks, doubts = first_stage.review(plan, stages, ranked, outcome)
        warnings = [*plan.warnings, *sample.warnings, *inside.warnings, *builder.warnings]
        warnings += [*right.warnings, *doubts]
        withheld, lone = cautions.lone_levels(right, inside, ranked, clusters)
        parts = tuple(column.names for column in right.columns.kept)
        coefficients = Measure(
            "Coefficients", names, statistic, withheld=withheld, if_undefined=_ONE_RANK, parts=parts
        )
        value = statistic(ranked)
        warnings += lone + undefined_estimates(coefficients, value.values, plan.options.missing)
        warnings += cautions.thin_indicators(right.columns.spec, inside, clusters)
        warnings += cautions.crowded(len(names), sample.nobs, clusters is not None)
        return cls(
            plan=plan,
            table=table,
            sample=sample,
            first=ranked,
            coefficients=coefficients,
            value=value,
            warnings=tuple(dict.fromkeys(warnings)),
            variables=inside,
            stages=stages,
            right=right,
            regression=regression,
            checks=checks,
            unfit=tuple(unfit),
        )

    def facts(self) -> list[tuple[str, str]]:
        dropped = self.right.columns.dropped
        return [*self.checks, *([("Collinear", f"dropped {listing(dropped, 40)}")] * bool(dropped))]

    def notes(self, se: Floats | None) -> list[str]:
        return [
            *cautions.exact_fit(self.regression.outcome(self.first), self.residuals()),
            *([] if se is None else cautions.ties(self.first, self.coefficients, self.right, se)),
        ]

    def equal_slopes(self) -> Floats:
        return equal_slopes(self.right)

    def term_columns(self) -> dict[tuple[str, ...], list[int]]:
        columns, found = self.right.columns, dict[Term, list[int]]()
        for place, column in enumerate(columns.kept):
            found.setdefault(column.term, []).append(place)
        if not columns.spec.intercept:
            factors = columns.spec.factors
            of_levels = [term for term in found if all(factors[node].levels for node in term)]
            found |= {term: [] for term in of_levels[:1]}
        return {tuple(map(self.plan.label, term)): own for term, own in found.items() if term}

    def slopes(self) -> pd.Index:
        return self.coefficients.index[self.right.regressors.ranked_columns()]

    def scatter(self) -> Scatter:
        stage = self.regressor(None)
        groups, x = self.right.groups[stage].codes, self.first.ranks[stage]
        ends = self.expected_rank([0, 1], None).statistic(self.first).values.reshape(-1, 2)[groups]
        y = ends[:, 0] + x * (ends[:, 1] - ends[:, 0]) + self.residuals()
        return Scatter(self.plan.stages[stage].label, x, y, self.first.weights, groups)

    def matrix(self) -> Matrix:
        return self.right.regressors.at(self.first.ranks)

    def _predictions(self, matrix: Matrix) -> Floats:
        fit = cast(RegressionFit | PairFit, self.value)
        return np.where(fit.identifies(matrix), matrix @ fit.solution, np.nan)

    def residuals(self) -> Floats:
        return np.asarray(self.regression.outcome(self.first) - self._predictions(self.matrix()))

    def fitted(self) -> Floats:
        values, offset = self._predictions(self.matrix()), self.regression.offset
        return np.asarray(values if offset is None else values + offset)

    def predict(self, table: Table) -> Floats:
        plan = self.plan
        factors = factors_of(plan.terms)
        used = [stage.marker in factors for stage in plan.stages]
        nodes = [node for node in (*factors, *plan.offsets) if not isinstance(node, Marker)]
        nodes += [n for stage in plan.stages if stage.marker in factors for n in stage.variables()]
        rows, problems = self.variables.usable_rows(table, nodes, plan.options.missing)
        for unfit in self.unfit if len(rows) else ():
            new = Variables.of(table, unfit.groups.nodes, rows, self.variables.states)
            if (lost := unfit.which[unfit.groups.locate(new)]).any():
                problems.append(f"{count(lost.sum(), 'row')} in groups that the fit left out")
                rows = rows[~lost]
        if problems:
            warn(f"There is no prediction for {' and '.join(problems)}.")
        result = np.full(len(table.index), np.nan)
        if not len(rows):
            return result
        new = Variables.of(table, nodes, rows, self.variables.states)
        ranks = [
            stage.rank_new(own, new) if needed else np.empty(0)
            for stage, own, needed in zip(self.stages, self.first.stages, used, strict=True)
        ]
        values, offset = self._predictions(self.right.matrix(plan, new, ranks)), _offset(plan, new)
        result[rows] = values if offset is None else values + offset
        return result

    def regressor(self, label: str | None) -> int:
        """Return the stage of the ranked regressor with this label, or of the first one."""
        stages = {self.plan.stages[number].label: number for number in self.right.groups}
        if not stages:
            raise FormulaError("this needs a ranked regressor, as in r(y) ~ r(x)")
        if label is not None and (not isinstance(label, str) or label not in stages):
            raise FormulaError(f"no ranked regressor named {label!r}. {hint(str(label), stages)}")
        return min(stages.values()) if label is None else stages[label]

    def grouping(self, stage: int) -> tuple[Grouping, list[pd.Index]]:
        groups = self.right.groups[stage]
        return Grouping(groups.codes, len(groups)), groups.index()

    def pair(self, regressor: str | None) -> tuple[mobility.Pair, list[pd.Index], str]:
        """Return the two ranks that a mobility measure relates, their groups, and their names."""
        stage, plan = self.regressor(regressor), self.plan
        grouping, index = self.grouping(stage)
        outcome: int | EmpiricalRanks = 0
        label = plan.label(plan.response)
        if not isinstance(plan.response, Marker):
            everywhere = Variables.of(
                self.table, [plan.response], self.sample.positions, self.variables.states
            )
            ties = TieGroups.of(numbers(everywhere.series(plan.response), label))
            outcome = EmpiricalRanks(ties, self.sample.weights, plan.stages[stage].omega)
            label = f"r({plan.response})"
        names = f"{plan.stages[stage].label} to {label}"
        return mobility.Pair(outcome, stage, grouping), index, names

    def expected_rank(self, ranks: Sequence[float], regressor: str | None) -> Measure:
        stage = self.regressor(regressor)
        grouping, groups = self.grouping(stage)
        statistic = mobility.ExpectedRank(
            self.coefficients.statistic, self.regression, stage, tuple(ranks), grouping
        )
        label, own = self.plan.stages[stage].label, self.first.stages[stage]
        reach = extremes(self.first.ranks[stage], grouping.codes)
        warnings = measure_cautions.extrapolated(
            label, ranks, reach, self._group_names(stage), measure_cautions.heavy_ties([own])
        )
        if isinstance(self.plan.response, Marker) and not warnings:
            warnings = measure_cautions.impossible_ranks(statistic(self.first).values)
        points = pd.Index(ranks, name="p")
        at = "p" if len(ranks) > 1 else f"{ranks[0]:g}"
        return Measure(
            f"Expected {self.plan.label(self.plan.response)} at {label} = {at}",
            product_index(groups, [] if groups and len(ranks) == 1 else points),
            statistic,
            warnings=tuple(warnings),
        )

    def spearman(self, regressor: str | None) -> Measure:
        pair, groups, names = self.pair(regressor)
        marginal = [isinstance(pair.outcome, EmpiricalRanks) or self.plan.stages[0].kind == "r"]
        marginal.append(self.plan.stages[pair.regressor].kind == "r")
        statistic = mobility.Spearman.of(pair, self.first, marginal)
        tied = [r.omega for r in pair.ranks(self.first) if r.omega != 0.5 and r.ties.tied_rows()]
        notes = [
            f"Ties are ranked as in the fit, with omega = {omega:g}. "
            "Most software uses mid-ranks, which is omega = 0.5."
            for omega in tied[:1]
        ]
        index = product_index(groups) if groups else pd.Index(["spearman"])
        return Measure(
            f"Spearman's rank correlation, {names}",
            index,
            statistic,
            tuple(notes),
            if_undefined=_ONE_RANK,
        )

    def transition_matrix(self, bins: int, regressor: str | None) -> Measure:
        pair, groups, names = self.pair(regressor)
        statistic = mobility.Transitions(pair, bins)
        return self._with_cautions(
            Measure.transitions(names, groups, bins, statistic),
            statistic,
            "Tied rows are spread evenly over the bins that they span, on each side "
            "independently. That lowers the diagonal.",
        )

    def upward_mobility(self, bins: int, delta: float, regressor: str | None) -> Measure:
        pair, groups, names = self.pair(regressor)
        statistic = mobility.UpwardMobility(pair, bins, delta)
        return self._with_cautions(
            Measure.upward(names, groups, bins, delta, statistic),
            statistic,
            "Those who stay in a category do not count as rising, whatever omega is.",
        )

    def _with_cautions(self, measure: Measure, shares: mobility.ByOrigin, if_tied: str) -> Measure:
        is_tied = measure_cautions.heavy_ties(shares.pair.ranks(self.first))
        notes, warnings = [f"Ties are heavy. {if_tied}"] * is_tied, []
        sizes = measure_cautions.origin_sizes(shares.origins(self.first), self.first.weights)
        if self.plan.inference != "none":
            names = self._group_names(shares.pair.regressor)
            warnings = measure_cautions.thin_origins(sizes, names)
        return replace(
            measure,
            notes=tuple(notes),
            warnings=tuple(warnings),
            smallest_se=measure_cautions.smallest_share_errors(
                sizes, measure.statistic(self.first).values
            ),
            if_undefined="No row starts in that origin. Use fewer bins.",
        )

    def _group_names(self, stage: int) -> tuple[str, ...]:
        groups = self.right.groups[stage]
        return tuple(groups.name(group) or "the sample" for group in range(len(groups)))


def _evaluate(plan: Plan, table: Table, sample: Sample) -> tuple[Variables, Variables]:
    """Return the variables of the rank stages, and those of the regression, each on its rows."""
    if isinstance(sample.rows, slice):
        variables = Variables.of(table, plan.variables(), sample.positions, sample.states)
        return variables, variables
    staged = [node for stage in plan.stages for node in stage.variables()]
    ranked = Variables.of(table, staged, sample.positions, sample.states)
    inside = Variables.of(table, plan.variables(), sample.positions[sample.rows], ranked.states)
    return ranked, replace(inside, warnings=ranked.warnings + inside.warnings)


def _response(plan: Plan, variables: Variables) -> int | Floats:
    if isinstance(plan.response, Marker):
        return 0  # the plan lists the response's stage first
    return numbers(variables.series(plan.response), f"the outcome {plan.response}")


def _offset(plan: Plan, variables: Variables) -> Floats | None:
    offsets = [numbers(variables.series(node), f"the offset {node}") for node in plan.offsets]
    return np.sum(offsets, axis=0) if offsets else None


def _second_step(
    plan: Plan, variables: Variables, right: RightSide, regression: Regression
) -> Statistic[Ranked]:
    if plan.estimator == "regression":
        return regression
    (term,) = plan.terms
    categories = grouping_factors(term, variables)
    for factor in term:
        if not isinstance(factor, Marker) and factor not in categories:
            raise factor.span.error(
                f"{factor} holds numbers, so it does not define groups",
                f"For a slope in each group, write C({factor}). "
                "For a product, pass estimator='regression'.",
            )
    if 1 not in right.groups or len(right.columns.kept) != 2 * len(right.groups[1]):
        raise DataError(f"{plan.stages[1].label} hardly varies, so it has no slope")
    groups = right.groups[1]
    # formulaic lets the first factor vary fastest.
    order = np.lexsort(groups.members.T) if categories else np.zeros(1, dtype=np.intp)
    return PairSlope(plan.estimator, 0, 1, Grouping(np.argsort(order)[groups.codes], len(groups)))
