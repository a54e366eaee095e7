"""The method ``greedy``: an equal split with capacities, by marginal gains.

Put the caches in falling order of capacity, and call an item's l-th copy layer l. What that copy
saves, equation (23), falls with l because f is convex. By the Gale–Ryser theorem, replica counts
fit exactly when, for every j, the layers from j on hold no more than the caches from j on can. So
the best prices rise with l, and an item takes each copy that saves over its price.

The prices come from one bisection that runs on all layers at once: at each step, those of a block
of layers whose tail is over-full go up, and the rest go down. With items of one size the result
is exact. Otherwise the prices are those of the linear relaxation, and prove a bound.
"""

import math
import time

import numpy as np

from freshopt.core.cost import ratio
from freshopt.core.form import Form
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.replicas import spread
from freshopt.core.search import Search
from freshopt.core.validate import Floats, Ints
from freshopt.methods.fast.bisection import lowest_price
from freshopt.methods.fast.presolve import Groups
from freshopt.theory import proposition4


def applies(problem: Problem) -> bool:
    """Whether shares are equal, and the rows are at most one of each kind, on one set of sizes."""
    form, rows = problem.form, problem.form.rows
    if form.item_shares is not None or form.copy_ranges or form.charges or form.required.any():
        return False
    sizes = [row.weight for row in rows if row.counts != "misses"]
    plain = all(isinstance(r.items, slice) and r.caches is None and not r.signed for r in rows)
    equal = problem.kind == "equal" or np.ptp(problem.caches.shares) == 0
    alike = all(size is sizes[0] or np.array_equal(size, sizes[0]) for size in sizes)
    return bool(equal and plain and alike and len({row.counts for row in rows}) == len(rows))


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
    form, problem = groups.form, search.problem
    places = {row.counts: at for row, at in form.row_slices()}

    def at(fetch_price: float) -> Layers:
        layers = Layers(groups, fetch_price, search.deadline)
        prices = layers.row_prices()
        search.prove(groups.bound(layers.priced_cost(), prices), "certificate", form.named(prices))
        return layers

    best = at(0.0)
    if "misses" in places and best.fetches() > (room := float(groups.room[places["misses"]][0])):
        dearest = form.paper_cost(1 / best.count) if len(groups) else np.zeros(0)
        worst = groups.other_cost + groups.count @ np.maximum(dearest, form.paper_cost.b)

        def excess(price: float) -> float:
            nonlocal best
            if search.bound > 2 * worst + 1e-300 or not search.remaining:
                raise TimeoutError  # a bound above every cost: the general method will show why
            trial = at(price)
            best = trial if (over := trial.fetches() - room) <= 0 else best
            return over

        guess = float(ratio(worst, groups.count @ best.rate).clip(1e-100, 1e100))
        try:
            lowest_price(excess, guess, 0.1 * search.target_gap * search.bound)
        except TimeoutError:
            return (at(1e6 * guess) if search.remaining else best).row_prices()
    if _one_size(best.size):
        counts = np.zeros(len(problem.items), np.int64)
        counts[groups.members] = best.replicas()
        search.offer(spread(problem.caches.shares, counts, best.slots))
    return best.row_prices()


def _one_size(sizes: Floats) -> bool:
    return bool((sizes == sizes[:1]).all())


def _row(form: Form, room: Floats, counts: str) -> tuple[Floats, Floats]:
    """The weights and the room of the row of one kind; with no such row, no weight and no end."""
    for row, at in form.row_slices():
        if row.counts == counts:
            return row.weight, room[at]
    return np.broadcast_to(0.0, len(form)), np.array([math.inf])


class Layers:
    """The best price for each layer, and the copies that each group wants at those prices.

    At the ``deadline`` it settles for the lowest prices so far at which the copies fit, or
    raises ``TimeoutError`` if it has none yet.
    """

    def __init__(self, groups: Groups, fetch_price: float, deadline: float) -> None:
        self.groups, self.fetch_price, form = groups, fetch_price, groups.form
        self.count = count = form.cache_count or 0
        (size, capacity), (stored, storage), (self.rate, _) = (
            _row(form, groups.room, counts) for counts in ("each cache", "copies", "misses")
        )
        self.size, capacity = np.maximum(size, stored), np.broadcast_to(capacity, count)
        self.cost = form.paper_cost.plus(fetch_price * self.rate)
        self.roomiest = np.argsort(-capacity, kind="stable")
        # With one size, counting items in place of sizes keeps every sum exact.
        one_size = _one_size(self.size)
        self.unit = float(self.size[0]) if one_size and self.size.any() else 1.0
        self.weight = groups.count * (self.size / self.unit)

        def whole(room: Floats) -> Floats:
            return np.floor(room / self.unit * (1 + 1e-15)) if one_size else room

        room = np.minimum(whole(capacity), self.weight.sum() + 1)
        #: How many items each cache can hold, if that is limited and they have one size.
        self.slots = room.astype(int) if one_size and size.any() else None
        self.tails = np.cumsum(room[self.roomiest][::-1])[::-1]
        # A storage limit caps every tail, which is the same as smaller capacities.
        self.room = -np.diff(np.minimum(self.tails, whole(storage)), append=0.0)
        oldest = count - np.ceil(form.least_miss * count).astype(np.int64)
        # Group g surely takes sure[g] copies; any more, up to most[g], tie with their price.
        self.most = np.minimum(proposition4.replicas_for(self.cost, count, deadline), oldest)
        if (self.most < 0).any():
            raise TimeoutError
        self.sure = np.where(self.size > 0, 0, self.most)
        self.price = np.zeros(count)
        if (np.cumsum((self._demand(self.most) - self.room)[::-1]) <= 0).all():
            self.sure = self.most
        else:
            self._bisect(deadline)

    def _demand(self, copies: Ints, which: Ints | slice = slice(None)) -> Floats:
        """The total size in each layer."""
        exactly = np.bincount(copies, self.weight[which], self.count + 1)
        return np.cumsum(exactly[::-1])[::-1][1:].astype(float)

    def _wanted(self, which: Ints, price: Floats) -> Ints:
        """How many copies save more than their layer's price."""
        count, cost, size = self.count, self.cost[which], self.size[which]
        fetches, price = cost.b / size / count, np.append(price, np.inf)
        miss = (count - np.arange(count + 2.0).clip(max=count)) / count
        if cost.linear:  # every item's age term is then a multiple of one table
            table, scale = cost.ageing.value(miss[:count], cost.churn), cost.a / size
            rises = np.append(np.diff(table), [0.0, 0.0])
        low, high = self.sure[which], self.most[which]
        for _ in range(int((high - low).max(initial=0)).bit_length()):
            middle = (low + high) >> 1
            if cost.linear:
                older = scale * rises[middle]
            else:
                with np.errstate(invalid="ignore"):
                    older = (cost.age(miss[middle + 1]) - cost.age(miss[middle])) / size
            takes = (fetches - older > price[middle]) & (middle < high)
            low, high = np.where(takes, middle + 1, low), np.where(takes, high, middle)
        return low

    def _bisect(self, deadline: float) -> None:
        # Each price lies in (low, high]. Doubles are halved as integers, and −1 is below 0.0.
        top = float(ratio(self.cost.b, self.size)[self.size > 0].max()) / self.count
        low = np.full(self.count, -1)
        high = np.full(self.count, np.float64(2 * top).view(np.int64))
        layer = np.arange(self.count)
        undecided = np.flatnonzero(self.sure < self.most)
        decided = self._demand(np.where(self.sure < self.most, 0, self.most))
        while (high - low > 1).any():
            if time.monotonic() > deadline:
                self.sure[undecided] = self._wanted(undecided, high.view(np.float64))
                self.most = self.sure
                break
            middle = low + (high - low + 1) // 2
            wanted = self._wanted(undecided, middle.view(np.float64))
            excess = decided + self._demand(wanted, undecided) - self.room
            open_ = high - low > 1
            up = _overfull_tails(excess, high) & open_
            down = ~up & open_
            low, high = np.where(up, middle, low), np.where(down, middle, high)
            # A copy that is wanted at a price which then falls is sure, as are those before it.
            last_down = np.append(0, np.maximum.accumulate(np.where(up, 0, layer + 1)))
            next_up = np.minimum.accumulate(np.where(up, layer, self.count)[::-1])[::-1]
            sure = np.maximum(self.sure[undecided], last_down[wanted])
            most = np.minimum(self.most[undecided], np.append(next_up, self.count)[wanted])
            self.sure[undecided], self.most[undecided] = sure, most
            decided += self._demand(sure[sure == most], undecided[sure == most])
            undecided = undecided[sure < most]
        self.price = high.view(np.float64)

    def replicas(self) -> Ints:
        """Copies of each member of the groups. Tied copies fill the lowest layers first."""
        taken = self._demand(self.sure)
        tied = self._demand(self.most) - taken
        _, start, block = np.unique(self.price, return_index=True, return_inverse=True)
        spare = np.bincount(block, self.room - taken)[block]
        before = np.cumsum(tied) - tied
        share = np.clip(spare - (before - before[start][block]), 0, tied)
        group = self.groups.of_members()
        copies, most, size = self.sure[group], self.most[group], self.size[group] / self.unit
        undecided = np.flatnonzero(copies < most)
        for layer in np.flatnonzero((share > 0) & (self.price > 0)):
            ready = undecided[(copies[undecided] == layer) & (layer < most[undecided])]
            copies[ready[np.cumsum(size[ready]) <= share[layer]]] += 1
        return copies

    def row_prices(self) -> Floats:
        """The layers' prices as prices of the rows."""
        storage = self.price[0] if self.room.sum() < self.tails[0] else 0.0
        each = np.empty(self.count)
        each[self.roomiest] = self.price - storage
        prices = {"each cache": each, "copies": [storage], "misses": [self.fetch_price]}
        return np.concatenate([[], *(prices[row.counts] for row in self.groups.form.rows)])

    def priced_cost(self) -> float:
        """The least total of the groups' costs and their charges at these prices."""
        charge = self.size * np.append(0.0, np.cumsum(self.price))[self.sure]
        cost = self.cost((self.count - self.sure) / self.count)
        return float((self.groups.count * (cost + charge)).sum())

    def fetches(self) -> float:
        """The groups' use of the row on misses, with these replicas."""
        miss = (self.count - self.replicas()) / self.count
        return float((self.rate[self.groups.of_members()] * miss).sum())


def _overfull_tails(excess: Floats, block: Ints) -> np.ndarray:
    """In each run of equal ``block``, the shortest tail with the largest positive total excess."""
    first = np.append(True, block[1:] != block[:-1])
    start, index = np.flatnonzero(first), np.cumsum(first) - 1
    tail = np.append(np.cumsum(excess[::-1])[::-1], 0.0)
    tail = tail[:-1] - tail[np.append(start[1:], len(excess))][index]
    largest = np.maximum.reduceat(tail, start)[index]
    layer = np.arange(len(excess))
    cut = np.maximum.reduceat(np.where(tail == largest, layer, 0), start)[index]
    return (largest > 0) & (layer >= cut)
