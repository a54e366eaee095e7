"""The methods, and the problems that each applies to. ``auto`` takes the first that does."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from pkgutil import resolve_name

from freshopt.core.ageing import MAX_POWERS
from freshopt.core.parts import MissRange, Part, Row
from freshopt.core.problem import Problem
from freshopt.core.search import Search
from freshopt.methods.fast import closed_form, greedy
from freshopt.theory import proposition1

_SPLITS = {
    "free": "any number of caches",
    "equal": "an equal split",
    "given": "a given split",
    "few": "a split chosen for a count of caches",
}
#: A condition, in words and as a test.
Need = tuple[str, Callable[[Problem], bool]]


@dataclass(frozen=True)
class Method:
    """A way to solve problems.

    Attributes:
        module: where its function ``solve`` of a :class:`Search` is; it is imported when it runs.
        kinds: the kinds of problem that it takes.
        takes: whether it takes a part of the general form.
        needs: further conditions.
        explicit: whether it hands a model to the solver that ``--solver`` names.
    """

    name: str
    module: str
    kinds: Collection[str]
    takes: Callable[[Part], bool] = lambda _: True
    needs: tuple[Need, ...] = ()
    explicit: bool = False

    def refusal(self, problem: Problem) -> str | None:
        """Why it does not apply to a problem, or None if it does."""
        if problem.kind not in self.kinds:
            return f"it does not take {_SPLITS[problem.kind]}"
        for part in problem.form.parts:
            if not self.takes(part):
                return f"it does not take a limit on {part.name}"
        return next((f"it needs {words}" for words, test in self.needs if not test(problem)), None)

    def run(self, search: Search) -> None:
        """Solve the search's problem."""
        resolve_name(f"freshopt.methods.{self.module}:solve")(search)


def _nothing(part: Part) -> bool:
    return False


def _ranges(part: Part) -> bool:
    return isinstance(part, MissRange)


def _on_misses(part: Part) -> bool:
    return _ranges(part) or (isinstance(part, Row) and part.counts == "misses")


def _unsigned_on_misses(part: Part) -> bool:
    return _on_misses(part) and not (isinstance(part, Row) and part.signed)


def _listable(problem: Problem) -> bool:
    return (problem.caches.count or 0) <= proposition1.MAX_CACHES


def _priceable(problem: Problem) -> bool:
    """Past the 16 caches whose sets ``prices.listing`` lists, pricing needs the compiled search."""
    return (problem.caches.count or 0) <= 16 or problem.form.cost.ageing.coefficients is not None


_FEW = f"at most {proposition1.MAX_CACHES} caches"
_ENOUGH = ("as many caches as Theorem 1 uses, within the share bounds", closed_form.fits)
_ALIKE: Need = (
    "equal shares, no limit on misses, no rules on copies, and one size if size matters",
    lambda p: greedy.is_exact(p) and (p.kind == "given" or bool(p.form.parts)),
)
_ONE_DEMAND: Need = ("the same demand at every cache", lambda p: p.form.item_shares is None)
_LISTED: Need = (f"a given split, or {_FEW}", lambda p: p.kind == "given" or _listable(p))
_LIMITED: Need = ("a limit, or it would be Theorem 1 again", lambda p: bool(p.form.parts))
_LINEAR: Need = ("the paper's linear ageing cost", lambda p: p.form.cost.ageing.linear)
_PRICED: Need = (
    "a shared limit, a rule, or demand that differs by cache",
    lambda p: (
        not (all(map(_ranges, p.form.parts)) and p.form.item_shares is None)
        or (p.kind == "equal" and bool(p.form.required.any()))
    ),
)
_COMPILED = ("at most 16 caches, or an ageing cost with coefficients", _priceable)
_CONIC: Need = (
    f"an ageing cost with a power_series, which a list has if it is no longer than {MAX_POWERS}",
    lambda p: p.form.cost.ageing.power_series(p.form.cost.churn.ravel()[:1]) is not None,
)
_BEYOND_CONVEX: Need = (
    "a count of caches, or else an ageing cost that convex does not take or a negative weight",
    lambda p: p.kind != "free" or not _CONIC[1](p) or any(row.signed for row in p.form.rows),
)
_FIXED = ("equal", "given")

METHODS = {
    method.name: method
    for method in (
        Method("closed-form", "fast.closed_form", ("free", "equal", "few"), _nothing, (_ENOUGH,)),
        Method("origin-price", "fast.origin_price", ("free",), _unsigned_on_misses, (_LIMITED,)),
        Method("greedy", "fast.greedy", _FIXED, needs=(_ALIKE,)),
        Method("subset-sums", "fast.subset_sums.nearest", ("given",), _ranges, (_ONE_DEMAND,)),
        Method("prices", "fast.prices", _FIXED, needs=(_PRICED, _COMPILED)),
        Method("split-search", "fast.split_search", ("few",)),
        Method("convex", "explicit.convex.method", ("free",), _on_misses, (_CONIC,), explicit=True),
        Method("mip", "explicit.mip.method", _SPLITS, needs=(_BEYOND_CONVEX,), explicit=True),
        Method(
            "knapsack", "explicit.knapsack", _FIXED, _ranges, (_ONE_DEMAND, _LISTED), explicit=True
        ),
        Method(
            "proposition-1",
            "fast.proposition_1",
            _FIXED,
            _nothing,
            (_LINEAR, _ONE_DEMAND, (_FEW, _listable)),
        ),
    )
}


def applicable(problem: Problem) -> list[Method]:
    """The methods that apply to a problem, the fastest first."""
    return [method for method in METHODS.values() if method.refusal(problem) is None]


def run_fastest(search: Search) -> None:
    """Run the first method that applies, on a problem that another method has posed."""
    next(m for m in METHODS.values() if m.refusal(search.problem) is None).run(search)
