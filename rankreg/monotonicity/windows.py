"""Where the test looks: its grid points, and the bandwidth at each."""

from typing import Any

import numpy as np

from rankreg._utils.arrays import Floats, Keys
from rankreg._utils.checks import integer_between, is_several, number, number_list
from rankreg.errors import FormulaError
from rankreg.monotonicity.process import KERNELS, Process
from rankreg.plan.monotonicity import MonotonicityPlan
from rankreg.ranks.ties import TieGroups

MIN_ROWS = 10
MAX_GRID_POINTS = 1_000
_POINTS = {1: 50, 2: 12, 3: 6}


def _range(x: Floats) -> Floats:
    """Return each regressor's 1st and 99th percentile or, if those are equal, its extremes."""
    low, high = np.quantile(x, [0.01, 0.99], axis=0)
    return np.where(low < high, [low, high], [x.min(axis=0), x.max(axis=0)])


def _gaps(x: Floats) -> list[tuple[Floats, Floats]]:
    """Return the middle and the length of each gap between a regressor's values, in its range."""
    gaps = []
    for own, low, high in zip(np.sort(x, axis=0).T, *_range(x), strict=True):
        inside = (own[1:] > low) & (own[:-1] < high)
        gaps.append(((own[1:] + own[:-1])[inside] / 2, np.diff(own)[inside]))
    return gaps


def _windows(axis: Floats, bandwidth: float, gaps: tuple[Floats, Floats] | None) -> Floats:
    """Return one regressor's grid points, and the bandwidth at each.

    Rows are compared only within a window, so a fall across a wide gap would go unseen. Such a gap
    gets a window of its own, which reaches one bandwidth beyond it on each side.
    """
    windows = np.array([axis, np.full(len(axis), bandwidth)])
    if gaps is None:
        return windows
    middles, lengths = gaps
    bridges = np.array([middles, lengths / 2 + bandwidth])[:, lengths > bandwidth]
    return np.hstack([windows, bridges])


def bridges_gaps(bandwidth: Any, grid: Any) -> bool:
    """Say whether gaps get windows of their own. They do not if the user chose the windows."""
    return bandwidth is None and not is_several(grid)


def unbridged(plan: MonotonicityPlan, process: Process, where: str) -> list[str]:
    each = zip(plan.regressors, _gaps(process.x), process.bandwidths, strict=True)
    return [
        f"{node} has a gap of {lengths.max():.3g}{where}, which a bandwidth of {width:.3g} hardly "
        "bridges, so the test can miss a violation across it. Without bandwidth= and a list for "
        "grid=, the gap gets a window of its own."
        for node, (_, lengths), width in each
        if lengths.max() > 1.5 * width
    ]


def _product(axes: list[Floats]) -> Floats:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def group_process(
    x: Floats, y: Keys, bandwidth: Any, grid: Any, kernel: str, scale: str, sign: int
) -> Process:
    rows, width = x.shape
    low, high = _range(x)
    if bandwidth is None:
        bandwidths = 0.5 * (high - low) * (rows / 100) ** (-1 / (4 + width))
    else:
        positive = number(0, ends=False)
        bandwidths = np.array(
            [positive("bandwidth", h) for h in _for_each(bandwidth, width, "bandwidth")]
        )
    is_count = not is_several(grid)
    if is_count:
        size = integer_between(2, MAX_GRID_POINTS)("grid", _POINTS[width] if grid is None else grid)
        axes = list(np.linspace(low, high, size, axis=1))
    else:
        listed = [grid] if width == 1 else _for_each(grid, width, "grid")
        axes = [np.sort(number_list("grid", axis, number())) for axis in listed]
    if np.prod([len(axis) for axis in axes]) > MAX_GRID_POINTS:
        raise FormulaError(f"grid= makes more than the limit of {MAX_GRID_POINTS:,} points")
    gaps = _gaps(x) if bridges_gaps(bandwidth, grid) else [None] * width
    windows = [_windows(*own) for own in zip(axes, bandwidths, gaps, strict=True)]
    points, reaches = (_product([own[part] for own in windows]) for part in (0, 1))
    # The scale is erratic on a handful of rows. Points that the user chose stay all the same.
    fewest = min(MIN_ROWS, rows // 3) if is_count else 2
    return Process(
        x, TieGroups.of(y), points, reaches, bandwidths, KERNELS[kernel], scale, sign, fewest
    )


def _for_each(value: Any, width: int, name: str) -> list[Any]:
    values = list(value) if is_several(value) else [value] * width
    if len(values) != width:
        raise FormulaError(f"{name}= must be a number, or a list with an entry for each regressor")
    return values
