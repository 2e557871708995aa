"""The slopes of an me() fit at each of several stated reliabilities."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints
from rankreg._utils.checks import number, number_list
from rankreg.errors import Degenerate, FormulaError
from rankreg.inference.uncertainty import UNLIMITED
from rankreg.measures import coefficients
from rankreg.measures.definition import LATENT, Measure, limits_of, measure, product_index
from rankreg.model import CorrectedModel
from rankreg.model.true_values.distributions import TrueValues
from rankreg.statistic import Numbers

RELIABILITIES = (1, 0.9, 0.8, 0.7, 0.6, 0.5)
"""The default runs from no error to an error that is half of the observed variance."""


def _reliabilities(name: str, value: Any) -> list[float]:
    values = number_list(name, value, number(0, 1))
    if min(values) == 0:
        raise FormulaError(f"{name}= must be above 0: at 0 the data would be all measurement error")
    return values


@measure(LATENT, reliability=_reliabilities)
def sensitivity(model: CorrectedModel, reliability: Sequence[float]) -> Measure:
    """Build the slopes at each reliability, which is the true share of the observed variance.

    The reliability is varied on the sides whose error is estimated. If there are none, it is varied
    on those whose error is stated.
    """
    true_values = model.correction.true_values
    latent = true_values.latent
    varied = [side.is_estimated for side in latent.sides]
    if not any(varied):
        varied = [not side.is_exact for side in latent.sides]
    names = " and ".join(
        f"the mean of {side.name}" if side.repeats else side.name
        for side, is_varied in zip(latent.sides, varied, strict=True)
        if is_varied
    )
    fits = tuple(_with_reliability(true_values, varied, value) for value in reliability)
    places = coefficients.of_interest(model)
    terms = pd.Index([model.layout.columns.kept[place].name for place in places], name="term")
    is_single = len(places) == 1
    return Measure(
        f"{'The slope' if is_single else 'Coefficients'} at each stated reliability of {names}",
        product_index(
            [] if is_single else terms, pd.Index(reliability, name="reliability", dtype=float)
        ),
        AtEachReliability(places),
        distributions=Alternatives(fits, latent.all_weights),
        is_curve=is_single,
        limits=limits_of(model, -1, 1) if model.plan.estimator == "correlation" else UNLIMITED,
        if_undefined="So much noise would exceed the variance that the covariates leave.",
    )


def _with_reliability(
    true_values: TrueValues, varied: Sequence[bool], reliability: float
) -> TrueValues | None:
    """Fit again with this reliability on the varied sides. Return None if the data rule it out."""
    latent = true_values.latent
    try:
        sides = [
            side.with_stated_error(reliability=reliability) if is_varied else side
            for side, is_varied in zip(latent.sides, varied, strict=True)
        ]
        return true_values.with_latent(latent.with_sides(sides))
    except Degenerate:
        return None


@dataclass(frozen=True)
class Alternatives:
    """Fits of the same rows under different assumptions. None stands for one that cannot be had."""

    fits: tuple[TrueValues | None, ...]
    all_weights: Floats

    def reweighted(self, weights: Floats) -> Self:
        return replace(
            self, fits=tuple(_reweighted(fit, weights) for fit in self.fits), all_weights=weights
        )


def _reweighted(true_values: TrueValues | None, weights: Floats) -> TrueValues | None:
    try:
        return true_values.reweighted(weights) if true_values else None
    except Degenerate:
        return None


@dataclass(frozen=True)
class AtEachReliability:
    """Some of the coefficients, each in every one of the alternatives."""

    places: Ints

    def __call__(self, alternatives: Alternatives) -> Numbers:
        lacking = np.full(len(self.places), np.nan)
        by_fit = [fit.coefficients()[self.places] if fit else lacking for fit in alternatives.fits]
        return Numbers(np.transpose(by_fit).ravel())
