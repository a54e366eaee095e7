"""Ways to find good policies. Nothing here proves a bound on the whole problem.

- :func:`descend` moves many splits downhill at once, by Newton's method with a line search. It
  needs only an estimate of the cost of a split.
- :func:`solve_at` finds the best placement for one split, by the fastest method for a given split.
- :func:`refitted` does the reverse, and finds the best shares for one placement. That is a convex
  problem, as each miss share is then linear in the shares.
- :func:`alternate` takes those two in turn, which is alternating minimisation.
"""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from freshopt.core.caches import Caches
from freshopt.core.parts import LIMIT_TOLERANCE, MissRange, Part, Row
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.search import Progress, Search
from freshopt.core.solution import Prices
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.split_search.splits import Layout, lacking_caches, padded, within_bounds
from freshopt.methods.registry import run_fastest
from freshopt.methods.related import restated

#: Newton's step holds the placement still, and so falls short; longer ones are tried too.
_STEP_LENGTHS = np.array([0.25, 1.0, 3.0, 9.0])
#: The most that one step may multiply or divide a share by, as the placement changes on the way.
_LARGEST_FACTOR = 16
#: Turns of placement and split; nearly all the gain comes in the first two.
_TURNS = 6
#: A placement is refitted only if a set of its caches fits in the bits of one double.
_MOST_REFITTED = 52
#: One refit may shrink a miss share only this much, as an item's cost grows steeply near 0.
_SHRINK = 1e-3


def typical_cost(search: Search) -> float:
    """Roughly the size of the least cost."""
    if search.policy is not None and search.cost:
        return abs(search.cost)
    known = search.bound if search.policy is None else 0.0
    return max(known, float(search.problem.form.cost.b.sum())) or 1.0


# Newton's method on the split


class Derivatives(NamedTuple):
    """How the cost of a placement changes with each miss share, by split and set of caches.

    Attributes:
        sets: which set it is, as a row of :func:`lacking_caches`.
        miss: its miss share m.
        slope, curvature: the sums of m·f′ and of m²·f″ over the items in that set.
    """

    sets: Ints
    miss: Floats
    slope: Floats
    curvature: Floats


class SplitCost(Protocol):
    """The cost as a function of the split, or an estimate of it."""

    def costs(self, splits: Floats) -> Floats:
        """The cost of each split."""

    def derivatives(self, splits: Floats) -> Derivatives:
        """Those of each split's best placement."""


def counts_to_try(caches: Caches, most: int) -> range:
    """The numbers of caches in use, from ``most`` down, that could be best."""
    counts = range(min(caches.usable_counts[-1], most), caches.usable_counts[0] - 1, -1)
    return counts if caches.min_share else counts[:1]  # one more cache can then do no harm


def descend(search: Search, cost: SplitCost, splits: Floats, steps: int) -> tuple[Floats, Floats]:
    """Each split moved downhill, and its cost. Shares of zero must be left out."""
    bounds = search.problem.caches.share_bounds
    splits, costs = splits.copy(), cost.costs(splits)
    moving = np.arange(len(costs))
    for _ in range(steps):
        moving = moving[np.isfinite(costs[moving]) & (costs[moving] != 0)]
        if not (len(moving) and search.remaining):
            break
        step = _newton_step(cost.derivatives(splits[moving]), splits[moving], costs[moving], bounds)
        factors = (1 + _STEP_LENGTHS[:, None, None] * step).clip(
            1 / _LARGEST_FACTOR, _LARGEST_FACTOR
        )
        moved = within_bounds(splits[moving] * factors, *bounds)
        tried = cost.costs(moved.reshape(-1, splits.shape[1])).reshape(len(_STEP_LENGTHS), -1)
        gained = np.flatnonzero(costs[moving] - tried.min(axis=0) > 1e-14 * np.abs(costs[moving]))
        moving, length = moving[gained], tried.argmin(axis=0)[gained]
        splits[moving], costs[moving] = moved[length, gained], tried[length, gained]
    return splits, costs


@np.errstate(all="ignore")
def _newton_step(
    found: Derivatives, splits: Floats, costs: Floats, bounds: tuple[float, float]
) -> Floats:
    """The change of each share that is best for the present placement.

    It is relative to the share, as some shares may be a billionth of others.
    """
    count, unit = splits.shape[1], np.abs(costs)[:, None]
    part_of_miss = lacking_caches(count)[found.sets] * splits[:, None] / found.miss[..., None]
    gradient = ((found.slope / unit)[:, None] @ part_of_miss)[:, 0]
    hessian = part_of_miss.transpose(0, 2, 1) @ (part_of_miss * (found.curvature / unit)[..., None])
    at_low, at_high = splits <= bounds[0] * (1 + 1e-9), splits >= bounds[1] * (1 - 1e-9)
    damping = 1e-10 * (1 + hessian.max(axis=(1, 2)))[:, None] * np.ones_like(splits)
    for _ in range(3):
        damped = hessian + damping[:, None] * np.eye(count)
        # The KKT conditions are hessian·step + gradient = multiplier·splits, and splits·step = 0,
        # which keeps the sum at 1. Solve for each right-hand side, and then for the multiplier.
        uphill, shift = np.linalg.solve(damped, np.stack([gradient, splits], 2)).transpose(2, 0, 1)
        multiplier = (uphill * splits).sum(axis=1) / (shift * splits).sum(axis=1)
        step = shift * multiplier[:, None] - uphill
        blocked = (at_low & (step < -1e-12)) | (at_high & (step > 1e-12))
        if not blocked.any():
            break
        damping[blocked] = 1e15  # holds the share at its bound
    return np.nan_to_num(step)


# The best placement for a split


def solve_at(
    search: Search,
    split: Floats,
    *,
    gap: float,
    of_time: float,
    leeway: float = 0.0,
    only_if_better: bool = False,
) -> Search:
    """Solve for the placement at a split, and offer the policy. Returns that inner search.

    Args:
        of_time: the fraction of the remaining time that it may take.
        leeway: the fraction by which the placement may break the limits on miss shares.
        only_if_better: give up as soon as the split is proven no better than the best policy.
    """
    given = _with_split(search.problem, split, leeway)
    inner = search.inner(given, gap=gap, time_limit=of_time * search.remaining)

    def watch(_: Progress) -> None:
        search.report()
        if only_if_better and inner.bound >= search.cost:
            inner.stop()

    inner.progress = watch
    try:
        run_fastest(inner)
    finally:  # Ctrl-C loses nothing
        if inner.policy is not None:
            search.offer(inner.policy)
        best = search.policy
        if best is not None and not leeway and np.array_equal(best.split, given.caches.shares):
            # Prices at one split say what its limits cost, but certify nothing about other splits.
            # The bound stands, but it can no longer be called a certificate.
            search.prices = prices_for_all_caches(search, inner)
            if search.problem.form.rows and search.proof == "certificate":
                search.proof = "search-tree"
    return inner


def prices_for_all_caches(search: Search, inner: Search) -> Prices:
    """The prices found at one split, with 0 for the caches that it leaves out."""
    count = search.problem.caches.count or 0
    return {
        name: padded(np.array(price), count).tolist() if isinstance(price, list) else price
        for name, price in inner.prices.items()
    }


def on_misses(part: Part) -> bool:
    """Whether a part concerns miss shares alone. No other part depends on the split."""
    return isinstance(part, MissRange) or (isinstance(part, Row) and part.counts == "misses")


def without_limits(problem: Problem) -> Problem:
    """The problem with only the bounds on its shares."""
    return restated(problem, ())


def _with_split(problem: Problem, split: Floats, leeway: float) -> Problem:
    """The problem with its split given, perhaps over fewer caches."""
    parts: list[Part] = []
    for part in problem.form.parts:
        if isinstance(part, Row) and part.counts == "each cache":
            parts.append(replace(part, allowed=np.asarray(part.allowed)[: len(split)]))
        else:
            parts.append(_eased(part, 1 + leeway) if leeway else part)
    equal = (split == split[0]).all()  # which has quicker methods
    return restated(problem, parts, caches=Caches("equal" if equal else split, len(split)))


def _eased(part: Part, factor: float) -> Part:
    """A limit on miss shares, loosened by a factor. One that allows no hit at all stays so."""
    if isinstance(part, MissRange):
        least = np.where(np.less(part.least, 1), part.least / factor, 1.0)
        return replace(part, least=least, most=np.minimum(part.most * factor, 1.0))
    if isinstance(part, Row) and on_misses(part):
        return replace(part, allowed=part.allowed + (factor - 1) * np.abs(part.allowed))
    return part


# The best shares for a placement


def alternate(
    search: Search, split: Floats, leeway: float = 0.0, *, exactly: bool = False
) -> float:
    """Offer the policies on the way from a split to a local optimum.

    The first placement may break the limits on miss shares by the fraction ``leeway``. Refitting
    then finds policies that keep those limits only in a narrow range of splits, or at a single one.

    Unless it is to solve ``exactly``, it is rough for as long as the search's gap is wide.

    Returns:
        The gap to which the last placement was solved.
    """
    gap = max(search.target_gap / 4, 1e-9 if exactly else min(search.gap / 20, 1e-3))
    inner = solve_at(search, split, gap=gap, of_time=1 / 6, leeway=leeway)
    for _ in range(_TURNS):
        if inner.policy is None or not search.remaining:
            break
        before, policy = search.cost, refitted(search, inner.policy)
        if policy is None:
            break
        search.offer(policy)
        if search.policy is not policy:  # it is not allowed, or not the best yet
            break
        inner = solve_at(search, policy.split, gap=gap, of_time=1 / 6)
        if before - search.cost < abs(search.cost) * gap / 2:
            break
    return inner.gap


@np.errstate(all="ignore")
def refitted(search: Search, policy: Policy) -> Policy | None:
    """The same placement at the best shares that keep the limits on misses and on shares.

    The policy itself need not keep them, and the result is not checked. Idle caches stay idle.
    """
    layout, used = Layout(search.problem), policy.split > 0
    matter = used if layout.idle_empty else np.ones_like(used)
    if np.count_nonzero(matter) > _MOST_REFITTED:
        return None
    sets, set_of = _distinct_sets(policy, matter)
    split = np.zeros(len(used))
    split[used] = _best_shares(search, policy.split[used], sets[:, used], set_of)
    if not abs(split.sum() - 1) < 1e-9:
        return None
    return layout.policy(split / split.sum(), sets, set_of)


def _distinct_sets(policy: Policy, caches: Bools) -> tuple[Bools, Ints]:
    """The different sets, among some caches, that hold the items; and each item's set, or −1."""
    item, start, stop = policy.runs
    # Code each set as a number with a bit for each cache. A run of caches adds 2^stop − 2^start.
    bit = np.append(0, np.cumsum(caches))
    cached, owner = np.unique(item, return_inverse=True)
    codes = np.bincount(owner, 2.0 ** bit[stop] - 2.0 ** bit[start], len(cached))
    set_of = np.full(policy.item_count, -1)
    codes, set_of[cached] = np.unique(codes.astype(np.int64), return_inverse=True)
    return ((codes[:, None] >> bit[:-1]) & 1 > 0) & caches, set_of


def _best_shares(search: Search, start: Floats, sets: Bools, set_of: Ints) -> Floats:
    """The shares by sequential quadratic programming; they do not sum to 1 if that fails.

    They are found as multiples x of ``start``, as some may be a billionth of others.
    """
    from scipy.optimize import minimize

    lacking, cached = ~sets * start, np.flatnonzero(set_of >= 0)
    cost, own = search.problem.form.paper_cost[cached], set_of[cached]
    floor, must_miss = np.zeros(len(sets)), own[cost.must_miss]
    floor[must_miss] = _SHRINK * lacking.sum(axis=1)[must_miss]
    matrix, side = _constraints(search.problem, start, sets, set_of, floor)
    if cost.linear:  # the items of a set cost what one item with their totals does
        a, b = (np.bincount(own, x, len(sets)).astype(float) for x in (cost.a, cost.b))
        cost, own = replace(cost, a=a, b=b), np.arange(len(sets))

    def objective(x: Floats, unit: float) -> tuple[float, Floats]:
        search.check_time()
        miss = np.clip(lacking @ x, floor * _SHRINK, 1)[own]
        slopes = np.bincount(own, cost.slope(miss), len(sets))
        return float(cost(miss).sum()) / unit, np.nan_to_num(slopes) @ lacking / unit

    ones = np.ones(len(start))
    unit = objective(ones, 1.0)[0] or 1.0
    if not (np.isfinite(unit) and np.isfinite(side).all()):
        return np.zeros(len(start))
    constraints = [
        {"type": "eq", "fun": lambda x: start @ x - 1, "jac": lambda _: start},
        {"type": "ineq", "fun": lambda x: matrix @ x - side, "jac": lambda _: matrix},
    ]
    x = minimize(objective, ones, (unit,), "SLSQP", jac=True, constraints=constraints, tol=1e-13).x
    # The limits that are nearly met are then met to the last digit, as far as they all can be.
    for nearly in (1e-8, 1e-11, 1e-14):
        met = matrix @ x - side < nearly
        equations = np.vstack([start, matrix[met]])
        exact = x + np.linalg.pinv(equations) @ (np.append(1, side[met]) - equations @ x)
        if (matrix @ exact - side >= -LIMIT_TOLERANCE / 4).all():
            break
    return np.where(exact > 1e-10, start * exact, 0)


def _constraints(
    problem: Problem, start: Floats, sets: Bools, set_of: Ints, floor: Floats
) -> tuple[Floats, Floats]:
    """The limits on the multiples, as matrix·x ≥ side. ``floor`` is each set's least miss share."""
    uncached = set_of < 0
    form, own = problem.form.take(np.flatnonzero(~uncached)), set_of[~uncached]
    lacking, holding = ~sets * start, sets * start
    low, high = problem.caches.share_bounds
    rows: list[tuple[Floats, Floats | float]] = [(np.diag(start), low), (-np.diag(start), -high)]

    # Each set keeps all its items' ranges. Half the tolerance is used, and half left for rounding.
    least, most = floor.copy(), np.ones(len(sets))
    item_least, item_most = form.miss_range
    np.maximum.at(least, own, np.where(item_least < 1, item_least * (1 - LIMIT_TOLERANCE / 2), 1))
    np.minimum.at(most, own, item_most * (1 + LIMIT_TOLERANCE / 2))
    for end, sign, limited in ((least, 1, least > 0), (most, -1, most < 1)):
        by_hits = end > 0.5  # m − 1, which is minus the hit ratio, then has more digits
        left, right = np.where(by_hits[:, None], -holding, lacking), np.where(by_hits, end - 1, end)
        binds = limited & sets.any(axis=1)
        rows.append((sign * left[binds], sign * right[binds]))

    for whole, row in zip(problem.form.rows, form.rows, strict=True):
        if row.counts == "misses":
            weights = np.bincount(own[row.items], row.weight, len(sets))
            always_missed = whole.weight.sum(where=uncached[whole.items]) * start
            rows.append((-weights[None] @ lacking - always_missed, -row.allowed))

    matrix = np.vstack([left for left, _ in rows])
    side = np.concatenate([np.broadcast_to(right, len(left)) for left, right in rows])
    size = np.abs(matrix).sum(axis=1)
    return matrix[size > 0] / size[size > 0, None], side[size > 0] / size[size > 0]
