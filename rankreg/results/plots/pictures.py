"""The main picture of a fit as plain data, which a result file can keep and draw again."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from rankreg.inference.stored_numbers import array, listed
from rankreg.results.plots import drawing
from rankreg.results.plots.drawing import Axes

Record = dict[str, Any]


def table_record(table: pd.DataFrame) -> Record:
    """Return a table of numbers, whose index holds numbers too, as JSON can hold it."""
    return {
        "names": [table.index.name, table.columns.name],
        "index": listed(table.index.to_numpy(dtype=float)),
        "columns": [[name, listed(column.to_numpy(dtype=float))] for name, column in table.items()],
    }


def table_of(record: Record) -> pd.DataFrame:
    length = len(record["index"])
    columns = {name: array(values, length) for name, values in record["columns"]}
    table = pd.DataFrame(columns, index=array(record["index"], length))
    return table.rename_axis(index=record["names"][0], columns=record["names"][1])


@dataclass(frozen=True)
class Scatter:
    """Each group's line and binned means. All tables are indexed by the regressor's rank."""

    lines: Mapping[str, pd.DataFrame]
    observed_lines: Mapping[str, pd.DataFrame]
    """For me(), the lines without the correction."""
    means: Mapping[str, pd.DataFrame]
    labels: drawing.Labels
    legend: str
    highest_rank: float

    def draw(self, ax: Axes | None) -> Axes:
        points = {name: table["estimate"] for name, table in self.means.items()}
        ax = drawing.lines_and_points(
            self.lines, self.observed_lines, points, self.labels, self.legend, ax
        )
        ax.set_xlim(0, self.highest_rank)
        return ax

    def record(self) -> Record:
        tables = {
            role: {name: table_record(table) for name, table in getattr(self, role).items()}
            for role in _ROLES
        }
        words = {"labels": list(self.labels), "legend": self.legend}
        return {"kind": "scatter", **tables, **words, "highest_rank": self.highest_rank}


_ROLES = ("lines", "observed_lines", "means")


@dataclass(frozen=True)
class Fan:
    """Quantiles of the lines of very many groups, with a column for each level."""

    quantiles: pd.DataFrame
    labels: drawing.Labels

    def draw(self, ax: Axes | None) -> Axes:
        return drawing.fan(self.quantiles, self.labels, ax)

    def record(self) -> Record:
        quantiles = table_record(self.quantiles)
        return {"kind": "fan", "quantiles": quantiles, "labels": list(self.labels)}


def picture_of(record: Record) -> Scatter | Fan:
    labels = drawing.Labels(*map(str, record["labels"]))
    if record["kind"] == "fan":
        return Fan(table_of(record["quantiles"]), labels)
    lines, observed_lines, means = (
        {name: table_of(table) for name, table in record[role].items()} for role in _ROLES
    )
    highest_rank = float(record["highest_rank"])
    return Scatter(lines, observed_lines, means, labels, str(record["legend"]), highest_rank)
