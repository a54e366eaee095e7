"""What the benchmarks share: timing, child processes, and one line for each target."""

import multiprocessing
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import freshopt as fo

SHARED = Path(__file__).resolve().parents[2] / "shared"


def all_worth_caching(count: int) -> fo.Items:
    """The paper's Zipf law, updated slowly enough that every item is worth caching."""
    return fo.Items.zipf(count, exponent=1.0, request_rate=5.0, update_rate=25 / count)


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """What a call returns, and the seconds that it took."""
    started = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - started


def command_seconds(*arguments: object) -> float:
    """The time of a whole ``freshopt`` process, which must succeed."""
    line = [sys.executable, "-m", "freshopt", *map(str, arguments)]
    return timed(subprocess.run, line, check=True, capture_output=True)[1]


def in_child(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """What a call returns in a new process, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def _with_peak(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    result = function(*args)
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would include the parent's peak
        return result, int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def report(work: str, target: str, measured: str, met: bool | None) -> None:
    """Print one row of a Markdown table; ``met`` is None for a figure that has no target."""
    verdict = "" if met is None else "met" if met else "MISSED"
    print(f"| {work} | {target} | {measured} | {verdict} |", flush=True)
