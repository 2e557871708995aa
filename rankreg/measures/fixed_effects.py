"""The absorbed effects themselves."""

import pandas as pd

from rankreg.measures.definition import LINEAR, measure, product_index
from rankreg.model import RankedModel


@measure(LINEAR, needs="absorbed")
def fixed_effects(model: RankedModel) -> dict[str, pd.Series]:
    """Return the effect of each level, under the name of its factor.

    Only sums of effects are identified. So the first factor holds the intercept, and the first
    level of each later factor has the effect zero.
    """
    first, *later = model.fit.effects
    baselines = sum(factor[0] for factor in later)
    effects = [first + baselines, *(factor - factor[0] for factor in later)]
    return {
        ":".join(map(model.plan.label, levels.nodes)): pd.Series(
            values, product_index(levels.index()), name="effect"
        )
        for levels, values in zip(model.layout.absorbed, effects, strict=True)
    }
