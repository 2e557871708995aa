"""The parameters of an me() fit: its copula and errors, and its quantile regressions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg._utils.checks import quantile_levels
from rankreg.data.levels import label_of
from rankreg.errors import FormulaError
from rankreg.formula.tree import markers_in
from rankreg.measures.definition import LATENT, Measure, limits_of, measure
from rankreg.model import CorrectedModel
from rankreg.model.true_values.correction import Correction
from rankreg.model.true_values.distributions import TrueValues
from rankreg.model.true_values.variable import LatentVariable
from rankreg.statistic import Numbers


def joined_pair(model: CorrectedModel, method: str) -> Correction:
    """Return the correction, or refuse `method` unless a copula joins outcome and regressor."""
    correction = model.correction
    plan = model.plan
    is_outcome = [
        plan.stages[stage].marker in markers_in(plan.response) for stage in correction.modelled
    ]
    if is_outcome != [True, False]:
        raise FormulaError(
            f"{method} needs the joint distribution of the outcome and one regressor. Both must be "
            "continuous and ranked, as in me(y) ~ me(x) or r(y) ~ me(x), and no other variable "
            "can be inside me()."
        )
    return correction


def _copula_ranges(correction: Correction) -> dict[str, tuple[float, float]]:
    """Return the name and the possible range of each group's copula parameter and tau."""
    if not correction.latent.has_copula:
        return {}
    copula = correction.latent.parameters.dependence.common
    cells = correction.groups.cells
    suffixes = [f"[{label_of(key)}]" for key in zip(*cells.index(), strict=True)] or [""]
    ranges = {f"copula{suffix}": copula.parameter_range for suffix in suffixes}
    tau_range = (-1.0 if copula.negative else 0.0, 1.0)
    return ranges | {f"kendall_tau{suffix}": tau_range for suffix in suffixes}


@measure(LATENT)
def parameters(model: CorrectedModel) -> Measure:
    """Build the table of parameters. Its labels are in the order of `_parameter_values`."""
    correction = model.correction
    ranges = _copula_ranges(correction)
    for variable in correction.modelled.values():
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
    title = "Parameters of the measurement errors"
    if correction.latent.has_copula:
        family = correction.latent.parameters.dependence.family
        title = f"Parameters of the {family.title()} copula and of the measurement errors"
    return Measure(
        title,
        pd.Index(list(ranges)),
        _parameter_values,
        limits=limits_of(model, lower, upper),
        unit=None,
    )


def _parameter_values(true_values: TrueValues) -> Numbers:
    """Return the copulas' parameters and taus, then each error's size, components and ages."""
    latent = true_values.latent
    copulas = latent.parameters.dependence.by_group if latent.has_copula else ()
    values = [copula.parameter for copula in copulas] + [copula.kendall_tau() for copula in copulas]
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
def quantile_coefficients(model: CorrectedModel, tau: Sequence[float]) -> Measure:
    modelled = model.correction.modelled.values()
    labels = [
        (variable.side.name, level, column.name)
        for variable in modelled
        for level in tau
        for column in variable.covariates.kept
    ]
    return Measure(
        "Quantile regression coefficients of the true values",
        pd.MultiIndex.from_tuples(labels, names=["variable", "tau", "term"]),
        QuantileCoefficients(tuple(tau), tuple(variable.rotation for variable in modelled)),
        unit=np.concatenate([np.tile(_units(variable), len(tau)) for variable in modelled]),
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

    def __call__(self, true_values: TrueValues) -> Numbers:
        levels = np.array(self.levels)
        sides = [
            true_values.latent.margin(side).at(levels) @ rotation
            for side, rotation in enumerate(self.rotations)
        ]
        return Numbers(np.concatenate(sides, axis=None))
