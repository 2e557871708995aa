"""The drawing itself: tables in, matplotlib axes out. matplotlib loads on first use."""

import math
import textwrap
from collections.abc import Iterator, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from rankreg._utils.checks import refuse
from rankreg.data.levels import label_of
from rankreg.errors import count
from rankreg.inference.normal import two_sided
from rankreg.results.tables.report import format_p

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = Any

# Okabe and Ito's colours, which the colour-blind can tell apart. Markers repeat the distinction.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^DvPX"
MOST_SERIES = len(COLOURS)
"""More series than this could not be told apart."""
_MOST_LABELS = 60
"""The labels of more rows than this would overlap."""


class Labels(NamedTuple):
    """The title of a picture, and the names of its two axes."""

    title: str
    x: str
    y: str


def _text(label: Any, width: int = 70) -> str:
    """Wrap a user's text, and keep matplotlib from reading it as mathematics or hiding it."""
    text = textwrap.fill(label_of(label), width, max_lines=3, placeholder="...").replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def _styles() -> Iterator[tuple[str, str]]:
    """Yield a colour and a marker for each series."""
    return cycle(zip(COLOURS, _MARKERS, strict=True))


def _axes(ax: Axes | None, title: str, x: Any, y: Any = "", height: float = 4.4) -> Axes:
    """Label the user's axes, or new ones that are `height` inches high, and return them."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.8, height), layout="constrained")[1]
    elif not hasattr(ax, "spines"):
        raise refuse("ax", ax, "one matplotlib Axes")
    ax.set_title(_text(title, 58), fontsize="medium")
    ax.set(xlabel=_text(x), ylabel=_text(y, 45))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _legend(ax: Axes, title: str = "") -> Axes:
    if ax.get_legend_handles_labels()[0]:
        heading = _text(title, 40) or None
        ax.legend(title=heading, title_fontsize="small", fontsize="small", framealpha=0.9)
    return ax


def _label_rows(ax: Axes, index: pd.Index) -> None:
    """Label the rows from the top down, or as many of them as there is room for."""
    step = 1 if len(index) <= _MOST_LABELS else math.ceil(len(index) / 30)
    shown = np.arange(0, len(index), step)
    ax.set_yticks(shown, [_text(index[row], 32) for row in shown], fontsize="small")
    ax.set_ylim(len(index) - 0.4, -0.6)
    if len(shown) < len(index):
        ax.set_ylabel(f"{len(index):,} rows, of which {len(shown)} are labelled")


def _height(rows: int, series: int = 1) -> float:
    """Return the height of a picture in inches. It grows with the rows, up to a page."""
    return min(1.8 + 0.12 * (series + 1) * min(rows, _MOST_LABELS), 11)


def _bars(ax: Axes, table: pd.DataFrame, at: Any, style: tuple[str, str], label: str = "") -> None:
    """Draw each estimate as a point at the height `at`, with its interval as a bar."""
    colour, marker = style
    size = 5 if len(table) <= _MOST_LABELS else 1.5
    if "lower" in table:
        ax.hlines(at, table["lower"], table["upper"], color=colour, linewidth=size / 3, alpha=0.7)
    ax.plot(table["estimate"], at, marker, color=colour, markersize=size, label=label)


def intervals(tables: Mapping[str, pd.DataFrame], title: str, ax: Axes | None) -> Axes:
    """Draw estimates as rows, with each table's interval under the last one's."""
    first = next(iter(tables.values()))
    x = "Estimate and 95% interval" if "lower" in first else "Estimate"
    if len(first) > _MOST_LABELS:
        return _sorted_intervals(tables, Labels(title, "", x), ax)
    ax = _axes(ax, title, x, height=_height(len(first), len(tables)))
    for number, ((label, table), style) in enumerate(zip(tables.items(), _styles(), strict=False)):
        offset = min(0.22, 0.7 / len(tables)) * (number - (len(tables) - 1) / 2)
        _bars(ax, table, np.arange(len(table)) + offset, style, label)
    if ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
        ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    _label_rows(ax, first.index)
    if len(tables) > 1:  # beside the rows, where it hides none of them
        ax.legend(fontsize="small", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def _sorted_intervals(tables: Mapping[str, pd.DataFrame], labels: Labels, ax: Axes | None) -> Axes:
    """Draw many estimates as a rising curve, with the ends of their intervals as dots beside it."""
    estimates = next(iter(tables.values()))["estimate"].to_numpy()
    order = np.argsort(estimates)[: np.count_nonzero(~np.isnan(estimates))]
    ax = _axes(ax, labels.title, f"{len(order):,} estimates, from lowest to highest", labels.y)
    places = np.arange(1, len(order) + 1)
    shown = []
    for (label, table), (colour, _) in zip(tables.items(), _styles(), strict=False):
        ends = table.iloc[order].filter(["lower", "upper"]).to_numpy()
        _dots(ax, np.repeat(places, ends.shape[1]), ends.ravel(), colour)
        ax.plot(places, table["estimate"].iloc[order], color=colour, label=label)
        shown += [ends.ravel(), table["estimate"].to_numpy()]
    _leave_out_extremes(ax, np.concatenate(shown))
    return _legend(ax)


def _dots(ax: Axes, x: Any, y: Any, colour: str, label: str = "") -> None:
    """Draw a cloud of points, the fainter the more there are."""
    alpha = float(np.clip(20 / math.sqrt(len(x) + 1), 0.05, 0.8))
    size = 4 if len(x) <= 200 else 2
    ax.plot(x, y, "o", color=colour, ms=size, mew=0, alpha=alpha, label=label, rasterized=True)


def _leave_out_extremes(ax: Axes, values: Any) -> None:
    """Keep a few wild values of tiny groups from flattening all the others, and say so."""
    low, high = np.nanquantile(values, [0.01, 0.99])
    margin = (high - low) / 2
    is_outside = (values < low - margin) | (values > high + margin)
    if margin > 0 and is_outside.any():
        ax.set_ylim(max(low - margin, ax.get_ylim()[0]), min(high + margin, ax.get_ylim()[1]))
        words = f"{count(int(is_outside.sum()), 'point')} beyond the axis"
        ax.annotate(words, (0.99, 0.01), xycoords="axes fraction", ha="right", fontsize="small")


def errors(fitted: pd.DataFrame, standard_errors: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw the intervals of the tidy table `fitted`, and those from compare_errors().

    Many intervals could not be told apart, so the ratios of their errors are drawn instead.
    """
    standard_errors = standard_errors.loc[fitted.index]
    ordinary = standard_errors.iloc[:, 1:].rename(columns={"eicker_white": "Eicker-White"})
    if len(fitted) > _MOST_LABELS:
        correct = standard_errors["correct"]
        ax = _axes(
            ax, "Ordinary standard errors, relative to the correct ones", "Correct standard error"
        )
        for (name, se), (colour, _) in zip(ordinary.items(), _styles(), strict=False):
            _dots(ax, correct, se / correct, colour)
            ax.plot([], [], "o", color=colour, label=name)
        ax.axhline(1, color="0.3", linewidth=0.8)
        ax.set(xscale="log", ylabel="Ratio")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
        return _legend(ax)
    tables = {"correct": fitted}
    for name, se in ordinary.items():
        margin = two_sided(0.95) * se
        tables[name] = fitted.assign(
            lower=fitted["estimate"] - margin, upper=fitted["estimate"] + margin
        )
    return intervals(tables, "Correct intervals, and those of ordinary software", ax)


def before_and_after(table: pd.DataFrame, title: str, ax: Axes | None) -> Axes:
    """Draw shrunken estimates, and the raw ones of the column `before`."""
    if len(table) <= _MOST_LABELS:
        raw = table[["before"]].rename(columns={"before": "estimate"})
        return intervals({"shrunken": table, "before": raw}, title, ax)
    ax = _axes(ax, title, "Before shrinking", "After shrinking")
    _dots(ax, table["before"], table["estimate"], COLOURS[0])
    middle = table["estimate"].mean()
    ax.axline((middle, middle), slope=1, color="0.5", linewidth=0.8, label="unchanged")
    return _legend(ax)


def rank_sets(table: pd.DataFrame, ranked: int, title: str, ax: Axes | None) -> Axes:
    """Draw each rank with its confidence set. `ranked` populations were ranked."""
    ax = _axes(ax, title, "Rank (1 is the largest)", height=_height(len(table)))
    _bars(ax, table.assign(estimate=table["rank"]), np.arange(len(table)), next(_styles()))
    _label_rows(ax, table.index)
    ax.set_xlim(0.5 - 0.01 * ranked, 0.5 + 1.01 * ranked)
    ax.locator_params(axis="x", integer=True)
    return ax


def heatmap(shares: pd.Series, title: str, ax: Axes | None) -> Axes:
    """Draw a transition matrix. The last level of the index is the destination."""
    return _cells(shares, title, "Share of the origin", "{:.2f}", ax, cmap="Blues", vmin=0)


def deviations(percentages: pd.Series, title: str, ax: Axes | None) -> Axes:
    """Draw how far each share of a transition matrix is from that under independence."""
    reach = percentages.abs().max()
    scale = "Percent above or below independence"
    return _cells(percentages, title, scale, "{:+.0f}%", ax, cmap="RdBu", vmin=-reach, vmax=reach)


def _cells(
    cells: pd.Series, title: str, scale: str, template: str, ax: Axes | None, **colours: Any
) -> Axes:
    """Draw origins by destinations. `scale` names the colours, and `template` writes a number."""
    bins = int(cells.index.get_level_values(-1).max())
    values = cells.to_numpy().reshape(-1, bins)
    rows = cells.index.droplevel(-1)[::bins]
    y = "Origin (1 is the lowest)" if rows.nlevels == 1 else "Group and origin"
    ax = _axes(ax, title, "Destination (1 is the lowest)", y, max(4.4, _height(len(rows))))
    image = ax.imshow(values, aspect="auto", origin="lower", **colours)
    ax.figure.colorbar(image, ax=ax, label=scale)
    _label_rows(ax, rows)
    ax.set_ylim(-0.5, len(rows) - 0.5)
    if len(rows) <= _MOST_LABELS:
        ax.hlines(np.arange(bins, len(rows), bins) - 0.5, -0.5, bins - 0.5, color="white", lw=4)
    ticks = range(0, bins, math.ceil(bins / 20))
    ax.set_xticks(ticks, [str(tick + 1) for tick in ticks])
    if bins <= 10 and len(rows) <= 40:
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if abs(value) > 0.6 * np.nanmax(np.abs(values)) else "black"
            words = template.format(value)
            ax.text(column, row, words, ha="center", va="center", color=colour, size="small")
    return ax


def _band(ax: Axes, table: pd.DataFrame, colour: str, **line: Any) -> None:
    """Draw the estimates as a line along the index, with their intervals as a band."""
    ax.plot(table.index, table["estimate"], color=colour, **line)
    if "lower" in table:
        ax.fill_between(table.index, table["lower"], table["upper"], color=colour, alpha=0.18, lw=0)


def lines_and_points(
    lines: Mapping[str, pd.DataFrame],
    observed_lines: Mapping[str, pd.DataFrame],
    points: Mapping[str, pd.Series],
    labels: Labels,
    legend: str,
    ax: Axes | None,
) -> Axes:
    """Draw each group's line with its band, and its binned means.

    If the lines are corrected for measurement error, `observed_lines` has the uncorrected ones.
    """
    ax = _axes(ax, labels.title, labels.x, labels.y)
    for (name, line), (colour, marker) in zip(lines.items(), _styles(), strict=False):
        if len(lines) > MOST_SERIES:
            ax.plot(line.index, line["estimate"], color=COLOURS[0], alpha=0.25, linewidth=0.7)
            continue
        _band(ax, line, colour)
        means = points[name]
        ax.plot(means.index, means, marker, color=colour, markersize=4, label=_text(name, 40))
        if name in observed_lines:
            observed = observed_lines[name]
            ax.plot(observed.index, observed["estimate"], color=colour, linestyle="--")
    if observed_lines and len(lines) <= MOST_SERIES:
        ax.plot([], [], color="0.3", label="corrected")
        ax.plot([], [], "o--", color="0.3", markersize=4, label="as observed")
    return _legend(ax, legend)


def fan(quantiles: pd.DataFrame, labels: Labels, ax: Axes | None) -> Axes:
    """Draw the median of many lines, and two bands. The columns are the levels of the quantiles."""
    ax = _axes(ax, labels.title, labels.x, labels.y)
    ax.plot(quantiles.index, quantiles[0.5], color=COLOURS[0], label="the median group")
    for low, high, alpha in ((0.25, 0.75, 0.3), (0.1, 0.9, 0.15)):
        words = f"the middle {high - low:.0%} of the groups"
        ends = quantiles[low], quantiles[high]
        ax.fill_between(quantiles.index, *ends, color=COLOURS[0], alpha=alpha, lw=0, label=words)
    ax.margins(x=0)
    return _legend(ax)


def residuals(
    rows: pd.DataFrame, dots: str, means: pd.DataFrame, labels: Labels, ax: Axes | None
) -> Axes:
    """Draw the columns `residual` against `fitted`, of single rows and of bins."""
    ax = _axes(ax, labels.title, labels.x, labels.y)
    _dots(ax, rows["fitted"], rows["residual"], COLOURS[0])
    ax.plot([], [], "o", color=COLOURS[0], markersize=3, label=dots)
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.plot(means["fitted"], means["residual"], "s-", color=COLOURS[1], ms=4, label="binned means")
    return _legend(ax)


def curve(table: pd.DataFrame, title: str, ax: Axes | None) -> Axes:
    ax = _axes(
        ax, title, table.index.name, "Estimate and 95% interval" if "lower" in table else "Estimate"
    )
    _band(ax, table.sort_index(), COLOURS[0], marker="o", markersize=4)
    return ax


def concentration_curves(table: pd.DataFrame, title: str, ax: Axes | None) -> Axes:
    """Draw each column of cumulative shares along the index, beside the line of equality."""
    ax = _axes(ax, title, table.index.name, table.columns.name)
    ax.plot([0, 1], [0, 1], color="0.6", linewidth=0.8, linestyle="--", label="equality")
    for (name, shares), (colour, _) in zip(table.items(), _styles(), strict=False):
        if table.shape[1] > MOST_SERIES:
            ax.plot(table.index, shares, color=COLOURS[0], alpha=0.25, linewidth=0.7)
        else:
            ax.plot(table.index, shares, color=colour, label=_text(name, 40))
    ax.set_xlim(0, 1)
    return _legend(ax)


def curves(table: pd.DataFrame, observed: pd.Series, labels: Labels, ax: Axes | None) -> Axes:
    """Draw a table along its first index level, with a curve for each value of the second."""
    ax = _axes(ax, labels.title, labels.x, labels.y)
    name = table.index.names[1]
    for (value, corrected), (colour, marker) in zip(
        table.groupby(level=1), _styles(), strict=False
    ):
        uncorrected = observed.xs(value, level=1).sort_index()
        label = f"{name} = {value:.4g}, corrected"
        _band(
            ax,
            corrected.droplevel(1).sort_index(),
            colour,
            marker=marker,
            markersize=3,
            label=label,
        )
        ax.plot(uncorrected.index, uncorrected, color=colour, linestyle="--")
    ax.plot([], [], color="0.3", linestyle="--", label="as observed")
    return _legend(ax)


def rank_quantiles(tables: Mapping[str, pd.DataFrame], ax: Axes | None) -> Axes:
    """Draw the quantiles of conditional ranks against where the covariates place each row."""
    title = "Quantiles of the conditional ranks, which should lie on the grey lines"
    ax = _axes(ax, title, "Tenth of the sample, by what the covariates predict", "Conditional rank")
    for (name, table), (colour, marker) in zip(tables.items(), _styles(), strict=False):
        drawn = ax.plot(table, color=colour, marker=marker, markersize=4, linewidth=1)
        drawn[0].set_label(_text(name, 40))
        ax.hlines(table.columns, 0.5, 10.5, color="0.75", linewidth=0.8, zorder=0)
    ax.set(ylim=(0, 1.08), xticks=range(1, 11), yticks=[0, 0.1, 0.25, 0.5, 0.75, 0.9, 1])
    ax.legend(fontsize="small", frameon=False, loc="upper center", ncols=3)
    return ax


def monotonicity(values: pd.Series, critical: float, p_value: float, ax: Axes | None) -> Axes:
    """Draw each group's largest violation along the regressor, and the critical value."""
    title = f"Violations of stochastic monotonicity (p: {format_p(p_value)})"
    ax = _axes(ax, title, values.index.names[1], "Largest scaled violation")
    groups = values.groupby(level=0, sort=False)
    for (name, violations), (colour, marker) in zip(groups, _styles(), strict=False):
        label = _text(name, 40) if len(groups) <= MOST_SERIES else None
        ax.plot(violations.droplevel(0), color=colour, marker=marker, markersize=3, label=label)
    ax.axhline(critical, color="0.3", linestyle="--", label="5% critical value")
    ax.set_ylim(0, 1.3 * max(critical, values.max()))
    return _legend(ax)
