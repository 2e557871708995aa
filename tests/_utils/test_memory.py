import subprocess
import sys

import numpy as np
import pytest

from rankreg import DataError, fit
from rankreg._utils import memory


@pytest.fixture
def data(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda: 200_000_000)
    y, x, w = np.random.default_rng(0).normal(size=(3, 150_000))
    return {"y": y, "x": x, "w": w, "g": np.arange(len(y)) % 300}


@pytest.mark.parametrize(
    "job",
    [
        lambda d: fit("r(y) ~ r(x) + bs(w, df=10):bs(x, df=10)", d),
        lambda d: fit("cr(y) ~ cr(x) | w + C(g)", d),
        lambda d: fit("me(y) ~ me(x) | w", d),
        lambda d: fit("r(y) ~ r(x):C(g)", d).model_matrix(),
        lambda d: fit("r(y) ~ r(x):C(g)", d).influence(),
        lambda d: fit("r(y) ~ r(x):C(g)", d).transition_matrix(100),
        lambda d: fit("r(y) ~ r(x):C(g)", d).expected_rank(np.linspace(0, 1, 20)).vcov(),
        lambda d: fit("r(y) ~ r(x):C(g)", d, inference="bootstrap", reps=50_000),
    ],
)
def test_a_job_too_large_is_refused_with_its_size(data, job):
    with pytest.raises(DataError, match=r"would need about \d\.\d GB of memory, and 0.2 GB"):
        job(data)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_a_limit_on_the_process_counts():
    code = (
        "import psutil, resource; from rankreg._utils.memory import free_bytes;"
        "limit = psutil.Process().memory_info().vms + 10**8;"
        "resource.setrlimit(resource.RLIMIT_AS, (limit, limit)); print(free_bytes())"
    )
    assert 5e7 < int(subprocess.check_output([sys.executable, "-c", code])) <= 1e8


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has control groups")
@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("4:memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_a_parent_s_limit_counts_and_swap_may_be_unknown(line, file, tmp_path, monkeypatch):
    def unreadable():
        raise RuntimeError("performance counters are disabled")

    (tmp_path / file).parent.joinpath("step").mkdir(parents=True)
    (tmp_path / file).parent.joinpath("step", "memory.max").write_text("max\n")
    (tmp_path / file).write_text(f"{memory.psutil.Process().memory_info().rss + 10**8}\n")
    (tmp_path / "cgroup").write_text(line + "\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_PROCESS_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory.psutil, "swap_memory", unreadable)
    assert memory.free_bytes() == pytest.approx(10**8, rel=0.2)
