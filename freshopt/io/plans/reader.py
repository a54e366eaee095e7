"""Read a plan, which is a table from any tool or a solution: to price it, or to start from it.

A saved problem holds its previous plan itself, as plain keys, so those are read and written here
too. Tables need Polars, which is imported only once there is one to read.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from freshopt.core import previous, validate
from freshopt.core.ceilings import MAX_CACHES, MAX_ITEMS
from freshopt.core.errors import InputError
from freshopt.core.matching import Matched, match, named, under_split
from freshopt.core.notes import notify
from freshopt.core.policy import Policy
from freshopt.core.previous import Placement
from freshopt.core.problem import Problem
from freshopt.core.solution import Solution
from freshopt.core.validate import shown
from freshopt.io.atomic import PathLike
from freshopt.io.plans import PlanTable
from freshopt.io.tables.options import PLAN_OPTIONS, Terms, table_options
from freshopt.io.text import JSON_START, TableSource, byte_chunks, file_name

#: The keys of a plan that a saved problem holds.
_INLINE = ("item_count", "names", "cache_count", "cache_names", "split", "placement")


def read_plan(
    path: TableSource,
    problem: Problem,
    *,
    name_column: str | int | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
) -> Policy:
    """A plan as a policy for a problem, whose items it is matched with by name.

    Items that only one side has are counted in a warning. If the problem gives the split, the
    policy has that one; if not, a solution has its own, and a table needs a column ``hit_ratio``.

    Args:
        path: a solution file, or a table or frame with the columns ``item`` and ``caches``.
        problem: what the plan is for.
        name_column: as for :func:`read_catalogue`, as are the rest.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"{shown(problem)} is not a problem. Give a freshopt.Problem.")
    options = {"sheet": sheet, "encoding": encoding, "separator": separator}
    plan = load_plan(path, "", name_column=name_column, **options)
    policy, notes = policy_for(plan, problem, str(path))
    for note in notes:
        notify(note)
    return policy


def load_plan(source: TableSource, prefix: str, **given: str | int | None) -> PlanTable | Policy:
    """A table's cells, or a solution's policy. The user types ``prefix`` before each option."""
    from freshopt.io.plans.table import read_plan_table
    from freshopt.io.solution_record import read_saved_plan

    options = table_options(given, Terms("plan", prefix, "item,caches"))
    if not (isinstance(source, str | os.PathLike) and _is_solution(source)):
        return read_plan_table(source, options)
    if stated := [options.terms.option(key) for key, value in given.items() if value is not None]:
        raise InputError(f"{stated[0]} is set, but {source} is not a table. Remove it.", key=stated)
    return read_saved_plan(source)


def policy_for(plan: PlanTable | Policy, problem: Problem, place: str) -> Matched:
    """A whole plan on the problem's items, and under its split if it has one."""
    if isinstance(plan, PlanTable):
        from freshopt.io.plans.meaning import table_policy

        place, (policy, notes) = plan.place, table_policy(plan, problem)
    else:
        policy, notes = plan, ()
        _check_caches(plan, problem, place)
    policy, missing = match(policy, problem.items, numbers_are_names=True)
    if problem.kind in ("free", "few"):
        return Matched(policy, notes + missing)
    shares = problem.caches.shares
    same = len(shares) == len(policy.split) and np.allclose(shares, policy.split, 1e-9, 0)
    if not (same or isinstance(plan, PlanTable) or problem.items.cache_rates is not None):
        notes += (f"{place} was made for other shares, and is priced at the problem's.",)
    return Matched(under_split(policy, shares).made_for(problem.items), notes + missing)


def _is_solution(path: PathLike) -> bool:
    """By its first bytes; or by its name, if it is a pipe and can be read only once."""
    if not os.path.isfile(file_name(path)):
        return str(path).lower().endswith(".json")
    return bool(JSON_START.match(next(byte_chunks(path, 8192), b"").replace(b"\0", b"")))


def _check_caches(policy: Policy, problem: Problem, place: str) -> None:
    """A plan that is to be priced must fit: to leave out copies would price another plan."""
    theirs, ours = policy.items and policy.items.cache_names, problem.items.cache_names
    count = problem.caches.count
    if theirs and ours and set(theirs) & set(ours):  # the caches go by name
        beyond = [name for name, held in zip(theirs, policy.stored(), strict=True) if held]
        beyond = [name for name in beyond if name not in ours]
    else:
        # Where the plan's own split is priced, even a cache that holds nothing has a share.
        width = len(policy.split) if problem.kind == "few" else policy.runs.stop.max(initial=0)
        beyond = [str(width)] if count and width > count else []
    if beyond:
        raise InputError(
            f"{place} uses cache {shown(beyond[0])}, which is not among the problem's {count:,}. "
            "Give the problem the caches that the plan was made for."
        )


@dataclass(frozen=True, eq=False)
class Previous(previous.Previous):
    """A deployed plan to start from. A copy that it lacks is *new*.

    Args:
        plan: a solution or a policy, or whatever :func:`read_plan` takes, which is read at once.
            Items are matched by name, and caches by name or position.
        added: the most that the sizes of the new copies may add up to.
        charge: the cost per unit time of each unit of that size.
    """

    plan: Policy | Solution | TableSource  # type: ignore[assignment]

    def _checked_plan(self) -> object:
        plan = loaded({"plan": self.plan})
        return plan if isinstance(plan, PlanTable) else previous.policy_of(plan)

    def source(self, problem: Problem) -> Matched:
        if not isinstance(self.plan, PlanTable):
            return super().source(problem)
        from freshopt.io.plans.meaning import table_policy

        return table_policy(self.plan, problem, previous=True)


def loaded(keys: Mapping[str, Any]) -> Any:
    """The plan that the keys of ``[previous]`` name or hold: a policy, or a table's cells."""
    plan, options = keys["plan"], {key: keys[key] for key in PLAN_OPTIONS if key in keys}
    if isinstance(plan, str | os.PathLike) or hasattr(plan, "columns"):
        return load_plan(plan, "previous.", **options)
    if options:
        key = f"previous.{min(options)}"
        raise InputError(f"{key} is set, but the plan is not a file. Remove it.", key=key)
    return _inline_policy(plan) if isinstance(plan, dict) else plan


def build_previous(keys: Mapping[str, Any]) -> Previous | None:
    """What the keys of ``[previous]`` describe."""
    if keys and "plan" not in keys:
        key = f"previous.{min(keys)}"
        raise InputError(
            f"{key} is set, but there is no previous.plan. Name the deployed plan.", key=key
        )
    return Previous(loaded(keys), keys.get("added"), keys.get("charge")) if keys else None


def previous_keys(problem: Problem) -> dict[str, Any]:
    """The keys of a problem's ``[previous]``, which hold the plan itself."""
    if (deployed := problem.previous) is None:
        return {}
    plan = inline_keys(deployed.source(problem).policy)
    return {"added": deployed.added, "charge": deployed.charge, "plan": plan}


def inline_keys(policy: Policy) -> dict[str, Any]:
    """A policy as plain values."""
    from freshopt.io.placement import placement_words

    split = None if isinstance(policy, Placement) else policy.split
    items = policy.items
    names, cache_names = (None, None) if items is None else (items.names, items.cache_names)
    values = policy.item_count, names, len(policy.split), cache_names, split
    pairs = zip(_INLINE, (*values, placement_words(policy)), strict=True)
    return {key: value for key, value in pairs if value is not None}


def _inline_policy(keys: dict[str, Any]) -> Policy:
    from freshopt.io.placement import placement_runs

    if keys.keys() - set(_INLINE) or not isinstance(keys.get("placement"), dict):
        raise InputError(
            f"previous.plan is {shown(keys)}. Give a path in quotes, or the plan as write_problem "
            f"saves it, with {', '.join(_INLINE)}.",
            key="previous.plan",
        )
    try:
        count = validate.whole("item_count", keys.get("item_count"), MAX_ITEMS)
        width = validate.whole("cache_count", keys.get("cache_count"), MAX_CACHES)
        split = validate.shares("split", keys.get("split", np.full(width, 1 / width)))
        if len(split) != width:
            raise InputError(f"split has {len(split):,} shares. Give {width:,}, as cache_count is.")
        runs = placement_runs(keys["placement"], count, width)
        policy = (Policy if "split" in keys else Placement).from_runs(split, count, *runs)
        return named(policy, keys.get("names"), keys.get("cache_names"))
    except InputError as error:
        raise InputError(f"In previous.plan: {error}") from None
