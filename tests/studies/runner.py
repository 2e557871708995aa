"""Repeat an experiment over seeded samples, and print the tables."""

import warnings
import zlib
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed
from tabulate import tabulate
from threadpoolctl import threadpool_limits


@dataclass(frozen=True)
class Runner:
    share: float = 1.0
    """The share of each cell's samples to run."""
    jobs: int = -1

    def repeat(self, name, samples, experiment):
        """Stack experiment(rng) over the samples. Each has a seed from `name` and its number."""
        numbers = np.arange(max(2, round(samples * self.share)))
        batches = np.array_split(numbers, min(len(numbers), 20))
        results = Parallel(self.jobs)(delayed(_batch)(name, b, experiment) for b in batches)
        return np.array([row for batch in results for row in batch], dtype=float)


def generator(name, number=0):
    return np.random.default_rng([zlib.crc32(name.encode()), number])


def _batch(name, numbers, experiment):
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        return [experiment(generator(name, number)) for number in numbers]


def covered(estimates, errors, truth):
    return f"{np.mean(np.abs(estimates - truth) <= 1.959964 * errors):.1%}"


def show(title, headers, rows):
    print(f"\n### {title}\n")
    print(tabulate(rows, headers, tablefmt="github", disable_numparse=True), flush=True)


def correlated_normals(rng, n, c):
    first, second = rng.standard_normal((2, n))
    return first, c * first + np.sqrt(1 - c**2) * second


def spearman_of_normal(c):
    return 6 / np.pi * np.arcsin(c / 2)
