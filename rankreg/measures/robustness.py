"""The coefficients' errors as other software has them, and the other rules for ties."""

import numpy as np
from scipy import sparse

from rankreg.arrays import Floats
from rankreg.estimators.least_squares import LeastSquares
from rankreg.linalg import qr_factor, solve_normal
from rankreg.measures.definition import measure
from rankreg.model import RankedModel
from rankreg.stages.stage import Ranked


@measure(("ols", "rrr", "crrr"))
def compare_errors(model: RankedModel) -> dict[str, Floats]:
    """Return the errors of least squares on the same columns, with the ranks taken as known."""
    fit = LeastSquares(model.layout.design)(model.distributions)
    weights, matrix, width = fit.ranked.weights, fit.data.matrix, len(fit.values)

    def sandwich(meat: Floats) -> Floats:
        return np.asarray(np.linalg.norm(solve_normal(fit.upper, meat.T), axis=1))

    noise, scores = weights @ fit.residuals**2 / (len(weights) - width), weights * fit.residuals
    errors = {
        "homoskedastic": sandwich(fit.upper) * np.sqrt(noise),
        "eicker_white": sandwich(qr_factor(matrix, scores**2)),
    }
    if (clusters := model.rows.clusters) is not None:
        sums = sparse.csr_array((scores, (clusters, np.arange(len(scores))))) @ matrix
        count = len(np.unique(clusters))
        errors["clustered"] = sandwich(qr_factor(sums, np.full(sums.shape[0], count / (count - 1))))
    return errors


@measure(("rrr", "crrr"))
def tie_sensitivity(model: RankedModel) -> dict[float, Ranked]:
    return {omega: model.distributions.with_omega(omega) for omega in (0.0, 0.5, 1.0)}
