import socket
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest

import freshopt as fo
from freshopt.studies import pool
from freshopt.studies.results import read_table

distributed = pytest.importorskip("distributed")


def local_cluster(**options):
    """On loopback only, and with no dashboard."""
    return distributed.LocalCluster(
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address=None,
        scheduler_kwargs={
            "dashboard": False,
            "dashboard_address": "127.0.0.1:0",
            "allowed_failures": 0,
        },
        silence_logs=50,
        **{"n_workers": 2, "threads_per_worker": 1, "processes": False} | options,
    )


def test_the_rows_are_those_of_a_local_sweep(cli, small, sabotage):
    Path("items.csv").write_text("item,reads,writes\nx,5,1\ny,3,0\nz,2,9\n")
    costs = f"costs.fetch=1,{sabotage.RAISES},{sabotage.IS_KILLED},-1,2"
    line = ["sweep", "items.csv", "--over", costs, "--set", "caches.split=0.7,0.3"]
    with local_cluster() as workers:
        assert cli(*line, "-o", "dask.csv", "--dask", workers.scheduler_address).status == 0
        assert not any(psutil.pid_exists(pid) for _, pid in sabotage.calls())
    assert cli(*line, "-o", "local.csv").status == 0
    there, here = (read_table(name).drop("seconds") for name in ("dask.csv", "local.csv"))
    assert there.equals(here)
    assert there["status"].to_list() == ["optimal", "failed", "failed", "invalid", "optimal"]


def test_a_point_that_kills_a_dask_worker_costs_only_its_row(small, sabotage):
    over = {"costs.fetch": [1, sabotage.KILLS_DASK_WORKER, 2, 3]}
    with local_cluster(n_workers=1, processes=True) as workers, workers.get_client() as client:
        table = fo.sweep(small, over, dask=client)
        assert client.status == "running"
    assert table["status"].to_list() == ["optimal", "failed", "optimal", "optimal"]
    assert "KilledWorker" in table["error"][1]


def test_losing_the_cluster_keeps_the_finished_rows(small, sabotage):
    over = {"costs.fetch": [1, sabotage.HANGS]}
    with local_cluster(n_workers=1) as workers:
        client = workers.get_client()

        def hang_up():
            deadline = time.monotonic() + 60
            while len(sabotage.calls()) < 2 and time.monotonic() < deadline:
                time.sleep(0.05)
            client.close()
            sabotage.release()

        threading.Thread(target=hang_up).start()
        with pytest.raises(fo.SolverError, match="cluster went away"):
            fo.sweep(small, over, dask=client, jobs=1, output="r.csv")
    assert read_table("r.csv")["costs.fetch"].to_list() == [1]


def test_another_version_on_the_workers_is_refused(small, monkeypatch):
    monkeypatch.setattr(pool, "__version__", "99")
    with local_cluster() as workers, pytest.raises(fo.InputError, match="Install freshopt 99"):
        fo.sweep(small, ["costs.fetch=1"], dask=workers)


def test_an_address_with_no_scheduler_is_bad_input(cli, small, monkeypatch):
    monkeypatch.setattr(pool, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        ran = cli("sweep", "small.toml", "--over", "costs.fetch=1", "--dask", address)
    assert ran.status == 2
    assert address in ran.err


def test_a_missing_dask_says_how_to_install_it(small, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(fo.InputError, match="pip install distributed"):
        fo.sweep(small, ["costs.fetch=1"], dask="unused")
