"""The joint distribution of the true values: their margins, then a copula (section 4)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rankreg._utils.arrays import Floats, Ints
from rankreg._utils.memory import require_memory
from rankreg._utils.threads import map_in_threads
from rankreg.measurement_error.copula_fit import CellEvidence, CopulaLikelihood, Dependence
from rankreg.measurement_error.copulas import FAMILIES
from rankreg.measurement_error.likelihood import NewtonStart
from rankreg.measurement_error.margin import Margin
from rankreg.measurement_error.side import Side, SideFit
from rankreg.measurement_error.size import EXACT, ROUGH, posterior_shares

_NUMBERS_PER_ROW = 200
"""A fit holds about so many numbers for each row, in a few arrays with one for each cell."""


@dataclass(frozen=True)
class Parameters:
    """All that one fit estimates. It is small, so the bootstrap keeps one for each draw."""

    sides: tuple[SideFit, ...]
    candidates: tuple[Dependence, ...]
    """The copulas of each family that was tried, the best first. A single side has none."""

    @property
    def dependence(self) -> Dependence:
        return self.candidates[0]


def estimate(
    sides: Sequence[Side], groups: Ints, families: Sequence[str], tolerance: float
) -> Parameters:
    """Estimate the errors' sizes, then each margin, and then the copulas of these families.

    `tolerance` is the gradient, in standard errors, at which the fit of a margin stops.
    """
    weights = sides[0].weights
    posteriors = [side.posterior(weights) for side in sides]
    shares: Sequence[float] = [posterior.mean for posterior in posteriors]
    if len(sides) == 2:
        correlation = residual_correlation(sides, weights)
        shares = posterior_shares(posteriors[0], posteriors[1], correlation, sides[0].size)
    fits = [side.fit(weights, share, tolerance) for side, share in zip(sides, shares, strict=True)]
    if len(sides) == 1:
        return Parameters(tuple(fits), ())
    likelihood = _copula_likelihood(sides, fits, weights)
    candidates = [Dependence.of(likelihood, groups, FAMILIES[name], tolerance) for name in families]
    candidates.sort(key=lambda dependence: -dependence.log_likelihood)
    return Parameters(tuple(fits), tuple(candidates))


def _copula_likelihood(
    sides: Sequence[Side], fits: Sequence[SideFit], weights: Floats
) -> CopulaLikelihood:
    first, second = (
        CellEvidence.of(side, fit.margin, weights) for side, fit in zip(sides, fits, strict=True)
    )
    return CopulaLikelihood(first, second, sides[0].likelihood_weights(weights)[weights != 0])


def residual_correlation(sides: Sequence[Side], weights: Floats) -> float:
    """Return the correlation of two sides' observed values, net of the covariates."""
    moments = np.cov([side.standardised(weights) for side in sides], aweights=weights)
    return float(moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1]))


@dataclass(frozen=True)
class Patterns:
    """The distinct rows of all that the model takes as given. Every measure averages over them."""

    columns: tuple[Floats, ...]
    """Each side's covariates, as columns by patterns."""
    scales: Floats
    """Sides by patterns: the relative size of the error."""
    groups: Ints
    """The group whose copula applies to each pattern."""
    codes: Ints
    """For each row of the data, the number of its pattern."""
    rows: Ints
    """For each pattern, one row of the data that has it."""

    @classmethod
    def of(cls, sides: Sequence[Side], groups: Ints) -> "Patterns":
        scales = np.array([side.scales_or_ones() for side in sides])
        # Rows with equal covariates may differ by rounding error once those are orthonormal.
        stacked = np.vstack([groups, *(side.columns for side in sides), scales]).round(10)
        _, rows, codes = np.unique(stacked, axis=1, return_index=True, return_inverse=True)
        columns = tuple(side.columns[:, rows] for side in sides)
        return cls(columns, scales[:, rows], groups[rows], codes.ravel(), rows)


@dataclass(frozen=True)
class Latent:
    """The fitted model of the true values. It has one side or two, in the formula's order."""

    sides: tuple[Side, ...]
    patterns: Patterns
    all_weights: Floats
    """The weight of each row of the data, in the sample or in one bootstrap draw."""
    parameters: Parameters
    design_effects: tuple[float, ...] = (1.0, 1.0)
    """The factor by which clusters weaken what each side's likelihood says about its error."""

    @classmethod
    def of(cls, sides: Sequence[Side], groups: Ints, families: Sequence[str]) -> "Latent":
        """Fit the model to the sample, with the best copulas of these families.

        `groups` numbers the sets of rows that have a copula of their own, from 0.
        """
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
        parameters = estimate(sides, groups, families, EXACT)
        return cls(tuple(sides), Patterns.of(sides, groups), weights, parameters)

    @property
    def has_copula(self) -> bool:
        return len(self.sides) == 2

    @property
    def _groups(self) -> Ints:
        """The group of each row of the data."""
        return self.patterns.groups[self.patterns.codes]

    @property
    def _chosen_family(self) -> list[str]:
        """The name of the best family, if there is a copula. Later fits keep that choice."""
        return [dependence.family for dependence in self.parameters.candidates[:1]]

    def with_sides(self, sides: Sequence[Side]) -> Self:
        """Fit the same model with other assumptions on the errors."""
        parameters = estimate(sides, self._groups, self._chosen_family, ROUGH)
        return replace(self, sides=tuple(sides), parameters=parameters)

    @cached_property
    def allowed(self) -> list[tuple[float, float]]:
        """For each side, the least and the most of the residual variance that error may be."""
        ranges = [self._allowed_by_margin(side) for side in range(len(self.sides))]
        if not self.has_copula:
            return ranges
        # Errors with shares s1 and s2 leave a squared correlation of at most (1 - s1) (1 - s2). So
        # the observed one, less two standard errors, limits each share, given the other's least.
        correlation = abs(residual_correlation(self.sides, self.all_weights))
        standard_error = (1 - correlation**2) / np.sqrt(self.sides[0].size)
        least_squared = max(correlation - 2 * standard_error, 0) ** 2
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
        sides = [
            side.with_stated_error(sd=np.sqrt(share) * side.residual_sd)
            if side.is_estimated
            else side
            for side, share in zip(self.sides, shares, strict=True)
        ]
        return self.with_sides(sides)

    @cached_property
    def _newton_starts(self) -> list[NewtonStart]:
        pairs = zip(self.sides, self.parameters.sides, strict=True)
        return [side.newton_start(fit) for side, fit in pairs]

    def reweighted(self, weights: Floats) -> Self:
        """Fit again with the weights of a bootstrap draw. The errors' size must be known."""
        pairs = zip(self.sides, self._newton_starts, strict=True)
        fits = [side.fit_in_draw(weights, start) for side, start in pairs]
        candidates = []
        if self.has_copula:
            likelihood = _copula_likelihood(self.sides, fits, weights)
            groups = self._groups[weights != 0]
            candidates.append(self.parameters.dependence.in_draw(likelihood, groups))
        parameters = Parameters(tuple(fits), tuple(candidates))
        return replace(self, all_weights=weights, parameters=parameters)

    def uncorrected(self) -> "Latent":
        """Fit the same model as if all variables were exact: the paper's "No ME"."""
        sides = [side.without_error() for side in self.sides]
        return Latent.of(sides, self._groups, self._chosen_family)

    @cached_property
    def shares(self) -> Floats:
        """The part of the total weight that each pattern has."""
        totals = np.bincount(self.patterns.codes, self.all_weights)
        return np.asarray(totals / self.all_weights.sum())

    def margin(self, side: int) -> Margin:
        return self.parameters.sides[side].margin
