"""The density of the observed values under one margin, with its derivatives.

This is the sum over cells of `Margin.joint`, and is where a fit spends its time. So arrays are
changed in place, and rows are the last axis, along which each operation then runs.
"""

from typing import NamedTuple

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.errors import Degenerate
from rankreg.measurement_error.margin import Margin
from rankreg.measurement_error.noise import Noise
from rankreg.measurement_error.specification import LEVELS

DENSITY_FLOOR = 1e-7
"""This is added to every density, so that one wild value cannot drag the whole fit."""
_NARROWEST_CELL = 1e-15
"""The density divides by each cell's width. A width below this is only rounding error."""
_CELL_MASSES = np.diff(LEVELS)[:, None]
"""The probability of each cell, as a column."""


class LogDensity(NamedTuple):
    """Each row's log density, and its derivatives."""

    values: Floats
    d_nodes: Floats
    """Nodes by rows: the derivative in the row's quantiles."""
    d_components: Floats
    """The derivative in each entry of the flattened `Noise.components`, by rows."""


def log_density(
    margin: Margin, observed: Floats, columns: Floats, scales: Floats | None
) -> LogDensity:
    """Evaluate a margin whose levels are `LEVELS`. `scales` multiplies each row's error.

    Raise Degenerate if two quantiles of a row coincide, since the formula then has no value.
    """
    nodes = margin.coefficients @ columns
    widths = nodes[1:] - nodes[:-1]
    if widths.min() < _NARROWEST_CELL:
        raise Degenerate("the fitted quantiles of a margin coincide. Use fewer knots or covariates")
    inverse_widths = np.divide(1, widths, out=widths)
    # The true value's density is a histogram, which has these heights.
    heights = _CELL_MASSES * inverse_widths

    errors = observed - nodes
    if scales is not None:
        errors /= scales
    cdf, d_nodes, d_components = _error_cdf(margin.noise, errors, _jumps(heights))
    if scales is not None:
        d_nodes /= scales
    by_cell = (cdf[:-1] - cdf[1:]) * heights
    density = np.maximum(by_cell.sum(axis=0), 0) + DENSITY_FLOOR

    # A node also moves the density through the heights of the two cells beside it.
    by_cell *= inverse_widths
    d_nodes[:-1] += by_cell
    d_nodes[1:] -= by_cell
    d_nodes *= 1 / density
    return LogDensity(np.log(density), d_nodes, d_components.reshape(-1, len(density)) / density)


def _error_cdf(noise: Noise, errors: Floats, jumps: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the error's cdf at `errors` (nodes by rows), and two derivatives of the density.

    A row's density is the sum over its nodes of cdf * jumps. The derivatives are those in the
    nodes and in the components, with the jumps held constant.
    """
    components = noise.components
    d_components = np.zeros((*components.shape, errors.shape[1]))
    if components.shape[1] == 1:
        scale = components[2, 0]
        cdf, d_nodes = noise.shape.cdf_and_density(errors * (1 / scale))
        d_nodes *= jumps
        d_nodes *= -1 / scale
        return cdf, d_nodes, d_components

    cdf = np.zeros_like(errors)
    d_nodes = np.zeros_like(errors)
    for component, (share, mean, scale) in enumerate(components.T):
        z = (errors - mean) / scale
        component_cdf, component_density = noise.shape.cdf_and_density(z)
        d_location = component_density * jumps * (-share / scale)
        cdf += share * component_cdf
        d_nodes += d_location
        d_components[0, component] = (component_cdf * jumps).sum(axis=0)
        d_components[1, component] = d_location.sum(axis=0)
        d_components[2, component] = (d_location * z).sum(axis=0)
    return cdf, d_nodes, d_components


def _jumps(heights: Floats) -> Floats:
    """Return, at each node, the height of the cell above it less that of the cell below it."""
    jumps = np.empty((len(heights) + 1, heights.shape[1]))
    jumps[0] = heights[0]
    np.subtract(heights[1:], heights[:-1], out=jumps[1:-1])
    jumps[-1] = -heights[-1]
    return jumps
