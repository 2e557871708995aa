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
from rankreg.measures import pairs
from rankreg.measures.definition import Measure, limits_of, product_index
from rankreg.measures.latent_parameters import joined_pair
from rankreg.model import CorrectedModel
from rankreg.model.true_values.distributions import TrueValues, rank_correlation
from rankreg.statistic import Numbers


def true_persistence(model: CorrectedModel, by_group: bool) -> Measure:
    outcome, regressor = joined_pair(model, "decompose()").modelled.values()
    sign = 1 if outcome.planned.increasing == regressor.planned.increasing else -1
    index = pd.Index(["overall", "within", "between", "within_share"])
    statistic = TruePersistence(sign)
    if by_group:
        stage = pairs.regressor_stage(model, None)
        index = product_index(pairs.group_labels(model, stage), index.rename("part"))
        groups = pairs.grouping(model, stage)
        in_data = np.full(len(model.rows.positions), -1)
        in_data[model.rows.regressed] = groups.codes
        in_table = pairs.grouping(model.correction.simulated, stage).codes
        statistic = TruePersistence(sign, groups.count, in_data, in_table)
    bounds = np.tile([1, 1, np.inf, np.inf], statistic.groups)
    return Measure(
        f"Persistence from {regressor.side.name} to {outcome.side.name}, for the true values",
        index,
        statistic,
        limits=limits_of(model, -bounds, bounds),
        groups=statistic.groups,
        group_codes=groups.codes if by_group else None,
    )


@dataclass(frozen=True)
class TruePersistence:
    sign: int
    """It is -1 if one of the two ranks is decreasing."""
    groups: int = 1
    in_data: Ints | int = 0
    """The group of each row of the data."""
    in_table: Ints | int = 0
    """The group of each row of the simulated table."""

    def __call__(self, true_values: TrueValues) -> Numbers:
        return Numbers(np.ravel([self._of(true_values, group) for group in range(self.groups)]))

    def _of(self, true_values: TrueValues, group: int) -> Floats:
        latent = true_values.latent
        points = true_values.tables.points
        simulated = true_values.simulated
        weights = points.weights(latent) * (self.in_table == group)
        correlations = _correlations(latent, simulated.true, points.patterns, weights)
        if true_values.anchor:
            values = [side.adjusted_values(latent.all_weights) for side in latent.sides]
            of_data = latent.all_weights * (self.in_data == group)
            observed = _correlations(latent, values, latent.patterns.codes, of_data)
            noisy = _correlations(latent, simulated.noisy, points.patterns, weights)
            correlations = anchoring.by_ratio(observed, correlations, noisy)
        overall, within = self.sign * correlations
        return np.array([overall, within, overall - within, within / overall])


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
