"""The lines of a summary that describe the model of the true values behind me()."""

from collections.abc import Iterator

import numpy as np

from rankreg.errors import listing
from rankreg.measurement_error.side import Side, SideFit
from rankreg.model.true_values.correction import Correction
from rankreg.plan.options import Options


def correction_facts(correction: Correction, options: Options) -> Iterator[tuple[str, str]]:
    """Say how large each error is and how that was known, and then describe the model."""
    latent = correction.latent
    sides = zip(correction.modelled.values(), latent.parameters.sides, latent.allowed, strict=True)
    for variable, fit, shares in sides:
        if not variable.side.is_exact:
            yield variable.planned.label, _error(variable.side, fit, shares, options)
    if latent.has_copula:
        yield "Copula", _copula(correction)
    method = "penalised likelihood" if options.method == "ml" else "stochastic EM"
    how = "anchored to the data" if options.anchor else "the model's own, not anchored"
    yield "Model", f"{method}, {latent.sides[0].spec.knots} knots; estimates are {how}"


def _error(side: Side, fit: SideFit, shares: tuple[float, float], options: Options) -> str:
    """Describe one variable's measurement error.

    `shares` are the least and the most of the residual variance that the data allow it to be.
    """
    parts = side.spec.components
    kind = f"a mixture of {parts} normal errors" if parts > 1 else f"{options.errors} error"
    how = f"as stated by {'sd' if side.reliability is None else 'reliability'}="
    if side.is_estimated:
        lowest, highest = np.sqrt(shares) * side.residual_sd
        how = f"estimated; the data allow an sd from {lowest:.2g} to {highest:.2g}"
    elif side.repeats:
        measurements = np.average(side.repeats.measurements_per_row, weights=side.weights)
        how = f"of the mean of {measurements:.2g} measurements a row, from how far they disagree"
    ages = f", after scaling each of {len(fit.factors)} ages" if side.life_cycle else ""
    return f"{kind}, sd {fit.sd:.3g}, reliability {fit.reliability:.2f} ({how}){ages}"


def _copula(correction: Correction) -> str:
    candidates = correction.latent.parameters.candidates
    best = candidates[0]
    taus = [copula.kendall_tau() for copula in best.by_group]
    if len(taus) == 1:
        text = f"parameter {best.common.parameter:.3f}, Kendall's tau {taus[0]:.3f}"
    else:
        text = f"Kendall's tau from {min(taus):.3f} to {max(taus):.3f} in {len(taus)} groups"
    if len(candidates) > 1:
        gains = listing(f"{tried.family} {tried.log_likelihood:.1f}" for tried in candidates)
        text += f". Chosen by log-likelihood over independence: {gains}"
    return f"{best.family.title()}, {text}"
