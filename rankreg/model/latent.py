"""The model behind me() formulas: the joint distribution of two values that are never observed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rankreg.arrays import Floats
from rankreg.data.table import Table
from rankreg.data.variables import Variables
from rankreg.errors import DataError, Degenerate, FormulaError
from rankreg.estimators.measurement_error import measures
from rankreg.estimators.measurement_error.copulas import FAMILIES
from rankreg.estimators.measurement_error.joint import Latent
from rankreg.formula.terms import factors_of
from rankreg.model.base import Curves, Measure, Model, Scatter, product_index
from rankreg.model.latent_review import observed_ranks, observed_slope, review, shrunken
from rankreg.model.latent_sides import LatentStage
from rankreg.plan.plan import Plan
from rankreg.sampling.rows import choose_rows


@dataclass(frozen=True)
class LatentModel(Model):
    first: Latent
    variables: Variables
    stages: tuple[LatentStage, LatentStage]
    checks: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, plan: Plan, table: Table) -> "LatentModel":
        sample = choose_rows(table, plan.variables(), plan.condition, plan.options)
        variables = Variables.of(table, plan.variables(), sample.positions, sample.states)
        warnings = [*plan.warnings, *sample.warnings, *variables.warnings]
        copula = plan.options.copula
        try:
            outcome, regressor = (
                LatentStage.of(number, stage, variables, sample.weights, plan.options, warnings)
                for number, stage in enumerate(plan.stages)
            )
            families = tuple(FAMILIES) if copula == "auto" else (copula,)
            latent = Latent.of((outcome.side, regressor.side), families)
        except Degenerate as error:
            raise DataError(f"{error}.") from None
        line = measures.Line((0.5, 0.0), (-0.5, 1.0))
        checks, doubts = review(plan, latent)
        return cls(
            plan=plan,
            table=table,
            sample=sample,
            first=latent,
            coefficients=Measure(
                "Coefficients", pd.Index(["Intercept", regressor.planned.label]), line
            ),
            value=line(latent),
            warnings=tuple(dict.fromkeys(warnings + doubts)),
            variables=variables,
            stages=(outcome, regressor),
            checks=checks,
        )

    def facts(self) -> list[tuple[str, str]]:
        slopes = f"{self.value.values[1]:.4f} corrected, {observed_slope(self.first):.4f} observed"
        return [*self.checks, ("Slope", slopes)]

    def notes(self, se: Floats | None) -> list[str]:
        return shrunken(self.first, self.value.values[1])

    def equal_slopes(self) -> Floats:
        return np.empty((0, 2))

    def term_columns(self) -> dict[tuple[str, ...], list[int]]:
        return {(self.plan.stages[1].label,): [1]}

    def slopes(self) -> pd.Index:
        return self.coefficients.index[1:]

    def scatter(self) -> Scatter:
        (y, x), weights = observed_ranks(self.first), self.sample.weights
        legend = "observed ranks (the line is corrected)"
        return Scatter(self.plan.stages[1].label, x, y, weights, np.zeros(len(x), np.intp), legend)

    def _names(self, regressor: str | None = None) -> str:
        outcome, only = (stage.label for stage in self.plan.stages)
        if regressor not in (None, only):
            raise FormulaError(f"no ranked regressor named {regressor!r}. The only one is {only}.")
        return f"{only} to {outcome}"

    def expected_rank(self, ranks: Sequence[float], regressor: str | None) -> Measure:
        line = measures.Line((0.5,) * len(ranks), tuple(rank - 0.5 for rank in ranks))
        return Measure(
            f"Expected rank at p, {self._names(regressor)}", pd.Index(ranks, name="p"), line
        )

    def spearman(self, regressor: str | None) -> Measure:
        title = f"Spearman's rank correlation, {self._names(regressor)}"
        return Measure(title, pd.Index(["spearman"]), measures.Line((0.0,), (1.0,)))

    def transition_matrix(self, bins: int, regressor: str | None) -> Measure:
        return Measure.transitions(self._names(regressor), [], bins, measures.Transitions(bins))

    def upward_mobility(self, bins: int, delta: float, regressor: str | None) -> Measure:
        statistic = measures.UpwardMobility(bins, delta)
        return Measure.upward(self._names(regressor), [], bins, delta, statistic)

    def parameters(self) -> Measure:
        names = ["copula", "kendall_tau"]
        for stage in self.stages:
            if stage.planned.kind == "r":
                continue
            name, count = stage.side.name, stage.side.spec.components
            names += [f"error_sd[{name}]", f"reliability[{name}]"]
            for number in range(1, count + 1) if count > 1 else ():
                names += [f"component_{part}[{name}, {number}]" for part in ("share", "mean", "sd")]
            names += [f"age_factor[{name}, {age}]" for age in stage.ages]
        title = f"Parameters of the {self.first.family.title()} copula and of the errors"
        return Measure(title, pd.Index(names), measures.parameters)

    def quantile_coefficients(self, levels: Sequence[float]) -> Measure:
        labels = [
            (stage.side.name, level, column.name)
            for stage in self.stages
            for level in levels
            for column in stage.covariates.kept
        ]
        return Measure(
            "Quantile regression coefficients of the true values",
            pd.MultiIndex.from_tuples(labels, names=["variable", "tau", "term"]),
            measures.QuantileCoefficients(tuple(levels), tuple(s.rotation for s in self.stages)),
        )

    def conditional(
        self, name: str, points: Sequence[float], at: Sequence[float], covariates: object
    ) -> Measure:
        """Return the outcome's cdf (`name` "y") or quantiles ("tau") at values of the regressor."""
        outcome, regressor = self.first.sides
        low, high = regressor.values.min(), regressor.values.max()
        if min(at) < low or max(at) > high:
            raise DataError(
                f"at= holds values of {regressor.name}, not ranks, and must lie within its range "
                f"in the data, {low:g} to {high:g}"
            )
        kind = measures.ConditionalCdf if name == "y" else measures.ConditionalQuantile
        what = f"P({outcome.name} <= y)" if name == "y" else f"Quantiles of {outcome.name}"
        how = "averaged over the covariates" if covariates is None else "at fixed covariates"
        return Measure(
            f"{what} given {regressor.name} = at, for the true values, {how}",
            product_index(pd.Index(at, name="at"), pd.Index(points, name=name)),
            kind(tuple(points), tuple(at), None if covariates is None else self._fixed(covariates)),
            curves=Curves(regressor.name, what, self.first.uncorrected),
        )

    def _fixed(self, covariates: object) -> tuple[Floats, Floats]:
        nodes = [node for stage in self.plan.stages for node in factors_of(stage.given)]
        if not nodes:
            raise FormulaError("covariates= would be ignored, because the formula has none")
        table = Table.of(covariates)
        rows, problems = self.variables.usable_rows(table, nodes, "drop")
        if problems:
            raise DataError(f"covariates= has {problems[0]}. Fill or remove them.")
        new = Variables.of(table, nodes, rows, self.variables.states)
        outcome, regressor = (s.rotation @ s.covariates.locate(new).T for s in self.stages)
        for side, columns in enumerate((outcome, regressor)):
            if np.any(np.diff(self.first.margin(side).nodes(columns), axis=1) <= 0):
                raise DataError(
                    "these covariates lie so far from the data that the fitted quantiles cross. "
                    "Choose values nearer to the sample's."
                )
        return outcome, regressor
