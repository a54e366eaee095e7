"""Solve a sweep's points in worker processes, on this machine or on a Dask cluster.

A process pool from a library fails every task in flight when one worker dies, and most import the
user's script again. The workers of a :class:`Pool` are plain child processes with one point at a
time, so a crash has a known culprit, and a script needs no ``__main__`` guard.

Dask's workers are threads, in which solvers are not safe, and a crash there would cost other
people's tasks. So each of them holds a :class:`Pool` too, and solves just as a local sweep does.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import islice
from pkgutil import resolve_name
from typing import Any

from freshopt import __version__
from freshopt.core.errors import InputError, SolverError
from freshopt.core.notes import notify
from freshopt.core.validate import shown
from freshopt.studies.grid import Point
from freshopt.studies.results import Row, failed_row
from freshopt.studies.study import Study

#: How often the caller gets a turn, to save rows and redraw, while no point finishes.
_TICK_SECONDS = 0.5
#: Each worker has one core, and sums then round alike however many workers there are.
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
#: A running scheduler answers at once, so a wrong address should not hang for long.
_CONNECT_SECONDS = 10
#: Points handed to the scheduler at once, unless ``jobs`` says otherwise.
_IN_FLIGHT = 1000


@dataclass(frozen=True)
class Backend:
    """Somewhere to solve points, and how many of them it should be given at once."""

    submit: Callable[[Point], Future[Row]]
    width: int

    def finishing(self, points: dict[str, Point]) -> Iterator[dict[str, Row]]:
        """The rows that have just finished, under their points' keys; at a tick, perhaps none."""
        waiting = iter(points.items())
        running: dict[Future[Row], str] = {}
        finished: dict[str, Row] = {}
        suspects: dict[str, Point] = {}
        while True:
            for key, point in islice(waiting, self.width - len(running)):
                running[self.submit(point)] = key
            yield finished
            if not running:
                break
            finished = {}
            for future in wait(running, _TICK_SECONDS, FIRST_COMPLETED).done:
                key = running.pop(future)
                if future.cancelled():
                    raise SolverError(
                        "The cluster went away, or cancelled the sweep. Any output has the "
                        "finished rows; run the same sweep again to go on."
                    )
                if (error := future.exception()) is None:
                    finished[key] = future.result()
                elif self.width > 1:
                    suspects[key] = points[key]
                else:
                    finished[key] = failed_row(f"{type(error).__name__}: {error}")
        # Dask blames a worker's death on every point that it held, so each is tried alone.
        if suspects:
            yield from replace(self, width=1).finishing(suspects)


@contextmanager
def local_backend(study: Study, jobs: int | None) -> Iterator[Backend]:
    """``jobs`` processes on this machine; by default, one for each core."""
    if jobs is None:
        usable = getattr(os, "sched_getaffinity", None)
        jobs = len(usable(0)) if usable else os.cpu_count() or 1
    pool = Pool(pickle.dumps(study))
    with ThreadPoolExecutor(jobs) as threads:
        try:
            yield Backend(lambda point: threads.submit(pool.solve, point), jobs)
        finally:
            pool.close()


class Pool:
    """Workers for a pickled study: as many as there are threads in :meth:`solve` at once."""

    def __init__(self, study: bytes) -> None:
        self._study = study
        self._lock = threading.Lock()
        self._idle: list[_Worker] = []
        self._alive: set[_Worker] = set()
        self._stop = weakref.finalize(self, _stop_all, self._alive)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy, such as Dask makes for each of its workers, starts processes of its own."""
        return Pool, (self._study,)

    def solve(self, point: Point) -> Row:
        """The row of a point. If the point kills its worker, the next gets a new one."""
        with self._lock:
            if not self._stop.alive:
                return failed_row("The sweep was stopped.")
            try:
                worker = self._free_worker()
            except OSError as error:
                return failed_row(f"Its worker could not start: {error}. Lower --jobs.")
        try:
            row = worker.ask(point)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            with self._lock:
                self._alive.discard(worker)
                return failed_row(f"Its worker {_fate(worker.stop())}.")
        self._idle.append(worker)
        return row

    def close(self) -> None:
        """End every worker, busy or not."""
        with self._lock:
            self._stop()

    def _free_worker(self) -> "_Worker":
        while self._idle:
            if (worker := self._idle.pop()).process.poll() is None:
                return worker
            self._alive.discard(worker)  # it died between points, so no point is to blame
            worker.stop()
        self._alive.add(worker := _Worker(self._study))
        return worker


class _Worker:
    def __init__(self, study: bytes) -> None:
        self.unsent = study
        # In a session of its own, neither it nor a solver that it starts hears the terminal.
        self.process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", "freshopt.studies.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**_ONE_THREAD, **os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            start_new_session=True,
        )

    def ask(self, point: Point) -> Row:
        self.process.stdin.write(self.unsent)
        self.unsent = b""
        pickle.dump(point, self.process.stdin)
        self.process.stdin.flush()
        return pickle.load(self.process.stdout)

    def stop(self) -> int:
        """End the process and any solver that it started. Returns its exit status."""
        if hasattr(os, "killpg") and self.process.returncode is None:
            with suppress(OSError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.kill()
        for pipe in (self.process.stdin, self.process.stdout):
            with suppress(OSError):
                pipe.close()
        return self.process.wait()


def _stop_all(workers: set[_Worker]) -> None:
    for worker in workers:
        worker.stop()


def _fate(status: int) -> str:
    if status >= 0:
        return f"exited with status {status}"
    hint = ", perhaps for lack of memory" if -status == signal.SIGKILL else ""
    return f"was ended by signal {-status} ({signal.strsignal(-status)}){hint}"


@contextmanager
def dask_backend(study: Study, cluster: Any, jobs: int | None) -> Iterator[Backend]:
    """The cluster of a scheduler's address, or of a ``Client``, which is left open."""
    with ExitStack() as cleanup:
        client = _client(cluster, cleanup)
        _check_workers(client)
        # The pool is a task's result, so it goes, with its processes, if this client is killed.
        pool = client.submit(Pool, pickle.dumps(study), pure=False)
        executor = client.get_executor(pure=False)

        def submit(point: Point) -> Future[Row]:
            return executor.submit(Pool.solve, pool, point)

        try:
            yield Backend(submit, jobs or _IN_FLIGHT)
        finally:
            if client.status == "running":
                with suppress(OSError):
                    client.run(_close_pool, pool.key, on_error="ignore")
                    client.cancel([pool])  # and with it every point that depends on it


def _client(cluster: Any, cleanup: ExitStack) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--dask needs Dask. Install it with: pip install distributed (the dask extra)."
        ) from None
    if isinstance(cluster, Client):
        return cluster
    address = getattr(cluster, "scheduler_address", cluster)
    remedy = "Give the address of a running scheduler, such as tcp://127.0.0.1:8786."
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"--dask is {shown(cluster)}. {remedy}")
    try:
        client = Client(address.strip(), timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(f"--dask is {address!r}, which gave: {error}. {remedy}") from None
    cleanup.callback(client.close)
    return client


def _check_workers(client: Any) -> None:
    if not client.nthreads():
        notify("The cluster has no workers yet. Waiting for one.")
    versions = client.run(resolve_name, "freshopt:__version__", on_error="return")
    for worker, version in versions.items():
        if version != __version__:
            found = f"freshopt {version}" if isinstance(version, str) else "no freshopt"
            raise InputError(
                f"The Dask worker {worker} has {found}. Install freshopt {__version__} on each."
            )


def _close_pool(key: str, dask_worker: Any) -> None:
    if key in dask_worker.data:
        dask_worker.data[key].close()
