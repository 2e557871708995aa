"""Simulated tables for the fits by blocks. They are sorted, so that no file is like the whole."""

import numpy as np
import pandas as pd
import pytest


def simulated(rows, seed=0):
    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(size=(3, rows))
    town = rng.integers(60, size=rows)
    age = rng.integers(25, 60, size=rows)
    z = 0.6 * a + c
    level = 0.4 * a + b + 0.01 * age + 0.3 * z + 0.3 * np.sin(town)
    data = pd.DataFrame(
        {
            "y": np.exp(level) * (rng.random(rows) > 0.1),
            "x": np.exp(a + 0.01 * town).clip(max=9),
            "z": z,
            "age": age,
            "town": town,
            "region": np.array(list("abcd"))[town % 4],
            "sex": pd.Categorical(rng.choice(["m", "f"], rows), ["m", "f"]),
            "cohort": rng.integers(3, size=rows),
            "school": pd.Categorical.from_codes(
                np.digitize(a + c, [-1, 0, 1.5]), ["none", "low", "high", "college"], ordered=True
            ),
            "w": rng.lognormal(0, 0.4, rows),
            "count": rng.integers(0, 4, size=rows),
            "family": rng.integers(rows // 3, size=rows),
            "firm": np.char.add("f", rng.integers(400, size=rows).astype(str)),
        }
    )
    data["gappy"] = data["x"].mask(rng.random(rows) < 0.1)
    return data.sort_values(["region", "y"], ignore_index=True)


def write(data, folder, files):
    folder.mkdir(exist_ok=True)
    for number, rows in enumerate(np.array_split(np.arange(len(data)), files)):
        data.iloc[rows].to_parquet(folder / f"part-{number}.parquet", index=False)
    return folder


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """So few rows that every value is a knot, and the ranks are exact."""
    data = simulated(3000)
    return data, write(data, tmp_path_factory.mktemp("small"), 3)


@pytest.fixture(scope="session")
def large(tmp_path_factory):
    data = simulated(150_000)
    return data, write(data, tmp_path_factory.mktemp("large"), 2)
