"""Fits by blocks from the command line, from configs, and on a cluster."""

import json
import os
import signal

import numpy as np
import pytest

import rankreg
from rankreg import fit
from rankreg.blocks import passes
from rankreg.cli import main
from tests.blocks.conftest import simulated, write

FORMULA = "r(y) ~ r(x):sex + z"


def test_the_command_line(small, tmp_path, capsys):
    data, folder = small
    output = tmp_path / "fit.json"
    assert main(["fit", FORMULA, str(folder), "--engine", "dask", "--output", str(output)]) == 0
    np.testing.assert_allclose(rankreg.load(output).coef(), fit(FORMULA, data).coef())
    assert json.loads(output.read_text())["options"] == {"engine": "dask"}
    assert main(["explain", "cr(y) ~ cr(x) | z", str(folder), "--engine", "dask"]) == 2
    assert "needs the rows in memory" in capsys.readouterr().err
    assert main(["fit", FORMULA, str(folder), "--engine", "memory", "--scheduler", "x"]) == 2
    assert "--scheduler would be ignored" in capsys.readouterr().err


@pytest.mark.parametrize("pattern", ["", "/*.parquet"])
def test_a_config_with_both_engines(tmp_path, pattern, capsys):
    data = simulated(900)
    folder = write(data, tmp_path / "rows", 3)
    measures = [{"name": "expected_rank", "p": 0.25}]
    models = [
        {"name": "blocks", "formula": FORMULA, "engine": "dask", "measures": measures},
        {"name": "memory", "formula": FORMULA, "measures": measures},
    ]
    config = {"data": f"{folder}{pattern}", "output": str(tmp_path / "out"), "models": models}
    assert rankreg.run(config, check=True) == {}
    results = rankreg.run(config)
    assert "by blocks" in results["blocks"]["summary"]
    assert "by blocks" not in results["memory"]["summary"]
    found, expected = (
        rankreg.load(tmp_path / "out" / f"{name}.json", "expected_rank") for name in results
    )
    np.testing.assert_allclose(found.coef(), expected.coef())

    rankreg.run(config, progress=True)
    assert capsys.readouterr().err.count("unchanged") == 2
    data[:100].to_parquet(folder / "part-3.parquet")
    assert rankreg.run(config)["blocks"]["nobs"] == 1000
    assert rankreg.run(config | {"models": models[1:]}, force=True)["memory"]["nobs"] == 1000


@pytest.mark.slow
def test_on_a_cluster_that_loses_a_worker(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    folder = write(simulated(20_000), tmp_path / "rows", 8)
    options = {"engine": "dask", "cluster": "family"}
    expected = fit(FORMULA, folder, **options)
    settings = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(n_workers=2, **settings) as cluster:
        arguments = ["--scheduler", cluster.scheduler_address, "--output", str(tmp_path / "a.json")]
        assert main(["fit", FORMULA, str(folder), "--cluster", "family", *arguments]) == 0
        np.testing.assert_allclose(rankreg.load(tmp_path / "a.json").se(), expected.se(), rtol=1e-9)

        with Client(cluster) as client:
            killed = []
            monkeypatch.setattr(passes, "bar", lambda *args: _Killer(client, args[1], killed))
            found = fit(FORMULA, folder, **options)
            assert len(killed) == 2
            with pytest.raises(rankreg.DataError, match=r"part-\d+.parquet: log\(y\) is infinite"):
                fit("log(y) ~ r(x)", folder, engine="dask")
    np.testing.assert_allclose(found.coef(), expected.coef(), rtol=1e-10)
    np.testing.assert_allclose(found.se(), expected.se(), rtol=1e-9)


class _Killer:
    """Stands in for a progress bar, and kills one of this test's workers in the midst of a pass."""

    def __init__(self, client, label, killed):
        self.client = client
        self.remaining = 4 if label in ("ranking", "errors") else -1
        self.killed = killed

    def __enter__(self):
        if self.remaining > 0:
            self.client.wait_for_workers(2)
            self.victim = min(self.client.run(os.getpid).values())
        return self

    def __exit__(self, *_):
        return None

    def update(self):
        self.remaining -= 1
        if self.remaining == 0:
            os.kill(self.victim, signal.SIGKILL)
            self.killed.append(self.victim)
