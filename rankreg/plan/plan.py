"""The Plan: all that a fit will do, settled before any row is read."""

from dataclasses import dataclass

from rankreg.formula.terms import Term, factors_of
from rankreg.formula.tree import Marker, Node, plain_label
from rankreg.plan.describe import describe, labelled_html, labelled_lines
from rankreg.plan.options import Options
from rankreg.plan.stages import PlannedStage


@dataclass(frozen=True, repr=False)
class Plan:
    """What a formula will do. Printing it explains that in plain words.

    Attributes
    ----------
    formula : str
        The formula as it was given.
    stages : tuple
        One rank stage for each marker, each with a ``label`` and a ``kind``.
    backend : {"rrr", "crrr", "measurement_error", "ols"}
    inference : {"analytic", "bootstrap", "none"}

    Notes
    -----
    The other members are internal, and may change.

    Examples
    --------
    >>> from rankreg import explain
    >>> plan = explain("cr(child) ~ cr(father) | educ")
    >>> plan.backend, plan.inference, [stage.label for stage in plan.stages]
    ('crrr', 'analytic', ['cr(child)', 'cr(father)'])
    """

    formula: str
    stages: tuple[PlannedStage, ...]
    backend: str
    inference: str
    estimator: str
    response: Node
    terms: tuple[Term, ...]
    intercept: bool
    offsets: tuple[Node, ...]
    condition: Node | None
    reps: int
    options: Options
    warnings: tuple[str, ...]

    def variables(self) -> list[Node]:
        """Return the expressions that need a value in every row."""
        plain = [self.response, *factors_of(self.terms), *self.offsets]
        staged = [variable for stage in self.stages for variable in stage.variables()]
        return list(dict.fromkeys(n for n in staged + plain if not isinstance(n, Marker)))

    def label(self, factor: Node) -> str:
        """Return a factor's part of the coefficient names."""
        if isinstance(factor, Marker):
            return next(stage.label for stage in self.stages if stage.marker == factor)
        return plain_label(factor)

    def __repr__(self) -> str:
        title, facts = describe(self)
        return "\n".join([title, *labelled_lines(facts)])

    def _repr_html_(self) -> str:
        return labelled_html(*describe(self))
