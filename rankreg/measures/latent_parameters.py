"""The parameters of an me() fit: its copula and errors, and its quantile regressions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg._utils.checks import quantile_levels
from rankreg.measurement_error.joint import Latent
from rankreg.measures.definition import LATENT, Measure, limits_of, measure
from rankreg.model import LatentModel
from rankreg.model.latent import LatentVariable
from rankreg.statistic import Numbers


@measure(LATENT)
def parameters(model: LatentModel) -> Measure:
    """Build the table of parameters. Its labels are in the order of `_parameter_values`."""
    copula = model.distributions.parameters.copula
    ranges = {
        "copula": copula.parameter_range,
        "kendall_tau": (-1.0 if copula.negative else 0.0, 1.0),
    }
    for variable in model.pair:
        if variable.planned.kind == "r":
            continue
        name = variable.side.name
        ranges[f"error_sd[{name}]"] = (0, np.inf)
        ranges[f"reliability[{name}]"] = (0, 1)
        components = variable.side.spec.components
        if components > 1:
            for number in range(1, components + 1):
                ranges[f"component_share[{name}, {number}]"] = (0, 1)
                ranges[f"component_mean[{name}, {number}]"] = (-np.inf, np.inf)
                ranges[f"component_sd[{name}, {number}]"] = (0, np.inf)
        for age in variable.ages:
            ranges[f"age_factor[{name}, {age}]"] = (-np.inf, np.inf)
    lower, upper = np.array(list(ranges.values()), dtype=float).T
    return Measure(
        f"Parameters of the {model.distributions.family.title()} copula and of the errors",
        pd.Index(list(ranges)),
        _parameter_values,
        limits=limits_of(model, lower, upper),
        unit=None,
    )


def _parameter_values(latent: Latent) -> Numbers:
    """Return the copula's parameter and tau, then each error's size, components and age factors."""
    copula = latent.parameters.copula
    values = [copula.parameter, copula.kendall_tau()]
    for side, fit in zip(latent.sides, latent.parameters.sides, strict=True):
        if side.is_exact:
            continue
        noise = fit.margin.noise
        if side.repeats:  # of one measurement, and not of a row's mean
            error_variance = side.repeats.variance(latent.all_weights)
            true_variance = side.variance(latent.all_weights) - fit.sd**2
            values += [np.sqrt(error_variance), true_variance / (true_variance + error_variance)]
        else:
            values += [fit.sd, fit.reliability]
        if noise.components.shape[1] > 1:
            # Each column is a share, a mean and an sd. Sorting by sd labels all draws alike.
            by_sd = noise.components[2].argsort()
            values += noise.components[:, by_sd].T.ravel().tolist()
        values += fit.factors.tolist()
    return Numbers(np.array(values))


@measure(LATENT, tau=quantile_levels)
def quantile_coefficients(model: LatentModel, tau: Sequence[float]) -> Measure:
    labels = [
        (variable.side.name, level, column.name)
        for variable in model.pair
        for level in tau
        for column in variable.covariates.kept
    ]
    return Measure(
        "Quantile regression coefficients of the true values",
        pd.MultiIndex.from_tuples(labels, names=["variable", "tau", "term"]),
        QuantileCoefficients(tuple(tau), tuple(variable.rotation for variable in model.pair)),
        unit=np.concatenate([np.tile(_units(variable), len(tau)) for variable in model.pair]),
    )


def _units(variable: LatentVariable) -> Floats:
    """Return how far each coefficient can move while the quantiles move by one sd of the values."""
    return np.asarray(variable.side.values.std() * np.linalg.norm(variable.rotation, axis=0))


@dataclass(frozen=True)
class QuantileCoefficients:
    """The coefficients of the true values' quantiles, by side, then level, then covariate."""

    levels: tuple[float, ...]
    rotations: tuple[Floats, ...]
    """From each side's own covariates to the orthonormal ones."""

    def __call__(self, latent: Latent) -> Numbers:
        levels = np.array(self.levels)
        sides = [
            latent.margin(side).at(levels) @ rotation
            for side, rotation in enumerate(self.rotations)
        ]
        return Numbers(np.concatenate(sides, axis=None))
