"""The lines above a result's table."""

import numpy as np

from rankreg.errors import count, listing
from rankreg.formula.tree import Node
from rankreg.model.base import Model
from rankreg.plan.describe import ESTIMATOR_WORDS
from rankreg.plan.options import Options
from rankreg.sampling.rows import Sample


def sample_facts(sample: Sample, condition: Node | None, options: Options) -> list[tuple[str, str]]:
    left_out = [f"{number:,} {reason}" for reason, number in sample.left_out.items()]
    dropped = f"dropped {listing(left_out)}" if left_out else "0 dropped"
    facts = [("Rows", f"{sample.nobs:,} used, {dropped}")]
    if condition:
        among = f"all {len(sample.positions):,} complete rows"
        among = among if options.ranks_from == "all" else "the subset"
        facts.append(("Subset", f"{condition}; ranks are among {among}"))
    if options.weights:
        facts.append(("Weights", options.weights))
    if sample.regression_clusters is not None:
        clusters = len(np.unique(sample.regression_clusters))
        facts.append(("Clusters", f"{count(clusters, 'cluster')} of {options.cluster}"))
    return facts


def fit_facts(model: Model) -> list[tuple[str, str]]:
    plan = model.plan
    facts = [("Formula", plan.formula), *sample_facts(model.sample, plan.condition, plan.options)]
    facts += model.facts()
    if plan.backend == "crrr":
        facts.append(("Estimator", f"{plan.estimator}: {ESTIMATOR_WORDS[plan.estimator]}"))
    return facts
