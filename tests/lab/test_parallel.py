import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import psutil
import pytest
from distributed import LocalCluster

from anyk.common.errors import AnykError
from anyk.lab import parallel
from anyk.lab.parallel import pool, run_all
from support.live import has_ended, wait_for

POWERS = [partial(pow, 2, exponent) for exponent in range(3)]


def shell(command):
    """A job that a worker can unpickle without this module."""
    return partial(subprocess.call, command, shell=True)


@pytest.fixture
def idle_cluster():
    with LocalCluster(
        n_workers=0, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        yield cluster


def test_a_slow_job_holds_back_no_other_result(tmp_path):
    gate = tmp_path / "gate"
    with pool(2, None) as run:
        try:
            finished = run([shell(f"until [ -e {gate} ]; do sleep 0.05; done; exit 7"), POWERS[2]])
            assert next(finished) == (1, 4)
        finally:
            gate.touch()
        assert list(finished) == [(0, 7)]


def test_run_all_keeps_the_order_of_the_jobs(tmp_path):
    gate = tmp_path / "gate"
    jobs = [shell(f"until [ -e {gate} ]; do sleep 0.05; done; exit 7"), *POWERS, gate.touch]
    assert list(run_all(jobs, 2)) == [7, 1, 2, 4, None]


def test_busy_workers_end_when_their_parent_is_killed(tmp_path):
    script = f"""
import functools, pathlib, time
from anyk.lab.parallel import run_all
sleep, begun = functools.partial(time.sleep, 600), pathlib.Path({str(tmp_path / "begun")!r})
list(run_all([sleep, begun.touch, sleep], 2))"""
    with psutil.Popen([sys.executable, "-c", script], stderr=subprocess.DEVNULL) as parent:
        try:
            wait_for((tmp_path / "begun").exists)
            workers = parent.children()
        finally:
            parent.kill()
    assert len(workers) >= 2
    wait_for(lambda: all(map(has_ended, workers)))


def test_dask_with_no_workers_says_so(idle_cluster, monkeypatch):
    address = idle_cluster.scheduler_address
    with pool(None, address) as run:
        monkeypatch.setattr(parallel, "_PATIENCE_S", 0.1)
        with pytest.raises(AnykError, match=f"no workers; start one with `dask worker {address}`"):
            next(run(POWERS))


def test_dask_passes_on_results_and_errors(idle_cluster):
    with pool(None, idle_cluster.scheduler_address) as run:
        idle_cluster.scale(1)
        assert dict(run(POWERS)) == {0: 1, 1: 2, 2: 4}
        with pytest.raises(ZeroDivisionError):
            next(run([partial(divmod, 1, 0)]))


def test_a_dask_scheduler_that_goes_away_is_named(idle_cluster):
    def await_a_result():
        with pool(None, idle_cluster.scheduler_address) as run:
            return next(run(POWERS))

    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(await_a_result)
        wait_for(lambda: idle_cluster.scheduler.tasks)
        idle_cluster.close()
        with pytest.raises(AnykError, match="no longer answers"):
            waiting.result()
