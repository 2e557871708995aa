"""The lines above a fit's table of coefficients."""

import numpy as np

from rankreg.errors import count, listing
from rankreg.model.base import Model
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
    if sample.regression_clusters is not None:
        clusters = len(np.unique(sample.regression_clusters))
        facts.append(("Clusters", f"{count(clusters, 'cluster')} of {options.cluster}"))
    facts += model.facts()
    if plan.backend == "crrr":
        facts.append(("Estimator", f"{plan.estimator}: {ESTIMATOR_WORDS[plan.estimator]}"))
    return facts
