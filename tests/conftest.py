import os

import pytest
from hypothesis import settings

from tests.support import table

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def families():
    return table("families")


@pytest.fixture
def cantons():
    return table("cantons")
