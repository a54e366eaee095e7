"""Cost against storage, for the optimum and its rivals.

Each row of a comparison is a mark. A line through it shows that policy with more room or less: a
rival's by its formula, and freshopt's by solving the problem again at a few sizes.
"""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from freshopt.core.caches import Caches
from freshopt.core.errors import InputError, SolverError
from freshopt.core.problem import Problem
from freshopt.core.solution import Solution
from freshopt.core.validate import Floats, shown
from freshopt.simulation.comparison import Comparison, Outcome
from freshopt.simulation.planning import Planner
from freshopt.solving.solve import solve
from freshopt.studies.plots.style import BLUE, COLOURS, GREY, MARKERS

SIZE = (9.0, 4.8)
#: A policy looks the same in every picture, whichever rows are left out.
_STYLES = dict(
    zip(
        ("freshopt", "ttl", "one-ttl", "push", "invalidate", "lru", "timers", "independent"),
        zip((*COLOURS, "#7F3C8D"), (*MARKERS, "*"), strict=True),
        strict=True,
    )
)
#: freshopt's line takes this many solves, each to a gap that is finer than the eye can tell.
_SOLVES, _GAP, _SECONDS = 8, 1e-3, 2.0
#: Storage cannot be limited for any number of caches, so those solves have at most this many.
_CACHES = 4
#: Points on each rival's line.
_POINTS = 200
#: Storage that differs between rows by more than this factor gets a logarithmic axis.
_WIDE = 5


def plot_comparison(report: Comparison, ax: Axes | None = None) -> Axes:
    """Draw each policy's cost against what it stores; hollow if it breaks a limit.

    Lines show the cost with more room or less. freshopt's takes a few seconds of solves.

    Args:
        report: from :func:`compare`.
        ax: Matplotlib axes. By default, those of a new figure.
    """
    if not isinstance(report, Comparison):
        raise InputError(
            f"{shown(report)} is not a comparison. Give what freshopt.compare returns."
        )
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=SIZE, layout="constrained").subplots()
    if not isinstance(ax, Axes):
        raise InputError(f"ax is {shown(ax)}. Give Matplotlib axes, as from pyplot.subplots().")
    uncached = report["no-cache"].cost or 0.0
    rows = [row for row in report if row.policy != "no-cache"]
    storage = _lay_out_storage(ax, report)
    curves = _curves(report, storage, uncached)
    ax.axhline(uncached, color=GREY, linestyle="--", linewidth=1, label=f"no-cache  {uncached:.5g}")
    if (ideal := report.ideal) is not None:
        ax.axhline(ideal, color=BLUE, linestyle=":", linewidth=1, label=f"C*  {ideal:.5g}")
    for index, row in enumerate(rows):
        colour, marker = _STYLES[row.policy]
        if row.policy in curves:
            ax.plot(*curves[row.policy], "-" if index else ".-", color=colour, linewidth=1)
        if row.cost is not None and row.storage is not None:
            # Later marks are smaller, so that one which covers another does not hide it.
            ax.plot(
                max(row.storage, storage[0]),
                row.cost,
                marker,
                color=colour,
                markersize=11 - index * 0.8 + 4 * (marker == "*"),
                markerfacecolor="none" if row.broken else colour,
                label=_label(row),
            )
    ax.set_xlabel("copies stored" if report.room.item_size == 1 else "total size of all copies")
    ax.set_ylabel("cost per unit time")
    lines = "Cost against storage; a line is a policy given more room or less"
    if curves and report.room.item_size is None:
        lines += "\n(a rival's line may keep part of an item, which flatters it)"
    problem = report.solution.problem
    if curves and problem.kind == "free" and not problem.refresh.timers:
        lines += f"\n(freshopt's dots have at most {_CACHES} caches)"
    ax.set_title(lines if curves else "Replayed on the log", fontsize="medium")
    ax.grid(alpha=0.3)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def _lay_out_storage(ax: Axes, report: Comparison) -> Floats:
    """Choose a linear or a logarithmic axis, and return the points along it."""
    stored = [row.storage for row in report if row.storage] or [1.0]
    least, most = min(stored), max(stored)
    # Of very many copies, the first few save nearly all that can be saved.
    very_many = most > 1e4 * (report.room.item_size or np.inf)
    if most <= _WIDE * least and not very_many:
        return np.linspace(0, 1.5 * most, _POINTS)
    ax.set_xscale("log")
    return np.geomspace(min(least / 10, most / 1e4 if very_many else np.inf), 2 * most, _POINTS)


def _label(row: Outcome) -> str:
    remarks = [f"needs {' and '.join(row.needs)}"] if row.needs else []
    remarks += ["breaks a limit"] if row.broken else []
    return f"{row.policy}  {row.cost:.5g}" + (f"\n{'; '.join(remarks)}" if remarks else "")


def _curves(report: Comparison, storage: Floats, uncached: float) -> dict[str, Floats]:
    """The storage and the cost along each line. A replay has none."""
    if report["lru"].basis == "replay":
        return {}
    solution, curves = report.solution, {}
    savings = Planner(solution.problem, report.room).savings(storage / len(report.room.caches))
    for name, saved in savings.items():
        curves[name] = np.array([storage, uncached - saved])
    if not solution.interrupted:
        curves["freshopt"] = _optimum_curve(solution, storage)
    return curves


def _optimum_curve(solution: Solution, storage: Floats) -> Floats:
    """Policies that ``solve`` finds for some of these totals of storage."""
    problem = solution.problem
    found = [] if solution.custom else [solution]  # a user's own model is another problem
    for total in storage[np.linspace(0, len(storage) - 1, _SOLVES).round().astype(int)]:
        try:
            answer = solve(_with_room(problem, total), gap=_GAP, time_limit=_SECONDS, check=False)
        except (InputError, SolverError):
            continue  # the line does without this point
        if answer.interrupted:
            raise KeyboardInterrupt
        found.append(answer)
    size = problem.items.size
    points = sorted((size @ x.policy.copies, x.cost) for x in found if x.policy is not None)
    stored, cost = np.array(points, float).reshape(-1, 2).T
    return np.array([np.maximum(stored, storage[0]), np.minimum.accumulate(cost)])


def _with_room(problem: Problem, total: float) -> Problem:
    """The problem with so much storage in all. Its capacities keep their proportions."""
    caches, storage = problem.caches, problem.limits.storage
    if caches.count is None:
        caches = Caches(count=1 if problem.refresh.timers else _CACHES)  # timers need only one
    elif caches.capacities is not None:
        room = min(caches.capacities.sum(), np.inf if storage is None else storage)
        scaled = caches.capacities * (total / room) if room else None
        caches = replace(caches, capacity=scaled)
    if storage is not None or caches.capacity is None:
        storage = total
    return replace(problem, caches=caches, limits=replace(problem.limits, storage=storage))
