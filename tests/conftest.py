import gc
import os

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests.support import table

os.environ["MPLBACKEND"] = "Agg"
# Without cached bytecode, each process that a test starts would compile the whole package anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """The tests run in several processes, which would otherwise crowd the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def families():
    return table("families")


@pytest.fixture
def cantons():
    return table("cantons")


@pytest.fixture(scope="session")
def client():
    """A Dask cluster of two workers. Without Dask, the tests that ask for it are skipped."""
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


def pytest_collection_finish():
    """Keep the garbage collector from walking through all the imported modules again and again."""
    gc.freeze()


def pytest_make_parametrize_id(val, argname):
    """Compressed bytes hold a timestamp, and every process must give a test the same name."""
    return argname if isinstance(val, bytes) else None
