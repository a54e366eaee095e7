"""The methods, and the problems that each applies to. ``auto`` takes the first that does."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import NamedTuple

from freshopt.core.ageing import MAX_POWERS
from freshopt.core.cost import ConvexCost, Cost
from freshopt.core.paper_cost import PaperCost
from freshopt.core.parts import MissRange, Part, Row
from freshopt.core.problem import Problem
from freshopt.core.search import Search
from freshopt.core.timers import Timers
from freshopt.methods.fast import closed_form, greedy
from freshopt.theory import proposition1

_SPLITS = {
    "free": "any number of caches",
    "equal": "an equal split",
    "given": "a given split",
    "few": "a split chosen for a count of caches",
}
_COSTS: dict[type, str] = {
    ConvexCost: "a cost that depends on the hit ratio alone",
    PaperCost: "the paper's cost, with no timers or set_charges",
    Timers: "timers",
}
#: The most caches whose sets ``prices`` lists. Past them it needs its compiled search.
_MOST_LISTED = 16


class Need(NamedTuple):
    """A condition, as the words that follow "it needs", and as a test."""

    words: str
    test: Callable[[Problem], bool]


@dataclass(frozen=True)
class Method:
    """A way to solve problems.

    Attributes:
        module: where its function ``solve`` of a :class:`Search` is; it is imported when it runs.
        kinds: the kinds of problem that it takes.
        cost: the class of cost that it takes, and so how much of the algebra it may use.
        takes: whether it takes a part of the general form.
        needs: further conditions.
    """

    name: str
    module: str
    kinds: Collection[str]
    cost: type
    takes: Callable[[Part], bool] = lambda _: True
    needs: tuple[Need, ...] = ()

    @property
    def explicit(self) -> bool:
        """Whether it hands a model to the solver that ``--solver`` names."""
        return self.module.startswith("explicit.")

    def refusal(self, problem: Problem) -> str | None:
        """Why it does not apply to a problem, or None if it does."""
        if problem.kind not in self.kinds:
            return f"it does not take {_SPLITS[problem.kind]}"
        if not isinstance(problem.form.cost, self.cost):
            return f"it needs {_COSTS[self.cost]}"
        for part in problem.form.parts:
            if not self.takes(part):
                return f"it does not take a limit on {part.name}"
        for need in self.needs:
            if not need.test(problem):
                return f"it needs {need.words}"
        return None

    def run(self, search: Search) -> None:
        """Solve the search's problem."""
        with suppress(TimeoutError):  # the search keeps what was offered and proven by then
            resolve_name(f"freshopt.methods.{self.module}:solve")(search)


def _nothing(part: Part) -> bool:
    return False


def _miss_ranges(part: Part) -> bool:
    return isinstance(part, MissRange)


def _on_misses(part: Part) -> bool:
    return _miss_ranges(part) or (isinstance(part, Row) and part.counts == "misses")


def _origin_rate(part: Part) -> bool:
    return part.limit == "origin_rate"


def _unsigned_on_misses(part: Part) -> bool:
    return _on_misses(part) and not (isinstance(part, Row) and part.signed)


def _has_few_caches(problem: Problem) -> bool:
    return (problem.caches.count or 0) <= proposition1.MAX_CACHES


def _suits_greedy(problem: Problem) -> bool:
    """An equal split with no limits is left to Proposition 4."""
    return greedy.is_exact(problem) and (problem.kind == "given" or bool(problem.form.parts))


def _needs_prices(problem: Problem) -> bool:
    form = problem.form
    if form.item_shares is not None or not isinstance(form.cost, PaperCost):
        return True
    if not all(map(_miss_ranges, form.parts)):
        return True
    return problem.kind == "equal" and bool(form.required.any())


def _can_be_priced(problem: Problem) -> bool:
    if (problem.caches.count or 0) <= _MOST_LISTED:
        return True
    cost = problem.form.cost
    if isinstance(cost, PaperCost):
        return cost.ageing.coefficients is not None
    return isinstance(cost, Timers)


def _is_conic(problem: Problem) -> bool:
    cost = problem.form.cost
    if not isinstance(cost, PaperCost):
        return False
    return cost.ageing.power_series(cost.churn.ravel()[:1]) is not None


def _is_beyond_convex(problem: Problem) -> bool:
    signed = any(row.signed for row in problem.form.rows)
    return problem.kind != "free" or not _is_conic(problem) or signed


_FEW = f"at most {proposition1.MAX_CACHES} caches"
_FIXED = ("equal", "given")
_ONE_DEMAND = Need("the same demand at every cache", lambda p: p.form.item_shares is None)

_FASTEST_FIRST = (
    Method(
        "closed-form",
        "fast.closed_form",
        kinds=("free", "equal", "few"),
        cost=PaperCost,
        takes=_nothing,
        needs=(
            Need("as many caches as Theorem 1 uses, within the share bounds", closed_form.fits),
        ),
    ),
    Method(
        "origin-price",
        "fast.origin_price",
        kinds=("free",),
        cost=PaperCost,
        takes=_unsigned_on_misses,
        needs=(Need("a limit, or it would be Theorem 1 again", lambda p: bool(p.form.parts)),),
    ),
    Method("one-cache", "fast.one_cache", kinds=("free",), cost=Timers, takes=_origin_rate),
    Method(
        "greedy",
        "fast.greedy",
        kinds=_FIXED,
        cost=PaperCost,
        needs=(
            Need(
                "equal shares, no limit on misses, no rules on copies, and one size if size "
                "matters",
                _suits_greedy,
            ),
        ),
    ),
    Method(
        "subset-sums",
        "fast.subset_sums",
        kinds=("given",),
        cost=ConvexCost,
        takes=_miss_ranges,
        needs=(_ONE_DEMAND,),
    ),
    Method(
        "prices",
        "fast.prices",
        kinds=_FIXED,
        cost=Cost,
        needs=(
            Need("a shared limit, a rule, or demand that differs by cache", _needs_prices),
            Need(
                f"at most {_MOST_LISTED} caches, or an ageing cost with coefficients",
                _can_be_priced,
            ),
        ),
    ),
    Method("split-search", "fast.split_search", kinds=("few",), cost=PaperCost),
    Method(
        "convex",
        "explicit.convex.decomposition",
        kinds=("free",),
        cost=PaperCost,
        takes=_on_misses,
        needs=(
            Need(
                "an ageing cost with a power_series, which a list has if it is no longer than "
                f"{MAX_POWERS}",
                _is_conic,
            ),
        ),
    ),
    Method(
        "mip",
        "explicit.mip.method",
        kinds=_SPLITS,
        cost=Cost,
        needs=(
            Need(
                "a count of caches, or else an ageing cost that convex does not take or a negative "
                "weight",
                _is_beyond_convex,
            ),
        ),
    ),
    Method(
        "knapsack",
        "explicit.knapsack",
        kinds=_FIXED,
        cost=ConvexCost,
        takes=_miss_ranges,
        needs=(
            _ONE_DEMAND,
            Need(f"a given split, or {_FEW}", lambda p: p.kind == "given" or _has_few_caches(p)),
        ),
    ),
    Method(
        "proposition-1",
        "fast.proposition_1",
        kinds=_FIXED,
        cost=PaperCost,
        takes=_nothing,
        needs=(
            Need("the paper's linear ageing cost", lambda p: p.form.cost.linear),
            _ONE_DEMAND,
            Need(_FEW, _has_few_caches),
        ),
    ),
)
METHODS = {method.name: method for method in _FASTEST_FIRST}


def applicable(problem: Problem) -> list[Method]:
    """The methods that apply to a problem, the fastest first."""
    return [method for method in METHODS.values() if method.refusal(problem) is None]


def run_fastest(search: Search) -> None:
    """Run the first method that applies, on a problem that another method has posed."""
    next(m for m in METHODS.values() if m.refusal(search.problem) is None).run(search)
