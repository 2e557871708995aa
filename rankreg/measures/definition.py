"""What a measure is: a statistic with labels, and a definition of the fits that have it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Generic, NoReturn, TypeVar, cast

import pandas as pd

from rankreg._utils.arrays import Floats, Ints, Mask
from rankreg._utils.checks import Check
from rankreg._utils.memory import require_memory
from rankreg.diagnostics.wording import Finding
from rankreg.errors import FormulaError, RankregError
from rankreg.inference.uncertainty import UNLIMITED, Limits
from rankreg.measures import pairs
from rankreg.measures.correcting import Correcting
from rankreg.model import CorrectedModel, RankedModel
from rankreg.plan.backends import BACKEND_OF_MARKER
from rankreg.plan.plan import Plan
from rankreg.statistic import Distributions, Statistic

Result = TypeVar("Result")
Remarks = Callable[[Floats, Floats], Iterable[Finding]]

ON_RANKS = ("rrr", "crrr", "measurement_error")
"""The backends of formulas that have r(), cr() or me()."""
LATENT = ("measurement_error",)
"""The backend of me(), which models true values that are not observed."""
LINEAR = ("ols", "rrr", "crrr")
"""The backends that fit a linear regression to the rows as they are observed."""
_PLAN_PARTS = {
    "instruments": "instruments, as in r(y) ~ [r(x) ~ r(z)]",
    "absorbed": "fixed effects, as in r(y) ~ r(x) + fe(g)",
}
"""The parts of a plan that a measure may need, each with the words that describe it to a user."""


@dataclass(frozen=True)
class Curves:
    """What a measure needs to be drawn as curves, beside those of the uncorrected data."""

    x: str
    """The label of the horizontal axis."""
    y: str
    """The label of the vertical axis."""
    observed: Callable[[], Distributions]
    """Returns the distributions without the correction for measurement error."""


@dataclass(frozen=True)
class Measure:
    """A statistic, with the words that label its values."""

    title: str
    index: pd.Index
    """One label for each value of the statistic."""
    statistic: Statistic
    findings: tuple[Finding, ...] = ()
    """The warnings and notes that go with the estimates."""
    curves: Curves | None = None
    distributions: Distributions | None = None
    """What the statistic is computed from, if not the fit's own."""
    is_curve: bool = False
    """Whether the labels are numbers, along which a plot joins the estimates."""
    is_matrix: bool = False
    """Whether the last two labels are an origin and a destination."""
    edges: tuple[float, ...] = ()
    """For such a matrix, the edges of its bins, from 0 to 1. Older files do not have them."""
    smallest_se: Floats | float = 0.0
    """A floor under the standard errors, for estimates whose sampling variance can vanish."""
    withheld: Mask | bool = False
    """Marks the estimates for which the sample can give no standard error."""
    absorbable: Mask | bool = False
    """Marks the coefficients that would not be reported if fe() absorbed the categories."""
    limits: Limits = UNLIMITED
    """The range that the true values lie in, and that their intervals stay within."""
    unit: Floats | float | None = 1.0
    """The scale on which a tenth is a large difference. None stands for the value's own size."""
    refits_effects: bool = False
    """Whether the statistic estimates the fit's absorbed effects, if it has any."""
    groups: int = 1
    """The number of groups. The estimates run over them first."""
    group_codes: Ints | None = None
    """With groups, the group of each row of the regression."""
    remarks: Remarks | None = None
    """What the summary adds, given the estimates and their standard errors."""
    if_undefined: str = "A rank takes a single value there."
    """Why some estimates may have no value."""
    parts: tuple[tuple[str, ...], ...] = ()
    """For coefficients, the name of each factor of their product."""
    concentration: pd.DataFrame | None = None
    """For a concentration index, each group's concentration curve, which its plot draws."""
    correcting: Correcting | None = None
    """How me() corrects the statistic. None is for one that is already of the true values."""
    ordinary_errors: Callable[[], dict[str, Floats]] | None = None
    """Returns the standard errors that ordinary software would print, by the name of their kind."""
    stage: int | None = None
    """If the estimates run over the groups of a ranked regressor, its stage."""
    group_weights: Floats | None = None
    """How much each of those groups counts when their spread is measured."""
    fitted_places: Ints | None = None
    """If rows of NaN were added for groups that could not be fitted, the places of the others."""
    before_shrinking: Floats | None = None
    """For shrunken estimates, the ones that they were made from."""


def without_data(_: Any, /) -> NoReturn:
    """Stand in for the statistic of estimates that were read from a file, or given as numbers."""
    raise RankregError("these estimates have no data to compute anything from")


@dataclass(frozen=True)
class OnScale:
    """The check of an argument that holds ranks. It depends on whether they run to 1 or to 100."""

    check: Callable[[float], Check]


@dataclass(frozen=True)
class Definition(Generic[Result]):
    """The one record of which fits have a measure, and of what its arguments may be."""

    build: Callable[..., Result]
    """The function that makes the measure from a model and the checked arguments."""
    backends: tuple[str, ...]
    arguments: Mapping[str, Check | OnScale]
    """The check of each argument."""
    required: tuple[str, ...]
    """The arguments that have no default."""
    needs_draws: bool
    """Whether its statistic has no derivative, so that a config's reps= has a use."""
    needs: str | None
    """The part of the plan that must not be empty: a key of _PLAN_PARTS."""

    def checked(self, arguments: Mapping[str, Any], scale: float) -> dict[str, Any]:
        """Return the arguments as their checks convert them. `scale` is the highest rank."""
        checks = {
            name: check.check(scale) if isinstance(check, OnScale) else check
            for name, check in self.arguments.items()
        }
        return {name: checks[name](name, value) for name, value in arguments.items()}

    def lacking(self, plan: Plan) -> str | None:
        """Say what a formula needs in order to have this measure, if this one does not have it."""
        if self.needs and not getattr(plan, self.needs):
            return _PLAN_PARTS[self.needs]
        if plan.backend in self.backends:
            return None
        markers = [
            f"{kind}()" for kind, backend in BACKEND_OF_MARKER.items() if backend in self.backends
        ]
        return f"one that is built on {' or '.join(reversed(markers))}"

    def require(self, plan: Plan) -> None:
        """Refuse a formula that does not have this measure."""
        if lacking := self.lacking(plan):
            name = self.build.__name__
            raise FormulaError(f"{name}() does not apply to this formula. It needs {lacking}.")

    def __call__(self, model: RankedModel, **arguments: Any) -> Result:
        """Check that the model has this measure and that the arguments are valid, and build it."""
        self.require(model.plan)
        return self.built(model, **self.checked(arguments, model.plan.options.scale))

    def built(self, model: RankedModel, **arguments: Any) -> Result:
        """Build the measure from checked arguments, with the statistic that draws will compute.

        The labels and checks always come from the model itself.
        """
        result = self.build(model, **arguments)
        if not isinstance(result, Measure):
            return result
        return cast(Result, self._completed(result, model, arguments))

    def _completed(self, result: Measure, model: RankedModel, arguments: dict[str, Any]) -> Measure:
        if result.groups > 1 or (model.inestimable and "regressor" in arguments):
            stage = pairs.regressor_stage(model, arguments.get("regressor"))
            result = replace(result, stage=stage, group_weights=pairs.group_weights(model, stage))

        def statistic_of(other: RankedModel) -> Statistic:
            return cast(Measure, self.build(other, **arguments)).statistic

        if model.for_draws:
            return replace(result, statistic=statistic_of(model.for_draws))
        if isinstance(model, CorrectedModel) and result.correcting:
            in_table = statistic_of(model.correction.simulated)
            return replace(result, statistic=result.correcting(result.statistic, in_table))
        return result


MEASURES: dict[str, Definition[Any]] = {}
"""Every measure, under the name of its method. Importing the measure's module adds it."""


def measure(
    backends: tuple[str, ...],
    required: tuple[str, ...] = (),
    needs_draws: bool = False,
    needs: str | None = None,
    **arguments: Check | OnScale,
) -> Callable[[Callable[..., Result]], Definition[Result]]:
    """Define a measure by the function that builds it from a model and these arguments."""

    def define(build: Callable[..., Result]) -> Definition[Result]:
        MEASURES[build.__name__] = Definition(
            build, backends, arguments, required, needs_draws, needs
        )
        return MEASURES[build.__name__]

    return define


def product_index(*parts: Sequence[pd.Index] | pd.Index) -> pd.Index:
    """Label every combination of the parts, the last varying fastest.

    A part is one index, or several of one length that go together. An empty list adds nothing.
    """
    frames = []
    for part in parts:
        if len(part):
            indexes = [part] if isinstance(part, pd.Index) else part
            frames.append(pd.concat([index.to_frame(index=False) for index in indexes], axis=1))
    names = [name for frame in frames for name in frame.columns]
    # A group's column may have the name of a later label, such as "origin".
    names = [
        f"{name}_group" if name in names[place + 1 :] else name for place, name in enumerate(names)
    ]
    size = prod(map(len, frames))
    require_memory(20 * size, f"a table of {size:,} estimates", "Use fewer groups, bins or points.")
    positions = pd.MultiIndex.from_product([range(len(frame)) for frame in frames])
    arrays = [
        column.take(positions.codes[number])
        for number, frame in enumerate(frames)
        for _, column in frame.items()
    ]
    index = pd.MultiIndex.from_arrays(arrays, names=names)
    if len(arrays) > 1:
        return index
    return index.get_level_values(0).rename(names[0] or None)  # pandas calls an unnamed column 0


def limits_of(model: RankedModel, lower: Floats | float, upper: Floats | float) -> Limits:
    """Return the range of a share or a correlation.

    The estimates of me() are noisy enough to come near its ends, so they use the logit scale.
    """
    return Limits(lower, upper, use_logit=model.plan.backend in LATENT)
