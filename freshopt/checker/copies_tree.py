"""Replay a tree over the copies of a fixed split: branch and bound, with Lagrangian bounds.

Each branch decides whether one cache holds one item. Each leaf has prices of its own, whose bound
(see :mod:`prices`) is taken over only the sets of caches that agree with the branches above it. The
leaves are rebuilt from the tree's shape, so they cover every policy whatever the file says, and the
least of their bounds is a bound for the problem.

Pricing every set at every leaf would be slow, so most sets are set aside first, by reduced-cost
fixing. Under the prices of the root, a policy that uses some set costs at least the root's bound
plus what that set pays beyond its item's cheapest. If that reaches the claim, the set can go.

Under timers, a price on fetches lengthens the timers, so what a set pays is not linear in it. The
cost is said to *retune*, and the sets that are left are priced afresh at each leaf.

The tree has these fields:

    rows     the names of the rows that have prices, in the order of every list of prices
    root     the prices of the root
    nodes    the tree in preorder. "12:3" branches on item 12 in cache 3: first without that copy,
             then with it. A list is a leaf's prices, and null stands for those of the root.
"""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from freshopt.checker.arithmetic import down, exact, up
from freshopt.checker.clock import pieces, tick
from freshopt.checker.prices import every_set, named_rows, price_list, priced
from freshopt.checker.report import ALLOWANCE, Malformed, OutOfReach
from freshopt.checker.statement import Row, Statement, overlap
from freshopt.core.validate import Bools, Floats, Ints, shown

#: The budget. The first four keep a replay within about a minute, and the last within 400 MB.
MOST_NODES = 1_000_000
MOST_CACHES = 20
MOST_SETS = 2**30
MOST_PRODUCTS = 2**35
MOST_KEPT = 2**25


class _Branch(NamedTuple):
    """A node that decides whether a cache holds an item."""

    item: int
    cache: int


class _Turn(NamedTuple):
    """A branch on the path from the root to a node, and the side that the path takes.

    Attributes:
        choices: those of the branch's item.
        has_copy: which of those have the branch's copy.
    """

    choices: slice
    has_copy: Bools
    with_copy: bool

    @property
    def excluded(self) -> Bools:
        """Which of the choices belong to the other side."""
        return self.has_copy != self.with_copy


def replay(stated: Statement, tree: Mapping[str, Any], claim: float) -> float:
    """The bound that the tree proves; 0 as soon as a leaf falls short of ``claim``."""
    if stated.problem.kind not in ("equal", "given"):
        raise Malformed("it is for a given or an equal split")
    rows = named_rows(stated, tree.get("rows"))
    root = price_list(tree.get("root"), sum(len(row.allowed) for row in rows))
    nodes = _read_nodes(stated, tree.get("nodes"), root)
    branched = np.array([node.item for node in nodes if isinstance(node, _Branch)], np.int64)
    tick("listing each item's sets of caches")
    choices, proven = _fix_by_reduced_cost(stated, rows, root, claim, np.unique(branched))
    work = choices.use.size + 16 * len(choices.cost)
    if _retunes(stated, rows):
        work += 256 * stated.item_count << stated.cache_count
    if (len(branched) + 1) * work > MOST_PRODUCTS:
        raise OutOfReach(f"its leaves times their sets and rows are over {MOST_PRODUCTS:,}")

    leaves, goal = _Leaves(stated, choices, rows), claim * (1 - ALLOWANCE)
    path: list[_Turn] = []
    exclusions = np.zeros(len(choices.cost), np.int64)  # by how many turns of the path

    def take(turn: _Turn) -> None:
        path.append(turn)
        exclusions[turn.choices] += turn.excluded

    for number, node in enumerate(nodes, 1):
        tick(f"replaying node {number:,} of {len(nodes):,}" if number % 2000 == 1 else "")
        if isinstance(node, _Branch):
            own = slice(*np.searchsorted(choices.item, [node.item, node.item + 1]))
            has_copy = (choices.caches[own] >> node.cache & 1).astype(bool)
            take(_Turn(own, has_copy, with_copy=False))
            continue
        value, ceiling = leaves.bound(node, exclusions > 0, claim)
        proven = max(min(proven, value), 0.0)  # no cost is negative
        if proven < goal:
            if ceiling >= goal:
                raise OutOfReach(f"rounding hides what node {number:,} proves")
            return 0.0
        while path:  # go back up to the last branch that has a side left
            turn = path.pop()
            exclusions[turn.choices] -= turn.excluded
            if not turn.with_copy:
                take(turn._replace(with_copy=True))
                break
    return proven


def _retunes(stated: Statement, rows: list[Row]) -> bool:
    """Whether the prices of these rows change how the items fetch."""
    return stated.costs.tunable and any(row.counts == "fetches" for row in rows)


def _by_name(rows: list[Row], prices: Floats) -> dict[str, Floats]:
    starts = np.cumsum([0, *(len(row.allowed) for row in rows)])
    return {row.name: prices[starts[i] : starts[i + 1]] for i, row in enumerate(rows)}


def _read_nodes(stated: Statement, nodes: Any, root: Floats) -> list[_Branch | Floats]:
    """The branches and the leaves' prices, if they make exactly one whole tree."""
    if not isinstance(nodes, list | tuple):
        raise Malformed(f"its nodes are {shown(nodes)}, not a list")
    if len(nodes) > MOST_NODES or len(nodes) * len(root) > MOST_KEPT:
        raise OutOfReach(f"it has over {MOST_NODES:,} nodes, or {MOST_KEPT:,} prices")
    awaited = 1 + np.cumsum([1 if isinstance(node, str) else -1 for node in nodes])
    if not len(nodes) or awaited[-1] > 0 or not awaited[:-1].all():
        raise Malformed("its nodes are not one whole tree, in which each branch has two sides")
    read: list[_Branch | Floats] = []
    for node in nodes:
        tick()
        if not isinstance(node, str):
            read.append(root if node is None else price_list(node, len(root)))
            continue
        found = re.fullmatch(r"([1-9][0-9]{0,9}):([1-9][0-9]{0,9})", node)
        if not found or int(found[1]) > stated.item_count or int(found[2]) > stated.cache_count:
            raise Malformed(f"{shown(node)} is not an item and a cache of the problem")
        read.append(_Branch(int(found[1]) - 1, int(found[2]) - 1))
    return read


# Reduced-cost fixing


class _Choices(NamedTuple):
    """The sets that the items may still choose from, in the order of the items.

    Attributes:
        caches: the number of the set.
        cost: at most its cost and charges.
        use: at most what it uses of each row, with a column for each price.
    """

    item: Ints
    caches: Ints
    cost: Floats
    use: Floats

    def take(self, which: Bools) -> "_Choices":
        """Some of the choices."""
        return _Choices._make(field[which] for field in self)

    def added_up(self, item: int) -> "_Choices":
        """One choice, for a made-up ``item``, that costs and uses what all of these do together."""
        cost = math.inf if np.isinf(self.cost).any() else exact(self.cost).sum().lo
        use = [exact(column).sum().lo for column in self.use.T]
        return _Choices(np.array([item]), np.array([0]), np.array([cost]), np.array([use]))


def _joined(parts: list[_Choices]) -> _Choices:
    return _Choices._make(np.concatenate(fields) for fields in zip(*parts, strict=True))


@np.errstate(all="ignore")
def _fix_by_reduced_cost(
    stated: Statement, rows: list[Row], root: Floats, claim: float, branched: Ints
) -> tuple[_Choices, float]:
    """The choices that are left, and a bound on any policy that makes another.

    An item is *settled* if it has one choice left and the tree does not branch on it. All of those
    are added up into one last item, so that the leaves need not visit them.
    """
    count, last_item = stated.cache_count, stated.item_count
    unpriced, at_root = priced(stated, {}), priced(stated, _by_name(rows, root))
    retunes = _retunes(stated, rows)

    # A copy that saves nothing, and that nothing calls for, only takes up room.
    may_be_cached = stated.required | stated.costs.may_gain
    for row in stated.rows:
        may_be_cached[row.term.items] |= row.counts == "fetches"
    may_be_cached[branched] = True
    items = np.flatnonzero(may_be_cached)
    if count > MOST_CACHES or max(len(items), 1) << count > MOST_SETS:
        raise OutOfReach(f"it has over {MOST_CACHES} caches, or {MOST_SETS:,} sets of them")
    cheapest = at_root.costs.uncached.copy()
    cheapest[items] = at_root.least_by_listing(items)
    total_paid = exact(cheapest).sum().lo

    def settled_at(cost: float) -> _Choices:
        nothing = np.zeros((1, len(root)))
        return _Choices(np.array([last_item]), np.array([0]), np.array([cost]), nothing)

    undecided: list[_Choices] = []
    settled = [settled_at(exact(stated.costs.uncached[~may_be_cached]).sum().lo)]
    bound_on_others, size = math.inf, 0
    for piece in pieces(len(items), 1 << count):
        some = items[piece]
        sets = every_set(stated, some)
        cost = unpriced.in_every_set(some, sets)
        reduced_cost = down(at_root.in_every_set(some, sets) - cheapest[some], 1)
        bound = np.nextafter(down(total_paid + reduced_cost, 1) - at_root.room_worth.hi, -np.inf)
        allowed = np.isfinite(cost)
        too_dear = allowed & (bound >= claim * (1 - ALLOWANCE / 2))
        bound_on_others = min(bound_on_others, float(bound.min(where=too_dear, initial=np.inf)))

        left = allowed & ~too_dear
        number_left = left.sum(axis=0)
        size += int(number_left[number_left > 1].sum()) * (len(root) + count)
        if size > MOST_KEPT:
            raise OutOfReach(f"the sets that are left, times the rows, are over {MOST_KEPT:,}")
        place, caches = np.nonzero(left.T)
        fetched = np.broadcast_to(stated.costs[some].fetched_in_sets(sets), left.shape)
        fetched = np.zeros(len(place)) if retunes else fetched[caches, place]
        use = _use_of_rows(rows, some[place], caches, fetched, count)
        choices = _Choices(some[place], caches, cost[caches, place], use)
        # If the cost retunes, even an item with one set must be priced at each leaf.
        is_settled = ((number_left == 1) & ~np.isin(some, branched) & (not retunes))[place]
        undecided.append(choices.take(~is_settled))
        settled.append(choices.take(is_settled).added_up(last_item))
        if not number_left.all():  # then every policy makes a choice that was set aside
            settled.append(settled_at(math.inf))
    return _joined([*undecided, _joined(settled).added_up(last_item)]), bound_on_others


def _use_of_rows(rows: list[Row], items: Ints, caches: Ints, fetched: Floats, count: int) -> Floats:
    """At most what each of some items uses of each row, in the set of ``caches`` beside it."""
    held, columns = caches[:, None] >> np.arange(count) & 1, [np.zeros((len(items), 0))]
    for row in rows:
        tick()
        use = np.zeros((len(items), len(row.allowed)))
        if row.counts == "fetches":
            own, in_row = overlap(items, row.term.items)
            use[own, 0] = down(row.term.weight[in_row] * fetched[own], 1)
        else:
            own, coefficients = row.term.among(items)
            by_cache = coefficients * held[own]
            if row.counts == "each cache":
                use[own] = by_cache
            else:
                use[own, 0] = down(by_cache.sum(axis=1), count)
        columns.append(use)
    return np.hstack(columns)


# The bound of a leaf


class _Leaves:
    """Prices the choices that are left."""

    def __init__(self, stated: Statement, choices: _Choices, rows: list[Row]) -> None:
        self.stated, self.choices, self.rows = stated, choices, rows
        self.retunes = _retunes(stated, rows)
        self.first_choices = np.flatnonzero(np.diff(choices.item, prepend=-1))
        self.room = np.concatenate([np.zeros(0), *(row.room for row in rows)])
        allowed = np.concatenate([np.zeros(0), *(row.allowed for row in rows)])
        self.room_without_tolerance = np.minimum(allowed, self.room)

    @np.errstate(all="ignore")
    def bound(self, prices: Floats, excluded: Bools, claim: float) -> tuple[float, float]:
        """What a leaf proves, and the most that floating point could make of its prices."""
        steps, cost = len(prices) + 2, self.choices.cost
        room_worth = up(float(self.room @ prices), steps)
        for_use = down(self.choices.use @ prices, steps)
        for_use[excluded | np.isinf(cost)] = np.inf
        paid = self._sum_of_cheapest(for_use + self._costs(prices, with_costs=True))
        if paid == math.inf:  # some item has no choice
            return math.inf, math.inf
        value = math.nextafter(paid * (1 - 2.0**-51) - room_worth, -math.inf)
        if value >= claim:
            return value, value
        paid_for_use = self._sum_of_cheapest(for_use + self._costs(prices, with_costs=False))
        if paid_for_use * (1 - 2.0**-51) > room_worth:  # no policy fits, by Farkas's lemma
            return math.inf, math.inf
        # The search may have left the tolerance out, and it rounds in its own way.
        room_worth = float(self.room_without_tolerance @ prices)
        if paid_for_use > room_worth:
            return value, math.inf
        return value, paid * (1 + 1e-13 + self.stated.costs.roundings * 2.0**-52) - room_worth

    def _costs(self, prices: Floats, *, with_costs: bool) -> Any:
        """What each choice pays besides its ``use``, which lacks any fetches that are retuned."""
        if not self.retunes:
            return self.choices.cost if with_costs else 0.0
        stated, (item, caches, cost, _) = self.stated, self.choices
        named = _by_name(self.rows, prices)
        on_fetches = {row.name: named[row.name] for row in self.rows if row.counts == "fetches"}
        at_prices, paid = priced(stated, on_fetches, with_costs=with_costs), np.zeros(len(cost))
        for piece in pieces(stated.item_count, 1 << stated.cache_count):
            some = np.arange(*piece.indices(stated.item_count))
            own = slice(*item.searchsorted([some[0], some[-1] + 1]))
            table = at_prices.in_every_set(some, every_set(stated, some))
            paid[own] = table[caches[own], item[own] - some[0]]
        return paid

    def _sum_of_cheapest(self, paid: Floats) -> float:
        return math.fsum(np.minimum.reduceat(paid, self.first_choices).data)
