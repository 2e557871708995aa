"""Where the test looks: its grid points, and the bandwidth at each.

The window of a grid point holds the rows that lie within one bandwidth of it. In this module, `x`
is always one group's regressors, as rows by regressors.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rankreg._utils.arrays import Floats, Ints, Keys
from rankreg._utils.checks import integer_between, is_several, number, number_list
from rankreg.errors import FormulaError
from rankreg.monotonicity.kernels import KERNELS
from rankreg.monotonicity.process import Process
from rankreg.plan.monotonicity import MonotonicityPlan
from rankreg.ranks.ties import TieGroups

MIN_ROWS = 10
"""A group or a window needs so many rows, since the estimated variance is erratic on fewer."""
MAX_GRID_POINTS = 1_000
"""Time and memory grow with the grid, and points that lie this close add no information."""
_DEFAULT_POINTS = {1: 50, 2: 12, 3: 6}
"""The grid points along each regressor, by the number of regressors. The grid is their product."""
_WIDE_GAP = 1.5
"""Across a gap of so many bandwidths, the rows on one side or both get little kernel weight."""


@dataclass(frozen=True)
class Settings:
    """The options of `monotonicity_test` that define the statistic.

    `bandwidth` and `grid` are as the user gave them, and are checked where they are used.
    """

    bandwidth: Any
    grid: Any
    kernel: str
    scale: str
    sign: int
    """1 tests that Y rises with X, and -1 that it falls."""

    @property
    def lists_points(self) -> bool:
        """Whether the user gave the grid points themselves, and not just their number."""
        return is_several(self.grid)

    @property
    def bridges_gaps(self) -> bool:
        """Whether gaps in the data get extra windows. They do not if the user chose the windows."""
        return self.bandwidth is None and not self.lists_points


class _Gaps(NamedTuple):
    """The intervals between one regressor's consecutive values."""

    middles: Floats
    lengths: Floats


def group_process(x: Floats, y: Keys, weights: Floats, units: Ints, settings: Settings) -> Process:
    """Return the process of one group, whose rows are sorted by the first regressor."""
    low, high = _range(x)
    bandwidths = _bandwidths(settings.bandwidth, high - low, len(x))
    axes = _axes(settings, low, high)
    bandwidth_axes = [
        np.full(len(axis), bandwidth) for axis, bandwidth in zip(axes, bandwidths, strict=True)
    ]
    if settings.bridges_gaps:
        # Rows are compared only within a window, so a fall across a wide gap would go unseen.
        # Such a gap gets one more window, which reaches a bandwidth beyond it on each side.
        for regressor, (gaps, bandwidth) in enumerate(zip(_gaps(x), bandwidths, strict=True)):
            is_wide = gaps.lengths > bandwidth
            axes[regressor] = np.append(axes[regressor], gaps.middles[is_wide])
            bandwidth_axes[regressor] = np.append(
                bandwidth_axes[regressor], gaps.lengths[is_wide] / 2 + bandwidth
            )
    return Process(
        x=x,
        y=TieGroups.of(y),
        points=_cartesian_product(axes),
        local_bandwidths=_cartesian_product(bandwidth_axes),
        bandwidths=bandwidths,
        kernel=KERNELS[settings.kernel],
        scale=settings.scale,
        sign=settings.sign,
        # A point that the user chose is kept as long as it has one pair of rows.
        min_rows=2 if settings.lists_points else min(MIN_ROWS, len(x) // 3),
        weights=weights / weights.mean(),
        units=units,
    )


def gap_warnings(plan: MonotonicityPlan, process: Process, where: str) -> list[str]:
    """Return a warning for each regressor that has a gap too wide for its bandwidth.

    `where` names the group, as in " where sex = f", and is empty if there are no groups.
    """
    by_regressor = zip(plan.regressors, _gaps(process.x), process.bandwidths, strict=True)
    return [
        f"{node} has a gap of {gaps.lengths.max():.3g}{where}, which a bandwidth of "
        f"{bandwidth:.3g} hardly bridges, so the test can miss a violation across it. Without "
        "bandwidth= and a list for grid=, the gap gets a window of its own."
        for node, gaps, bandwidth in by_regressor
        if gaps.lengths.max() > _WIDE_GAP * bandwidth
    ]


def _range(x: Floats) -> Floats:
    """Return each regressor's 1st and 99th percentile or, if those are equal, its extremes."""
    low, high = np.quantile(x, [0.01, 0.99], axis=0)
    return np.where(low < high, [low, high], [x.min(axis=0), x.max(axis=0)])


def _gaps(x: Floats) -> list[_Gaps]:
    """Return the gaps of each regressor that overlap its `_range`."""
    gaps = []
    for values, low, high in zip(np.sort(x, axis=0).T, *_range(x), strict=True):
        starts, ends = values[:-1], values[1:]
        inside = (ends > low) & (starts < high)
        gaps.append(_Gaps(middles=(ends + starts)[inside] / 2, lengths=(ends - starts)[inside]))
    return gaps


def _bandwidths(bandwidth: Any, ranges: Floats, n_rows: int) -> Floats:
    """Return each regressor's bandwidth: the user's, or a share of the length of its range."""
    n_regressors = len(ranges)
    if bandwidth is None:
        # The paper's simulations use about half the range at 100 rows. The rate is the usual one
        # of kernel smoothing.
        return np.asarray(0.5 * ranges * (n_rows / 100) ** (-1 / (4 + n_regressors)))
    positive = number(0, ends=False)
    given = _for_each_regressor(bandwidth, n_regressors, "bandwidth")
    return np.array([positive("bandwidth", value) for value in given])


def _axes(settings: Settings, low: Floats, high: Floats) -> list[Floats]:
    """Return each regressor's grid points: the user's, or evenly spaced from `low` to `high`."""
    n_regressors = len(low)
    grid = settings.grid
    if settings.lists_points:
        listed = [grid] if n_regressors == 1 else _for_each_regressor(grid, n_regressors, "grid")
        axes = [np.sort(number_list("grid", axis, number())) for axis in listed]
    else:
        wanted = _DEFAULT_POINTS[n_regressors] if grid is None else grid
        n_points = integer_between(2, MAX_GRID_POINTS)("grid", wanted)
        axes = list(np.linspace(low, high, n_points, axis=1))
    if np.prod([len(axis) for axis in axes]) > MAX_GRID_POINTS:
        raise FormulaError(f"grid= makes more than the limit of {MAX_GRID_POINTS:,} points")
    return axes


def _cartesian_product(axes: list[Floats]) -> Floats:
    """Return every combination of one value from each axis, as combinations by axes."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _for_each_regressor(value: Any, n_regressors: int, name: str) -> list[Any]:
    """Return an option's entry for each regressor. A single value serves them all."""
    values = list(value) if is_several(value) else [value] * n_regressors
    if len(values) != n_regressors:
        raise FormulaError(f"{name}= must be a number, or a list with an entry for each regressor")
    return values
