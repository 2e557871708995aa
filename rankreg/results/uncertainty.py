"""How each inference method gives a measure its uncertainty."""

from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from rankreg.data.levels import bracketed
from rankreg.inference import Uncertainty
from rankreg.inference.analytic import Analytic, Influence
from rankreg.inference.bootstrap import Bootstrap
from rankreg.inference.parallel import Workers
from rankreg.inference.resampler import Resampler
from rankreg.inference.vanishing import Widened
from rankreg.model.base import Measure, Model
from rankreg.sampling.resampling import Resampling
from rankreg.statistic import Differentiable, Numbers, Ranked, Value


def resampler(model: Model) -> Resampler:
    options, sample = model.plan.options, model.sample
    m = options.m or (sample.units + 1) // 2
    scheme = Resampling(
        options.scheme, model.plan.reps, sample.units, m, sample.clusters, options.seed
    )
    return Resampler(model.first, scheme, Workers(options.jobs, options.progress))


def uncertainty(method: str, draws: Resampler, measure: Measure, value: Value) -> Widened | None:
    if method == "none":
        return None
    resampling, influence = draws.resampling, None
    withheld = np.isnan(value.values) | measure.withheld
    if not isinstance(value, Numbers):
        ranked, differentiable = cast(Ranked, draws.first), cast(Differentiable, value)
        influence = Influence(ranked, differentiable, resampling.clusters)
    inner: Uncertainty
    if method == "analytic" and influence is not None:
        inner = Analytic(influence, resampling.seed)
    else:
        labels = partial(_label, measure.index)
        inner = Bootstrap(draws, measure.statistic, value.values, labels, ~withheld)
    return Widened(inner, influence, measure.smallest_se, withheld, resampling.seed)


def _label(index: pd.Index, place: int) -> str:
    return bracketed(index[place])
