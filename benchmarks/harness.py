"""How one row is measured: a solve or a command, each in a new process."""

import inspect
import math
import multiprocessing
import os
import resource
import shlex
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import freshopt as fo

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
#: The cells of a table's row.
Row = tuple[str, ...]
#: Runs a command and prints its seconds and peak memory. A process counts its parent's memory as
#: its own, so the command needs a small parent.
_LAUNCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
#: The unit of ``ru_maxrss``, in GB.
_RSS = 1e-9 if sys.platform == "darwin" else 1024e-9


class Measured(NamedTuple):
    seconds: float
    cells: Row


@dataclass(frozen=True)
class Solve:
    """A call of ``solve``.

    Args:
        make: returns the problem or the model. It is sent to the new process, so it cannot be a
            lambda.
        page: whether docs/benchmarks.md has the row.
        whole: whether the time includes ``make``.
        first_use: whether to start with no compiled code, as after an install.
    """

    HEADER = "Problem", "Asked", "Gap", "Seconds", "GB", "Checked"

    work: str
    make: Callable[[], Any]
    gap: float
    time_limit: float = 60
    method: str = "auto"
    page: bool = True
    whole: bool = False
    first_use: bool = False

    def measure(self, check: bool = True) -> Measured:
        (gap, checked, seconds), peak = in_child(self._solve, check)
        figures = shown_gap(self.gap), shown_gap(gap), shown_seconds(seconds), f"{peak:.2f}"
        return Measured(seconds, (self.work, *figures, checked))

    def _solve(self, check: bool) -> tuple[float, str, float]:
        options = {"gap": self.gap, "time_limit": self.time_limit, "method": self.method}
        if "check" in inspect.signature(fo.solve).parameters:  # an earlier commit may not have it
            options["check"] = check
        with TemporaryDirectory() as folder:
            if self.first_use:
                os.environ["NUMBA_CACHE_DIR"] = folder
            subject, making = timed(self.make)
            solution, seconds = timed(fo.solve, subject, **options)
        gap = math.inf if solution.gap is None else solution.gap
        return gap, getattr(solution, "checked", ""), seconds + (making if self.whole else 0)


@dataclass(frozen=True)
class Command:
    """A whole ``freshopt`` process, which must succeed, in an empty folder.

    Args:
        line: what follows ``freshopt``.
        prepare: makes the files that it reads, given the folder.
        page: whether docs/benchmarks.md has the row.
    """

    HEADER = "Command", "Seconds", "GB"

    work: str
    line: str
    prepare: Callable[[Path], object] = lambda folder: None
    page: bool = True

    def measure(self, check: bool = True) -> Measured:
        """``check`` is for :class:`Solve`; a command does what its line says."""
        with TemporaryDirectory() as folder:
            self.prepare(Path(folder))
            seconds, peak = run_command(self.line, Path(folder))
        return Measured(seconds, (self.work, shown_seconds(seconds), f"{peak:.2f}"))


def run_command(line: str, folder: Path) -> tuple[float, float]:
    """The seconds and the peak memory, in GB, of a ``freshopt`` process."""
    launch = [sys.executable, "-c", _LAUNCHER, sys.executable, "-P", "-m", "freshopt"]
    ran = subprocess.run([*launch, *shlex.split(line)], cwd=folder, capture_output=True, text=True)
    if ran.returncode:
        raise RuntimeError(f"freshopt {line}: {ran.stderr.partition('Traceback')[0].strip()}")
    seconds, peak = map(float, ran.stdout.split())
    return seconds, peak * _RSS


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """What a call returns, and the seconds that it took."""
    started = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - started


def in_child(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """What a call returns in a new process, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def _with_peak(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    result = function(*args)
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would include the parent's peak
        return result, int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024e-9
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _RSS


def shown_gap(gap: float) -> str:
    """Such as 9.6e-5, 1e-4 or 0.03."""
    if gap == math.inf:
        return "no policy"
    if gap == 0 or gap >= 0.01:
        return f"{gap:.2g}"
    digits, exponent = f"{gap:.1e}".split("e")
    return f"{digits.removesuffix('.0')}e{int(exponent)}"


def shown_seconds(seconds: float) -> str:
    """To no more digits than runs agree on."""
    return f"{seconds:.1f}" if seconds < 9.95 else f"{seconds:.0f}"


def markdown(cells: Row) -> str:
    """A line of a table."""
    return f"| {' | '.join(cells)} |"
