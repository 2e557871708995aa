"""What the summary of a fit adds to that of any other estimates."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg.diagnostics.latent import undecided
from rankreg.diagnostics.review import remarks
from rankreg.diagnostics.wording import Finding, notes_in
from rankreg.errors import RankregError, collected
from rankreg.measures import coefficients
from rankreg.model import CorrectedModel, RankedModel
from rankreg.plan.description import title_of
from rankreg.plan.plan import Plan
from rankreg.results.tables.facts import fit_facts
from rankreg.results.tables.report import Report, format_p


class _Test(Protocol):
    @property
    def statistic(self) -> float: ...
    @property
    def df(self) -> int: ...
    @property
    def p_value(self) -> float: ...


def extended(
    report: Report,
    model: RankedModel,
    *,
    values: Floats,
    se: Floats | None,
    more_facts: Sequence[tuple[str, str]],
    first_notes: Sequence[str],
) -> Report:
    """Add what the model knows to the report of its coefficients, `values`."""
    return replace(
        report,
        title=title_of(model.plan),
        facts=(*fit_facts(model), *more_facts, *report.facts),
        notes=(*first_notes, *notes_in(remarks(model, values, se)), *report.notes),
        warnings=(*model.plan.warnings, *report.warnings),
    )


def instrument_tests(
    plan: Plan,
    overidentification: Callable[[], _Test],
    anderson_rubin: Callable[[], list[tuple[float, float]]],
) -> list[tuple[str, str]]:
    """Return lines with the results of these two methods of a fit, where they need no draws."""
    if not plan.instruments or plan.inference != "analytic":
        return []
    facts = []
    with suppress(RankregError), collected():  # either may not apply to this fit
        test = overidentification()
        text = f"statistic {test.statistic:.2f}, df {test.df}, p-value {format_p(test.p_value)}"
        facts.append(("Overid.", text))
    with suppress(RankregError), collected():
        pieces = [f"{lower:.4g} to {upper:.4g}" for lower, upper in anderson_rubin()]
        text = ", and ".join(pieces) if pieces else "empty"
        facts.append(("AR set", f"{text} (Anderson-Rubin, 95%)"))
    return facts


def with_slope_first(report: Report, model: RankedModel) -> Report:
    """Lead the summary of an me() fit with its slope before and after, if it has just one."""
    slopes = report.table[coefficients.slopes(model)]
    if "observed" not in slopes or len(slopes) != 1:
        return report
    text = f"{slopes['observed'].item():.4f} observed, {slopes['corrected'].item():.4f} corrected"
    formula, *facts = report.facts
    return replace(report, facts=(formula, ("Slope", text), *facts))


def error_size_notes(model: RankedModel, sensitivity: Callable[[], pd.Series]) -> tuple[str, ...]:
    """Where the data cannot tell the size of an error, say so, and show what depends on it.

    `sensitivity` computes the slopes at each of several reliabilities.
    """
    if not isinstance(model, CorrectedModel):
        return ()
    finding = undecided(model.correction.true_values, coefficients.units(model))
    if not finding:
        return ()
    with collected():  # a reliability may be too low to fit
        slopes = sensitivity().dropna()
    if slopes.index.nlevels > 1:
        slopes = slopes[finding.facts["name"]]
    shown = [
        Finding("at_reliability", slope=slope, reliability=reliability)
        for reliability, slope in slopes.items()
    ]
    return notes_in([finding, Finding("sensitivity", slopes=shown)])


def weakest_first_stage(model: RankedModel) -> str:
    """Return the smallest first-stage F as text, or nothing if there are no instruments."""
    if not model.strengths:
        return ""
    return min(model.strengths, key=lambda strength: np.nan_to_num(strength.f)).text
