"""Solution files: one JSON object with the claims, the whole problem and the placement.

The claims are read as they are stored. Whether they are true is for the checker to say.
"""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from freshopt.core.errors import InputError
from freshopt.core.parts import Row
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.solution import Conflict, Solution
from freshopt.core.validate import shown
from freshopt.io.atomic import PathLike, check_ending, replacing
from freshopt.io.placement import placement_words
from freshopt.io.problem_file import build_problem, document_of
from freshopt.io.solution_record import (
    AGAIN,
    checked_fields,
    opened_record,
    saved_policy,
    saved_sections,
    saved_ttl,
)
from freshopt.io.text import file_name


def write_solution(solution: Solution, path: PathLike) -> None:
    """Save a solution with all that ``check`` and ``simulate`` need, its problem included."""
    if not isinstance(solution, Solution):
        raise InputError(f"{shown(solution)} is not a solution. Give what freshopt.solve returns.")
    check_ending(file_name(path), "a solution", [".json"])
    version, document = document_of(solution.problem)
    record = {"format": version, **solution.to_dict(), "problem": document}
    if record["conflict"] and record["conflict"]["item"] is None:
        del record["conflict"]["item"]
    placement = solution.policy and placement_words(solution.policy)
    # A lone surrogate in a name becomes \udXXX, which is also how JSON spells it.
    with replacing(path) as draft, draft.open("w", 1 << 20, "utf-8", "backslashreplace") as file:
        file.write("{\n")
        for key, value in record.items():
            file.writelines([f'  "{key}": ', *_json(value, "  "), ",\n"])
        if solution.tree is not None:
            tree = json.dumps(solution.tree, separators=(",", ":"), allow_nan=False)
            file.write(f'  "tree": {tree},\n')
        if solution.policy is not None and solution.policy.copy_ttl is not None:
            file.write(f'  "ttl": {_with_inf(saved_ttl(solution.policy))},\n')
        entries = json.dumps(placement, separators=(",\n    ", ": "))
        entries = f"{{\n    {entries[1:-1]}\n  }}" if placement else entries
        file.write(f'  "placement": {entries}\n}}\n')


def read_solution(path: PathLike) -> Solution:
    """A saved solution, with its claims as they are stored; ``check`` says if they are true."""
    return read_solution_record(path)[0]


def read_solution_record(path: PathLike) -> tuple[Solution, dict[str, Any]]:
    """A saved solution and the file's JSON object, which has the derived claims too."""
    with opened_record(path) as record:
        return _solution(record), record


def _json(value: Any, indent: str) -> Iterator[str]:
    """JSON with a line for each key of an object, however long its list is."""
    if isinstance(value, Mapping) and value:
        for index, (key, inner) in enumerate(value.items()):
            yield f"{',' if index else '{'}\n{indent}  {json.dumps(key)}: "
            yield from _json(inner, indent + "  ")
        yield f"\n{indent}}}"
    elif isinstance(value, list) and value and isinstance(value[0], Mapping):
        for index, inner in enumerate(value):
            yield from (", " if index else "[", *_json(inner, indent))
        yield "]"
    elif isinstance(value, float) and not math.isfinite(value):
        yield "null"
    elif isinstance(value, np.ndarray) and value.dtype == float:
        yield _with_inf(value.tolist())
    else:
        plain = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        yield json.dumps(plain, ensure_ascii=False, allow_nan=False)


def _with_inf(numbers: list[Any]) -> str:
    """JSON has no infinity, so a barred set or an endless TTL is the text "inf"."""
    return json.dumps(numbers).replace("Infinity", '"inf"')


def _solution(record: dict[str, Any]) -> Solution:
    claims = checked_fields(record)
    problem = build_problem(saved_sections(claims.pop("problem")))
    ttl = claims.pop("ttl", None)
    policy = saved_policy(problem.items, claims.pop("split"), claims.pop("placement"), ttl)
    if policy is not None and problem.refresh.timers != (ttl is not None):
        raise InputError(f"Only one of the field 'ttl' and refresh.timers is set. {AGAIN}")
    if policy is not None and ttl == []:  # nothing is cached, so the list does not show its shape
        policy = policy.timed(policy.copy_ttl, by_cache=not problem.refresh.multicast)
    for key in ("prices", "references"):
        claims[key] = {k: value for k, value in claims.get(key, {}).items() if value is not None}
    _check_prices(problem, policy, claims["prices"])
    if found := claims.get("conflict"):
        figures = found.get("attainable"), found.get("bound"), found.get("item")
        claims["conflict"] = Conflict(tuple(found["limits"]), found["limit"], *figures)
    claims["notes"] = tuple(claims.get("notes", ()))
    return Solution(problem, policy, **claims)


def _check_prices(problem: Problem, policy: Policy | None, prices: dict[str, Any]) -> None:
    """A limit on each cache has a price for each; any other has one."""
    width = 0 if policy is None else len(policy.split)
    for part in problem.form.parts:
        if (name := part.name) not in prices:
            continue
        price, listed = prices[name], isinstance(part, Row) and part.counts == "each cache"
        if isinstance(price, list) != listed or (listed and len(price) < width):
            shape = f"a list of {width:,} numbers" if listed else "one number"
            raise InputError(f"prices.{name} is {shown(price)}, where {shape} belongs. {AGAIN}")
