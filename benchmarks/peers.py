"""freshopt beside what a user would do without it: hand the direct model to SCIP or Clarabel."""

import math
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import workloads
from harness import Row, in_child, shown_gap, shown_seconds, timed

import freshopt as fo

HEADER = "Problem", "freshopt", "`--method mip`", "SCIP"
GAP, TIME_LIMIT = 1e-4, 30
#: The seconds since a solve began, and its gap then.
Trace = list[tuple[float, float]]

PROBLEMS: dict[str, Callable[[], fo.Problem]] = {
    "Paper, 6 caches of capacity 500": partial(workloads.paper, split=workloads.SIX, capacity=500),
    "CDN, 2,000 items, 24 caches": partial(workloads.cdn, 2000, 24),
    "100 items, the best split over 4": partial(workloads.short_tail, 100, count=4),
    "The same, with a storage of 150": partial(workloads.short_tail, 100, storage=150, count=4),
}


def by_freshopt(name: str, method: str) -> Trace:
    """The last point includes the check of the answer."""
    problem, trace, started = PROBLEMS[name](), [], time.perf_counter()

    def note(at: Any) -> None:
        trace.append((time.perf_counter() - started, math.inf if at.gap is None else at.gap))

    note(fo.solve(problem, method=method, gap=GAP, time_limit=TIME_LIMIT, progress=note))
    return trace


def by_scip(name: str) -> Trace:
    """SCIP can abort or hang on these models, so it sends each point from a process of its own."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    child, trace = context.Process(target=_run_scip, args=(name, theirs)), []
    child.start()
    theirs.close()
    with suppress(EOFError):
        while ours.poll(TIME_LIMIT + 15):
            trace.append(ours.recv())
    child.kill()
    child.join()
    return trace


def _run_scip(name: str, points: Connection) -> None:
    from pyscipopt import SCIP_EVENTTYPE

    model = direct_model(PROBLEMS[name]())
    model.setParams({"limits/gap": GAP, "limits/time": TIME_LIMIT})
    started = time.perf_counter()

    def note(*_: object) -> None:
        found, bound = model.getPrimalbound(), max(model.getDualbound(), 0)
        gap = 1 - bound / found if model.getNSols() else math.inf
        points.send((time.perf_counter() - started, gap))

    model.attachEventHandlerCallback(note, [SCIP_EVENTTYPE.GAPUPDATED])
    model.optimize()
    note()
    os._exit(0)  # freeing the model would raise more events, with a bound that means nothing


def direct_model(problem: fo.Problem) -> Any:
    """The nonlinear model, with a binary for each item and cache."""
    from pyscipopt import Model, quicksum

    model, caches = Model(), range(problem.caches.count or 0)
    if problem.kind == "few":
        share = [model.addVar(ub=1) for _ in caches]
        model.addCons(quicksum(share) == 1)
        for k in caches[1:]:
            model.addCons(share[k] <= share[k - 1])
    else:
        share = problem.caches.shares.tolist()
    # To be fair, SCIP is spared the items that are not worth caching, as freshopt is.
    live = np.flatnonzero(problem.a < problem.b)
    x = {(n, k): model.addVar(vtype="B") for n in live for k in caches}
    cost = float(np.delete(problem.b, live).sum())
    for n in live:
        miss, ageing = model.addVar(lb=1e-6, ub=1), model.addVar()
        model.addCons(miss == 1 - quicksum(share[k] * x[n, k] for k in caches))
        model.addCons(ageing >= miss**-1 - 1)
        cost += float(problem.b[n]) * miss + float(problem.a[n]) * ageing
    for k in caches if problem.caches.capacities is not None else ():
        load = quicksum(problem.items.size[n] * x[n, k] for n in live)
        model.addCons(load <= problem.caches.capacities[k])
    model.setObjective(cost)
    model.hideOutput()
    if problem.limits.storage is not None:
        stored = quicksum(problem.items.size[n] * x[n, k] for n, k in x)
        model.addCons(stored <= problem.limits.storage)
    return model


def table(picture: Path | None) -> Iterator[Row]:
    """A row for each problem; then the picture of their gaps against time."""
    every = {}
    for name in PROBLEMS:
        ours = (in_child(by_freshopt, name, method)[0] for method in ("auto", "mip"))
        every[name] = [*ours, by_scip(name)]
        yield name, *map(_ending, every[name])
    if picture is not None:
        _draw(every, picture)


def _ending(trace: Trace) -> str:
    seconds, gap = trace[-1] if trace else (0.0, math.inf)
    early = gap > GAP and seconds < TIME_LIMIT / 2
    return f"{shown_gap(gap)} in {shown_seconds(seconds)} s" + (", then stopped" if early else "")


def _draw(every: dict[str, list[Trace]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 5.5), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    styles = ("freshopt", "-"), ("freshopt, method mip", "--"), ("SCIP", ":")
    for axes, (name, found) in zip(panels.flat, every.items(), strict=True):
        for trace, (label, line) in zip(found, styles, strict=True):
            seconds, gap = np.reshape(trace, (-1, 2)).T
            style = {"linestyle": line, "marker": "o", "markevery": [-1], "label": label}
            axes.step(seconds, gap.clip(GAP, 1), where="post", **style)
        axes.set(xscale="log", yscale="log", xlim=(0.03, 2 * TIME_LIMIT), ylim=(GAP / 2, 2))
        axes.set_title(name, fontsize="medium")
        axes.grid(alpha=0.3)
    figure.supxlabel("Seconds", fontsize="medium")
    figure.supylabel(f"Gap, down to the {shown_gap(GAP)} asked for", fontsize="medium")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=110)


RELAXATION_HEADER = "Model", "Seconds", "Largest error in a hit ratio"


def relaxation() -> Iterator[Row]:
    """The convex relaxation of 10⁵ items: ours, and as anyone would write it in CVXPY."""
    import cvxpy as cp

    problem = workloads.short_tail(10**5)
    best = np.maximum(0, 1 - np.sqrt(problem.a / problem.b))
    ours, seconds = timed(fo.solve, problem, method="convex")
    error = np.abs(ours.policy.hit_ratio - best).max()
    yield "`--method convex`", shown_seconds(seconds), shown_gap(error)

    y = cp.Variable(len(best), bounds=[0, 1])
    cost = problem.b @ (1 - y) + problem.a @ (cp.inv_pos(1 - y) - 1)
    with warnings.catch_warnings(action="ignore"):
        seconds = timed(cp.Problem(cp.Minimize(cost)).solve, cp.CLARABEL)[1]
    yield (
        "The textbook CVXPY model",
        shown_seconds(seconds),
        shown_gap(np.abs(y.value - best).max()),
    )
