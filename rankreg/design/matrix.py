"""Terms to a matrix. formulaic chooses the contrasts, and their products are formed here.

It only ever sees one row, names of our own making and integer levels, by lookup. So it evaluates
nothing, and none of its guesses about types, missing values or special names can come into play.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term as FormulaicTerm
from scipy import sparse

from rankreg._utils.arrays import Matrix
from rankreg._utils.linalg import compact
from rankreg._utils.memory import require_memory
from rankreg.data.levels import Levels
from rankreg.data.values import kind_of, numbers, stray_text
from rankreg.data.variables import Variables
from rankreg.errors import DataError, listing
from rankreg.formula.terms import Term, factors_of, term_text
from rankreg.formula.tree import Marker, Node, is_computed

MAX_COLUMNS = 10_000
_LARGEST = 1e100
_VECTORS = 8
"""How many arrays of one number for each row a fit holds besides its matrix, as measured."""
Entry = tuple[Any, Any]
"""A column's place and a value. Each is the same in all rows, or an array with one for each."""
Coding = list[tuple["Factor", bool]]
"""The factors of a product, and whether each leaves out its baseline."""


@dataclass(frozen=True, eq=False)
class Factor:
    """How one factor becomes columns. One that depends on ranks stands as ones."""

    node: Node
    label: str
    levels: Levels | None = None
    basis: int = 0
    """The number of columns of poly() or a spline."""

    @property
    def width(self) -> int:
        return len(self.levels.values) if self.levels else max(1, self.basis)

    def example(self) -> Any:
        """Return one row of the kind that formulaic needs to see."""
        if self.levels:
            return pd.Series(pd.Categorical.from_codes([0], range(self.width)))
        return np.ones((1, self.basis) if self.basis else 1)

    def entries(self, variables: Variables) -> list[Entry]:
        """Return where each row has a value among this factor's columns, and that value."""
        if isinstance(self.node, Marker) or is_computed(self.node):
            return [(place, 1.0) for place in range(self.width)]
        value = variables.values[self.node]
        if self.levels:
            return [(self.levels.encode(value, self.label), 1.0)]
        values = value.to_numpy() if self.basis else numbers(value, self.label)[:, None]
        if max(values.max(), -values.min()) > _LARGEST:
            raise DataError(f"{self.label} has values beyond {_LARGEST:g}. Rescale it.")
        return list(enumerate(values.T))


def is_category(node: Node, variables: Variables) -> bool:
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
    guessed = kind_of(series) == "text" and len(levels.values) > 10
    if guessed and (stray := stray_text(series)):
        raise DataError(
            f"{label} is text, and would become {len(levels.values):,} dummies. {stray} "
            f"If it is a category, write C({node})."
        )
    return Factor(node, label, levels)


@dataclass(frozen=True)
class Column:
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

    @classmethod
    def of(
        cls,
        terms: Sequence[Term],
        intercept: bool,
        variables: Variables,
        label: Callable[[Node], str],
        limit: int = MAX_COLUMNS,
    ) -> "MatrixSpec":
        factors = {node: _factor(node, label(node), variables) for node in factors_of(terms)}
        spec = cls(tuple(terms), intercept, factors)
        if spec.width > limit:
            widest = max(terms, key=spec.term_width)
            raise DataError(
                f"the terms make {spec.width:,} columns, and the limit is {limit:,}. The widest is "
                f"{term_text(widest)}. Is a category really a number or an identifier?"
            )
        spec._check_memory(variables.rows)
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
            node: factor.width if is_computed(node) else max(1, factor.basis)
            for node, factor in self.factors.items()
        }
        return self.intercept + sum(prod(filled[node] for node in term) for term in self.terms)

    def _is_sparse(self) -> bool:
        return self.width > 40 and self.width > 8 * self._filled

    def _check_memory(self, rows: int) -> None:
        """A fit holds about three copies of the matrix, and a few square ones."""
        stored = 2 * self._filled if self._is_sparse() else self.width
        require_memory(
            rows * (3 * stored + _VECTORS) + 6 * self.width**2,
            f"a fit of {rows:,} rows and {self.width:,} columns",
            "Use fewer rows or terms.",
        )

    def _codings(self) -> list[tuple[Term, Coding]]:
        keys = {node: f"f{number}" for number, node in enumerate(self.factors)}
        terms = [
            FormulaicTerm([FormulaicFactor(keys[node], eval_method="lookup") for node in term])
            for term in self.terms
        ]
        if self.intercept:
            terms.insert(0, FormulaicTerm([FormulaicFactor("1", eval_method="literal")]))
        context = {keys[node]: factor.example() for node, factor in self.factors.items()}
        built = PandasMaterializer(pd.DataFrame(index=[0]), context).get_model_matrix(
            SimpleFormula(terms, _ordering="none"), na_action="ignore", output="numpy"
        )
        by_key = {key: self.factors[node] for node, key in keys.items()}
        written = [(), *self.terms] if self.intercept else self.terms
        return [
            (term, [(by_key[own.factor.expr], own.reduced) for own in part.factors])
            for term, coded in zip(written, built.model_spec.structure, strict=True)
            for part in coded.scoped_terms
        ]

    def build(self, variables: Variables) -> tuple[Matrix, tuple[Column, ...]]:
        own = {node: factor.entries(variables) for node, factor in self.factors.items()}
        columns, entries = list[Column](), list[Entry]()
        for term, coding in self._codings():
            entries += _products(coding, own, len(columns))
            columns += _columns(term, coding)
        _check_names(columns)
        assemble = _sparse if self._is_sparse() else _dense
        return assemble(entries, (variables.rows, len(columns))), tuple(columns)


def _products(coding: Coding, entries: Mapping[Node, list[Entry]], start: int) -> Iterator[Entry]:
    """Yield the entries of one product. A negative place marks a baseline, which has no column."""
    for chosen in product(*(entries[factor.node] for factor, _ in coding)):
        place: Any = start
        value, stride = 1.0, 1
        for (factor, reduced), (level, own) in zip(coding, chosen, strict=True):
            place = np.where(
                (place < 0) | (level < reduced), -1, place + stride * (level - reduced)
            )
            value = value * own if np.ndim(value) else own
            stride *= factor.width - reduced
        yield place, value


def _dense(entries: list[Entry], shape: tuple[int, int]) -> Matrix:
    if not any(np.ndim(part) for entry in entries for part in entry):
        return np.broadcast_to(1.0, shape)  # an intercept and ranks need no memory here
    matrix = np.zeros(shape, order="F")
    for place, value in entries:
        if np.ndim(place):
            rows = np.flatnonzero(place >= 0)
            matrix[rows, place[rows]] = np.broadcast_to(value, len(place))[rows]
        elif place >= 0:
            matrix[:, place] = value
    return matrix


def _sparse(entries: list[Entry], shape: tuple[int, int]) -> Matrix:
    places, values = (
        np.column_stack([np.broadcast_to(own, shape[0]) for own in part])
        for part in zip(*entries, strict=True)
    )
    kept = (places >= 0) & (values != 0)
    ends = np.append(0, np.cumsum(kept.sum(axis=1)))
    return compact(sparse.csr_array((values[kept], places[kept], ends), shape)).tocsc()


def _columns(term: Term, factors: Coding) -> Iterator[Column]:
    """Yield the columns of one product, in which the first factor varies fastest."""
    choices = [_choices(factor, reduced) for factor, reduced in factors]
    for backwards in product(*reversed(choices)):
        chosen = backwards[::-1]
        yield Column(tuple(name for name, _ in chosen), tuple(part for _, part in chosen), term)


def _choices(factor: Factor, reduced: bool) -> list[tuple[str, tuple[Node, int]]]:
    if factor.levels:
        suffixes = [f"[T.{label}]" if reduced else f"[{label}]" for label in factor.levels.labels()]
    else:
        suffixes = [f"[{number + 1}]" for number in range(factor.basis)] or [""]
    named = [(factor.label + suffix, (factor.node, i)) for i, suffix in enumerate(suffixes)]
    return named[1:] if reduced else named


def _check_names(columns: Sequence[Column]) -> None:
    repeated = [name for name, uses in Counter(c.name for c in columns).items() if uses > 1]
    if repeated:
        raise DataError(
            f"two coefficients would both be named {listing(map(repr, repeated))}. "
            "Rename the column or the level."
        )
