"""``--over KEY=auto``: the frontier of cost against one limit, with its points chosen as it goes.

The two ends come first: the least value that any policy keeps, and the value at which the limit
stops binding. Between two solved points, a plot draws a chord, and their bounds and prices prove a
*floor* beneath the true curve. Each round adds points where most area is left between the chord and
the floor, which is where the curve bends. This is known as the sandwich method.

A round depends only on the rows before it, so a sweep that resumes chooses the same points again.
"""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from freshopt.checker import clock
from freshopt.checker.certificate import lower_bound
from freshopt.checker.prices import priced
from freshopt.checker.statement import Statement
from freshopt.core.solution import Solution
from freshopt.core.validate import Floats
from freshopt.solving.confirm import LEAST_SECONDS
from freshopt.solving.solve import checked_gap, solve
from freshopt.studies.grid import Point
from freshopt.studies.least import least
from freshopt.studies.limit_key import COUNT, Amount, Count
from freshopt.studies.results import Results, Row, solved_row
from freshopt.studies.study import Study

#: A point has one of these in place of a value, until its worker has found that end.
_TIGHT_END, _LOOSE_END = "the least that is feasible", "where it stops binding"
ENDS = (_TIGHT_END, _LOOSE_END)
MOST_POINTS = 25
#: A policy this near to the optimum ties with it.
_TIE = 1e-9
#: A limit that never quite stops binding, such as the count, ends this near to the optimum.
_NEAR = 1e-3
#: An origin rate whose cost rises without end starts where that is ten times the optimum.
_FAR = 9.0


class Frontiers:
    """A frontier for each point of the other keys, and the points that each has so far."""

    def __init__(self, points: list[Point], study: Study, results: Results) -> None:
        self._study, self._results, self._key = study, results, str(study.frontier)
        self._others, self.size, self.done = points, MOST_POINTS * len(points), 0
        self._points: list[dict[str, Point]] = [{} for _ in points]
        self._add([ENDS] * len(points))

    def unsolved(self) -> dict[str, Point]:
        """The points of the round in hand, by fingerprint, or else of the next; none at the end."""
        rows = self._results.rows
        while True:
            self.record({})
            todo = {key: p for own in self._points for key, p in own.items() if key not in rows}
            if todo:
                return todo
            known = ([rows[key] | self._at(key, own[key]) for key in own] for own in self._points)
            if not any(values := [_next_values(own, self._key) for own in known]):
                return {}
            self._add(values)

    def record(self, finished: dict[str, Row]) -> None:
        """Put some rows in the table, in order, with each end at the value that was found."""
        self._results.rows.update(finished)
        self._results.claim(key for own in self._points for key in own)
        placed: list[tuple[Point, str]] = []
        for own in self._points:
            by_value: dict[Any, tuple[Point, str]] = {}
            for key in (key for key in own if key in self._results.rows):
                point = self._at(key, own[key])
                by_value.setdefault(point[self._key], (point, key))  # the two ends may be one
            placed += (by_value[d] for d in sorted(by_value, key=lambda d: -1 if d is None else d))
        self.done = len(placed)
        if placed:
            self._results.lay_out([point for point, _ in placed], [key for _, key in placed])

    def _add(self, values: Sequence[Sequence[Any]]) -> None:
        for others, own, new in zip(self._others, self._points, values, strict=True):
            points = [others | {self._key: value} for value in new]
            own.update(zip(self._study.fingerprints(points), points, strict=True))

    def _at(self, fingerprint: str, point: Point) -> Point:
        """A solved point; if it is an end, with the value that was found for it."""
        if point[self._key] not in ENDS:
            return point
        row = self._results.rows[fingerprint]
        value = row.get("used")
        return point | {self._key: value if value is None or not row["step"] else int(value)}


def frontier_row(limit: Amount | Count, value: Any, options: dict[str, Any]) -> Row:
    """The row at a value or at one of the ``ENDS``, with what its policy uses and its line."""
    solution = None
    if value in ENDS:
        solution, value = _end(limit, value, options)
    if value is not None and (problem := limit.at(value)) is not None:
        at_value = solve(problem, **options)
        if at_value.policy is not None or solution is None:
            solution = at_value
    if solution is None:
        solution = solve(limit.unlimited, **options)
    row = solved_row(solution) | {"frontier": limit.key, "step": float(limit.step)}
    if solution.policy is not None and value is not None:
        row |= {"used": float(min(limit.used(solution), value)), **_line(limit, solution)}
    return row


def _end(
    limit: Amount | Count, end: str, options: dict[str, Any]
) -> tuple[Solution | None, float | None]:
    """The value at an end, if it has one, and a solve that shows so."""
    problem, seconds = limit.problem, options["time_limit"]
    target: dict[str, Any] = {"cost": math.inf}
    if end == _LOOSE_END and isinstance(limit, Amount) and limit.ample and not limit.on_fetches:
        # Of the optimal policies, some may store less than the one that a solve happens to find.
        target = {"within": _TIE, "gap": checked_gap(options["gap"], problem)}
    elif end == _LOOSE_END:
        if isinstance(limit, Amount):
            top = solve(limit.unlimited, gap=options["gap"], time_limit=seconds, check=False)
            if top.policy is not None and (used := limit.used(top)) < math.inf:
                return top, used
        target = {"within": _NEAR}
    elif limit.on_fetches and (problem.kind in ("free", "few") or problem.refresh.timers):
        target = {"within": _FAR}
    answer = least(problem, limit.key, **target, time_limit=seconds, check=False)
    if answer.status == "infeasible" and answer.cost is not None:  # it always costs something
        answer = least(problem, limit.key, cost=answer.cost, time_limit=seconds, check=False)
    return answer.solution, answer.bound if answer.value is None else answer.value


def _line(limit: Amount | Count, solution: Solution) -> Row:
    """The line that a solve's prices prove at every value d: cost ≥ line_cost − line_price·d.

    The solve's own bound will not do. It may come from a tree, or from leaving out what does not
    fit at its value. So the checker prices each item again, with room for all.
    """
    price = float(np.sum(solution.prices.get(limit.name, 0.0)))
    if isinstance(limit, Count) or limit.ample is None or not price:
        return {}
    prices = {name: np.atleast_1d(np.array(each, float)) for name, each in solution.prices.items()}
    goal = (solution.lower_bound or 0.0) + price * limit.used(solution)
    deadline = time.monotonic() + max(solution.seconds, LEAST_SECONDS)
    with suppress(clock.OutOfTime), clock.running(deadline, None), np.errstate(all="ignore"):
        roomy, empty = (priced(Statement(limit.at(d)), prices) for d in (limit.ample, 0))
        at_zero = lower_bound(replace(roomy, room_worth=empty.room_worth), goal).value
        if math.isfinite(at_zero):  # a limit's tolerance lets a policy use a little more than d
            return {"line_cost": at_zero, "line_price": price * (1 + 1e-11)}
    return {}


def floor(rows: Sequence[Row], key: str, values: Floats) -> Floats:
    """What the rows of one frontier prove of the cost at some values; NaN where nothing."""
    least_cost = np.full(len(values), np.nan)
    for row in rows:
        if row.get("lower_bound") is not None and row[key] is not None:
            # A bound holds for any tighter limit; but fewer equal caches may cost less.
            covered = values == row[key] if key == COUNT else values <= row[key]
            least_cost = np.fmax(least_cost, np.where(covered, row["lower_bound"], np.nan))
        if row.get("line_cost") is not None:
            least_cost = np.fmax(least_cost, row["line_cost"] - row["line_price"] * values)
    return least_cost


def _next_values(rows: Sequence[Row], key: str) -> list[float]:
    """The values to solve in the next round of one frontier; none if it is finished."""
    tried = {row[key] for row in rows}
    solved = sorted((row for row in rows if row.get("used") is not None), key=lambda row: row[key])
    areas: dict[float, float] = {}
    for left, right in pairwise(solved):
        start, end, step = left[key], right[key], left["step"]
        values = np.linspace(start, end, 65)[1:-1]
        chord = np.interp(values, [start, end], [left["cost"], right["cost"]])
        beneath = np.full(len(values), right["cost"]) if key == COUNT else floor(rows, key, values)
        height = np.nan_to_num(np.abs(chord - beneath))
        if start == end or (key != COUNT and height.max() <= 1e-6 * abs(right["cost"])):
            continue
        value = float(np.average(values, weights=height + 1e-300))
        if step:
            value = int(min(max(round(value / step) * step, start + step), end - step))
        else:  # to a round number
            value = round(value, 2 - math.floor(math.log10(end - start)))
        if start < value < end and value not in tried:
            areas[value] = float(height.mean()) * (end - start)
    largest = sorted(areas, key=lambda value: -areas[value])[: max(MOST_POINTS - len(rows), 0)]
    return [value for value in largest if areas[value] >= areas[largest[0]] / 4]
