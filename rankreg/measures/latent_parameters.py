"""The parameters of an me() fit: its copula and errors, and its quantile regressions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg._utils.checks import quantile_levels
from rankreg.measurement_error.joint import Latent
from rankreg.measures.definition import LATENT, Measure, measure
from rankreg.model import LatentModel
from rankreg.statistic import Numbers


@measure(LATENT)
def parameters(model: LatentModel) -> Measure:
    names = ["copula", "kendall_tau"]
    for variable in model.pair:
        if variable.planned.kind == "r":
            continue
        name, count = variable.side.name, variable.side.spec.components
        names += [f"error_sd[{name}]", f"reliability[{name}]"]
        for number in range(1, count + 1) if count > 1 else ():
            names += [f"component_{part}[{name}, {number}]" for part in ("share", "mean", "sd")]
        names += [f"age_factor[{name}, {age}]" for age in variable.ages]
    title = f"Parameters of the {model.distributions.family.title()} copula and of the errors"
    return Measure(title, pd.Index(names), _parameter_values)


def _parameter_values(latent: Latent) -> Numbers:
    """Return the copula's parameter and tau, then each error's size, components and age factors."""
    copula = latent.parameters.copula
    values = [copula.parameter, copula.kendall_tau()]
    for side, fit in zip(latent.sides, latent.parameters.sides, strict=True):
        if side.is_exact:
            continue
        noise = fit.margin.noise
        if side.repeats:  # of one measurement, and not of a row's mean
            error = side.repeats.variance(latent.all_weights)
            true = side.variance(latent.all_weights) - fit.sd**2
            values += [np.sqrt(error), true / (true + error)]
        else:
            values += [fit.sd, fit.reliability]
        if noise.components.shape[1] > 1:
            values += noise.components[:, noise.components[2].argsort()].T.ravel().tolist()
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
        QuantileCoefficients(tuple(tau), tuple(s.rotation for s in model.pair)),
    )


@dataclass(frozen=True)
class QuantileCoefficients:
    levels: tuple[float, ...]
    rotations: tuple[Floats, ...]
    """From each side's own covariates to the orthonormal ones."""

    def __call__(self, latent: Latent) -> Numbers:
        levels = np.array(self.levels)
        sides = [
            latent.margin(s).at(levels) @ rotation for s, rotation in enumerate(self.rotations)
        ]
        return Numbers(np.concatenate(sides, axis=None))
