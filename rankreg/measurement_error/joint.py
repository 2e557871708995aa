"""The joint distribution of the two true values: two margins, then a copula (section 4.2)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import optimize

from rankreg._utils.arrays import Floats, Ints, blocks
from rankreg._utils.memory import require_memory
from rankreg._utils.threads import side_by_side
from rankreg.errors import Degenerate
from rankreg.measurement_error.copulas import FAMILIES, Copula, log_prior
from rankreg.measurement_error.margin import Margin
from rankreg.measurement_error.side import Side, SideFit
from rankreg.measurement_error.size import EXACT, IN_A_DRAW, ROUGH, posterior_shares

_STRAY = 1e-6
_PER_ROW = 200
"""Numbers held for each row: a few arrays over the cells of ranks, and the pooled corners."""


@dataclass(frozen=True)
class Parameters:
    """All that one fit estimates. It is small, so the bootstrap keeps one for each draw."""

    sides: tuple[SideFit, SideFit]
    copula: Copula
    log_likelihoods: dict[str, float]
    """For each family that was tried, the gain over independence."""


def _posterior(side: Side, fit: SideFit, weights: Floats) -> Floats:
    """Return each row's posterior chance of each cell of true ranks, divided by the prior one."""
    observed, margin = side.adjusted(weights)[0], fit.margin
    masses = np.diff(margin.levels)
    parts = blocks(len(observed), len(masses))
    scales = np.ones(len(observed)) if side.scales is None else side.scales
    joint = np.vstack(
        [margin.joint(observed[rows], side.columns[:, rows], scales[rows]) for rows in parts]
    )
    joint += 1e-12 / side.units[1] * masses  # so an outlier gets a flat posterior
    return np.asarray(joint / joint.sum(axis=1, keepdims=True) / masses)


def residual_correlation(sides: tuple[Side, Side], weights: Floats) -> float:
    moments = np.cov([side.standardised(weights) for side in sides], aweights=weights)
    return float(moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1]))


def _margins(
    sides: tuple[Side, Side], weights: Floats, tolerance: float
) -> tuple[SideFit, SideFit]:
    correlation = residual_correlation(sides, weights)
    posteriors = sides[0].posterior(weights), sides[1].posterior(weights)
    first, second = posterior_shares(*posteriors, correlation, sides[0].size)
    return sides[0].fit(weights, first, tolerance), sides[1].fit(weights, second, tolerance)


def estimate(
    sides: tuple[Side, Side], families: tuple[str, ...], weights: Floats, tolerance: float
) -> Parameters:
    fits, counts = _margins(sides, weights, tolerance), sides[0].counts(weights)
    a, b = (_posterior(side, fit, weights) for side, fit in zip(sides, fits, strict=True))

    def log_likelihood(copula: Copula) -> float:
        masses = copula.masses(fits[0].margin.levels, fits[1].margin.levels)
        return float(counts @ np.log(np.einsum("nl,nl->n", a @ masses, b) + _STRAY))

    def best(family: type[Copula]) -> Copula:
        def loss(parameter: float) -> float:
            return -log_likelihood(family(parameter)) - log_prior(family(parameter))

        options = {"xatol": 1e-3 * tolerance}
        found = optimize.minimize_scalar(loss, bounds=family.bounds, options=options)
        return family(float(found.x))

    copulas = {name: best(FAMILIES[name]) for name in families}
    scores = {name: log_likelihood(copula) for name, copula in copulas.items()}
    return Parameters(fits, copulas[max(scores, key=scores.__getitem__)], scores)


@dataclass(frozen=True)
class Covariates:
    """The distinct rows of the covariates, over which every measure averages."""

    columns: tuple[Floats, Floats]
    scales: Floats
    """Sides by rows: the relative size of the error."""
    codes: Ints

    @classmethod
    def of(cls, sides: tuple[Side, Side]) -> "Covariates":
        scales = np.array([np.ones(len(s.values)) if s.scales is None else s.scales for s in sides])
        both = np.vstack([*(side.columns for side in sides), scales]).round(10)
        _, first, codes = np.unique(both, axis=1, return_index=True, return_inverse=True)
        columns = sides[0].columns[:, first], sides[1].columns[:, first]
        return cls(columns, scales[:, first], codes.ravel())


@dataclass(frozen=True)
class Latent:
    """The fitted model of an me() formula. Side 0 is the outcome, and side 1 the regressor."""

    sides: tuple[Side, Side]
    covariates: Covariates
    all_weights: Floats
    parameters: Parameters
    anchor: bool = False
    """Whether measures of ranks correct the observed ones, or are the model's own."""
    design_effects: tuple[float, float] = (1.0, 1.0)
    """How far clusters weaken what each side's likelihood says of its error."""

    @classmethod
    def of(cls, sides: tuple[Side, Side], families: tuple[str, ...]) -> "Latent":
        weights, width = sides[0].weights, max(len(side.columns) for side in sides)
        require_memory(
            len(weights) * (_PER_ROW + 6 * width) + 30 * (width * sides[0].spec.knots) ** 2,
            f"an me() fit of {len(weights):,} rows and {width:,} columns",
            "Use fewer rows, covariates or knots.",
        )
        side_by_side(lambda side: side.profile, sides, len(weights), "margins")
        return cls(sides, Covariates.of(sides), weights, estimate(sides, families, weights, EXACT))

    @property
    def family(self) -> str:
        return type(self.parameters.copula).__name__.lower()

    def with_sides(self, outcome: Side, regressor: Side) -> Self:
        """Fit the same model with other assumptions on the errors."""
        parameters = estimate((outcome, regressor), (self.family,), self.all_weights, ROUGH)
        return replace(self, sides=(outcome, regressor), parameters=parameters)

    @cached_property
    def allowed(self) -> list[tuple[float, float]]:
        """For each side, the least and the most of the residual variance that error may be."""
        ranges = [
            side.profile.allowed(effect)
            if side.is_estimated
            else ((fit.sd / side.units[1]) ** 2,) * 2
            for side, fit, effect in zip(
                self.sides, self.parameters.sides, self.design_effects, strict=True
            )
        ]
        # Errors weaken the residuals' correlation, so one that is observed limits their size.
        observed = abs(residual_correlation(self.sides, self.all_weights))
        least = max(observed - 2 * (1 - observed**2) / np.sqrt(self.sides[0].size), 0) ** 2
        return [
            (low, max(low, min(high, 1 - least / (1 - other[0]))))
            for (low, high), other in zip(ranges, ranges[::-1], strict=True)
        ]

    @cached_property
    def extremes(self) -> tuple[Self, ...]:
        """The fits at the smallest and largest errors that the data allow, if any is estimated."""
        if not any(side.is_estimated for side in self.sides):
            return ()
        return tuple(
            self.with_sides(
                *(
                    side.stating(sd=np.sqrt(shares[end]) * side.units[1])
                    if side.is_estimated
                    else side
                    for side, shares in zip(self.sides, self.allowed, strict=True)
                )
            )
            for end in (0, 1)
        )

    def reweighted(self, weights: Floats) -> Self:
        """Fit again in a draw. Only fits whose errors have a known size are ever drawn."""
        parameters = estimate(self.sides, (self.family,), weights, IN_A_DRAW)
        if not all(fit.converged for fit in parameters.sides):
            raise Degenerate("the fit of a margin did not converge")
        return self.restored(parameters, weights)

    def uncorrected(self) -> "Latent":
        """Fit the same model as if both variables were exact: the paper's "No ME"."""
        outcome, regressor = (
            replace(
                side,
                spec=replace(side.spec, components=1),
                sd=0.0,
                reliability=None,
                life_cycle=None,
                repeats=None,
                start=None,
            )
            for side in self.sides
        )
        return Latent.of((outcome, regressor), (self.family,))

    def saved(self) -> Parameters:
        return self.parameters

    def restored(self, saved: Parameters, weights: Floats) -> Self:
        return replace(self, all_weights=weights, parameters=saved)

    @cached_property
    def shares(self) -> Floats:
        """The weight of each distinct row of covariates."""
        return np.asarray(
            np.bincount(self.covariates.codes, self.all_weights) / self.all_weights.sum()
        )

    def margin(self, side: int) -> Margin:
        return self.parameters.sides[side].margin

    def pooled(self, side: int) -> tuple[Floats, Floats]:
        return self.margin(side).pooled(self.covariates.columns[side], self.shares)
