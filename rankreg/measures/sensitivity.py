"""The slope of an me() fit at each of several stated reliabilities."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg._utils.checks import number, number_list
from rankreg.errors import Degenerate, FormulaError
from rankreg.measurement_error.integrals import slope
from rankreg.measurement_error.joint import Latent
from rankreg.measures.definition import LATENT, Measure, limits_of, measure
from rankreg.model import LatentModel
from rankreg.statistic import Numbers

RELIABILITIES = (1, 0.9, 0.8, 0.7, 0.6, 0.5)
"""The default runs from no error to an error that is half of the observed variance."""


def _reliabilities(name: str, value: Any) -> list[float]:
    values = number_list(name, value, number(0, 1))
    if min(values) == 0:
        raise FormulaError(f"{name}= must be above 0: at 0 the data would be all error")
    return values


@measure(LATENT, reliability=_reliabilities)
def sensitivity(model: LatentModel, reliability: Sequence[float]) -> Measure:
    """Build the slope at each reliability, which is the true share of the observed variance.

    The reliability is varied on the sides whose error is estimated. If there are none, it is varied
    on those whose error is stated.
    """
    latent = model.distributions
    varied = [side.is_estimated for side in latent.sides]
    if not any(varied):
        varied = [not side.is_exact for side in latent.sides]
    names = " and ".join(
        f"the mean of {side.name}" if side.repeats else side.name
        for side, is_varied in zip(latent.sides, varied, strict=True)
        if is_varied
    )
    fits = tuple(_with_reliability(latent, varied, value) for value in reliability)
    return Measure(
        f"The slope at each stated reliability of {names}",
        pd.Index(reliability, name="reliability", dtype=float),
        _slopes,
        distributions=Alternatives(fits, latent.all_weights),
        is_curve=True,
        limits=limits_of(model, -1, 1),
        if_undefined="So much error would exceed the variance that the covariates leave.",
    )


def _with_reliability(latent: Latent, varied: Sequence[bool], reliability: float) -> Latent | None:
    """Fit again with this reliability on the varied sides. Return None if the data rule it out."""
    try:
        sides = [
            side.with_stated_error(reliability=reliability) if is_varied else side
            for side, is_varied in zip(latent.sides, varied, strict=True)
        ]
        return latent.with_sides(*sides)
    except Degenerate:
        return None


@dataclass(frozen=True)
class Alternatives:
    """Fits of the same rows under different assumptions. None stands for one that cannot be had."""

    fits: tuple[Latent | None, ...]
    all_weights: Floats

    def reweighted(self, weights: Floats) -> Self:
        return replace(
            self, fits=tuple(_reweighted(fit, weights) for fit in self.fits), all_weights=weights
        )


def _reweighted(latent: Latent | None, weights: Floats) -> Latent | None:
    try:
        return latent.reweighted(weights) if latent else None
    except Degenerate:
        return None


def _slopes(alternatives: Alternatives) -> Numbers:
    return Numbers(np.array([slope(fit) if fit else np.nan for fit in alternatives.fits]))
