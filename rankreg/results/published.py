"""Estimates.from_values(): a published table of estimates, with the uncertainty that it states."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg.errors import DataError, listing
from rankreg.inference.uncertainty import CovariancePart, Uncertainty
from rankreg.measures.definition import Measure, without_data
from rankreg.rank_sets import inputs

AS_INDEPENDENT = "as given"
"""The method of estimates that come with standard errors alone."""


def published(values: Any, se: Any, cov: Any) -> tuple[Measure, Uncertainty]:
    """Check the arguments of `Estimates.from_values`, and return what it is made of."""
    if isinstance(values, pd.Series) and values.isna().any():
        raise DataError(
            f"there is no estimate for {listing(values.index[values.isna()])}. Leave out the rows "
            "that have missing values, as table.dropna() does."
        )
    series = inputs.labelled(values, "values")
    if se is not None and cov is None:
        errors = inputs.standard_errors(values, series.index, se)
        covariance = CovariancePart(1, partial(_of_independent, errors**2))
        method = AS_INDEPENDENT
        description = "standard errors as given, taken as independent"
    else:
        matrix = inputs.covariance(values, series.index, se, cov)
        errors = np.sqrt(np.diag(matrix))
        covariance = CovariancePart.from_matrix(matrix)
        method = "given covariance"
        description = "covariance as given"
    uncertainty = Uncertainty.of(
        series.to_numpy(copy=True),
        errors,
        covariance,
        method=method,
        description=description,
        seed=0,
    )
    return Measure("Given estimates", series.index, without_data, groups=len(series)), uncertainty


def _of_independent(variances: Floats, contrast: Floats) -> Floats:
    return np.asarray((contrast * variances) @ contrast.T)
