"""Persistence of the true values within and between groups, for decompose() of an me() fit.

Within groups, persistence is the correlation of the conditional ranks (Chernozhukov and others).
Here those are the ranks of the true values, given all the covariates of their model.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints
from rankreg.measurement_error import anchoring
from rankreg.measurement_error.joint import Latent
from rankreg.measures.definition import Measure, limits_of
from rankreg.measures.latent_parameters import joined_pair
from rankreg.model import CorrectedModel
from rankreg.model.true_values.distributions import TrueValues, rank_correlation
from rankreg.statistic import Numbers


def true_persistence(model: CorrectedModel) -> Measure:
    outcome, regressor = joined_pair(model, "decompose()").modelled.values()
    bounds = np.array([1, 1, np.inf, np.inf])
    return Measure(
        f"Persistence from {regressor.side.name} to {outcome.side.name}, for the true values",
        pd.Index(["overall", "within", "between", "within_share"]),
        TruePersistence(
            sign=1 if outcome.planned.increasing == regressor.planned.increasing else -1
        ),
        limits=limits_of(model, -bounds, bounds),
    )


@dataclass(frozen=True)
class TruePersistence:
    sign: int
    """It is -1 if one of the two ranks is decreasing."""

    def __call__(self, true_values: TrueValues) -> Numbers:
        latent = true_values.latent
        points = true_values.tables.points
        simulated = true_values.simulated
        weights = points.weights(latent)
        correlations = _correlations(latent, simulated.true, points.patterns, weights)
        if true_values.anchor:
            values = [side.adjusted_values(latent.all_weights) for side in latent.sides]
            observed = _correlations(latent, values, latent.patterns.codes, latent.all_weights)
            noisy = _correlations(latent, simulated.noisy, points.patterns, weights)
            correlations = anchoring.by_ratio(observed, correlations, noisy)
        overall, within = self.sign * correlations
        return Numbers(np.array([overall, within, overall - within, within / overall]))


def _correlations(
    latent: Latent, values: Sequence[Floats], patterns: Ints, weights: Floats
) -> Floats:
    """Return the rank correlation of two sides' values, overall and given the covariates.

    Values are placed in the conditional distribution of the true ones, even if they are noisy. The
    data and the noisy table are treated alike, which is all that anchoring needs.
    """
    conditional = [
        latent.margin(side).cdf(values[side], latent.patterns.columns[side], patterns)
        for side in (0, 1)
    ]
    return np.array([rank_correlation(values, weights), rank_correlation(conditional, weights)])
