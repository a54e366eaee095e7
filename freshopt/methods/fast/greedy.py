"""The method ``greedy``: an equal split with capacities, by marginal gains.

With equal shares, only the number of an item's copies matters. Call the l-th copies of all the
items *layer* l. What a copy saves, equation (23), falls from layer to layer, because f is convex.

Put the caches in falling order of capacity. By the Gale–Ryser theorem, the copies fit exactly when,
for every j, the layers from j on hold no more than the caches from j on can. So give each layer a
price for a unit of size, and let an item take every copy that saves more than its price. The best
prices never fall from one layer to the next, and neighbouring layers often share one.

One bisection finds them all. Layers whose prices are not yet told apart form a *block*. At each
step the items choose at the middle of each block's interval. The block's last layers take the upper
half if together they are overfull, and its other layers take the lower half.

With items of one size the result is exact. Otherwise the prices are those of the linear relaxation:
they prove a bound, and the method ``prices`` starts from them.
"""

import math
import time

import numpy as np

from freshopt.core.bisection import lowest_price
from freshopt.core.cost import ratio
from freshopt.core.paper_cost import PaperCost
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.replicas import spread
from freshopt.core.search import Search
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.presolve import Groups
from freshopt.theory import proposition4


def applies(problem: Problem) -> bool:
    """Whether shares are equal, and the rows are at most one of each kind, on one set of sizes."""
    form, rows = problem.form, problem.form.rows
    if not isinstance(form.cost, PaperCost) or form.item_shares is not None:
        return False
    if form.copy_ranges or form.charges or form.required.any():
        return False
    equal = problem.kind == "equal" or np.ptp(problem.caches.shares) == 0
    on_all = all(isinstance(r.items, slice) and r.caches is None and not r.signed for r in rows)
    sizes = [row.weight for row in rows if row.counts != "misses"]
    same_sizes = all(size is sizes[0] or np.array_equal(size, sizes[0]) for size in sizes)
    one_of_each = len({row.counts for row in rows}) == len(rows)
    return bool(equal and on_all and same_sizes and one_of_each)


def is_exact(problem: Problem) -> bool:
    """Whether, besides, no row is on misses, and items have one size if size matters."""
    rows = problem.form.rows
    return applies(problem) and all(r.counts != "misses" and _one_size(r.weight) for r in rows)


def solve(search: Search) -> None:
    """The optimum, where :func:`is_exact`."""
    problem = search.problem
    try:
        price_equal_split(search, Groups.of(problem))
    except TimeoutError:
        search.offer(Policy.empty(problem.caches.shares, len(problem.items)))


def price_equal_split(search: Search, groups: Groups) -> Floats:
    """Prove the bound at the best prices, and return them. With one size, offer a policy too."""
    problem, layers = search.problem, _proven_layers(search, groups, fetch_price=0.0)
    _, (room,) = _row_that_counts(groups, "misses")
    if room < math.inf and layers.fetches() > room:
        layers = _with_price_on_fetches(search, layers, room)
    if _one_size(layers.size):
        counts = np.zeros(len(problem.items), np.int64)
        counts[groups.members] = layers.replicas()
        search.offer(spread(problem.caches.shares, counts, layers.slots))
    return layers.row_prices()


def _proven_layers(search: Search, groups: Groups, fetch_price: float) -> "Layers":
    layers = Layers(groups, fetch_price, search.deadline)
    prices = layers.row_prices()
    search.prove(groups.bound(layers.paid(), prices), "certificate", groups.form.named(prices))
    return layers


def _with_price_on_fetches(search: Search, unpriced: "Layers", room: float) -> "Layers":
    """The layers at the lowest price that keeps the fetches within their ``room``, if one does."""
    groups, cost, kept = unpriced.groups, unpriced.groups.form.paper_cost, unpriced
    # f is convex, so an item costs the most with no copy, or with one in every cache but one.
    dearest = groups.other_cost + groups.count @ np.maximum(cost(1 / unpriced.count), cost.b)

    def excess(price: float) -> float:
        nonlocal kept
        layers = _proven_layers(search, groups, price)
        if (over := layers.fetches() - room) <= 0:
            kept = layers
        return over

    def hopeless() -> bool:
        return bool(search.bound > 2 * dearest + 1e-300)

    guess = float(ratio(dearest, groups.count @ unpriced.rate).clip(1e-100, 1e100))
    tolerance = 0.1 * search.target_gap * search.bound
    lowest_price(excess, guess, tolerance, stop=lambda: hopeless() or not search.remaining)
    if hopeless() and search.remaining:  # very high prices help ``prices`` to prove infeasibility
        return _proven_layers(search, groups, 1e6 * guess)
    return kept


class Layers:
    """The best price for each layer, and the copies that each group wants at those prices.

    At the ``deadline`` it settles for the lowest prices so far at which the copies fit, or
    raises ``TimeoutError`` if it has none yet.

    Attributes:
        count: the number of caches, and so of layers.
        size, rate: an item's weight in the rows on copies, and in the row on misses.
        unit: sizes are counted in this. Where items have one size it is that, so sums are exact.
        room: for each layer, that of the cache in the same place in ``roomiest``.
        slots: how many items each cache can hold, if that is limited and they have one size.
        sure, most: a group takes at least and at most so many copies. In the end, those between
            save exactly their price.
    """

    def __init__(self, groups: Groups, fetch_price: float, deadline: float) -> None:
        self.groups, self.fetch_price, form = groups, fetch_price, groups.form
        self.count = count = form.cache_count or 0
        size_in_cache, capacity = _row_that_counts(groups, "each cache")
        size_in_storage, storage = _row_that_counts(groups, "copies")
        self.rate, _ = _row_that_counts(groups, "misses")
        self.size = np.maximum(size_in_cache, size_in_storage)
        self.cost = form.paper_cost.plus(fetch_price * self.rate)

        one_size = _one_size(self.size)
        self.unit = float(self.size[0]) if one_size and self.size.any() else 1.0
        self.weight = groups.count * (self.size / self.unit)

        def in_units(room: Floats) -> Floats:
            return np.floor(room / self.unit * (1 + 1e-15)) if one_size else room

        capacities = np.broadcast_to(capacity, count)
        self.roomiest = np.argsort(-capacities, kind="stable")
        room = np.minimum(in_units(capacities), self.weight.sum() + 1)
        self.slots = room.astype(int) if one_size and size_in_cache.any() else None
        # A storage limit caps what the layers from each on hold, just as smaller capacities would.
        tails = _tail_sums(room[self.roomiest])
        self.room = -np.diff(np.minimum(tails, in_units(storage)), append=0.0)
        self._storage_binds = bool(self.room.sum() < tails[0])

        unlimited = proposition4.replicas_for(self.cost, count, deadline)
        if (unlimited < 0).any():
            raise TimeoutError
        self.most = np.minimum(unlimited, count - np.ceil(form.least_miss * count).astype(np.int64))
        self.sure = np.where(self.size > 0, 0, self.most)
        self.price = np.zeros(count)
        if (_tail_sums(self._demand(self.most) - self.room) <= 0).all():
            self.sure = self.most
        else:
            self._bisect(deadline)

    def _bisect(self, deadline: float) -> None:
        # Each price is above ``low`` and at most ``high``. These are doubles read as integers,
        # which have the same order, so 64 halvings reach any price exactly. −1 is just below 0.0.
        top = float(ratio(self.cost.b, self.size)[self.size > 0].max()) / self.count
        low = np.full(self.count, -1)
        high = np.full(self.count, np.float64(2 * top).view(np.int64))
        undecided = np.flatnonzero(self.sure < self.most)
        decided_demand = self._demand(np.where(self.sure < self.most, 0, self.most))
        while (is_open := high - low > 1).any():
            if time.monotonic() > deadline:
                self.sure[undecided] = self._wanted(undecided, high.view(np.float64))
                self.most = self.sure
                break
            middle = low + (high - low + 1) // 2
            wanted = self._wanted(undecided, middle.view(np.float64))
            excess = decided_demand + self._demand(wanted, undecided) - self.room
            rises = _overfull_tails(excess, block=high) & is_open
            low, high = np.where(rises, middle, low), np.where(is_open & ~rises, middle, high)
            sure, most = self._narrow(undecided, wanted, rises)
            decided_demand += self._demand(sure[sure == most], undecided[sure == most])
            undecided = undecided[sure < most]
        self.price = high.view(np.float64)

    def _narrow(self, which: Ints, wanted: Ints, rises: Bools) -> tuple[Ints, Ints]:
        """Update some groups' ``sure`` and ``most``, so that later steps can skip most groups.

        A copy that was wanted at a price which now falls is sure, as are those before it. One that
        was not wanted at a price which now rises is ruled out, as are those after it.
        """
        layer = np.arange(self.count)
        last_falling = np.append(0, np.maximum.accumulate(np.where(rises, 0, layer + 1)))
        next_rising = np.minimum.accumulate(np.where(rises, layer, self.count)[::-1])[::-1]
        sure = np.maximum(self.sure[which], last_falling[wanted])
        most = np.minimum(self.most[which], np.append(next_rising, self.count)[wanted])
        self.sure[which], self.most[which] = sure, most
        return sure, most

    def _wanted(self, which: Ints, price: Floats) -> Ints:
        """How many copies of some groups save more than their layer's price, by a binary search."""
        count, cost, size = self.count, self.cost[which], self.size[which]
        fetch_saving, price = cost.b / size / count, np.append(price, np.inf)
        miss = (count - np.arange(count + 2.0).clip(max=count)) / count  # by number of copies
        if cost.linear:  # every item's age term is then a multiple of one table
            table, scale = cost.ageing.value(miss[:count], cost.churn), cost.a / size
            steps = np.append(np.diff(table), [0.0, 0.0])
        low, high = self.sure[which], self.most[which]
        for _ in range(int((high - low).max(initial=0)).bit_length()):
            middle = (low + high) >> 1
            if cost.linear:
                added_age = scale * steps[middle]
            else:
                with np.errstate(invalid="ignore"):
                    added_age = (cost.age(miss[middle + 1]) - cost.age(miss[middle])) / size
            takes = (fetch_saving - added_age > price[middle]) & (middle < high)
            low, high = np.where(takes, middle + 1, low), np.where(takes, high, middle)
        return low

    def _demand(self, copies: Ints, which: Ints | slice = slice(None)) -> Floats:
        """The total size in each layer, if some groups take so many copies."""
        by_number = np.bincount(copies, self.weight[which], self.count + 1).astype(float)
        return _tail_sums(by_number)[1:]

    def replicas(self) -> Ints:
        """The copies of each member of the groups.

        Copies that save exactly their price fill the room that their block has left, the lowest
        layers first.
        """
        taken = self._demand(self.sure)
        tied = self._demand(self.most) - taken
        _, start, block = np.unique(self.price, return_index=True, return_inverse=True)
        spare = np.bincount(block, self.room - taken)[block]
        tied_before = np.cumsum(tied) - tied
        allotted = np.clip(spare - (tied_before - tied_before[start][block]), 0, tied)
        group = self.groups.of_members()
        copies, most, size = self.sure[group], self.most[group], self.size[group] / self.unit
        undecided = np.flatnonzero(copies < most)
        for layer in np.flatnonzero((allotted > 0) & (self.price > 0)):
            ready = undecided[(copies[undecided] == layer) & (layer < most[undecided])]
            copies[ready[np.cumsum(size[ready]) <= allotted[layer]]] += 1
        return copies

    def row_prices(self) -> Floats:
        """The layers' prices as prices of the rows. What all layers pay goes to storage."""
        storage = self.price[0] if self._storage_binds else 0.0
        each = np.empty(self.count)
        each[self.roomiest] = self.price - storage
        prices = {"each cache": each, "copies": [storage], "misses": [self.fetch_price]}
        return np.concatenate([[], *(prices[row.counts] for row in self.groups.form.rows)])

    def paid(self) -> float:
        """The least that the groups pay in all, cost and prices together."""
        for_room = self.size * np.append(0.0, np.cumsum(self.price))[self.sure]
        cost = self.cost((self.count - self.sure) / self.count)
        return float((self.groups.count * (cost + for_room)).sum())

    def fetches(self) -> float:
        """The groups' use of the row on misses, with these replicas."""
        miss = (self.count - self.replicas()) / self.count
        return float((self.rate[self.groups.of_members()] * miss).sum())


def _row_that_counts(groups: Groups, counts: str) -> tuple[Floats, Floats]:
    """The weights and the room of the row of one kind; if there is none, zeros and infinity."""
    for row, at in groups.form.row_slices():
        if row.counts == counts:
            return row.weight, groups.room[at]
    return np.broadcast_to(0.0, len(groups)), np.array([math.inf])


def _overfull_tails(excess: Floats, block: Ints) -> Bools:
    """In each run of equal ``block``, the shortest tail with the largest positive total excess."""
    opens_block = np.append(True, block[1:] != block[:-1])
    start, own = np.flatnonzero(opens_block), np.cumsum(opens_block) - 1
    to_end = np.append(_tail_sums(excess), 0.0)
    tail = to_end[:-1] - to_end[np.append(start[1:], len(excess))][own]  # to the end of its block
    largest, layer = np.maximum.reduceat(tail, start)[own], np.arange(len(excess))
    first_in_tail = np.maximum.reduceat(np.where(tail == largest, layer, 0), start)[own]
    return (largest > 0) & (layer >= first_in_tail)


def _tail_sums(values: Floats) -> Floats:
    """The sum of the values from each on."""
    return np.cumsum(values[::-1])[::-1]


def _one_size(sizes: Floats) -> bool:
    return bool((sizes == sizes[:1]).all())
