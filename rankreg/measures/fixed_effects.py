"""The absorbed effects themselves."""

import pandas as pd

from rankreg.measures.definition import LINEAR, measure, product_index
from rankreg.model import RankedModel


@measure(LINEAR, needs="absorbed")
def fixed_effects(model: RankedModel) -> dict[str, pd.Series]:
    """The first factor holds the intercept, and each later one starts at zero."""
    first, *later = model.fit.effects
    effects = [first + sum(own[0] for own in later), *(own - own[0] for own in later)]
    return {
        ":".join(map(model.plan.label, levels.nodes)): pd.Series(
            own, product_index(levels.index()), name="effect"
        )
        for levels, own in zip(model.layout.absorbed, effects, strict=True)
    }
