"""The lines above and below a fit's table of coefficients."""

import numpy as np

from rankreg.arrays import Floats
from rankreg.errors import Degenerate, count, listing
from rankreg.model.base import Model
from rankreg.model.ranked import RankModel
from rankreg.plan.describe import ESTIMATOR_WORDS


def fit_facts(model: Model) -> list[tuple[str, str]]:
    plan, sample, options = model.plan, model.sample, model.plan.options
    left_out = [f"{number:,} {reason}" for reason, number in sample.left_out.items()]
    rows = f"{sample.nobs:,} used, " + (f"dropped {listing(left_out)}" if left_out else "0 dropped")
    facts = [("Formula", plan.formula), ("Rows", rows)]
    if plan.condition:
        among = f"all {len(sample.positions):,} complete rows"
        among = among if options.ranks_from == "all" else "the subset"
        facts.append(("Subset", f"{plan.condition}; ranks are among {among}"))
    if options.weights:
        facts.append(("Weights", options.weights))
    if options.cluster:
        facts.append(("Clusters", f"{count(sample.units, 'cluster')} of {options.cluster}"))
    facts += model.facts()
    if plan.backend == "crrr":
        facts.append(("Estimator", f"{plan.estimator}: {ESTIMATOR_WORDS[plan.estimator]}"))
    return facts


def tie_notes(model: Model, se: Floats) -> list[str]:
    """Say so if the rule for ties moves a slope by more than its standard error."""
    if not isinstance(model, RankModel):
        return []
    if not any(ranks.ties.tied_rows() for ranks in model.first.stages):
        return []
    statistic = model.coefficients.statistic
    try:
        slopes = np.array([statistic(model.first.with_omega(w)).values for w in (0, 0.5, 1)])
    except Degenerate:
        return []
    uses = list(model.right.regressors.uses.values())
    # Without a ranked regressor, the slopes are those of the plain regressors.
    is_slope = np.any(uses, axis=0) if uses else [bool(c.parts) for c in model.right.columns.kept]
    moves = np.ptp(slopes, axis=0) * is_slope / np.maximum(se, 1e-8)
    if moves.max() <= 1:
        return []
    worst = int(moves.argmax())
    return [
        f"Ties matter: {model.coefficients.index[worst]} goes from {slopes[0, worst]:.4g} at "
        f"omega = 0 to {slopes[2, worst]:.4g} at omega = 1, a range of more than its standard "
        "error. See tie_sensitivity()."
    ]
