"""Pricing under thousands of quotas: each is kept by its own items, and not priced by the master.

A *quota* here is a row on the copies of some items, none of which is in another quota. Once the
other rows have prices, nothing ties one quota to the rest. Its items must choose a set each, so as
to pay the least while their copies fit, which is a multiple-choice knapsack problem. All the quotas
are solved at once, in two steps:

1. Find the quota's own best price θ. That gives a bound, and sets that fit but may leave room.
2. Only a set whose reduced cost at θ is below that gap can do better. Dynamic programming tries the
   combinations of those sets, item by item (the *core* method of Pisinger).

If no combination had to be dropped, the answer is exact, and is a higher bound than any θ proves.
The checker then solves that quota again itself, so this is claimed only for small quotas.

Column generation then leaves a few quotas divided. :class:`MarginProblem` makes those, and the
items that nearly tie, into a small problem of their own, with every other item fixed.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from freshopt.core.form import Form
from freshopt.core.items import Items
from freshopt.core.parts import Row
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.presolve import ROUNDING, Groups
from freshopt.methods.fast.prices.column_generation import Vertex
from freshopt.methods.fast.prices.listing import Listing
from freshopt.methods.fast.prices.relaxation import Lagrangian, Proof
from freshopt.methods.related import restated

#: The most caches, and the most items in quotas times sets, as those tables are held whole.
_MOST_CACHES, _MOST_CELLS = 8, 2**25
#: For each quota, the items whose sets are combined, and the combinations that are kept.
_MOST_COMBINED, _MOST_STATES = 32, 1024
#: The most items in a quota that the checker is asked to solve.
_MOST_CHECKED = 32
#: Steps of the search for a quota's θ.
_MOST_STEPS = 100
#: How far prices are shaken, relatively, until so many items have been seen to change their sets.
_SHAKES, _NEAR_TIES = (1e-3, 3e-3, 1e-2, 1e-2, 3e-2, 3e-2, 0.1, 0.1, 0.3), 150


def separate_quotas(form: Form) -> list[int]:
    """The numbers of the rows that can be quotas, and so need no price from the master."""
    width, taken, found = form.cache_count or 0, np.zeros(len(form), bool), []
    if width > _MOST_CACHES or (form.cost.tunable and form.origin_row is not None):
        return []
    # Small quotas go first, so that one on many items does not shut them all out.
    partial = [
        (len(r.weight), n) for n, r in enumerate(form.rows) if not isinstance(r.items, slice)
    ]
    for _, number in sorted(partial):
        row = form.rows[number]
        if row.counts == "copies" and not row.signed and not taken[row.items].any():
            taken[row.items] = True
            found.append(number)
    return sorted(found) if np.count_nonzero(taken) << width <= _MOST_CELLS else []


class QuotaListing(Listing):
    """Pricing in which the items of each quota choose their sets together.

    Its ``groups`` are single items in order of quota, and their form lacks the quotas' rows.

    Attributes:
        quotas: those rows, with ``quota_room`` for each.
        quota_of: for each of the first groups, its quota. The later ones are in none.
    """

    knows_every_set = False

    def __init__(self, problem: Problem, numbers: list[int]) -> None:
        unmerged = Groups.of(problem, merge=False)
        form, places = unmerged.form, [at.start for _, at in unmerged.form.row_slices()]
        self.quotas: list[Row] = [form.rows[number] for number in numbers]
        own_places = [places[number] for number in numbers]
        self.quota_room = unmerged.room[own_places]
        quota_of = np.full(len(form), len(numbers))
        for quota, row in enumerate(self.quotas):
            quota_of[row.items] = quota
        order = np.argsort(quota_of, kind="stable")
        self.quota_of = quota_of[order][: np.count_nonzero(quota_of < len(numbers))]

        gone = set(self.quotas)
        rest = replace(form, parts=tuple(part for part in form.parts if part not in gone))
        room = np.delete(unmerged.room, own_places)
        members, bulk = unmerged.members[order], unmerged.bulk[order]
        groups = replace(unmerged, form=rest.take(order), members=members, bulk=bulk, room=room)
        super().__init__(groups, problem.caches.shares)

        copies = self.held.sum(axis=1)
        #: What each item of a quota uses of it in each set.
        self._use = np.vstack(
            [
                row.weight[:, None] * (copies if row.caches is None else row.caches @ self._inside)
                for row in self.quotas
            ]
        )
        #: From the last round: each quota's θ, and by how much its bound is above that of θ.
        self._thetas, self._gains = np.zeros((2, len(numbers)))
        self._is_small = np.array(
            [len(problem.form.rows[n].weight) <= _MOST_CHECKED for n in numbers]
        )

    def overfull_quota(self) -> Row | None:
        """A quota that its items cannot keep, whatever the others do."""
        needing = np.flatnonzero(self.form.required[: len(self.quota_of)])
        allowed = self._table(needing, np.zeros(self.rows.count), 0.0) < np.inf
        least = self._use[needing].min(axis=1, where=allowed, initial=np.inf)
        total = np.bincount(self.quota_of[needing], least, len(self.quotas))
        overfull = np.flatnonzero(total > _with_rounding(self.quota_room))
        return self.quotas[overfull[0]] if len(overfull) else None

    def choose(
        self, group: Ints, prices: Floats, cost_weight: float, slack: float
    ) -> tuple[Bools, Floats, Floats]:
        limited, free = np.split(group, [np.searchsorted(group, len(self.quota_of))])
        free_held, free_value, _ = super().choose(free, prices, cost_weight, slack)
        table = self._table(limited, prices, cost_weight)
        column, short = table.argmin(axis=1), np.zeros(len(group))
        self._thetas[:] = self._gains[:] = 0.0

        use, quota = self._use[limited], self.quota_of[limited]
        total = np.bincount(quota, _at(use, column), len(self.quotas))
        lines = np.flatnonzero((total > _with_rounding(self.quota_room))[quota])
        if len(lines):
            full, first, owner = np.unique(quota[lines], return_index=True, return_inverse=True)
            packed = _Knapsacks(table[lines], use[lines], owner, self.quota_room[full]).solve()
            claimed = packed.exact & self._is_small[full] & (cost_weight > 0)
            column[lines], self._thetas[full] = packed.column, packed.theta
            self._gains[full] = np.where(claimed, packed.gap, 0.0)
            short[lines[first]] = packed.gap - self._gains[full]
        value = np.append(_at(table, column), free_value)
        return np.vstack([self.held[column], free_held]), value, value - short

    def proof(self, prices: Floats) -> Proof:
        names = [row.name for row in self.quotas]
        named = self.form.named(prices) | dict(zip(names, self._thetas.tolist(), strict=True))
        exact = [names[quota] for quota in np.flatnonzero(self._gains > 0)]
        return Proof(named, {"kind": "quotas", "rows": exact} if exact else None)

    def whole_edges(self, edges: Ints) -> Ints:
        inside = edges < len(self.quota_of)
        starts = edges.copy()
        starts[inside] = np.searchsorted(self.quota_of, self.quota_of[edges[inside]])
        return np.unique(starts)

    def _table(self, group: Ints, prices: Floats, cost_weight: float) -> Floats:
        tables = [table for _, table in self._tables(group, prices, cost_weight)]
        return np.vstack([np.zeros((0, len(self.held))), *tables])


def doubtful_items(relaxation: Lagrangian, vertex: Vertex) -> Ints:
    """The items that the master divides, and some whose sets change if the prices are shaken."""
    pricing, prices = relaxation.pricing, relaxation.prices
    main, divided = vertex.main.held, vertex.divided
    doubtful = np.unique(divided.group[(divided.held != main[divided.group]).any(axis=1)])
    random, most = np.random.default_rng(0), len(doubtful) + _NEAR_TIES
    for shake in _SHAKES:
        if len(doubtful) < most:
            best = pricing.best(prices * random.lognormal(0, shake, len(prices)))
            moved = np.flatnonzero((best.choices.matrix(len(main)) != main).any(axis=1))
            new = np.setdiff1d(moved, doubtful)[: most - len(doubtful)]
            doubtful = np.append(doubtful, new)
    return np.sort(relaxation.groups.members[doubtful])


class MarginProblem:
    """The ``items`` that are in doubt, as a ``problem`` with the room that the rest leave."""

    def __init__(self, relaxation: Lagrangian, vertex: Vertex, items: Ints) -> None:
        self.search, groups, pricing = relaxation.search, relaxation.groups, relaxation.pricing
        self.items, whole, main = items, self.search.problem, vertex.main.held
        self._held = np.zeros((len(whole.items), main.shape[1]), bool)
        self._held[groups.members] = main
        self._held[self.items] = False
        fixed = Policy.from_matrix(pricing.shares, self._held).made_for(whole.items)
        serving, parts = whole.form.cost.under(fixed), []
        for part, own in zip(whole.form.parts, whole.form.take(self.items).parts, strict=True):
            if not (isinstance(own.items, slice) or len(own.items)):
                continue
            if not isinstance(own, Row):
                parts.append(own)
                continue
            (reading,) = part.readings(fixed, serving)
            left = own.allowed - reading.used
            if own.counts == "misses":  # our items are uncached there, so their requests counted
                left += own.weight.sum()
            parts.append(replace(own, allowed=left if own.counts == "each cache" else left.item()))
        self.problem = restated(whole, parts, items=_some_items(whole.items, self.items))

    def offer(self, policy: Policy) -> None:
        """Offer the whole policy that a policy for the margin completes."""
        self._held[self.items] = policy.matrix()
        self.search.offer(Policy.from_matrix(self.search.problem.caches.shares, self._held))


def _some_items(items: Items, which: Ints) -> Items:
    costs = {"fetch_cost": items.fetch_cost, "age_cost": items.age_cost}
    own: dict[str, Any] = {
        key: None if cost is None else cost[which] for key, cost in costs.items()
    }
    if items.cache_rates is None:
        return Items(items.request_rate[which], items.update_rate[which], **own)
    return Items.by_cache(items.cache_rates[which], items.update_rate[which], **own)


class _Packed(NamedTuple):
    """Solved knapsacks.

    Attributes:
        column: each item's set.
        theta, gap: each knapsack's price, and how far its sets are above the bound at that price.
        exact: whether they are the best sets all the same.
    """

    column: Ints
    theta: Floats
    gap: Floats
    exact: Bools


class _Knapsacks:
    """Multiple-choice knapsacks whose cheapest sets do not fit, but whose smallest do.

    Attributes:
        paid, use: by item and set.
        owner: each item's knapsack, in rising order; ``room`` is by knapsack.
    """

    def __init__(self, paid: Floats, use: Floats, owner: Ints, room: Floats) -> None:
        self.paid, self.use, self.owner = paid, use, owner
        self.room, self.fits = room, _with_rounding(room)

    def solve(self) -> _Packed:
        theta, column = self._best_prices()
        priced = self.paid + theta[self.owner, None] * self.use
        least = priced.min(axis=1)
        size = self._total(np.abs(least)) + theta * self.room
        bound = self._total(least) - theta * self.room - ROUNDING * size
        gap = self._total(_at(self.paid, column)) - bound
        reduced = priced - least[:, None]
        column, exact = self._combine(column, reduced, np.where(gap > 1e-13 * size, gap, 0.0))
        gap = self._total(_at(self.paid, column)) - bound
        return _Packed(column, theta, gap, exact & (gap > 1e-13 * size))

    def _best_prices(self) -> tuple[Floats, Ints]:
        """Each knapsack's best θ, and sets that fit and are cheapest at that price.

        Keep one choice of sets that overfills it and one that fits. At the θ where they tie, any
        cheaper choice replaces the one on its own side. When there is none, θ is the best.
        """
        over = self.paid.argmin(axis=1)
        use = np.where(self.paid < np.inf, self.use, np.inf)
        under = np.where(use == use.min(axis=1, keepdims=True), self.paid, np.inf).argmin(axis=1)
        for _ in range(_MOST_STEPS):
            paid, used = (self._total(_at(x, under)) for x in (self.paid, self.use))
            saving = paid - self._total(_at(self.paid, over))
            theta = np.maximum(saving / (self._total(_at(self.use, over)) - used), 0.0)
            priced = self.paid + theta[self.owner, None] * self.use
            new = priced.argmin(axis=1)
            gain = self._total(_at(priced, under) - _at(priced, new))
            cheaper = gain > 1e-14 * self._total(np.abs(_at(priced, new)))
            if not cheaper.any():
                break
            fits = self._total(_at(self.use, new)) <= self.fits
            under = np.where((cheaper & fits)[self.owner], new, under)
            over = np.where((cheaper & ~fits)[self.owner], new, over)
        return theta, under

    def _combine(self, column: Ints, reduced: Floats, gap: Floats) -> tuple[Ints, Bools]:
        """The best sets that fit, among those whose reduced costs add up to less than the ``gap``.

        A *move* takes an item from its set in ``column`` to another, and a *state* is some moves of
        one knapsack. Each turn lets one more item of every knapsack move, the most promising first.
        """
        is_move = (reduced < gap[self.owner, None]) & (self.use != _at(self.use, column)[:, None])
        item, to = np.nonzero(is_move)
        added_use, added_pay = (x[item, to] - x[item, column[item]] for x in (self.use, self.paid))
        promise = reduced.min(axis=1, where=is_move, initial=np.inf)
        turn = _rank(self.owner, promise)[item]
        exact = np.ones(len(gap), bool)
        exact[self.owner[item[turn >= _MOST_COMBINED]]] = False

        count, turns = len(gap), min(int(turn.max(initial=-1)) + 1, _MOST_COMBINED)
        owner, made = np.arange(count), np.full((count, turns), -1, np.int32)
        used, paid, lost = self._total(_at(self.use, column)), np.zeros(count), np.zeros(count)
        for now in range(turns):
            # Pair every state with each of this turn's moves in its knapsack.
            moves = np.flatnonzero(turn == now)
            edges = np.searchsorted(self.owner[item[moves]], np.arange(count + 1))
            start, stop = edges[owner], edges[owner + 1]
            state = np.repeat(np.arange(len(owner)), stop - start)
            move = moves[start[state] + np.arange(len(state)) - np.searchsorted(state, state)]
            worth_it = lost[state] + reduced[item[move], to[move]] < gap[owner[state]]
            state, move = state[worth_it], move[worth_it]
            new_made = made[state]
            new_made[:, now] = move
            owner, made = np.append(owner, owner[state]), np.vstack([made, new_made])
            used = np.append(used, used[state] + added_use[move])
            paid = np.append(paid, paid[state] + added_pay[move])
            lost = np.append(lost, lost[state] + reduced[item[move], to[move]])

            # Drop a state if another uses no more and pays no more. Then keep the likeliest.
            order = np.lexsort((paid, used, owner))
            dearness = _rank(owner[order], paid[order]) - owner[order] * len(order)
            kept = order[dearness == np.minimum.accumulate(dearness)]
            too_many = _rank(owner[kept], lost[kept]) >= _MOST_STATES
            exact[owner[kept[too_many]]] = False
            kept = kept[~too_many]
            owner, made, used, paid, lost = (x[kept] for x in (owner, made, used, paid, lost))

        gains = (used <= self.fits[owner]) & (paid < 0)
        best = made[gains][_rank(owner[gains], paid[gains]) == 0].ravel()
        column, best = column.copy(), best[best >= 0]
        column[item[best]] = to[best]
        return column, exact

    def _total(self, values: Floats) -> Floats:
        return np.bincount(self.owner, values, len(self.room)).astype(float, copy=False)


def _rank(owner: Ints, key: Floats) -> Ints:
    """Each entry's place by rising ``key`` among those of the same owner, counting from 0."""
    order, rank = np.lexsort((key, owner)), np.empty(len(key), int)
    rank[order] = np.arange(len(key)) - np.searchsorted(owner[order], owner[order])
    return rank


def _at(table: Floats, column: Ints) -> Floats:
    return table[np.arange(len(table)), column]


def _with_rounding(room: Floats) -> Floats:
    return room * (1 + 1e-14)
