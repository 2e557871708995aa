"""The expected outcome at a given rank of a regressor, in each group."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from rankreg.arrays import Floats
from rankreg.checks import number, number_list
from rankreg.design.design import DesignValues
from rankreg.diagnostics import measures as checks
from rankreg.estimators.linear import Estimator, LinearFit
from rankreg.estimators.measurement_error.integrals import Line
from rankreg.estimators.moments import Grouping
from rankreg.linalg import dense
from rankreg.measures import pairs
from rankreg.measures.definition import ON_RANKS, Measure, measure, product_index
from rankreg.model import LatentModel, Model
from rankreg.stages.stage import Ranked
from rankreg.statistic import Partial


@measure(
    ON_RANKS, ("p",), p=partial(number_list, check=number(0, 1)), regressor=pairs.regressor_name
)
def expected_rank(model: Model, p: Sequence[float], regressor: str | None) -> Measure:
    stage, plan, points = pairs.regressor_stage(model, regressor), model.plan, pd.Index(p, name="p")
    if isinstance(model, LatentModel):
        line = Line((0.5,) * len(p), tuple(rank - 0.5 for rank in p))
        return Measure(f"Expected rank at p, {pairs.pair_name(model, stage)}", points, line)
    statistic = ExpectedRank(model.estimator, stage, tuple(p), pairs.grouping(model, stage))
    groups, at = pairs.group_labels(model, stage), "p" if len(p) > 1 else f"{p[0]:g}"
    return Measure(
        f"Expected {plan.label(plan.response)} at {plan.stages[stage].label} = {at}",
        product_index(groups, [] if groups and len(p) == 1 else points),
        statistic,
        tuple(checks.extrapolation(model, stage, p, statistic.of(model.fit).values)),
        inflation=model.inflation,
    )


@dataclass(frozen=True)
class ExpectedRank:
    """Each group's mean prediction when one ranked regressor is set to p in every row."""

    estimator: Estimator
    stage: int
    points: tuple[float, ...]
    grouping: Grouping

    def at(self, ranked: Ranked, point: float) -> DesignValues:
        ranks = list(ranked.ranks)
        ranks[self.stage] = np.full(len(ranked.weights), point)
        return DesignValues.of(self.estimator.design, ranks)

    def __call__(self, ranked: Ranked) -> "ExpectedRankValue":
        return self.of(self.estimator(ranked))

    def of(self, fit: LinearFit) -> "ExpectedRankValue":
        weights, codes = fit.ranked.weights, self.grouping.codes
        shares = weights / self.grouping.weights(weights)[codes]
        averaging = sparse.csr_array((shares, (codes, np.arange(len(codes)))))
        means = np.stack([dense(averaging @ self.at(fit.ranked, p).matrix) for p in self.points], 1)
        offsets = self.grouping.sums(shares * self.estimator.design.offset)
        if fit.absorption.factors:
            # The effects are what they explain of the outcome, less that of the regressors times b.
            offsets += averaging @ fit.absorption.projected(fit.data.outcome)
            means -= dense(averaging @ fit.data.matrix - averaging @ fit.net_regressors)[:, None]
        offsets[self.grouping.sums(weights) == 0] = np.nan  # a draw has left this group out
        values = fit.predict(means.reshape(-1, means.shape[2])) + np.repeat(
            offsets, len(self.points)
        )
        return ExpectedRankValue(self, fit, means, values)


@dataclass(frozen=True)
class ExpectedRankValue:
    statistic: ExpectedRank
    fit: LinearFit
    means: Floats
    """The mean regressors, as groups by points by columns."""
    values: Floats

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        """The coefficients are estimated, and so are the means of the other regressors."""
        statistic, fit, ranked = self.statistic, self.fit, self.fit.ranked
        grouping, shape = statistic.grouping, self.means.shape[:2]
        yield from fit.partials(contrast @ self.means.reshape(len(self.values), -1))
        scaled = contrast.reshape(-1, *shape) / grouping.weights(ranked.weights)[:, None]
        if fit.absorption.factors:
            yield from fit.effect_partials(scaled.sum(axis=2)[:, grouping.codes])
        shifts = fit.row_effects + statistic.estimator.design.offset
        for place, point in enumerate(statistic.points):
            data, by_row = statistic.at(ranked, point), scaled[:, grouping.codes, place]
            means = np.nan_to_num(self.values).reshape(shape)[grouping.codes, place]
            yield Partial("H1", by_row * (data.matrix @ fit.solution + shifts - means))
            for stage, slope in data.slopes(fit.solution).items():
                if stage != statistic.stage:
                    yield Partial("H2", by_row * (slope * ranked.weights), ranked.stages[stage])
