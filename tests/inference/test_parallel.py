import errno
import io
import os
import signal
import subprocess
import sys
import textwrap
import time
from functools import partial
from pathlib import Path
from unittest.mock import Mock

import joblib
import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

from rankreg import RankregError, fit
from rankreg.inference.parallel import Workers
from rankreg.inference.resampler import Draw
from tests.support import HEADLINE, wait_for


def errors(data, **options):
    return fit(HEADLINE, data, grid=10, inference="bootstrap", reps=60, **options).tidy()


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_results_do_not_depend_on_the_workers(backend, cantons):
    with joblib.parallel_config(backend=backend):
        assert_allclose(errors(cantons, jobs=2), errors(cantons, jobs=1), rtol=1e-10)


def test_workers_keep_to_one_blas_thread():
    def threads(number):
        return max(pool["num_threads"] for pool in threadpool_info())

    with threadpool_limits(2), joblib.parallel_config(backend="threading", n_jobs=2):
        assert set(Workers().map(threads, 8, "")) == {1}
        assert threads(0) == 2


@pytest.mark.parametrize(
    ("terminal", "notebook", "progress", "shown"),
    [
        (True, False, None, True),
        (False, True, None, True),
        (False, False, None, False),
        (True, False, False, False),
        (False, False, True, True),
    ],
)
def test_the_bar_shows_only_where_it_is_watched(terminal, notebook, progress, shown, monkeypatch):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("rankreg._utils.progress._SECONDS_BEFORE_BAR", 0)
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    if not notebook:
        monkeypatch.delitem(sys.modules, "ipykernel")
    Workers(progress=progress).map(abs, 3, "drawing")
    assert ("drawing" in stream.getvalue()) == shown


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_the_workers(tmp_path):
    script = f"""
        import os, pathlib, signal, sys, time
        from rankreg.inference.parallel import Workers
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def job(number):
            pathlib.Path({str(tmp_path)!r}, str(os.getpid())).touch()
            time.sleep(600)
        try:
            Workers(jobs=2).map(job, 100, "")
        except KeyboardInterrupt:
            print("interrupted", flush=True)
            sys.stdin.read()  # stay alive, as a notebook's kernel would
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            wait_for(lambda: len(list(tmp_path.iterdir())) == 2)
            process.send_signal(signal.SIGINT)
            assert process.stdout.readline() == b"interrupted\n"
            wait_for(lambda: not any(psutil.pid_exists(int(p.name)) for p in tmp_path.iterdir()))
        finally:
            process.kill()


def is_working(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_workers_do_not_outlive_a_terminated_parent(tmp_path):
    script = f"""
        import os, pathlib, time
        from rankreg.inference.parallel import Workers
        def job(number):
            pathlib.Path({str(tmp_path)!r}, str(os.getpid())).touch()
            time.sleep(90)
        Workers(jobs=2).map(job, 2, "")
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: len(list(tmp_path.iterdir())) == 2)
        finally:
            process.terminate()
    wait_for(lambda: not any(is_working(int(path.name)) for path in tmp_path.iterdir()))


def test_a_killed_worker_gives_a_plain_error_and_the_next_call_works():
    with pytest.raises(RankregError, match=r"worker process was killed.*fewer jobs"):
        Workers(jobs=2).map(os._exit, 4, "")
    assert Workers(jobs=2).map(abs, 4, "") == [0, 1, 2, 3]


def test_a_killed_worker_leaves_no_remark_of_python_s_on_stderr():
    script = """
        import os
        from rankreg.inference.parallel import WorkerError, Workers
        def job(number):
            Workers(jobs=1).map(abs, 2, "")  # This makes a progress bar, as a bootstrap does.
            os._exit(1)
        try:
            Workers(jobs=2).map(job, 2, "")
        except WorkerError:
            print("killed")
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("killed\n", "")


def test_large_arrays_need_no_temporary_folder(monkeypatch):
    dump = Mock(side_effect=OSError(errno.ENOSPC, "No space left on device"))
    monkeypatch.setattr("joblib._memmapping_reducer.dump", dump)
    values = np.arange(200_000.0)  # joblib puts arrays of over 1 MB into files.
    assert Workers(jobs=2).map(partial(np.take, values), 5, "") == [0, 1, 2, 3, 4]
    assert dump.called


def watched(job, folder, die_at=None):
    """Wrap a job so that it logs each arrival in a process, and may kill one worker once."""

    class Watched:
        def __init__(self):
            self.job = job
            self.folder = folder

        def __setstate__(self, state):
            self.__dict__ = state
            with Path(self.folder, "arrivals").open("a") as log:
                print(os.getpid(), file=log)

        def __call__(self, number):
            marker = Path(self.folder, "killed")
            if number == die_at and not marker.exists():
                marker.touch()
                os._exit(1)
            time.sleep(0.02)
            return self.job(number), os.getpid()

    return Watched()


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_numbers(client, cantons):
    expected = errors(cantons)
    with joblib.parallel_config(backend="dask"):
        assert_allclose(errors(cantons), expected, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (
            "r(child) ~ [r(father) ~ r(grandfather)] + fe(sex)",
            {"inference": "jackknife", "cluster": "age"},
        ),
        (
            "r(child) ~ r(father)",
            {"inference": "bootstrap", "reps": 20, "cluster": ["age", "father_school"]},
        ),
        (
            "I(r(child) > 0.5) ~ r(father)",
            {"reps": 20, "subset": "r(father) > 0.1", "ranks_from": "all"},
        ),
        ("r(child) ~ r(father)", {"reps": 20, "impute": "father ~ father_school + age"}),
    ],
)
@pytest.mark.filterwarnings("ignore:Few clusters carry")
def test_every_kind_of_draw_spreads_over_dask(formula, options, client, families):
    from distributed import get_task_stream

    if "impute" in options:
        options = options | {"impute_from": families.tail(200)}
    expected = fit(formula, families, **options).se()
    with joblib.parallel_config(backend="dask"), get_task_stream(client) as stream:
        assert fit(formula, families, **options).se().equals(expected)
    assert len(stream.data) > 2


@pytest.mark.slow
def test_dask_workers_get_the_data_once_each(client, tmp_path):
    with joblib.parallel_config(backend="dask"):
        results = Workers().map(watched(abs, tmp_path), 100, "")
    workers = {str(pid) for _, pid in results}
    assert len(workers) == 2
    assert sorted((tmp_path / "arrivals").read_text().split()) == sorted(workers)


@pytest.mark.slow
@pytest.mark.parametrize("die_at", [0, 30])
def test_losing_a_dask_worker_changes_no_number(die_at, client, cantons, tmp_path):
    client.wait_for_workers(2, timeout=60)
    m = fit(HEADLINE, cantons, grid=10)
    draw = Draw(m._inference.distributions, m._inference.resampling, m._measure.statistic)
    with joblib.parallel_config(backend="dask"):
        results = Workers().map(watched(draw, tmp_path, die_at), 60, "")
    assert (tmp_path / "killed").exists()
    expected = np.array(Workers(jobs=1).map(draw, 60, ""))
    assert_allclose([values for values, _ in results], expected, rtol=1e-10)
