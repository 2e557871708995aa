"""The coefficients' errors as other software has them, and the other rules for ties."""

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg._utils.linalg import qr_factor, solve_normal, times_rows
from rankreg.estimators.least_squares import LeastSquares, ProjectedFit
from rankreg.inference.two_way import signed_sum
from rankreg.measures.definition import LINEAR, measure
from rankreg.model import RankedModel
from rankreg.ranks.stage import Ranked
from rankreg.sampling.sampling import Sampling


@measure(LINEAR)
def compare_errors(model: RankedModel) -> dict[str, Floats]:
    """Return the errors of the same regression with the ranks taken as known."""
    fit = model.fit
    sampling = model.rows.of_regression
    if not isinstance(fit, ProjectedFit):
        fit = LeastSquares(model.layout.design)(model.distributions)
    weights = fit.ranked.weights
    matrix = fit.columns
    upper = fit.upper

    def sandwich(meat: Floats) -> Floats:
        """Return A^-1 M'M A^-1, where M is `meat` and A = X'WX is `upper`'s cross product."""
        half = solve_normal(upper, meat.T)
        return np.asarray(half @ half.T)

    residual_variance = weights @ fit.residuals**2 / (sampling.size - model.parameters)
    scores = weights * fit.residuals
    covariances = {
        "homoskedastic": sandwich(upper) * residual_variance,
        "eicker_white": sandwich(qr_factor(matrix, sampling.per_observation(scores**2))),
    }

    def under(one_way: Sampling) -> Floats:
        total = np.zeros_like(upper)
        for sign, summing in one_way.signed_sums():
            sums = times_rows(summing, scores) @ matrix
            total += sign * sandwich(qr_factor(sums, np.ones(sums.shape[0])))
        return total

    if not sampling.has_independent_rows:
        parts = [(sign, under(one_way)) for sign, one_way in sampling.dimensions()]
        covariances["design" if sampling.is_survey else "clustered"] = signed_sum(parts)
    return {name: np.sqrt(np.diag(covariance)) for name, covariance in covariances.items()}


@measure(("rrr", "crrr"))
def tie_sensitivity(model: RankedModel) -> dict[float, Ranked]:
    """Return the ranks with ties at their lowest (omega = 0), middle and highest rank."""
    return {
        omega: (model.for_draws or model).distributions.with_omega(omega)
        for omega in (0.0, 0.5, 1.0)
    }
