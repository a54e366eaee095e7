"""All that a sweep's workers need in order to solve any point.

Catalogues and plans are read once, before the first solve, and travel with the study. So a worker
on another machine needs no file, and a file that changes meanwhile cannot change the answers.
"""

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from freshopt import __version__
from freshopt.core.errors import InputError
from freshopt.core.previous import policy_of
from freshopt.core.problem import Problem
from freshopt.core.validate import is_list
from freshopt.io.overrides import overridden
from freshopt.io.plans import PlanTable
from freshopt.io.plans.reader import inline_keys, loaded
from freshopt.io.problem_file import build_problem
from freshopt.io.sections import SOURCES, Sections, build_items, item_keys
from freshopt.io.tables.options import PLAN_OPTIONS
from freshopt.studies.grid import Point
from freshopt.studies.results import FRONTIER_COLUMNS, extra_columns, with_extras

#: Lists longer than this are digested once, not for each point.
_SHORT = 100


@dataclass
class Study:
    """A problem's sections, the keys that ``--set`` changes, and the options of ``solve``.

    The sections need not form a problem until a point is laid over them.

    Attributes:
        frontier: the key whose values are ``auto``, if there is one.
        catalogues: for each way of reading a file that some point asks for, the keys of
            ``[items]`` that list what was read, or why it could not be read.
        plans: likewise, each previous plan.
    """

    sections: Sections
    settings: dict[str, Any]
    options: dict[str, Any]
    frontier: str | None = None
    catalogues: dict[str, dict[str, Any] | InputError] = field(default_factory=dict)
    plans: dict[str, dict[str, Any] | PlanTable | InputError] = field(default_factory=dict)

    def problem(self, point: Point) -> Problem:
        """The problem at a point: the one that ``--set`` would give for the same values."""
        return build_problem(self._sections(point))

    def fingerprints(self, points: list[Point]) -> list[str]:
        """For each point, a digest of its whole problem, the options and the version.

        This reads the catalogues and plans, so what is solved later is what was digested.
        """
        digests: dict[int, tuple[Any, str]] = {}  # it holds each value, so that no id is reused

        def content(value: Any) -> Any:
            if isinstance(value, dict) and len(value) <= _SHORT:
                return {key: content(inner) for key, inner in value.items()}
            if not (is_list(value) or isinstance(value, dict | PlanTable)):
                return float(value) if type(value) is int and abs(value) < 2**53 else value
            if is_list(value) and len(value) <= _SHORT and getattr(value, "ndim", 1) == 1:
                return [content(part) for part in value]
            if id(value) not in digests:
                digests[id(value)] = value, _digest(value)
            return digests[id(value)][1]

        def described(point: Point) -> Any:
            try:
                sections = {**self._sections(point), "options": self.options}
            except InputError as error:
                return str(error)
            # Rules and a previous plan count only if they are set, as format 1 has neither.
            return {
                name: {key: content(value) for key, value in keys.items()}
                for name, keys in sections.items()
                if keys or name not in ("refresh", "rules", "previous")
            }

        def stated(point: Point) -> list[Any]:
            if self.frontier is None:
                return [described(point)]
            # The problem's own value of that key can decide where the frontier ends.
            rest = {key: value for key, value in point.items() if key != self.frontier}
            return [described(point), self.frontier, described(rest)]

        # The letter keeps a spreadsheet from taking a digest for a number.
        return [f"p{_digest([__version__, *stated(point)])[:16]}" for point in points]

    def columns(self, points: list[Point]) -> dict[str, type]:
        """The columns of results, with those that only some points' rules or plans need."""
        extra: dict[str, type] = {}
        for point in points:
            with suppress(InputError):
                extra |= extra_columns(self._sections(point))
        return with_extras(extra | (FRONTIER_COLUMNS if self.frontier else {}))

    def _sections(self, point: Point) -> Sections:
        sections = overridden(self.sections, self.settings | point)
        if "file" in sections["items"]:
            sections["items"] = self._listed(sections["items"])
        if not isinstance(sections["previous"].get("plan", {}), dict):
            sections["previous"] = self._with_plan(sections["previous"])
        return sections

    def _with_plan(self, keys: dict[str, Any]) -> dict[str, Any]:
        """The keys of ``[previous]``, with a plan's contents in place of its name."""
        plan = keys["plan"]
        source = str(plan) if isinstance(plan, str | os.PathLike) else id(plan)
        way = repr([source, *map(keys.get, PLAN_OPTIONS)])
        if way not in self.plans:
            try:
                plan = loaded(keys)
                plan = plan if isinstance(plan, PlanTable) else policy_of(plan)
                self.plans[way] = plan if isinstance(plan, PlanTable) else inline_keys(plan)
            except InputError as error:
                self.plans[way] = error
        if isinstance(contents := self.plans[way], InputError):
            raise InputError(str(contents))
        return {key: value for key, value in keys.items() if key not in PLAN_OPTIONS} | {
            "plan": contents
        }

    def _listed(self, keys: dict[str, Any]) -> dict[str, Any]:
        """The keys of ``[items]``, with a catalogue's contents in place of its name."""
        changes = {key: keys[key] for key in keys if key not in SOURCES["file"]}
        # A column that a key replaces may be absent, so the reader must know of that key.
        reading = keys | dict.fromkeys(changes, 0.0)
        reading.pop("request_rate", None)
        way = repr(sorted(reading.items()))
        if way not in self.catalogues:
            try:
                self.catalogues[way] = item_keys(build_items(reading))
            except InputError as error:
                self.catalogues[way] = error
        if isinstance(contents := self.catalogues[way], InputError):
            raise InputError(str(contents))
        return contents | changes


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else str(value)


def _digest(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.dtype == float:
        shape = repr(value.shape).encode() if value.ndim > 1 else b""
        return hashlib.sha256(shape + value.tobytes()).hexdigest()
    if isinstance(value, PlanTable):
        value = value.rows.drop("row").to_dict(as_series=False)
    parts = value if isinstance(value, dict) else list(value)
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=_plain).encode()).hexdigest()
