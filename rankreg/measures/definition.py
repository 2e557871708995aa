"""What a measure is: a statistic with labels, and a definition of the fits that have it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, Generic, TypeVar

import pandas as pd

from rankreg.arrays import Floats, Mask
from rankreg.checks import Check
from rankreg.diagnostics.wording import Finding
from rankreg.errors import FormulaError
from rankreg.memory import require_memory
from rankreg.model import Model
from rankreg.plan.backends import BACKEND_OF_MARKER
from rankreg.statistic import Distributions, Statistic

Result = TypeVar("Result")
ON_RANKS = ("rrr", "crrr", "measurement_error")
LATENT = ("measurement_error",)


@dataclass(frozen=True)
class Curves:
    """What a measure needs to be drawn as curves, beside those of the uncorrected data."""

    x: str
    y: str
    observed: Callable[[], Distributions]


@dataclass(frozen=True)
class Measure:
    """A statistic, with the words that label its values."""

    title: str
    index: pd.Index
    statistic: Statistic
    findings: tuple[Finding, ...] = ()
    curves: Curves | None = None
    is_matrix: bool = False
    """Whether the last two labels are an origin and a destination."""
    smallest_se: Floats | float = 0.0
    """A floor under the standard errors, for estimates whose sampling variance can vanish."""
    withheld: Mask | bool = False
    """Marks the estimates for which the sample can give no standard error."""
    if_undefined: str = "A rank takes a single value there."
    """Why some estimates may have no value."""
    parts: tuple[tuple[str, ...], ...] = ()
    """For coefficients, the name of each factor of their product."""


@dataclass(frozen=True)
class Definition(Generic[Result]):
    """The one record of which fits have a measure, and of what its arguments may be."""

    build: Callable[..., Result]
    backends: tuple[str, ...]
    arguments: Mapping[str, Check]
    required: tuple[str, ...]
    needs_draws: bool
    """Whether its errors come from the bootstrap, even in a fit that has analytic ones."""

    def checked(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        return {name: self.arguments[name](name, value) for name, value in arguments.items()}

    def __call__(self, model: Model, **arguments: Any) -> Result:
        if model.plan.backend not in self.backends:
            kinds = [f"{kind}()" for kind, own in BACKEND_OF_MARKER.items() if own in self.backends]
            raise FormulaError(
                f"{self.build.__name__}() does not apply to this formula. It needs one that is "
                f"built on {' or '.join(reversed(kinds))}."
            )
        return self.build(model, **self.checked(arguments))


MEASURES: dict[str, Definition[Any]] = {}
"""Every measure, under the name of its method. Importing the measure's module adds it."""


def measure(
    backends: tuple[str, ...],
    required: tuple[str, ...] = (),
    needs_draws: bool = False,
    **arguments: Check,
) -> Callable[[Callable[..., Result]], Definition[Result]]:
    """Define a measure by the function that builds it from a model and these arguments."""

    def define(build: Callable[..., Result]) -> Definition[Result]:
        MEASURES[build.__name__] = Definition(build, backends, arguments, required, needs_draws)
        return MEASURES[build.__name__]

    return define


def product_index(*parts: Sequence[pd.Index] | pd.Index) -> pd.Index:
    """Label every combination of the parts, the last varying fastest.

    A part is one index, or several of one length that go together. An empty list adds nothing.
    """
    frames = [
        pd.concat([index.to_frame(index=False) for index in part], axis=1)
        for part in ([part] if isinstance(part, pd.Index) else part for part in parts)
        if len(part)
    ]
    names = [name for frame in frames for name in frame.columns]
    # A group's column may be called origin, too.
    names = [f"{n}_group" if n in names[place + 1 :] else n for place, n in enumerate(names)]
    size = prod(map(len, frames))
    require_memory(20 * size, f"a table of {size:,} estimates", "Use fewer groups, bins or points.")
    positions = pd.MultiIndex.from_product([range(len(frame)) for frame in frames])
    arrays = [
        column.take(positions.codes[number])
        for number, frame in enumerate(frames)
        for _, column in frame.items()
    ]
    index = pd.MultiIndex.from_arrays(arrays, names=names)
    return index.get_level_values(0) if len(arrays) == 1 else index
