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


def _reliabilities(name: str, value: Any) -> list[float]:
    values = number_list(name, value, number(0, 1))
    if min(values) == 0:
        raise FormulaError(f"{name}= must be above 0: at 0 the data would be all error")
    return values


@measure(LATENT, reliability=_reliabilities)
def sensitivity(model: LatentModel, reliability: Sequence[float]) -> Measure:
    latent = model.distributions
    varied = [side.is_estimated for side in latent.sides]
    if not any(varied):
        varied = [not side.is_exact for side in latent.sides]
    names = " and ".join(
        f"the mean of {side.name}" if side.repeats else side.name
        for side, own in zip(latent.sides, varied, strict=True)
        if own
    )
    fits = tuple(_at(latent, varied, own) for own in reliability)
    return Measure(
        f"The slope at each stated reliability of {names}",
        pd.Index(reliability, name="reliability", dtype=float),
        _slopes,
        distributions=Alternatives(fits, latent.all_weights),
        is_curve=True,
        limits=limits_of(model, -1, 1),
        if_undefined="So much error would exceed the variance that the covariates leave.",
    )


def _at(latent: Latent, varied: Sequence[bool], reliability: float) -> Latent | None:
    pairs = zip(latent.sides, varied, strict=True)
    try:
        return latent.with_sides(
            *(
                side.with_stated_error(reliability=reliability) if own else side
                for side, own in pairs
            )
        )
    except Degenerate:
        return None


@dataclass(frozen=True)
class Alternatives:
    """Fits of the same rows under different assumptions. None stands for one that cannot be had."""

    fits: tuple[Latent | None, ...]
    all_weights: Floats

    def reweighted(self, weights: Floats) -> Self:
        return replace(
            self, fits=tuple(_reweighted(own, weights) for own in self.fits), all_weights=weights
        )


def _reweighted(latent: Latent | None, weights: Floats) -> Latent | None:
    try:
        return latent.reweighted(weights) if latent else None
    except Degenerate:
        return None


def _slopes(alternatives: Alternatives) -> Numbers:
    return Numbers(np.array([slope(own) if own else np.nan for own in alternatives.fits]))
