"""Fit the copula by maximum likelihood, given both margins (the paper's section 4.2)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import optimize

from rankreg._utils.arrays import Floats, Ints, Mask, blocks
from rankreg.measurement_error.copulas import Copula, log_prior
from rankreg.measurement_error.likelihood import CACHED_NUMBERS
from rankreg.measurement_error.margin import Margin
from rankreg.measurement_error.side import Side
from rankreg.measurement_error.size import ROUGH

_RATIO_FLOOR = 1e-6
"""This is added to each row's likelihood ratio, so that one wild pair cannot drag the fit."""
_OUTLIER_DENSITY = 1e-12
"""A value whose standardised density is far below this says nothing about its true rank."""
_LEAST_CURVATURE = 1e-7
"""A smaller second difference of the objective is mostly rounding error."""
_SD_BETWEEN_GROUPS = 0.2
"""The prior's standard deviation of a group's Kendall's tau around the common one. It is wide, and
so moves only groups of a few dozen rows, whose own estimate is about as uncertain as this."""


@dataclass(frozen=True)
class CellEvidence:
    """What one side's observed values say about the cells in which their true values lie."""

    levels: Floats
    """The edges of the cells, as ranks given the covariates."""
    ratios: Floats
    """Rows by cells: the posterior probability of each cell, divided by its prior probability."""

    @classmethod
    def of(cls, side: Side, margin: Margin, weights: Floats) -> "CellEvidence":
        """Evaluate the rows that have any weight. A bootstrap draw leaves over a third without."""
        is_weighted = weights != 0
        observed = side.adjusted_values(weights)[is_weighted]
        columns = side.columns[:, is_weighted]
        scales = side.scales_or_ones()[is_weighted]
        prior = np.diff(margin.levels)
        joint = np.vstack(
            [
                margin.joint(observed[rows], columns[:, rows], scales[rows])
                for rows in blocks(len(observed), len(prior), cells=CACHED_NUMBERS)
            ]
        )
        joint += _OUTLIER_DENSITY / side.residual_sd * prior
        return cls(margin.levels, joint / joint.sum(axis=1, keepdims=True) / prior)


@lru_cache(maxsize=1024)
def _masses(copula: Copula, u_levels: bytes, v_levels: bytes) -> Floats:
    """Return the probability of each pair of cells. All draws ask about the same few copulas."""
    return copula.masses(np.frombuffer(u_levels), np.frombuffer(v_levels))


@dataclass(frozen=True)
class CopulaLikelihood:
    """The likelihood of a copula, relative to that of independent true values."""

    outcome: CellEvidence
    regressor: CellEvidence
    weights: Floats
    """They add up to the effective sample size, which sets the data's weight against the prior."""
    common_tau: float | None = None
    """If these are the rows of one group, the Kendall's tau of all groups together."""

    def log_likelihood(self, copula: Copula) -> float:
        masses = _masses(copula, self.outcome.levels.tobytes(), self.regressor.levels.tobytes())
        ratios = np.einsum("nl,nl->n", self.outcome.ratios @ masses, self.regressor.ratios)
        return float(self.weights @ np.log(ratios + _RATIO_FLOOR))

    def objective(self, parameter: float, family: type[Copula]) -> float:
        """Return minus the penalised log likelihood, at any finite parameter.

        Beyond the family's bounds, this is the value at the bound plus the distance from it.
        """
        lower, upper = family.bounds
        copula = family(min(max(parameter, lower), upper))
        penalty = abs(parameter - copula.parameter) - log_prior(copula)
        if self.common_tau is not None:
            penalty += 0.5 * ((copula.kendall_tau() - self.common_tau) / _SD_BETWEEN_GROUPS) ** 2
        return penalty - self.log_likelihood(copula)

    def maximise(self, family: type[Copula], tolerance: float) -> Copula:
        """Return the family's best copula, with its parameter right to `tolerance` / 1000."""
        result = optimize.minimize_scalar(
            self.objective,
            args=(family,),
            bounds=family.bounds,
            options={"xatol": 1e-3 * tolerance},
        )
        return family(float(result.x))

    def newton_step(self, start: Copula) -> Copula:
        """Return the copula that one Newton step reaches from the sample's, in a bootstrap draw.

        Near a bound of the family the objective is no parabola, so a full search takes over.
        """
        family = type(start)
        lower, upper = family.bounds
        room = min(start.parameter - lower, upper - start.parameter)
        spacing = 0.01 * room
        below, at, above = (
            self.objective(start.parameter + side * spacing, family) for side in (-1, 0, 1)
        )
        curvature = below - 2 * at + above
        if curvature > _LEAST_CURVATURE:
            step = spacing * (below - above) / (2 * curvature)
            if abs(step) < room / 2:
                return family(start.parameter + step)
        return self.maximise(family, ROUGH)

    def of_group(self, rows: Mask, common: Copula) -> "CopulaLikelihood":
        """Return the likelihood of the marked rows, with a prior around the `common` copula."""
        outcome = replace(self.outcome, ratios=self.outcome.ratios[rows])
        regressor = replace(self.regressor, ratios=self.regressor.ratios[rows])
        return CopulaLikelihood(outcome, regressor, self.weights[rows], common.kendall_tau())


@dataclass(frozen=True)
class Dependence:
    """How the two true values go together, given the covariates: a copula for each group."""

    common: Copula
    """The copula that fits all rows best."""
    by_group: tuple[Copula, ...]
    log_likelihood: float
    """The gain over independence, in the sample."""

    @classmethod
    def of(
        cls, likelihood: CopulaLikelihood, groups: Ints, family: type[Copula], tolerance: float
    ) -> "Dependence":
        """Fit the copulas of one family. `groups` numbers each row's group from 0."""
        common = likelihood.maximise(family, tolerance)
        if not groups.any():
            return cls(common, (common,), likelihood.log_likelihood(common))
        copulas = []
        log_likelihood = 0.0
        for group in range(groups.max() + 1):
            of_group = likelihood.of_group(groups == group, common)
            copulas.append(of_group.maximise(family, tolerance))
            log_likelihood += of_group.log_likelihood(copulas[-1])
        return cls(common, tuple(copulas), log_likelihood)

    def in_draw(self, likelihood: CopulaLikelihood, groups: Ints) -> "Dependence":
        """Fit these copulas again, to the likelihood of a bootstrap draw."""
        common = likelihood.newton_step(self.common)
        if len(self.by_group) == 1:
            return replace(self, common=common, by_group=(common,))
        copulas = [
            likelihood.of_group(rows, common).newton_step(copula)
            for copula, rows in self._with_rows(groups)
        ]
        return replace(self, common=common, by_group=tuple(copulas))

    @property
    def family(self) -> str:
        """The copulas' name, as a key of `FAMILIES`."""
        return type(self.common).__name__.lower()

    def h(self, u: Floats, v: Floats, groups: Ints) -> Floats:
        """Return P(U <= u | V = v) in each row, under the copula of the row's group."""
        result = np.empty(len(groups))
        for copula, rows in self._with_rows(groups):
            result[rows] = copula.h(u[rows], v[rows])
        return result

    def h_inverse(self, p: Floats, v: Floats, groups: Ints) -> Floats:
        """Return the p-quantile of U given V = v in each row, under the copula of its group."""
        if len(self.by_group) == 1:
            return self.common.h_inverse(p, v)
        result = np.empty(len(groups))
        for copula, rows in self._with_rows(groups):
            result[rows] = copula.h_inverse(p[rows], v[rows])
        return result

    def _with_rows(self, groups: Ints) -> Iterator[tuple[Copula, Mask]]:
        for group, copula in enumerate(self.by_group):
            yield copula, groups == group
