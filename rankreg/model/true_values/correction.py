"""Adds the correction for measurement error to a regression on the observed ranks."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.data.cells import Cells
from rankreg.data.variables import Variables
from rankreg.errors import DataError, Degenerate
from rankreg.estimators.linear import LinearFit
from rankreg.formula.terms import factors_of
from rankreg.formula.tree import markers_in
from rankreg.measurement_error.copulas import FAMILIES
from rankreg.measurement_error.joint import Latent
from rankreg.measurement_error.side import Side
from rankreg.measurement_error.simulation import Points
from rankreg.model.ranked import RankedModel, estimator_of
from rankreg.model.true_values.distributions import Regression, Tables, TrueValues, sort_keys
from rankreg.model.true_values.roles import CopulaGroups, ModelRoles
from rankreg.model.true_values.table import simulated_model
from rankreg.model.true_values.variable import MIN_ROWS, LatentVariable, design_effect
from rankreg.plan.measurement_error import noisy_stages
from rankreg.plan.plan import Plan
from rankreg.plan.stages import PlannedStage
from rankreg.ranks.empirical import EmpiricalRanks


@dataclass(frozen=True)
class Correction:
    """What me() adds to a model."""

    modelled: dict[int, LatentVariable]
    """The one or two variables that are modelled, by their stage."""
    variables: Variables
    """Their values and their covariates, in all ranked rows."""
    groups: CopulaGroups
    simulated: RankedModel
    """The same regression on the table of true values."""
    true_values: TrueValues

    @property
    def latent(self) -> Latent:
        return self.true_values.latent


@dataclass(frozen=True)
class CorrectedModel(RankedModel):
    """A model with me(). The fields that it inherits describe the regression on observed ranks."""

    correction: Correction = field(kw_only=True)

    def resampled(self) -> TrueValues:
        return self.correction.true_values

    def of_fit(self, function: Callable[[LinearFit], Floats]) -> Floats:
        return self.correction.true_values.of_coefficients(function, function)

    def r_squared(self, within: bool = False) -> float:
        true_values = self.correction.true_values
        if self.plan.estimator == "correlation":
            return float(true_values.coefficients()[1] ** 2)
        return true_values.r_squared(within)


def corrected(model: RankedModel) -> CorrectedModel:
    """Fit the model of the true values, and attach it to the regression on the observed ones."""
    roles = ModelRoles.of(model)
    _check_copula_is_used(model.plan, roles)
    model = _with_comparable_ranks(model, roles)
    try:
        correction = _correction(model, roles)
    except Degenerate as error:
        raise DataError(f"{error}.") from None
    inherited = {each.name: getattr(model, each.name) for each in fields(model)}
    return CorrectedModel(**inherited, correction=correction)


def _check_copula_is_used(plan: Plan, roles: ModelRoles) -> None:
    if len(roles.modelled) == 1 and "copula" in plan.options.given:
        raise DataError(
            "copula= would be ignored: a copula joins the ranks of two continuous variables, and "
            "this formula models only one. Remove it."
        )


def _with_comparable_ranks(model: RankedModel, roles: ModelRoles) -> RankedModel:
    """Rank the data as the simulated table will be ranked, so that the two can be compared.

    A rank then has no term of 1/n, which depends on the size of the table. The bare slope between
    two modelled variables is the paper's: the correlation of their mid-ranks.
    """
    plan = model.plan
    stages = []
    for stage in model.distributions.stages:
        if isinstance(stage.ranks, EmpiricalRanks):
            stage = replace(stage, ranks=replace(stage.ranks, includes_self=False))
        stages.append(stage)
    ranked = replace(model.distributions, stages=tuple(stages))
    has_cells = any(stage.kind == "r" and stage.given for stage in plan.stages)
    if plan.is_bare_pair and len(roles.modelled) == 2 and not has_cells:
        plan = replace(plan, estimator="correlation")
        ranked = ranked.with_omega(0.5)
    estimator = estimator_of(plan, model.variables, model.layout)
    return replace(model, plan=plan, estimator=estimator, fit=estimator(ranked))


def _correction(model: RankedModel, roles: ModelRoles) -> Correction:
    plan = model.plan
    options = plan.options
    rows = model.rows
    nodes = [*plan.variables(), *factors_of(roles.given)]
    variables = Variables.of(model.table, nodes, rows.positions, model.variables.states)
    group_nodes = CopulaGroups.nodes(roles.moderators, variables) if len(roles.modelled) > 1 else []
    if set(group_nodes) - set(nodes):
        variables = Variables.of(model.table, nodes + group_nodes, rows.positions, variables.states)
    groups = CopulaGroups.of(group_nodes, variables)

    modelled = {
        stage: LatentVariable.of(
            model.table, rows, _with_bar(plan, plan.stages[stage]), roles.given, variables, options
        )
        for stage in roles.modelled
    }
    sides = [variable.side for variable in modelled.values()]
    for side in sides:
        _check_error_fits_groups(side, groups.cells)
    families = list(FAMILIES) if options.copula == "auto" else [options.copula]
    latent = Latent.of(sides, groups.cells.codes, families)
    latent = replace(latent, design_effects=tuple(design_effect(side, rows) for side in sides))

    points = Points.of(latent, options.anchor)
    signs = {stage: 1 if plan.stages[stage].increasing else -1 for stage in modelled}
    simulated = simulated_model(
        model,
        sources=latent.patterns.rows[points.patterns],
        weights=points.weights(latent),
        keys=sort_keys(signs, points.true_values(latent)),
    )
    tables = Tables(
        observed=Regression(model.estimator, model.distributions),
        simulated=Regression(simulated.estimator, simulated.distributions),
        points=points,
        signs=signs,
        outcome_stages=tuple(map(plan.stage_of, markers_in(plan.response))),
    )
    true_values = TrueValues(latent, tables, options.anchor)
    return Correction(modelled, variables, groups, simulated, true_values)


def _check_error_fits_groups(side: Side, groups: Cells) -> None:
    """Refuse a stated error that would leave some group's true values no variance."""
    if len(groups) == 1:  # the fit of the side checks the whole sample
        return
    sd = side.stated_sd(side.weights)
    values = side.adjusted_values(side.weights)
    # In a small group the spread can be this low by chance.
    for group in np.flatnonzero(groups.sizes() >= MIN_ROWS).tolist():
        rows = groups.codes == group
        spread = np.sqrt(np.cov(values[rows], aweights=side.weights[rows]))
        if sd >= spread:
            raise Degenerate(
                f"the measurement error of {side.name} would have sd {sd:.3g}, but in the group "
                f"{groups.name(group)}, {side.name} itself has only {spread:.3g}. Assume a smaller "
                "error, or fit that group on its own"
            )


def _with_bar(plan: Plan, stage: PlannedStage) -> PlannedStage:
    """An exact variable has no covariates of its own, and is modelled on the noisy one's."""
    return stage if stage.kind == "me" else replace(stage, given=noisy_stages(plan)[0].given)
