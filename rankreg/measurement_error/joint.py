"""The joint distribution of the two true values: two margins, then a copula (section 4)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rankreg._utils.arrays import Floats, Ints
from rankreg._utils.memory import require_memory
from rankreg._utils.threads import map_in_threads
from rankreg.errors import Degenerate
from rankreg.measurement_error.copula_fit import CellEvidence, CopulaLikelihood
from rankreg.measurement_error.copulas import FAMILIES, Copula
from rankreg.measurement_error.margin import Margin
from rankreg.measurement_error.side import Side, SideFit
from rankreg.measurement_error.size import EXACT, IN_A_DRAW, ROUGH, posterior_shares

_NUMBERS_PER_ROW = 200
"""A fit holds about so many numbers for each row, in a few arrays with one for each cell."""


@dataclass(frozen=True)
class Parameters:
    """All that one fit estimates. It is small, so the bootstrap keeps one for each draw."""

    sides: tuple[SideFit, SideFit]
    copula: Copula
    log_likelihoods: dict[str, float]
    """For each family that was tried, the gain in log likelihood over independence."""


def estimate(
    sides: tuple[Side, Side], families: tuple[str, ...], weights: Floats, tolerance: float
) -> Parameters:
    """Estimate the errors' sizes, then each margin, and then the best copula of these families.

    `tolerance` is the gradient, in standard errors, at which the fit of a margin stops.
    """
    outcome, regressor = sides
    correlation = residual_correlation(sides, weights)
    outcome_share, regressor_share = posterior_shares(
        outcome.posterior(weights), regressor.posterior(weights), correlation, outcome.size
    )
    outcome_fit = outcome.fit(weights, outcome_share, tolerance)
    regressor_fit = regressor.fit(weights, regressor_share, tolerance)

    likelihood = CopulaLikelihood(
        CellEvidence.of(outcome, outcome_fit.margin, weights),
        CellEvidence.of(regressor, regressor_fit.margin, weights),
        outcome.likelihood_weights(weights),
    )
    copulas = {name: likelihood.maximise(FAMILIES[name], tolerance) for name in families}
    log_likelihoods = {name: likelihood.log_likelihood(copulas[name]) for name in families}
    best = max(families, key=lambda name: log_likelihoods[name])
    return Parameters((outcome_fit, regressor_fit), copulas[best], log_likelihoods)


def residual_correlation(sides: tuple[Side, Side], weights: Floats) -> float:
    """Return the correlation of the observed values, once the covariates are partialled out."""
    moments = np.cov([side.standardised(weights) for side in sides], aweights=weights)
    return float(moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1]))


@dataclass(frozen=True)
class Covariates:
    """The distinct rows of the covariates, over which every measure averages."""

    columns: tuple[Floats, Floats]
    """Each side's covariates, as columns by distinct rows."""
    scales: Floats
    """Sides by distinct rows: the relative size of the error."""
    codes: Ints
    """For each row of the data, the number of its distinct row."""

    @classmethod
    def of(cls, sides: tuple[Side, Side]) -> "Covariates":
        outcome, regressor = sides
        scales = np.array([side.scales_or_ones() for side in sides])
        # Rows with equal covariates may differ by rounding error once those are orthonormal.
        stacked = np.vstack([outcome.columns, regressor.columns, scales]).round(10)
        _, distinct, codes = np.unique(stacked, axis=1, return_index=True, return_inverse=True)
        columns = outcome.columns[:, distinct], regressor.columns[:, distinct]
        return cls(columns, scales[:, distinct], codes.ravel())


@dataclass(frozen=True)
class Latent:
    """The fitted model of an me() formula. Side 0 is the outcome, and side 1 the regressor."""

    sides: tuple[Side, Side]
    covariates: Covariates
    all_weights: Floats
    """The weight of each row of the data, in the sample or in one bootstrap draw."""
    parameters: Parameters
    anchor: bool = False
    """Whether measures of ranks correct the observed ones (`anchoring`), or are the model's own."""
    design_effects: tuple[float, float] = (1.0, 1.0)
    """The factor by which clusters weaken what each side's likelihood says about its error."""

    @classmethod
    def of(cls, sides: tuple[Side, Side], families: tuple[str, ...]) -> "Latent":
        """Fit the model to the sample, with the best copula of these families."""
        weights = sides[0].weights
        width = max(len(side.columns) for side in sides)
        for_rows = len(weights) * (_NUMBERS_PER_ROW + 6 * width)
        for_hessians = 30 * (width * sides[0].spec.knots) ** 2
        require_memory(
            for_rows + for_hessians,
            f"an me() fit of {len(weights):,} rows and {width:,} columns",
            "Use fewer rows, covariates or knots.",
        )
        # The profiles take most of the time. Each side caches its own, for `estimate` to use.
        map_in_threads(lambda side: side.profile, sides, len(weights), "margins")
        return cls(sides, Covariates.of(sides), weights, estimate(sides, families, weights, EXACT))

    @property
    def family(self) -> str:
        """The copula's name, as a key of `FAMILIES`."""
        return type(self.parameters.copula).__name__.lower()

    def with_sides(self, outcome: Side, regressor: Side) -> Self:
        """Fit the same model with other assumptions on the errors."""
        parameters = estimate((outcome, regressor), (self.family,), self.all_weights, ROUGH)
        return replace(self, sides=(outcome, regressor), parameters=parameters)

    @cached_property
    def allowed(self) -> list[tuple[float, float]]:
        """For each side, the least and the most of the residual variance that error may be."""
        # Errors with shares s1 and s2 leave a squared correlation of at most (1 - s1) (1 - s2). So
        # the observed one, less two standard errors, limits each share, given the other's least.
        correlation = abs(residual_correlation(self.sides, self.all_weights))
        standard_error = (1 - correlation**2) / np.sqrt(self.sides[0].size)
        least_squared = max(correlation - 2 * standard_error, 0) ** 2

        ranges = [self._allowed_by_margin(side) for side in (0, 1)]
        limited = []
        for (low, high), (other_low, _) in zip(ranges, reversed(ranges), strict=True):
            limit = 1 - least_squared / (1 - other_low)
            limited.append((low, max(low, min(high, limit))))
        return limited

    def _allowed_by_margin(self, side: int) -> tuple[float, float]:
        """Return the range of the error's share that one side's data allow by themselves."""
        if self.sides[side].is_estimated:
            return self.sides[side].profile.allowed(self.design_effects[side])
        share = (self.parameters.sides[side].sd / self.sides[side].residual_sd) ** 2
        return share, share

    @cached_property
    def extremes(self) -> tuple[Self, ...]:
        """The fits at the smallest and largest errors that the data allow, if any is estimated."""
        if not any(side.is_estimated for side in self.sides):
            return ()
        smallest = [low for low, _ in self.allowed]
        largest = [high for _, high in self.allowed]
        return self._with_error_shares(smallest), self._with_error_shares(largest)

    def _with_error_shares(self, shares: list[float]) -> Self:
        """Fit again, with each error of unknown size set to its share of the residual variance."""
        outcome, regressor = (
            side.with_stated_error(sd=np.sqrt(share) * side.residual_sd)
            if side.is_estimated
            else side
            for side, share in zip(self.sides, shares, strict=True)
        )
        return self.with_sides(outcome, regressor)

    def reweighted(self, weights: Floats) -> Self:
        """Fit again with the weights of a bootstrap draw. The errors' size must be known."""
        parameters = estimate(self.sides, (self.family,), weights, IN_A_DRAW)
        if not all(fit.converged for fit in parameters.sides):
            raise Degenerate("the fit of a margin did not converge")
        return self.restored(parameters, weights)

    def uncorrected(self) -> "Latent":
        """Fit the same model as if both variables were exact: the paper's "No ME"."""
        outcome, regressor = self.sides
        return Latent.of((outcome.without_error(), regressor.without_error()), (self.family,))

    def saved(self) -> Parameters:
        """Return what the bootstrap must keep of a draw, so that `restored` needs no new fit."""
        return self.parameters

    def restored(self, saved: Parameters, weights: Floats) -> Self:
        """Return the model of a draw, from its weights and what `saved` returned."""
        return replace(self, all_weights=weights, parameters=saved)

    @cached_property
    def shares(self) -> Floats:
        """The part of the total weight that each distinct row of covariates has."""
        totals = np.bincount(self.covariates.codes, self.all_weights)
        return np.asarray(totals / self.all_weights.sum())

    def margin(self, side: int) -> Margin:
        return self.parameters.sides[side].margin

    def pooled(self, side: int) -> tuple[Floats, Floats]:
        """Return the corners (values, cdf) of one true value's unconditional distribution."""
        return self.margin(side).pooled(self.covariates.columns[side], self.shares)
