"""The sampling design in words, for the head of a summary."""

from collections.abc import Iterator

from rankreg.errors import count
from rankreg.plan.options import Options
from rankreg.sampling.sampling import Sampling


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
