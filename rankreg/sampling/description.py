"""The sampling design in words, for the head of a summary."""

from collections.abc import Iterator

import numpy as np

from rankreg.errors import count
from rankreg.plan.options import Options
from rankreg.sampling.sampling import Sampling
from rankreg.sampling.strata import Strata


def design_facts(sampling: Sampling, options: Options) -> Iterator[tuple[str, str]]:
    """Yield a label and a text for each part of the design that the user gave."""
    if options.weights:
        yield "Weights", options.weights
    if options.frequency:
        rows = count(len(sampling.weights), "row")
        yield "Frequency", f"{options.frequency}, in {rows} of the table"
    dimensions = zip(options.clusters, sampling.clusters, strict=True)
    clusters = [f"{count(codes.max() + 1, 'cluster')} of {name}" for name, codes in dimensions]
    if clusters:
        yield "Clusters", ", and ".join(clusters)
    if sampling.strata:
        yield from _strata_facts(sampling.strata, options)
    if sampling.replicates:
        how = f"{len(sampling.replicates.factors):,} weights, {options.replicates}"
        yield "Replicates", f"{how}, with the scale {sampling.replicates.scale:.4g}"


def _strata_facts(strata: Strata, options: Options) -> Iterator[tuple[str, str]]:
    units = count(strata.drawn.sum(), "cluster" if options.cluster else "row")
    if options.strata:
        text = f"{strata.count:,} of {options.strata}, in which {units} were drawn"
        if singles := np.count_nonzero(strata.drawn == 1):
            how = "centered" if strata.unsampled[strata.drawn == 1].any() else "certain"
            text += f"; {singles:,} with a single unit, taken as {how}"
        yield "Strata", text
    if options.fpc:
        yield "Population", f"finite, from {options.fpc}"
