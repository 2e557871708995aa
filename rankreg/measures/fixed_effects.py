"""The absorbed effects themselves."""

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg.estimators.linear import LinearFit
from rankreg.measures.definition import LATENT, LINEAR, measure, product_index
from rankreg.model import RankedModel


@measure(LINEAR + LATENT, needs="absorbed")
def fixed_effects(model: RankedModel) -> dict[str, pd.Series]:
    """Return the effect of each level, under the name of its factor."""
    factors = model.layout.absorbed
    effects = np.split(model.of_fit(_effects), np.cumsum([len(levels) for levels in factors])[:-1])
    return {
        ":".join(map(model.plan.label, levels.nodes)): pd.Series(
            values, product_index(levels.index()), name="effect"
        )
        for levels, values in zip(factors, effects, strict=True)
    }


def _effects(fit: LinearFit) -> Floats:
    """Return the effects of all factors, one after the other.

    Only sums of effects are identified. So the first factor holds the intercept, and the first
    level of each later factor has the effect zero.
    """
    first, *later = fit.effects
    baselines = sum(factor[0] for factor in later)
    return np.concatenate([first + baselines, *(factor - factor[0] for factor in later)])
