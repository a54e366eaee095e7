"""Replay the search tree of a given or an equal split.

``nodes`` lists the tree in preorder. ``"12:3"`` branches on item 12 in cache 3: first without that
copy, then with it. Anything else is a leaf's prices on ``rows``; null stands for those of ``root``.
The leaves are rebuilt from that shape, so they cover every policy whatever the file says.
"""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from freshopt.checker import sets
from freshopt.checker.clock import tick
from freshopt.checker.intervals import down, exact, up
from freshopt.checker.prices import checked, chunks, priced, vector
from freshopt.checker.report import ALLOWANCE
from freshopt.checker.statement import Row, Statement, overlap
from freshopt.checker.trees import Malformed, OutOfReach
from freshopt.core.validate import Floats, Ints, shown

#: The budget. The first three keep a replay within about a minute, and the last within 400 MB.
MOST_NODES = 1_000_000
MOST_SETS = 2**30
MOST_PRODUCTS = 2**35
MOST_KEPT = 2**25

_BRANCH = re.compile(r"([1-9][0-9]{0,9}):([1-9][0-9]{0,9})")


def replay(stated: Statement, tree: Mapping[str, Any], claim: float) -> float:
    """The bound that the tree proves; 0 as soon as a leaf falls short of ``claim``."""
    if stated.problem.kind not in ("equal", "given"):
        raise Malformed("it is for a given or an equal split")
    root = vector(stated, tree.get("rows"), tree.get("root"))
    rows = [next(row for row in stated.rows if row.name == name) for name in root]
    root_prices = np.concatenate([np.zeros(0), *root.values()])
    nodes = _parsed(stated, tree.get("nodes"), root_prices)
    branched = np.array([node[0] for node in nodes if isinstance(node, tuple)], np.int64)
    tick("listing each item's sets of caches")
    choices = _Choices(stated, rows, root, claim, np.unique(branched))
    if (len(branched) + 1) * (choices.use.size + 16 * len(choices.cost)) > MOST_PRODUCTS:
        raise OutOfReach(f"its leaves times their sets and rows are over {MOST_PRODUCTS:,}")

    proven, goal = choices.set_aside, claim * (1 - ALLOWANCE)
    barred = np.zeros(len(choices.cost), np.int64)  # by how many branches on the path
    path: list[tuple[slice, Any, bool]] = []
    for number, node in enumerate(nodes):
        tick("" if number % 2000 else f"replaying node {number + 1:,} of {len(nodes):,}")
        if isinstance(node, tuple):
            own = slice(*np.searchsorted(choices.item, [node[0], node[0] + 1]))
            has = (choices.caches[own] >> node[1] & 1).astype(bool)
            barred[own] += has
            path.append((own, has, False))
            continue
        value, ceiling = choices.bound(node, barred > 0, claim)
        if (proven := max(min(proven, value), 0.0)) < goal:  # no cost is negative
            if ceiling >= goal:
                raise OutOfReach(f"rounding hides what node {number + 1:,} proves")
            return 0.0
        while path:
            own, has, second = path.pop()
            barred[own] -= ~has if second else has
            if not second:
                barred[own] += ~has
                path.append((own, has, True))
                break
    return proven


def _parsed(stated: Statement, nodes: Any, root: Floats) -> list[Any]:
    """An item and a cache for each branch, and prices for each leaf, of exactly one whole tree."""
    if not isinstance(nodes, list | tuple):
        raise Malformed(f"its nodes are {shown(nodes)}, not a list")
    if len(nodes) > MOST_NODES or len(nodes) * len(root) > MOST_KEPT:
        raise OutOfReach(f"it has over {MOST_NODES:,} nodes, or {MOST_KEPT:,} prices")
    unfinished = 1 + np.cumsum([1 if isinstance(node, str) else -1 for node in nodes])
    if not len(nodes) or unfinished[-1] > 0 or not unfinished[:-1].all():
        raise Malformed("its nodes are not one whole tree, in which each branch has two sides")
    parsed: list[Any] = []
    for node in nodes:
        tick()
        if not isinstance(node, str):
            parsed.append(root if node is None else checked(node, len(root)))
            continue
        found = _BRANCH.fullmatch(node)
        if not found or int(found[1]) > len(stated.costs) or int(found[2]) > stated.cache_count:
            raise Malformed(f"{shown(node)} is not an item and a cache of the problem")
        parsed.append((int(found[1]) - 1, int(found[2]) - 1))
    return parsed


class _Choices:
    """The sets left after reduced-cost fixing, with at most their costs and their use of each row.

    Items with one set left, on which the tree does not branch, are merged into one last choice.

    Attributes:
        set_aside: no policy with a set that was dropped costs less.
    """

    def __init__(
        self, stated: Statement, rows: list[Row], root: Any, claim: float, branched: Ints
    ) -> None:
        plain, at_root, count = priced(stated, {}), priced(stated, root), stated.cache_count
        self.room = np.concatenate([np.zeros(0), *(row.room for row in rows)])
        self.allowed = np.concatenate([np.zeros(0), *(row.allowed for row in rows)])
        self.allowed = np.minimum(self.allowed, self.room)
        # A copy that saves nothing, and that nothing calls for, only takes up room.
        matters = stated.required | (plain.costs.gain > 0)
        for row in stated.rows:
            matters[row.term.items] |= row.counts == "misses"
        matters[branched] = True
        if count > sets.MOST_SORTED or max(int(matters.sum()), 1) << count > MOST_SETS:
            raise OutOfReach(
                f"it has over {sets.MOST_SORTED} caches, or {MOST_SETS:,} sets of them"
            )
        items, paid = np.flatnonzero(matters), at_root.costs.fetch.copy()
        paid[items] = sets.best_listed(at_root, items)
        start, self.set_aside = exact(paid).sum(), math.inf
        lone_cost, lone_use = [plain.costs.fetch[~matters]], [np.zeros((0, len(self.room)))]
        kept: list[tuple[Any, ...]] = []
        size = 0
        for some in chunks(items, 1 << count):
            listed = sets.every_set(plain, some)
            with np.errstate(invalid="ignore"):
                extra = down(np.nan_to_num(sets.every_set(at_root, some).paid - paid[some]), 1)
            value = np.nextafter(down(start.lo + extra, 1) - at_root.worth.hi, -np.inf)
            dropped = (value >= claim * (1 - ALLOWANCE / 2)) | np.isinf(listed.paid)
            aside = value.min(where=dropped & np.isfinite(listed.paid), initial=np.inf)
            self.set_aside = min(self.set_aside, float(aside))
            left = (~dropped).sum(axis=0)
            if (size := size + int(left[left > 1].sum()) * (len(self.room) + count)) > MOST_KEPT:
                raise OutOfReach(f"the sets that are left, times the rows, are over {MOST_KEPT:,}")
            place, caches = np.nonzero(~dropped.T)
            miss = np.broadcast_to(listed.miss.lo, dropped.shape)[caches, place]
            cost, use = listed.paid[caches, place], _use(rows, some[place], caches, miss, count)
            lone = ((left == 1) & ~np.isin(some, branched))[place]
            lone_cost.append(cost[lone])
            lone_use.append(np.array([[exact(column).sum().lo for column in use[lone].T]]))
            kept.append((some[place][~lone], caches[~lone], cost[~lone], use[~lone]))
            if not left.all():
                lone_cost.append(np.array([np.inf]))
        costs = np.concatenate(lone_cost)
        merged = math.inf if np.isinf(costs).any() else exact(costs).sum().lo
        use = np.array([[exact(column).sum().lo for column in np.vstack(lone_use).T]])
        kept.append(([len(paid)], [0], [merged], use))
        self.item, self.caches, self.cost, self.use = map(np.concatenate, zip(*kept, strict=True))
        self.starts = np.flatnonzero(np.diff(self.item, prepend=-1))

    @np.errstate(all="ignore")
    def bound(self, prices: Floats, barred: Any, claim: float) -> tuple[float, float]:
        """What a leaf proves, and the most that floating point could make of it."""
        steps = len(prices) + 2
        use, worth = down(self.use @ prices, steps), float(self.room @ prices)
        use[barred | np.isinf(self.cost)] = np.inf

        def total(paid: Floats) -> float:
            return math.fsum(np.minimum.reduceat(paid, self.starts).data)

        if (paid := total(use + self.cost)) == math.inf:
            return math.inf, math.inf
        value = math.nextafter(paid * (1 - 2.0**-51) - up(worth, steps), -math.inf)
        if value >= claim:
            return value, value
        if (least := total(use)) * (1 - 2.0**-51) > up(worth, steps):
            return math.inf, math.inf
        # The search may have left the tolerance out, and it rounds in its own way.
        worth = float(self.allowed @ prices)
        return value, math.inf if least > worth else paid * (1 + 1e-13) - worth


def _use(rows: list[Row], items: Ints, caches: Ints, miss: Floats, count: int) -> Floats:
    """At most what each of some sets uses of each row."""
    held, columns = caches[:, None] >> np.arange(count) & 1, [np.zeros((len(items), 0))]
    for row in rows:
        tick()
        use = np.zeros((len(items), len(row.allowed)))
        if row.counts == "misses":
            own, places = overlap(items, row.term.items)
            use[own, 0] = down(row.term.weight[places] * miss[own], 1)
        else:
            own, coefficients = row.term.among(items)
            each = coefficients * held[own]
            use[own] = each if row.counts == "each cache" else down(each.sum(1)[:, None], count)
        columns.append(use)
    return np.hstack(columns)
