"""Worker processes, each of which has one point at a time.

A process pool from a library fails every task in flight when one worker dies, and most import the
user's script again. These workers are plain child processes, so a crash has a known culprit, a
script needs no ``__main__`` guard, and a Dask worker can have them too.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import weakref
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from freshopt.studies.backend import Backend
from freshopt.studies.grid import Point
from freshopt.studies.rows import Row, failed_row
from freshopt.studies.study import Study

#: Each worker has one core, and sums then round alike however many workers there are.
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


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
