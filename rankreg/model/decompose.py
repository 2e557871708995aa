"""Which decomposition a formula has, and what its parts are called."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rankreg.errors import FormulaError
from rankreg.estimators.decomposition import Persistence, VarianceShares
from rankreg.estimators.rrr import Regressors
from rankreg.formula.terms import Term
from rankreg.linalg import effective_rows
from rankreg.model.base import Measure
from rankreg.model.ranked import RankedModel
from rankreg.ranks import Ranks
from rankreg.ranks.conditional import ConditionalRanks
from rankreg.ranks.empirical import EmpiricalRanks

_PARTS = ["overall", "within", "between", "within_share", "between_means", "between_covariances"]


def decomposition(model: RankedModel) -> Measure:
    plan = model.plan
    kinds = [stage.kind for stage in plan.stages]
    if len(kinds) == 2 and plan.response == plan.stages[0].marker and plan.intercept:
        marker = plan.stages[1].marker
        controls = [term for term in plan.terms if marker not in term]
        is_marginal = kinds == ["r", "cr"] and not plan.stages[0].given
        if is_marginal and controls and len(plan.terms) == len(controls) + 1 and not plan.offsets:
            return _variance_shares(model, controls)
        if "cr" in kinds and len(plan.terms) == 1 and not plan.offsets:
            return _persistence(model)
    raise FormulaError(
        "decompose() applies to cr(y) ~ cr(x) | a, for within and between persistence, and to "
        "r(y) ~ cr(x | a) + a, for shares of variance"
    )


def _as_set(terms: tuple[Term, ...] | list[Term]) -> set[frozenset[object]]:
    return {frozenset(term) for term in terms}


def _persistence(model: RankedModel) -> Measure:
    outcome, regressor = model.plan.stages
    if any(len(groups) > 1 for groups in model.right.groups.values()):
        notes = ["The groups are pooled. For one group, fit it with subset=."]
    elif len(model.plan.terms[0]) > 1:
        raise FormulaError("decompose() needs the ranked regressor alone, or by group")
    else:
        notes = []
    same = outcome.kind == regressor.kind and _as_set(outcome.given) == _as_set(regressor.given)
    if not same:
        notes.append("The two parts of 'between' exist only with the same covariates on each side.")
    u, v = (
        EmpiricalRanks(ranks.ties.pooled(), model.sample.weights, ranks.omega, counts_self=False)
        for ranks in model.first.stages
    )
    statistic = Persistence(model.plan.estimator, (u, v), split=same)
    overall, within = np.abs(statistic(model.first).values[:2])
    # Where the covariates have no effect, fitting them leaves a bias of about this size in
    # "between" and its parts, and hardly any variance.
    bias = within * sum(map(_columns, model.first.stages)) / effective_rows(model.sample.weights)
    smallest = np.array([0, 0, bias, bias / overall, bias, bias])
    return Measure(
        f"Persistence from {regressor.marker.value} to {outcome.marker.value}",
        pd.Index(_PARTS if same else _PARTS[:4]),
        statistic,
        tuple(notes),
        smallest_se=smallest if same else smallest[:4],
    )


def _columns(ranks: Ranks) -> int:
    """Count the covariates' columns or cells, less the constant."""
    if isinstance(ranks, ConditionalRanks):
        return len(ranks.model.basis.columns) - 1
    return len(ranks.ties.edges) - 2


def _variance_shares(model: RankedModel, controls: list[Term]) -> Measure:
    plan, full = model.plan, model.regression
    if not _as_set(controls) <= _as_set(plan.stages[1].given) or 1 not in full.regressors.uses:
        raise FormulaError(
            "the shares of variance add up only if the rank is conditional on every control. "
            "Write r(y) ~ cr(x | a) + a, with the same a in both places."
        )
    if (plan.stages[1].marker,) not in plan.terms:
        raise FormulaError("decompose() needs the conditional rank as a term of its own")
    covariates = full.regressors.select(np.flatnonzero(~full.regressors.uses[1]))
    constant = Regressors(np.ones((model.sample.nobs, 1)), {})
    # Covariates with no effect still explain this share, by chance, and with hardly any variance.
    chance = (covariates.fixed.shape[1] - 1) / effective_rows(model.first.weights)
    return Measure(
        f"Shares of the variance of {plan.stages[0].label}",
        pd.Index(["conditional_rank", "covariates", "unexplained"]),
        VarianceShares(
            replace(full, regressors=constant), replace(full, regressors=covariates), full
        ),
        smallest_se=np.array([0, chance, chance]),
    )
