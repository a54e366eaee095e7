"""``sweep``: solve a grid of problems (a parameter sweep), with a row for each.

Points that the output already has are skipped, and the rest go to workers. Rows are saved as they
finish, so an interrupted sweep can go on. A terminal or a notebook shows a progress bar.
"""

import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

import polars as pl

from freshopt.core import validate
from freshopt.core.errors import InputError, suggestion
from freshopt.core.notes import notify
from freshopt.core.problem import Problem
from freshopt.io.atomic import PathLike, check_outputs
from freshopt.io.overrides import Overrides, note_new_rules, parse_overrides
from freshopt.io.problem_file import FILE_KEYS, input_files, naming, read_sections, sections_of
from freshopt.io.sections import Sections
from freshopt.io.tables.output import table_format
from freshopt.methods.registry import METHODS
from freshopt.studies.frontier import Frontiers
from freshopt.studies.grid import Over, Point, frontier_key, grid_points
from freshopt.studies.pool import dask_backend, local_backend
from freshopt.studies.results import Results, Row
from freshopt.studies.study import Study

if TYPE_CHECKING:
    from distributed import Client

#: Each local job takes a thread and a process; a larger number is a slip.
MAX_JOBS = 10_000
#: Takes the number of points that are done.
Bar = Callable[[int], None]

#: Between redraws, as a notebook drops a kernel's messages if they come too fast.
_NOTEBOOK_SECONDS = 0.2


class SweepInterrupted(KeyboardInterrupt):
    """Ctrl-C ended a sweep. ``table`` has the rows that were finished."""

    def __init__(self, message: str, table: pl.DataFrame) -> None:
        super().__init__(message)
        self.table = table


def sweep(
    problem: Problem | PathLike | None,
    over: Over,
    *,
    overrides: Overrides = None,
    output: PathLike | None = None,
    method: str = "auto",
    solver: str | None = None,
    gap: float | None = None,
    time_limit: float = 60.0,
    jobs: int | None = None,
    dask: "str | Client | None" = None,
    progress: bool = True,
    check: bool = True,
) -> pl.DataFrame:
    """Solve a problem for every combination of some keys' values, and return a row for each.

    A point that is bad input gets the status ``invalid``, and one that raises or kills its worker
    gets ``failed``; ``error`` says why. Ctrl-C saves the finished rows, and raises a
    ``KeyboardInterrupt`` that has them as ``table``.

    Args:
        problem: a :class:`Problem`, a problem file, a catalogue, or None for the paper's workload.
        over: the values of each key, as ``{"caches.count": [2, 3]}`` or ``["caches.count=2,3"]``.
            For one limit, ``"auto"`` chooses the values that trace the frontier of cost against it.
        overrides: keys to change at every point, as for :func:`read_problem`.
        output: a CSV, TSV or Parquet file, saved as rows finish. Rows that it already has for the
            same problem and options are not solved again; anything else in it is kept in a copy.
        method: as for :func:`solve`, as are the next three. The time limit is for each point.
        jobs: how many points to solve at once; by default, one for each core or Dask thread.
        dask: a Dask scheduler's address, or a ``Client``, to use in place of local processes.
        progress: whether to show a bar on a terminal or in a notebook.
        check: whether the checker confirms each answer. The column ``checked`` says how it went.
    """
    points = grid_points(over)
    options = _checked_options(method, solver, gap, time_limit)
    options["check"] = validate.flag("check", check)
    jobs = None if jobs is None else validate.whole("--jobs", jobs, MAX_JOBS)
    study = Study(_sections(problem), parse_overrides(overrides), options, frontier_key(points))
    if output is not None:
        table_format(output)
        check_outputs([output], sweep_inputs(problem, points, study.settings))
    note_new_rules(study.sections, study.settings | points[0])
    results = Results(list(points[0]), output, study.columns(points))
    grid = Frontiers(points, study, results) if study.frontier else _Listed(points, study, results)
    todo = grid.unsolved()
    total = f"{'at most' if study.frontier else 'the'} {grid.size:,}"
    if done := grid.done:
        notify(f"{output} already has {done:,} of {total} rows, which are kept.")
    place = local_backend(study, jobs) if dask is None else dask_backend(study, dask, jobs)
    try:
        with place as backend, _progress_bar(done, grid.size, progress) as bar:
            while todo:
                for finished in backend.finishing(todo):
                    grid.record(finished)
                    bar(grid.done)
                    results.checkpoint()
                todo = grid.unsolved()
    except KeyboardInterrupt:
        message = f"Interrupted with {grid.done:,} of {total.removeprefix('the ')} points done."
        if output is not None and grid.done:
            message += f" They are in {output}; run the same sweep again to go on."
        raise SweepInterrupted(message, results.table()) from None
    finally:
        results.save()
    if results.all_invalid:
        reason = results.table()["error"][0]
        raise InputError(f"No point of the sweep can be solved. At the first: {reason}")
    return results.table()


class _Listed:
    """A grid whose points are all known from the start. :class:`Frontiers` is the other kind."""

    def __init__(self, points: list[Point], study: Study, results: Results) -> None:
        fingerprints = study.fingerprints(points)
        results.lay_out(points, fingerprints)
        self.size, self._rows = len(points), results.rows
        self._points = dict(zip(fingerprints, points, strict=True))
        self._repeats = Counter(fingerprints)  # points that pose one problem are solved once
        self.done = sum(self._repeats[key] for key in self._rows)

    def unsolved(self) -> dict[str, Point]:
        return {key: point for key, point in self._points.items() if key not in self._rows}

    def record(self, finished: dict[str, Row]) -> None:
        self._rows.update(finished)
        self.done += sum(self._repeats[key] for key in finished)


def sweep_inputs(
    problem: Problem | PathLike | None, points: Iterable[Point], overrides: Overrides
) -> list[PathLike]:
    """The files that a sweep reads, which no output may replace."""
    varied = {file for p in points for file in map(p.get, FILE_KEYS) if isinstance(file, str)}
    return [*input_files(None if isinstance(problem, Problem) else problem, overrides), *varied]


def _sections(problem: Problem | PathLike | None) -> Sections:
    if isinstance(problem, Problem):
        return sections_of(problem)
    if problem is not None and not isinstance(problem, str | os.PathLike):
        raise InputError(
            f"sweep got {validate.shown(problem)}. Give it a freshopt.Problem, or a file's path."
        )
    with naming(problem, {}):
        return read_sections(problem)


def _checked_options(
    method: str, solver: str | None, gap: float | None, time_limit: float
) -> dict[str, Any]:
    """The options of ``solve``, refused now if no point could take them."""
    name, names = str(method).strip().lower(), ["auto", *METHODS]
    if name not in names:
        raise InputError(f"--method is {validate.shown(method)}. {suggestion(name, names)}")
    gap = None if gap is None else validate.number("--gap", gap)
    limit = validate.time_limit(time_limit)
    return {"method": name, "solver": solver, "gap": gap, "time_limit": limit}


def _progress_bar(done: int, total: int, wanted: bool) -> AbstractContextManager[Bar]:
    """A bar for a terminal or a notebook, which vanishes at the end. Elsewhere, nothing."""
    ipython = sys.modules.get("IPython")
    if wanted and ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return _in_notebook(done, total)
    if wanted and sys.stderr is not None and sys.stderr.isatty():
        return _on_terminal(done, total)
    return nullcontext(lambda done: None)


@contextmanager
def _on_terminal(done: int, total: int) -> Iterator[Bar]:
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        "points in",
        progress.TimeElapsedColumn(),
        "with about",
        progress.TimeRemainingColumn(),
        "to go",
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        speed_estimate_period=3600,
    ) as bar:
        task = bar.add_task("", total=total, completed=done)
        yield lambda done: bar.update(task, completed=done)


@contextmanager
def _in_notebook(done: int, total: int) -> Iterator[Bar]:
    display = sys.modules["IPython.display"].display

    def picture(done: int) -> dict[str, str]:
        words = f"{done:,}/{total:,} points"
        return {"text/html": f'<progress value="{done}" max="{total}"></progress> {words}'}

    handle, drawn = display(picture(done), raw=True, display_id=True), time.monotonic()

    def update(done: int) -> None:
        nonlocal drawn
        if time.monotonic() > drawn + _NOTEBOOK_SECONDS:
            handle.update(picture(done), raw=True)
            drawn = time.monotonic()

    try:
        yield update
    finally:
        handle.update({"text/plain": ""}, raw=True)
