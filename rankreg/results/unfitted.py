"""Rows of NaN in a measure for the groups that were too small to be fitted.

A map is drawn by joining estimates to a list of places, and a place must not go missing from it
without a trace.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints
from rankreg.data.cells import Cells
from rankreg.diagnostics.wording import Finding
from rankreg.inference.padding import Padding
from rankreg.measures.definition import Remarks, product_index
from rankreg.model import RankedModel
from rankreg.results.estimates import Estimates


def with_unfitted_groups(result: Estimates, model: RankedModel) -> Estimates:
    """Return the estimates with NaN for each of their groups that left the regression."""
    measure = result._measure
    if measure.stage is None:
        return result
    fitted = model.layout.groups[measure.stage]
    # Groups leave in several rounds, and the first round knows them all.
    rounds = [each.groups for each in model.inestimable if each.groups.nodes == fitted.nodes]
    if not rounds or measure.groups != len(fitted):
        return result
    everyone = rounds[0]
    of_groups = Padding(_labels(everyone).get_indexer(_labels(fitted)), len(everyone))
    each = len(measure.index) // len(fitted)
    places = (of_groups.places[:, None] * each + np.arange(each)).ravel()
    padding = Padding(places, len(everyone) * each)
    within_group = [
        measure.index[:each].get_level_values(level)
        for level in range(len(fitted.nodes), measure.index.nlevels)
    ]
    padded = replace(
        measure,
        index=product_index(everyone.index(), within_group),
        groups=len(everyone),
        fitted_places=places,
        group_weights=of_groups.spread(measure.group_weights, 0),
        ordinary_errors=measure.ordinary_errors
        and partial(_ordinary_errors, measure.ordinary_errors, padding),
        remarks=measure.remarks and partial(_remarks, measure.remarks, places),
    )
    errors = result._compute_errors
    return replace(
        result,
        _measure=padded,
        _values=padding.spread(result._values),
        _compute_errors=errors and partial(padding.later, errors),
    )


def _labels(groups: Cells) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays(groups.index())


def _ordinary_errors(given: Callable[[], dict[str, Floats]], padding: Padding) -> dict[str, Floats]:
    return {name: padding.spread(se) for name, se in given().items()}


def _remarks(given: Remarks, places: Ints, values: Floats, se: Floats) -> Iterable[Finding]:
    return given(values[places], se[places])
