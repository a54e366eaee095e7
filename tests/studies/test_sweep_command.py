import os
import pty
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import polars as pl
import psutil
import pytest

SWEEP = [sys.executable, "-m", "freshopt", "sweep", "small.toml"]


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def has_ended(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


def test_the_table_the_json_and_the_picture_agree(cli, small, sabotage):
    ran = cli(
        *("sweep", "small.toml", "--over", "caches.count=2,3", "--over", "costs.age=0.1,nan"),
        *("--set", "caches.split=equal", "-o", "r.csv", "--plot", "r.svg", "--json", "--jobs", 1),
    )
    assert ran.status == 0
    assert [row["status"] for row in ran.json] == ["optimal", "invalid"] * 2
    assert pl.read_csv("r.csv")["cost"].to_list() == [row["cost"] for row in ran.json]
    assert "caches.count" in Path("r.svg").read_text()


def test_a_word_cannot_become_a_formula(cli, small):
    assert (
        cli("sweep", "small.toml", "--over", "caches.split=optimal,=1+1", "-o", "r.csv").status == 0
    )
    assert pl.read_csv("r.csv")["caches.split"].to_list() == ["optimal", "'=1+1"]


def test_exit_1_if_every_point_fails(cli, small, sabotage):
    ran = cli("sweep", "small.toml", "--over", f"costs.fetch={sabotage.RAISES}")
    assert ran.status == 1
    assert "a bug" in ran.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--over caches.cuont=1", "Did you mean 'count'"),
        ("--set cost.age=1", "costs.age"),
        ("--method mipp", "Did you mean 'mip'"),
        ("--gap -1", "--gap is -1"),
        ("--time-limit 0", "--time-limit is 0"),
        ("--jobs 0", "--jobs is 0"),
        ("-o r.xlsx", "End the name in .csv"),
        ("-o absent/r.csv", "no folder"),
        ("--plot r.bmp", "End the name in .png"),
        ("-o r.png --plot r.png", "another output"),
        ("--set items.file=a.csv -o a.csv", "an input"),
        ("--over items.file=b.csv,a.csv -o a.csv", "an input"),
    ],
)
def test_bad_input_is_refused_before_any_work(cli, small, sabotage, arguments, message):
    Path("a.csv").write_text("reads,writes\n5,1\n")
    ran = cli("sweep", "small.toml", "--over", "costs.fetch=1,2", *arguments.split())
    assert (ran.status, ran.out, sabotage.solved()) == (2, "", [])
    assert message in ran.err
    assert sorted(os.listdir()) == ["a.csv", "small.toml"]


@pytest.mark.parametrize(
    ("sent", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)]
)
def test_a_stopped_sweep_keeps_its_rows_ends_its_workers_and_resumes(
    cli, small, sabotage, sent, status
):
    arguments = ["--over", f"costs.fetch=1,2,{sabotage.HANGS},3", "-o", "r.csv", "--jobs", "1"]
    with subprocess.Popen(
        [*SWEEP, *arguments],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        try:
            wait_until(lambda: len(sabotage.calls()) == 3 and os.path.exists("r.csv"))
            wait_until(lambda: len(pl.read_csv("r.csv")) == 2)
            process.send_signal(sent)
            errors = process.communicate(timeout=60)[1].decode()
            wait_until(lambda: has_ended(sabotage.calls()[-1][1]))
        finally:
            sabotage.release()
    assert process.returncode == status
    assert "Traceback" not in errors
    assert ("2 of 4 points done" in errors) == (sent == signal.SIGINT)
    kept = pl.read_csv("r.csv")
    assert cli("sweep", "small.toml", *arguments).status == 0
    assert sabotage.solved() == [1, 2, 3, sabotage.HANGS, sabotage.HANGS]
    assert pl.read_csv("r.csv")["status"].to_list() == ["optimal"] * 4
    assert pl.read_csv("r.csv")[:2].equals(kept)


def test_a_terminal_shows_a_progress_bar(small):
    screen, terminal = pty.openpty()
    shown = b""
    with subprocess.Popen(
        [*SWEEP, "--over", "costs.fetch=1..3", "--jobs", "1"],
        stdout=subprocess.DEVNULL,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
    ):
        os.close(terminal)
        with suppress(OSError):  # how Linux says that the terminal has closed
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert b"0/3" in shown
    assert b"3/3" in shown


def test_a_pipe_gets_the_table_once(small):
    line = [*SWEEP, "--over", "costs.fetch=1..3", "--jobs", "1", "-o", "/dev/stderr"]
    assert len(subprocess.run(line, capture_output=True, check=True).stderr.splitlines()) == 4
