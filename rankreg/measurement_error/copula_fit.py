"""Fit the copula by maximum likelihood, given both margins (the paper's section 4.2)."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from rankreg._utils.arrays import Floats, blocks
from rankreg.measurement_error.copulas import Copula, log_prior
from rankreg.measurement_error.margin import Margin
from rankreg.measurement_error.side import Side

_RATIO_FLOOR = 1e-6
"""This is added to each row's likelihood ratio, so that one wild pair cannot drag the fit."""
_OUTLIER_DENSITY = 1e-12
"""A value whose standardised density is far below this says nothing about its true rank."""


@dataclass(frozen=True)
class CellEvidence:
    """What one side's observed values say about the cells in which their true values lie."""

    levels: Floats
    """The edges of the cells, as ranks given the covariates."""
    ratios: Floats
    """Rows by cells: the posterior probability of each cell, divided by its prior probability."""

    @classmethod
    def of(cls, side: Side, margin: Margin, weights: Floats) -> "CellEvidence":
        observed = side.adjusted_values(weights)
        scales = side.scales_or_ones()
        prior = np.diff(margin.levels)
        joint = np.vstack(
            [
                margin.joint(observed[rows], side.columns[:, rows], scales[rows])
                for rows in blocks(len(observed), len(prior))
            ]
        )
        joint += _OUTLIER_DENSITY / side.residual_sd * prior
        return cls(margin.levels, joint / joint.sum(axis=1, keepdims=True) / prior)


@dataclass(frozen=True)
class CopulaLikelihood:
    """The likelihood of a copula, relative to that of independent true values."""

    outcome: CellEvidence
    regressor: CellEvidence
    weights: Floats
    """They add up to the effective sample size, which sets the data's weight against the prior."""

    def log_likelihood(self, copula: Copula) -> float:
        masses = copula.masses(self.outcome.levels, self.regressor.levels)
        ratios = np.einsum("nl,nl->n", self.outcome.ratios @ masses, self.regressor.ratios)
        return float(self.weights @ np.log(ratios + _RATIO_FLOOR))

    def objective(self, parameter: float, family: type[Copula]) -> float:
        """Return minus the penalised log likelihood, at any finite parameter.

        Beyond the family's bounds, this is the value at the bound plus the distance from it.
        """
        lower, upper = family.bounds
        copula = family(min(max(parameter, lower), upper))
        return -self.log_likelihood(copula) - log_prior(copula) + abs(parameter - copula.parameter)

    def maximise(self, family: type[Copula], tolerance: float) -> Copula:
        """Return the family's best copula, with its parameter right to `tolerance` / 1000."""
        result = optimize.minimize_scalar(
            self.objective,
            args=(family,),
            bounds=family.bounds,
            options={"xatol": 1e-3 * tolerance},
        )
        return family(float(result.x))
