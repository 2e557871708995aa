"""All that a fit will do, settled before any row is read."""

from dataclasses import dataclass

from rankreg.formula.terms import Term, factors_of
from rankreg.formula.tree import Marker, Node, plain_label
from rankreg.plan.options import Options
from rankreg.plan.stages import PlannedStage


@dataclass(frozen=True, repr=False)
class Specification:
    """The plan's content. The public Plan adds its description in words."""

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
