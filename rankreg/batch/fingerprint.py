"""The hash by which a run tells whether a stored result is still current."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from rankreg.batch.jobs import Job
from rankreg.plan.options import EXECUTION_OPTIONS
from rankreg.results.storage import records


def fingerprint(job: Job, digests: Mapping[str, str | None]) -> str:
    """Hash all that a job's numbers depend on. `digests` has the hash of each of `job.sources`."""
    options = {name: value for name, value in job.options.items() if name not in EXECUTION_OPTIONS}
    parts: list[Any] = [
        records.header([]),  # This holds the versions of rankreg and of the file format.
        job.name,
        job.formula,
        options | job.options_if_column,
        {label: vars(request) for label, request in job.measures.items()},
        asdict(job.source.options),
        digests["data"],
    ]
    for key, sample in job.second_samples.items():
        parts.append([key, asdict(sample.source.options), sample.design, digests[key]])
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=repr).encode()).hexdigest()
