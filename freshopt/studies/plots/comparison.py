"""Cost against storage, for the optimum and its rivals."""

import numpy as np
from matplotlib.axes import Axes

from freshopt.core.errors import InputError
from freshopt.core.validate import Floats, shown
from freshopt.simulation.comparison import Comparison
from freshopt.studies.plots.style import BLUE, COLOURS, GREY, MARKERS

SIZE = (8.5, 4.8)
#: Points on each curve.
_POINTS = 200
#: Storage that differs between rows by more than this factor gets a logarithmic axis.
_WIDE = 5


def plot_comparison(report: Comparison, ax: Axes | None = None) -> Axes:
    """Draw each policy's cost against what it stores; hollow if it breaks a limit.

    Where a rival has a formula, a line shows what it would cost with more room or less.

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
    stored = [row.storage for row in rows if row.storage] or [1.0]
    wide = max(stored) > _WIDE * min(stored) or max(stored) > 1e4 * (
        report.room.item_size or np.inf
    )
    storage = np.linspace(0, 1.5 * max(stored), _POINTS)
    if wide:
        storage = np.geomspace(min(min(stored) / 10, max(stored) / 1e4), 2 * max(stored), _POINTS)
        ax.set_xscale("log")
    curves = _curves(report, storage)
    ax.axhline(uncached, color=GREY, linestyle="--", linewidth=1, label=f"no-cache  {uncached:.5g}")
    if (ideal := report.ideal) is not None:
        ax.axhline(ideal, color=BLUE, linestyle=":", linewidth=1, label=f"C*  {ideal:.5g}")
    for index, (row, colour, marker) in enumerate(zip(rows, COLOURS, MARKERS, strict=False)):
        if row.policy in curves:
            ax.plot(storage, uncached - curves[row.policy], color=colour, linewidth=1)
        if row.cost is not None and row.storage is not None:
            ax.plot(
                max(row.storage, storage[0]),
                row.cost,
                marker,
                color=colour,
                markersize=11 - index,  # so that one which covers another does not hide it
                markerfacecolor="none" if row.broken else colour,
                label=f"{row.policy}  {row.cost:.5g}" + " (breaks a limit)" * bool(row.broken),
            )
    ax.set_xlabel("copies stored" if report.room.item_size == 1 else "total size of all copies")
    ax.set_ylabel("cost per unit time")
    lines = "Cost against storage; a line is a rival given more room or less"
    ax.set_title(lines if curves else "Replayed on the log", fontsize="medium")
    ax.grid(alpha=0.3)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def _curves(report: Comparison, storage: Floats) -> dict[str, Floats]:
    from freshopt.simulation.planning import Planner

    if report["ttl"].basis == "replay":
        return {}
    sizes = storage / len(report.room.caches)
    return Planner(report.solution.problem, report.room).savings(sizes)
