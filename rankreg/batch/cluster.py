"""The Dask cluster that --scheduler names."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import joblib

from rankreg.errors import RankregError
from rankreg.readers.packages import require

# A scheduler that is running answers at once. A longer wait would only delay the error.
_SECONDS_TO_CONNECT = 10


@contextmanager
def on_cluster(address: str | None) -> Iterator[None]:
    """Within the block, let joblib and fits by blocks use the cluster at this address, if any."""
    with ExitStack() as stack:
        if address is not None:
            distributed = require("distributed", "a scheduler", extra="dask")
            try:
                client = distributed.Client(address, timeout=_SECONDS_TO_CONNECT)
                stack.enter_context(client)
                stack.enter_context(joblib.parallel_config(backend="dask", client=client))
                joblib.effective_n_jobs()  # This raises if the cluster has no workers.
            except (OSError, ValueError, TypeError) as error:
                raise RankregError(f"no Dask cluster with workers at {address}: {error}") from None
        yield
