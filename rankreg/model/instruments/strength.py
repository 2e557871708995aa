"""The strength of instruments: a robust first-stage F that allows for the ranking."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rankreg._utils.arrays import Floats, Mask
from rankreg.design.design import Outcome
from rankreg.design.layout import Layout, of_terms
from rankreg.design.matrix import Column
from rankreg.estimators.least_squares import LeastSquares
from rankreg.estimators.two_stage import TwoStageFit
from rankreg.formula.terms import factors_of
from rankreg.formula.tree import Node
from rankreg.inference import normal
from rankreg.inference.influence import Influence
from rankreg.inference.summed import for_joint_tests
from rankreg.plan.plan import Plan
from rankreg.sampling.sampling import Sampling

_FEW_LEFT_OUT = 0.1


@dataclass(frozen=True)
class Strength:
    name: str
    """The endogenous coefficient."""
    f: float
    """NaN if the instruments are as many as the clusters, or their levels each lie in one."""

    @property
    def text(self) -> str:
        return "unknown" if np.isnan(self.f) else f"{self.f:.1f}"


@dataclass(frozen=True)
class Endogenous:
    """The endogenous columns and the excluded instruments, sorted by term and by group."""

    by_term: dict[str, list[int]]
    """The regressors' columns that add up to each endogenous variable, one for each group."""
    group_of: dict[int, str]
    instruments: dict[str, list[int]]
    """Each group's columns among the instruments."""

    @classmethod
    def of(cls, plan: Plan, layout: Layout) -> "Endogenous":
        assert layout.instruments is not None
        inside = _numbered(layout.columns.kept, plan.endogenous)
        excluded = _numbered(layout.instruments.kept, plan.instruments)
        every = [dict(column.parts) for column in (*inside.values(), *excluded.values())]
        groups = [
            node
            for node, factor in layout.columns.spec.factors.items()
            if factor.levels
            and node not in factors_of(plan.bracketed)
            and all(node in own for own in every)
        ]
        result = cls({}, {}, {})
        for place, column in inside.items():
            name, result.group_of[place] = _split_name(column, groups)
            result.by_term.setdefault(name, []).append(place)
        for place, column in excluded.items():
            result.instruments.setdefault(_split_name(column, groups)[1], []).append(place)
        return result


def _numbered(columns: Sequence[Column], terms: Sequence[tuple[Node, ...]]) -> dict[int, Column]:
    return {place: columns[place] for place in np.flatnonzero(of_terms(columns, terms)).tolist()}


def _split_name(column: Column, groups: Sequence[Node]) -> tuple[str, str]:
    """Return a column's name without its group, and the name of its group."""
    named = dict(zip([node for node, _ in column.parts], column.names, strict=True))
    group = ":".join(named.pop(node) for node in groups)
    return ":".join(named.values()), group


def strengths(
    plan: Plan, layout: Layout, fit: TwoStageFit, sampling: Sampling, inflation: float, lone: Mask
) -> list[Strength]:
    """With several endogenous terms, each F is for what the others leave of one of them.

    That is the conditional F of Sanderson and Windmeijer (2016). Otherwise one strong instrument
    would make every first stage look strong. `lone` marks the instruments that have no valid
    variance. A few are left out. More make the F unknown, because they bias the slope all the same.
    """
    sorted_columns, result = Endogenous.of(plan, layout), []
    for places in sorted_columns.by_term.values():
        outcome = Outcome().plus(layout.design.regressors, _net_of_others(fit, places))
        first = LeastSquares(layout.design.reduced_form(outcome))(fit.ranked)
        parts = [(sign, Influence(fit.ranked, first, own)) for sign, own in sampling.dimensions()]
        for place in places:
            own = sorted_columns.instruments[sorted_columns.group_of[place]]
            is_known = lone[own].mean() <= _FEW_LEFT_OUT
            own = [column for column in own if is_known and not lone[column]]
            df = max(len(own) - len(sorted_columns.by_term) + 1, 1)
            wald = _statistic(parts, own, sampling.fewest_clusters)
            result.append(Strength(layout.columns.kept[place].name, wald / inflation / df))
    return result


def _statistic(parts: list[tuple[int, Influence]], places: list[int], clusters: float) -> float:
    """Return the Wald statistic of some coefficients, or NaN if the clusters cannot give one."""
    if not 0 < len(places) < clusters:
        return np.nan
    values = parts[0][1].value.values
    contrast = np.asarray(np.array(places)[:, None] == np.arange(len(values)), dtype=float)
    covariances = for_joint_tests([(sign, part.covariance(contrast)) for sign, part in parts])
    if len(places) == 1:
        return _wald(values[places], covariances[0])
    return min(_wald(values[places], vcov) for vcov in covariances)


def _net_of_others(fit: TwoStageFit, places: list[int]) -> Floats:
    """Return the combination of regressors that the instrumented other columns leave of these."""
    combination = np.zeros(len(fit.solution))
    combination[places] = 1
    others = combination == 0
    scale = np.linalg.norm(fit.upper[:, others], axis=0)
    explained = np.linalg.lstsq(fit.upper[:, others] / scale, fit.upper @ combination)[0]
    combination[others] = -explained / scale
    return combination


def _wald(values: Floats, vcov: Floats) -> float:
    """Unlike a test, this must not fail where the covariance is singular."""
    z = normal.ratios(values, np.sqrt(np.diag(vcov)))
    if not np.isfinite(z).all():
        return np.inf
    variances, axes = normal.principal_axes(vcov)
    return float(np.sum((axes.T @ z) ** 2 / variances))
