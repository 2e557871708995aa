"""The sampling design in words, for the head of a summary."""

from collections.abc import Iterator, Sequence

import numpy as np

from rankreg.errors import count
from rankreg.plan.options import Options
from rankreg.sampling.sampling import Sampling
from rankreg.sampling.strata import Strata


def design_facts(sampling: Sampling, options: Options) -> Iterator[tuple[str, str]]:
    """Yield a label and a text for each part of the design that the user gave."""
    clusters = [int(codes.max()) + 1 for codes in sampling.clusters]
    yield from counted_facts(len(sampling.weights), clusters, options)
    if sampling.strata:
        yield from _strata_facts(sampling.strata, options)
    if sampling.replicates:
        how = f"{len(sampling.replicates.factors):,} weights, {options.replicates}"
        yield "Replicates", f"{how}, with the scale {sampling.replicates.scale:.4g}"


def counted_facts(
    rows: int, clusters: Sequence[int], options: Options
) -> Iterator[tuple[str, str]]:
    """Yield the lines on weights and clusters. `clusters` is empty if they were not counted."""
    if options.weights:
        yield "Weights", options.weights
    if options.frequency:
        yield "Frequency", f"{options.frequency}, in {count(rows, 'row')} of the table"
    dimensions = zip(options.clusters, clusters, strict=bool(clusters))
    texts = [f"{count(number, 'cluster')} of {name}" for name, number in dimensions]
    if options.clusters:
        yield "Clusters", ", and ".join(texts or options.clusters)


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
