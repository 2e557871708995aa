"""Turns terms into the columns of a model matrix, and names those columns.

formulaic chooses the contrasts, that is, which categories leave out their baseline. It only ever
sees one row, names of our own making and integer levels, by lookup. So it evaluates nothing, and
none of its guesses about types, missing values or special names can come into play. The columns
themselves are computed here.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term as FormulaicTerm

from rankreg._utils.arrays import Matrix
from rankreg._utils.memory import TRY_BLOCKS, require_memory
from rankreg.data.levels import Levels
from rankreg.data.values import kind_of, numbers, stray_text
from rankreg.data.variables import Variables
from rankreg.design.entries import Entry, dense_matrix, sparse_matrix
from rankreg.errors import DataError, listing
from rankreg.formula.terms import Term, factors_of, term_text
from rankreg.formula.tree import Marker, Node, is_derived

MAX_COLUMNS = 10_000
"""Beyond this many columns, a category is more likely to be an identifier named by mistake."""
_LARGEST = 1e100
"""The largest value of a regressor. Sums of squares of much larger values would overflow."""
_VECTORS = 8
"""How many arrays of one number for each row a fit holds besides its matrix, as measured."""
_FEW_LEVELS = 10
"""Text with more levels than this is examined, in case it holds numbers with a stray word."""


@dataclass(frozen=True, eq=False)
class Factor:
    """How one factor of a term becomes columns.

    A category has a column for each level, a basis has several columns, and a number has one. A
    factor that depends on ranks is filled with ones here, and the design multiplies the ranks in
    later.
    """

    node: Node
    label: str
    levels: Levels | None = None
    basis: int = 0
    """The number of columns of poly() or a spline."""

    @property
    def width(self) -> int:
        """The number of columns, counting the baseline of a category."""
        return len(self.levels.values) if self.levels else max(1, self.basis)

    def example(self) -> Any:
        """Return one row of the kind that formulaic needs to see."""
        if self.levels:
            # The contrasts do not depend on the number of levels, and many would be slow.
            return pd.Series(pd.Categorical.from_codes([0], range(min(self.width, 2))))
        return np.ones((1, self.basis) if self.basis else 1)

    def entries(self, variables: Variables) -> list[Entry]:
        """Return where each row has a value among this factor's columns, and that value."""
        if isinstance(self.node, Marker) or is_derived(self.node):
            return [Entry(column, 1.0) for column in range(self.width)]
        value = variables.values[self.node]
        if self.levels:
            return [Entry(self.levels.encode(value, self.label), 1.0)]
        values = value.to_numpy() if self.basis else numbers(value, self.label)[:, None]
        if max(values.max(), -values.min()) > _LARGEST:
            raise DataError(f"{self.label} has values beyond {_LARGEST:g}. Rescale it.")
        return [Entry(column, value) for column, value in enumerate(values.T)]


class _CodedFactor(NamedTuple):
    """A factor as it enters one product of columns."""

    factor: Factor
    drops_baseline: bool

    @property
    def first_level(self) -> int:
        """The first level that has a column."""
        return 1 if self.drops_baseline else 0


def is_category(node: Node, variables: Variables) -> bool:
    """Say whether an expression becomes dummies, as text and truth values do too."""
    value = variables.values.get(node)
    return isinstance(value, pd.Series) and kind_of(value) not in ("numbers", "dates")


def _factor(node: Node, label: str, variables: Variables) -> Factor:
    value = variables.values.get(node)
    if isinstance(value, pd.DataFrame):
        return Factor(node, label, basis=value.shape[1])
    if not is_category(node, variables):
        return Factor(node, label)
    series = variables.series(node)
    levels, _ = Levels.of(series)
    is_text_of_many_levels = kind_of(series) == "text" and len(levels.values) > _FEW_LEVELS
    if is_text_of_many_levels and (stray := stray_text(series)):
        raise DataError(
            f"{label} is text, and would become {len(levels.values):,} dummies. {stray} "
            f"If it is a category, write C({node})."
        )
    return Factor(node, label, levels)


@dataclass(frozen=True)
class Column:
    """One column of a model matrix, which is a product of one column from each of its factors."""

    names: tuple[str, ...]
    """The name of each factor of the product."""
    parts: tuple[tuple[Node, int], ...]
    """Each factor of the product, with the level or the basis column that it gives."""
    term: Term
    """The term that it belongs to, which may have more factors. The intercept's is empty."""

    @property
    def name(self) -> str:
        return ":".join(self.names) or "Intercept"


@dataclass(frozen=True)
class MatrixSpec:
    """All that is needed to build the same columns again, on any rows."""

    terms: tuple[Term, ...]
    intercept: bool
    factors: Mapping[Node, Factor]
    has_lines: bool = False
    """Whether it has a line for each of very many groups."""

    @classmethod
    def of(
        cls,
        terms: Sequence[Term],
        intercept: bool,
        variables: Variables,
        label: Callable[[Node], str],
        limit: int = MAX_COLUMNS,
        in_lines: int = 0,
    ) -> "MatrixSpec":
        """Learn the levels and widths of the terms' factors from the fitted rows.

        `label` gives a factor's part of the column names. More than `limit` columns are refused,
        not counting the `in_lines` that make a line for each of very many groups (lines.py).
        """
        factors = {node: _factor(node, label(node), variables) for node in factors_of(terms)}
        spec = cls(tuple(terms), intercept, factors, has_lines=in_lines > 0)
        spec._check_width(limit + in_lines)
        spec._check_memory(variables.rows, in_lines)
        return spec

    def term_width(self, term: Term) -> int:
        return prod(self.factors[node].width for node in term)

    @property
    def width(self) -> int:
        """The number of columns, counting the baselines too."""
        return self.intercept + sum(map(self.term_width, self.terms))

    @property
    def _filled(self) -> int:
        """The largest number of entries that can be other than zero in one row."""
        filled = {
            node: factor.width if is_derived(node) else max(1, factor.basis)
            for node, factor in self.factors.items()
        }
        return self.intercept + sum(prod(filled[node] for node in term) for term in self.terms)

    def _is_sparse(self) -> bool:
        """Say whether the matrix is wide and empty enough for sparse storage to pay."""
        return self.has_lines or (self.width > 40 and self.width > 8 * self._filled)

    def _check_width(self, limit: int) -> None:
        if self.width > limit:
            widest = max(self.terms, key=self.term_width)
            raise DataError(
                f"the terms make {self.width:,} columns, and the limit is {limit:,}. The widest is "
                f"{term_text(widest)}. Is a category really a number or an identifier? Any "
                "number of groups can have a line each, as in r(y) ~ r(x):g + controls, where g is "
                "one column and the formula has no *, fe(), me() or instruments."
            )

    def _check_memory(self, rows: int, in_lines: int) -> None:
        """Stop unless about three copies of the matrix, and a few square ones, fit in memory."""
        # A sparse matrix stores a position beside each value.
        stored = 2 * self._filled if self._is_sparse() else self.width
        others = self.width - in_lines
        if in_lines:  # net of the lines, the other columns are dense
            stored += others
        require_memory(
            rows * (3 * stored + _VECTORS) + 6 * others**2,
            f"a fit of {rows:,} rows and {self.width:,} columns",
            f"Use fewer rows or terms. {TRY_BLOCKS}",
        )

    def build(self, variables: Variables) -> tuple[Matrix, tuple[Column, ...]]:
        """Return the matrix for these rows, as rows by columns, and what each column stands for."""
        factor_entries = {node: factor.entries(variables) for node, factor in self.factors.items()}
        columns: list[Column] = []
        entries: list[Entry] = []
        for term, coding in _contrasts(self):
            entries += _products(coding, factor_entries, start=len(columns))
            columns += _columns(term, coding)
        _check_names(columns)
        assemble = sparse_matrix if self._is_sparse() else dense_matrix
        return assemble(entries, (variables.rows, len(columns))), tuple(columns)


def _contrasts(spec: MatrixSpec) -> list[tuple[Term, list[_CodedFactor]]]:
    """Ask formulaic for products of factors that span the terms with no redundant column.

    Return each product with the term that it belongs to. A term may need several: with an
    intercept, a:b for two categories becomes one product for b alone and another for both.
    """
    keys = {node: f"f{number}" for number, node in enumerate(spec.factors)}
    terms = list(spec.terms)
    formulaic_terms = [
        FormulaicTerm([FormulaicFactor(keys[node], eval_method="lookup") for node in term])
        for term in terms
    ]
    if spec.intercept:
        terms.insert(0, ())
        formulaic_terms.insert(0, FormulaicTerm([FormulaicFactor("1", eval_method="literal")]))
    context = {keys[node]: factor.example() for node, factor in spec.factors.items()}
    built = PandasMaterializer(pd.DataFrame(index=[0]), context).get_model_matrix(
        SimpleFormula(formulaic_terms, _ordering="none"), na_action="ignore", output="numpy"
    )
    by_key = {key: spec.factors[node] for node, key in keys.items()}
    products = []
    for term, structure in zip(terms, built.model_spec.structure, strict=True):
        for scoped_term in structure.scoped_terms:
            coding = [
                _CodedFactor(by_key[scoped.factor.expr], drops_baseline=scoped.reduced)
                for scoped in scoped_term.factors
            ]
            products.append((term, coding))
    return products


def _products(
    coding: Sequence[_CodedFactor], entries: Mapping[Node, list[Entry]], start: int
) -> Iterator[Entry]:
    """Yield the entries of one product of factors, whose first column is number `start`.

    The first factor varies fastest along the columns. A row that is in a baseline gets column -1.
    """
    for chosen in product(*(entries[coded.factor.node] for coded in coding)):
        column: Any = start
        value: Any = 1.0
        stride = 1
        for coded, entry in zip(coding, chosen, strict=True):
            in_baseline = (column < 0) | (entry.column < coded.first_level)
            column = np.where(in_baseline, -1, column + stride * (entry.column - coded.first_level))
            # A single value is always 1, and multiplying by it would only copy the other array.
            value = value * entry.value if np.ndim(value) else entry.value
            stride *= coded.factor.width - coded.first_level
        yield Entry(column, value)


def _columns(term: Term, coding: Sequence[_CodedFactor]) -> Iterator[Column]:
    """Yield the columns of one product, in which the first factor varies fastest."""
    choices = [_factor_columns(coded) for coded in coding]
    for backwards in product(*reversed(choices)):
        names, parts = zip(*backwards[::-1], strict=True) if backwards else ((), ())
        yield Column(names, parts, term)


def _factor_columns(coded: _CodedFactor) -> list[tuple[str, tuple[Node, int]]]:
    """Return the name of each column of a factor, and its item for `Column.parts`."""
    factor = coded.factor
    if factor.levels:
        prefix = "T." if coded.drops_baseline else ""
        names = [f"{factor.label}[{prefix}{label}]" for label in factor.levels.labels()]
    elif factor.basis:
        names = [f"{factor.label}[{number + 1}]" for number in range(factor.basis)]
    else:
        names = [factor.label]
    columns = [(name, (factor.node, position)) for position, name in enumerate(names)]
    return columns[coded.first_level :]


def _check_names(columns: Sequence[Column]) -> None:
    repeated = [
        name for name, uses in Counter(column.name for column in columns).items() if uses > 1
    ]
    if repeated:
        raise DataError(
            f"two coefficients would both be named {listing(map(repr, repeated))}. "
            "Rename the column or the level."
        )
