"""Planning again from a plan that is deployed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from freshopt.core import validate
from freshopt.core.errors import InputError
from freshopt.core.limits import Limit, counted
from freshopt.core.matching import Matched, match, under_split
from freshopt.core.parts import Charge, Part, Row
from freshopt.core.policy import Policy
from freshopt.core.validate import Bools

if TYPE_CHECKING:
    from freshopt.core.problem import Problem
    from freshopt.core.solution import Solution


class Placement(Policy):
    """The copies of a plan that does not say its split. Equal shares stand in for that."""


class Changes(NamedTuple):
    """The copies that a policy adds to a plan and drops from it, and their total sizes."""

    added: int
    added_size: float
    dropped: int
    dropped_size: float


@dataclass(frozen=True, eq=False)
class Previous(Limit):
    """A deployed plan. Let new = Σ size[n]·x[n,k] over the copies that it does not have.

    Args:
        plan: a solution or a policy. Items are matched by name, and caches by name or position.
        added: the most that new may be.
        charge: the cost per unit time of each unit of new.
    """

    plan: "Policy | Solution"
    added: float | None = None
    charge: float | None = None
    name = "previous"

    def __post_init__(self) -> None:
        vars(self)["plan"] = self._checked_plan()
        for key in ("added", "charge"):
            if (value := getattr(self, key)) is not None:
                vars(self)[key] = validate.number(f"previous.{key}", value)

    def source(self, problem: "Problem") -> Matched:
        """The plan as it was given, before it is matched with the problem's items."""
        return Matched(vars(self)["plan"])

    def held(self, problem: "Problem") -> Bools:
        """The plan's copies, by the problem's items and caches."""
        count = counted(problem, "previous.plan")
        validate.check_cells("previous.plan", len(problem.items), count)
        return under_split(self._matched(problem).policy, np.full(count, 1 / count)).matrix()

    def unchanged(self, problem: "Problem") -> Policy | None:
        """The policy that changes nothing: under the problem's split, or else the plan's own."""
        policy = self._matched(problem).policy
        if problem.kind in ("equal", "given"):
            return under_split(policy, problem.caches.shares).made_for(problem.items)
        too_wide = len(policy.split) > (problem.caches.count or 0)
        return None if too_wide or isinstance(policy, Placement) else policy

    def notes(self, problem: "Problem") -> tuple[str, ...]:
        """What the plan has that the problem lacks, and the other way round."""
        (policy, notes), count = self._matched(problem), problem.caches.count or 0
        if policy.runs.stop.max(initial=0) > count:
            notes += (f"The previous plan's copies beyond cache {count:,} were left out.",)
        return notes

    def lower(self, problem: "Problem") -> Iterator[Part]:
        size, new = problem.items.size, ~self.held(problem)
        if self.added is not None:
            yield Row(weight=size, caches=new, allowed=self.added)
        if self.charge:
            yield Charge(weight=self.charge * size, caches=new)

    def changes(self, problem: "Problem", policy: Policy) -> Changes:
        """How a policy for a problem differs from the plan."""
        before, after, size = self.held(problem), policy.matrix(), problem.items.size
        after = np.pad(after, [(0, 0), (0, max(before.shape[1] - after.shape[1], 0))])
        after = after[:, : before.shape[1]]
        added, dropped = (after & ~before).sum(axis=1), (before & ~after).sum(axis=1)
        return Changes(
            int(added.sum()), float(size @ added), int(dropped.sum()), float(size @ dropped)
        )

    def _checked_plan(self) -> object:
        return policy_of(self.plan)

    def _matched(self, problem: "Problem") -> Matched:
        """The last answer is kept, since problems that differ only in their limits all ask."""
        asked = problem.items, problem.caches.count, problem.kind, problem.caches.share_bounds
        last = vars(self).get("_last")
        if last is None or last[0] != asked:
            source, notes = self.source(problem)
            policy, missing = match(source.timed(None), problem.items, called="previous plan")
            last = vars(self)["_last"] = asked, Matched(policy, notes + missing)
        return last[1]


def policy_of(plan: object) -> Policy:
    """A policy, or a solution's: a whole solution would bring its own previous plan, and so on."""
    if not isinstance(policy := getattr(plan, "policy", plan), Policy):
        raise InputError(
            f"previous.plan is {validate.shown(plan)}. Give a plan's path, a policy, or a solution "
            "that has one.",
            key="previous.plan",
        )
    return policy
