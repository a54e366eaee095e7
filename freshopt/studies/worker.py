"""A sweep's worker process: it reads a study, then answers each point with its row."""

import os
import pickle
import queue
import signal
import sys
import threading
from importlib import import_module
from typing import Any

from freshopt.core.errors import FreshoptError, InputError
from freshopt.solving.solve import solve
from freshopt.studies.frontier import frontier_row
from freshopt.studies.grid import Point
from freshopt.studies.limit_key import limit_key, problem_for
from freshopt.studies.results import Row, failed_row, invalid_row, solved_row
from freshopt.studies.study import Study


def solve_point(study: Study, point: Point) -> Row:
    """The row of one point, whatever goes wrong with it."""
    try:
        if (key := study.frontier) is not None:
            rest = {name: value for name, value in point.items() if name != key}
            problem = problem_for(key, lambda more: study.problem(rest | more))
            return frontier_row(limit_key(problem, key), point[key], study.options)
        solution = solve(study.problem(point), **study.options)
        return (
            failed_row("Its solve was interrupted.")
            if solution.interrupted
            else solved_row(solution)
        )
    except InputError as error:
        return invalid_row(str(error))
    except FreshoptError as error:
        return failed_row(str(error))
    except Exception as error:
        return failed_row(f"{type(error).__name__}: {error}")


def main() -> None:
    """Exchange pickles with the parent, over standard input and output."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C ends
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for what a solver prints
    # On Windows, loading SciPy's OpenBLAS can deadlock while another thread waits on a pipe.
    import_module("scipy.linalg")
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(inbox,), daemon=True).start()
    study = inbox.get()
    while True:
        pickle.dump(solve_point(study, inbox.get()), answers)
        answers.flush()


def _listen(inbox: queue.SimpleQueue[Any]) -> None:
    """Read while a solve runs, so that the worker ends with its parent even if that is killed."""
    try:
        while True:
            inbox.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(1)


if __name__ == "__main__":
    main()
