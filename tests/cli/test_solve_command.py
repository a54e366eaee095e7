"""``freshopt solve`` and what all commands share."""

import csv
import errno
import io
import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

import freshopt as fo
from freshopt.cli.main import COMMANDS, run
from freshopt.methods.fast import prices

COUNTEREXAMPLE = ROOT / "models" / "proposition-1-counterexample.toml"


def test_the_outputs_agree(cli):
    ran = cli("solve", COUNTEREXAMPLE, "--json", "-o", "s.json", "--plan", "plan.csv")
    assert (ran.status, ran.err) == (0, "")
    assert ran.json["cost"] == fo.read_solution("s.json").cost == pytest.approx(0.52)
    promised = "status method cost lower_bound gap occupancy split prices seconds"
    assert set(promised.split()) <= set(ran.json)
    (row,) = csv.DictReader(Path("plan.csv").read_text("utf-8-sig").splitlines())
    assert (row["caches"], float(row["hit_ratio"])) == ("2", 0.75)


def test_proposition_1_reports_its_true_gap(cli):
    answer = cli("solve", COUNTEREXAMPLE, "--method", "proposition-1", "--json").json
    assert answer["status"] == "feasible"
    assert (answer["cost"], answer["gap"]) == pytest.approx((0.78, 1 / 3))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["nowhere.toml"], "nowhere.toml"),
        (["--set", "costs.fetch=-1"], "costs.fetch is -1"),
        (["--set", "costs.age=inf"], "costs.age is inf"),
        (["--set", "costs.fech=1"], "fetch"),
        (["--set", "caches.split=[0.5,0.4]"], "adds up to 0.9"),
        (["--set", "items.count=1e12"], "items.count"),
        (["--gap", "nan"], "--gap is nan"),
        (["--time-limit", "-1"], "--time-limit is -1"),
        (["--method", "mpi"], "Did you mean 'mip'"),
        (["--method", "knapsack"], "These do: auto, closed-form, convex."),
        ([COUNTEREXAMPLE, "--solver", "nosuch"], "'nosuch'"),
        ([COUNTEREXAMPLE, "-o", COUNTEREXAMPLE], "would overwrite"),
        (["-o", "missing/s.json"], "no folder"),
        (
            ["--set", "caches.count=50", "--set", "items.update_rate=1e-6", "--method", "mip"],
            "--method auto",
        ),
    ],
)
def test_bad_input_gives_exit_2_and_one_message(cli, arguments, words):
    ran = cli("solve", *arguments)
    assert (ran.status, ran.out) == (2, "")
    assert words in ran.err
    assert ran.err.count("\n") == 1


def test_an_infeasible_problem_gives_exit_3(cli):
    ran = cli("solve", COUNTEREXAMPLE, "--set", "limits.origin_rate=0.1", "--json")
    assert (ran.status, ran.json["status"], ran.json["cost"]) == (3, "infeasible", None)
    assert ran.json["conflict"]["attainable"] == 0.25


def test_ctrl_c_saves_the_best_policy_so_far(cli, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(prices, "CoreProblem", interrupt)
    ran = cli("solve", ROOT / "models" / "capacity.toml", "--gap", "0", "-o", "s.json", "--json")
    assert (ran.status, ran.json["status"], ran.json["interrupted"]) == (130, "feasible", True)
    assert fo.read_solution("s.json").occupancy > 0


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)])
def test_every_help_has_an_example(cli, command):
    assert "freshopt " + "".join(command) in cli(*command, "--help").out.split("Example:")[1]


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [(["--help"], {"numpy"}), (["solve"], {"cvxpy", "pyomo", "highspy", "scipy", "matplotlib"})],
)
def test_heavy_libraries_are_loaded_only_when_needed(arguments, unwanted):
    code = f"import sys, freshopt.cli.main as m; m.run({arguments}); print(*sys.modules)"
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not unwanted & set(ran.stdout.split())


def test_the_solution_is_saved_though_nobody_reads_the_output(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "freshopt", "solve", "--set", "items.count=9", "-o", "s.json"]
    ran = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, cwd=tmp_path)
    os.close(writer)
    assert (ran.returncode, ran.stderr) == (0, b"")
    assert (tmp_path / "s.json").exists()


def test_an_infeasible_problem_says_that_no_plan_was_written(cli):
    ran = cli("solve", "--set", "limits.origin_rate=0", "--plan", "plan.csv", "--json")
    assert (ran.status, ran.json["conflict"]["bound"]) == (3, 0)
    assert "nothing was written to plan.csv" in ran.err


@pytest.mark.parametrize("code", [errno.EPIPE, errno.EINVAL], ids=["Unix", "Windows"])
def test_a_closed_pipe_is_no_error(code, monkeypatch, tmp_path):
    class Closed(io.TextIOWrapper):
        def write(self, text):
            raise OSError(code, os.strerror(code))

    with Closed(open(tmp_path / "out", "wb")) as closed:
        monkeypatch.setattr("sys.stdout", closed)
        saved = tmp_path / "solution.json"
        assert run(["solve", "--set", "items.count=5", "-o", str(saved)]) == 0
    assert fo.read_solution(saved).status == "optimal"
