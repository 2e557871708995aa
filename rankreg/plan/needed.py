"""The names that a fit could look up in each of its tables, so that only those are read."""

from collections.abc import Iterable, Mapping
from typing import Any

from rankreg._utils.checks import is_several
from rankreg.errors import RankregError
from rankreg.formula.parser import parse_expression, parse_formula
from rankreg.formula.tree import Dot, Node, markers_in
from rankreg.plan.options import COLUMN_OPTIONS, cluster_columns
from rankreg.plan.samples import checked_replicates


def needed_columns(
    formula: str, options: Mapping[str, Any], table: str = "data"
) -> frozenset[str] | None:
    """`table` is "data", or the option that names a second one. None stands for every column.

    For a second table, `options` has that table's own design.
    """
    try:
        nodes: list[Node] = [parse_formula(formula)]
        nodes += [parse_expression(options["subset"])] if options.get("subset") else []
        imputation = [parse_formula(options["impute"])] if options.get("impute") else []
    except RankregError:  # the fit will report it
        return None
    if options.get("plausible_values") or any(
        Dot() in node.walk() for node in (*nodes, *imputation)
    ):
        return None
    if table == "impute_from":
        names = _names(imputation)
    elif table == "against":
        names = _names(markers_in(*nodes))
    else:
        names = _names([*nodes, *imputation])
    for value in filter(None, map(options.get, COLUMN_OPTIONS)):
        for name in value if is_several(value) else [value]:
            # "a:b" may be a column's name, or stand for the cells of two columns.
            names.update([name, *cluster_columns(str(name))])
    if replicates := options.get("replicates"):
        # A pattern is no column's name, and a reader that misses a name reads every column.
        columns = checked_replicates("replicates", replicates).columns
        names.update([columns] if isinstance(columns, str) else columns)
    return frozenset(names)


def _names(nodes: Iterable[Node]) -> set[str]:
    return {name for node in nodes for name in node.columns()}
