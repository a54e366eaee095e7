import os
from pathlib import Path

import matplotlib
import pytest

import freshopt as fo

matplotlib.use("agg")

# Python imports this in every worker. The fetch cost of a point chooses what goes wrong with it.
SABOTAGE = """
import os, pathlib, signal, sys, time

if "freshopt.studies.worker" in sys.orig_argv:
    from freshopt.solving import solve as dispatch

    here, real = pathlib.Path(__file__).parent, dispatch.solve

    def solve(problem, **options):
        with open(here / "calls", "a") as calls:
            print(problem.fetch_cost, os.getpid(), file=calls)
        print("a solver's chatter", flush=True)
        if problem.fetch_cost == 101:
            raise ZeroDivisionError("a bug")
        if problem.fetch_cost == 102:
            os.kill(os.getpid(), signal.SIGKILL)
        if problem.fetch_cost == 103:
            os._exit(7)
        while problem.fetch_cost == 104 and not (here / "released").exists():
            time.sleep(0.02)
        if problem.fetch_cost == 105:
            os.kill(os.getppid(), signal.SIGKILL)
        return real(problem, **options)

    dispatch.solve = solve
"""


class Sabotage:
    RAISES, IS_KILLED, EXITS, HANGS, KILLS_DASK_WORKER = range(101, 106)

    def __init__(self, folder):
        self.folder = folder
        (folder / "sitecustomize.py").write_text(SABOTAGE)
        (folder / "calls").touch()

    def calls(self):
        """The fetch cost and the process of every solve so far."""
        lines = (self.folder / "calls").read_text().splitlines()
        return [(float(cost), int(pid)) for cost, pid in map(str.split, lines)]

    def solved(self):
        return sorted(cost for cost, _ in self.calls())

    def release(self):
        (self.folder / "released").touch()


@pytest.fixture
def sabotage(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("sabotage")
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
    return Sabotage(folder)


@pytest.fixture
def small(tmp_path, monkeypatch):
    """A problem of 200 items, also saved as small.toml in an empty working folder."""
    monkeypatch.chdir(tmp_path)
    problem = fo.Problem(fo.Items.zipf(200, 1.0, 5.0, 0.5))
    fo.write_problem(problem, Path("small.toml"))
    return problem
