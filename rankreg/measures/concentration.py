"""Concentration indices: how unequally an outcome h is spread along the rank of a regressor.

With u the mid-rank and mu the mean of h, the generalized index is G = 2 cov(h, u). The other kinds
rescale it (Wagstaff, Paci and van Doorslaer 1991; Wagstaff 2005; Erreygers 2009).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg._utils.checks import number, number_list, one_of, refuse
from rankreg.data.levels import label_of
from rankreg.errors import DataError, FormulaError
from rankreg.estimators.moments import Grouping
from rankreg.formula.terms import factors_of
from rankreg.formula.tree import markers_in
from rankreg.inference.uncertainty import UNLIMITED, Limits
from rankreg.measures import pairs
from rankreg.measures.definition import Measure, measure, product_index
from rankreg.model import RankedModel
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.stage import Ranked, RankStage
from rankreg.ranks.ties import TieGroups
from rankreg.statistic import ByGroup, Partial, ResidualTerm, mean_term

DEFAULT_BOUNDS = (0, 1)
_TITLES = {
    "standard": "Concentration index",
    "generalized": "Generalized concentration index",
    "erreygers": "Erreygers' concentration index",
    "wagstaff": "Wagstaff's concentration index",
}
_BOUNDED_KINDS = ("erreygers", "wagstaff")
_CURVE_POINTS = np.linspace(0, 1, 201)


def _bounds(name: str, value: Any) -> tuple[float, float]:
    ends = number_list(name, value, number())
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise refuse(name, value, "the lowest and the highest possible outcome, such as (0, 1)")
    return ends[0], ends[1]


@measure(("rrr",), kind=one_of(*_TITLES), bounds=_bounds)
def concentration_index(model: RankedModel, kind: str, bounds: tuple[float, float]) -> Measure:
    plan = model.plan
    stage = pairs.regressor_stage(model, None)
    _check_formula(model, stage)
    grouping = pairs.grouping(model, stage)
    ranked = model.distributions
    outcome = model.fit.data.outcome
    means = grouping.sums(ranked.weights * outcome) / grouping.weights(ranked.weights)
    _check_outcome(str(plan.response), outcome, means, kind, bounds)

    ties = pairs.ties_within_groups(
        ranked.stages[stage], grouping, model.rows.of_regression.frequency
    )
    is_gini = kind == "standard" and plan.stages[stage].value == plan.response
    title = f"{_TITLES[kind]} of {plan.response} by {plan.stages[stage].label}"
    if is_gini and plan.stages[stage].increasing and not plan.stages[stage].given:
        title = f"Gini coefficient of {plan.response}"
    groups = pairs.group_labels(model, stage)
    index = product_index(groups) if groups else pd.Index([kind])
    statistic = Concentration(outcome, ties, grouping, kind, bounds)
    is_within_one = kind in _BOUNDED_KINDS or (kind == "standard" and outcome.min() >= 0)
    curves = None
    if means.min() > 0:
        curves = pd.DataFrame(
            statistic.curves(ranked).T,
            pd.Index(
                _CURVE_POINTS, name=f"Share of the rows, from the lowest {plan.stages[stage].label}"
            ),
            pd.Index(
                map(label_of, index) if groups else ["sample"], name=f"Share of all {plan.response}"
            ),
        )
    return Measure(
        title,
        index,
        statistic,
        limits=Limits(-1, 1) if is_within_one else UNLIMITED,
        groups=grouping.count,
        group_codes=grouping.codes,
        if_undefined="The outcome is at one of its bounds in every row there.",
        concentration=curves,
    )


def _check_formula(model: RankedModel, stage: int) -> None:
    plan = model.plan
    if markers_in(plan.response):
        raise FormulaError(
            "concentration_index() needs the outcome itself, and not its rank. Fit h ~ r(x), or "
            "y ~ r(y) for the Gini coefficient."
        )
    allowed = {plan.stages[stage].marker, *model.layout.groups[stage].nodes}
    if set(factors_of(plan.terms)) - allowed or plan.absorbed or plan.offsets or plan.instruments:
        raise FormulaError(
            "concentration_index() needs h ~ r(x), or h ~ r(x):g for groups. It describes how the "
            "outcome is spread, so controls would play no part in it. To standardise for age, "
            "adjust the outcome first, and fit that."
        )


def _check_outcome(
    name: str, outcome: Floats, means: Floats, kind: str, bounds: tuple[float, float]
) -> None:
    low, high = bounds
    if kind not in _BOUNDED_KINDS and bounds != DEFAULT_BOUNDS:
        raise FormulaError("bounds= would be ignored. It serves kind='erreygers' and 'wagstaff'.")
    if kind in _BOUNDED_KINDS and (outcome.min() < low or outcome.max() > high):
        raise DataError(
            f"{name} runs from {outcome.min():g} to {outcome.max():g}, beyond the bounds of "
            f"{low:g} and {high:g}. Give its lowest and highest possible value as bounds=."
        )
    if kind == "standard" and means.min() < 0:
        raise DataError(
            f"the standard index divides by the mean of {name}, which is negative. Use "
            "kind='generalized'."
        )


@dataclass(frozen=True)
class Concentration:
    """The index of each group, whose rows are ranked among themselves."""

    outcome: Floats
    ties: TieGroups
    """The order of the regressor within each group."""
    grouping: Grouping
    kind: str
    bounds: tuple[float, float]

    def _mid_ranks(self, ranked: Ranked) -> RankStage:
        ranks = EmpiricalRanks(self.ties, ranked.weights, 0.5, includes_self=False)
        return RankStage(ranks, ranked.rows, ranked.rows)

    def _factors(self, means: Floats) -> tuple[Floats, Floats]:
        """Return what this kind multiplies G by, and the derivative of that in the mean."""
        low, high = self.bounds
        ones = np.ones_like(means)
        match self.kind:
            case "standard":
                means = np.where(means > 0, means, np.nan)
                return 1 / means, -1 / means**2
            case "erreygers":
                return 4 / (high - low) * ones, 0 * ones
            case "wagstaff":
                room = (high - means) * (means - low)
                room = np.where(room > 1e-12 * (high - low) ** 2, room, np.nan)
                return (high - low) / room, -(high - low) * (high + low - 2 * means) / room**2
        return ones, 0 * ones

    def __call__(self, ranked: Ranked) -> "ConcentrationValue":
        groups = self.grouping
        codes = groups.codes
        weights = ranked.weights
        stage = self._mid_ranks(ranked)
        totals = groups.weights(weights)
        means = groups.sums(weights * self.outcome) / totals
        centred = self.outcome - means[codes]
        products = 2 * centred * (stage.shares - 0.5)
        generalized = groups.sums(weights * products) / totals
        factors, slopes = self._factors(means)
        values = np.where(groups.sums(weights) > 0, generalized * factors, np.nan)
        factors = np.nan_to_num(factors)[codes]
        through_mean = np.nan_to_num(generalized * slopes)[codes] * centred
        return ConcentrationValue(
            values=values,
            grouping=groups,
            stage=stage,
            in_weight=factors * (products - generalized[codes]) + through_mean,
            in_rank=2 * factors * centred * weights,
        )

    def curves(self, ranked: Ranked) -> Floats:
        """Return each group's cumulative share of the outcome, as groups by `_CURVE_POINTS`."""
        rows = pd.DataFrame(
            {
                "group": self.grouping.codes,
                "rank": self._mid_ranks(ranked).shares,
                "weight": ranked.weights,
                "outcome": ranked.weights * self.outcome,
            }
        )
        curves = []
        # Tied rows are merged, so that the curve is straight across them.
        for _, of_group in rows.groupby(["group", "rank"]).sum().groupby(level="group"):
            shares = np.vstack([[0, 0], of_group.cumsum() / of_group.sum()])
            curves.append(np.interp(_CURVE_POINTS, shares[:, 0], shares[:, 1]))
        return np.array(curves)


@dataclass(frozen=True)
class ConcentrationValue:
    """The indices, with their derivatives times the total weight of each row's group."""

    values: Floats
    grouping: Grouping
    stage: RankStage
    in_weight: Floats
    """For each row, the derivative of its group's index in its weight, at fixed ranks."""
    in_rank: Floats
    """The derivative in the row's rank."""

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        totals = self.grouping.weights(self.stage.ranks.weights)
        by_row = (contrast / totals)[:, self.grouping.codes]
        yield Partial("H1", by_row * self.in_weight)
        yield Partial("H2", by_row * self.in_rank, self.stage)

    def residual_terms(self) -> list[ResidualTerm]:
        """For the rule for small samples, each index is a mean over its group."""
        groups = self.grouping
        weights = self.stage.ranks.weights
        return [mean_term(self.in_weight, groups.codes, groups.count, weights)]

    def by_group(self) -> ByGroup | None:
        return ByGroup.in_order(self.grouping.codes, self.grouping.count, len(self.values))
