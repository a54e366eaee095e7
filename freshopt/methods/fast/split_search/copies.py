"""Close the duality gap of a small catalogue, by also branching on which cache holds what."""

import numpy as np

from freshopt.core.search import Search
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.split_search.coefficients import MISS, ROUNDING, Coefficients
from freshopt.methods.fast.split_search.layout import Layout
from freshopt.methods.fast.split_search.priced import Priced
from freshopt.methods.fast.split_search.priced_tree import PricedTree, typical_cost
from freshopt.methods.fast.split_search.refit import alternate, refitted
from freshopt.methods.fast.split_search.tree import Nodes

#: New placements of each batch of nodes that get their best shares, at a few milliseconds each.
_REFITS = 2
#: A box that is no wider than this, relatively, has had its chance to close by itself.
_SMALL_BOX = 0.02
#: Newton's steps at a box's centre, from the box's prices; only a rough answer is needed.
_ROUNDS = 12
#: A copy whose odds p have p·(1 − p) below this is shared out only by the smoothing.
_MIXED = 0.002


class CopyTree(PricedTree):
    """Nodes that decide copies as well as shares."""

    patience = 3

    def __init__(self, search: Search, layout: Layout) -> None:
        groups = Groups.of(search.problem, merge=False)
        coefficients = Coefficients(groups, layout.caches)
        priced = Priced(search, coefficients, coefficients.items, typical_cost(search))
        super().__init__(search, layout, priced)
        self.items = groups.members
        self._seen: set[bytes] = set()

    @property
    def cutoff(self) -> float:
        return self.wanted

    @np.errstate(all="ignore")
    def choose(self, nodes: Nodes) -> Ints:
        """Decide a copy where cutting the box could not close it, or do much for its bound."""
        priced, boxes, centres = self.priced, nodes.boxes, nodes.boxes.centres()
        odds = priced.odds(boxes, nodes.state, nodes.copies)
        share = self.share_to_cut(nodes, odds)
        found = priced.at(centres, nodes.state, 1e-2, self.cutoff, nodes.copies, _ROUNDS)
        if len(short := np.flatnonzero(found.bound < self.cutoff)):
            odds[short] = priced.odds(centres[short], found.state[short], nodes.copies[short])
        likeliest = odds.argmax(axis=1)
        broken = self._round(nodes, likeliest)

        # A copy is in doubt if the prices share it out. If it overfills a row by a hair, only
        # prices too large to find would do that, so it is taken to be.
        coefficients, use = priced.coefficients, priced.use
        held = odds.swapaxes(1, 2) @ coefficients.holding
        bulk = np.abs(use / coefficients.unit[:, None, None]).clip(max=1)
        stake = (0.01 + found.prices[:, :-1] * coefficients.unit / priced.unit) @ bulk.max(axis=1)
        blame = np.einsum("pr,rkn->pnk", broken, (use[:, :MISS] > 0) * (1 + bulk[:, :MISS]))
        mixed = held * (1 - held) + 2 * _MIXED * blame * coefficients.holding[likeliest]
        mixed = np.where(nodes.copies == 0, mixed.reshape(nodes.copies.shape), -1)
        doubt = mixed * np.repeat(stake + 0.01, priced.count, axis=1)

        cost, rows = min(self.search.cost, 2 * priced.unit), np.arange(len(share))
        little = np.maximum(cost - found.bound, abs(cost) / len(self.items) ** 2)
        small = boxes.low[rows, share] > (1 - _SMALL_BOX) * boxes.high[rows, share]
        stuck = small | (found.bound < np.minimum(self.cutoff, nodes.bound + little))
        stuck &= (mixed.max(axis=1) > _MIXED) & ~self.splits.undecided(boxes).any(axis=1)
        decide = (stuck | ~boxes.wide.any(axis=1)) & ~nodes.copies.all(axis=1)
        return np.where(decide, priced.count + doubt.argmax(axis=1), share)

    def _round(self, nodes: Nodes, choices: Ints) -> Bools:
        """Offer some of the nodes' placements; the rows on copies that each breaks."""
        search, priced, centres = self.search, self.priced, nodes.boxes.centres()
        holding, room = priced.coefficients.holding[choices], priced.coefficients.room
        miss, room = ((1 - holding) @ centres[..., None])[..., 0], room + ROUNDING * np.abs(room)
        used = np.einsum("pnk,rkn->pr", holding, priced.use[:, :MISS])
        over = used + miss @ priced.use[:, MISS].T > room
        broken = over & ~priced.use[:, MISS].any(axis=1)
        cost = np.take_along_axis(priced.table(centres).cost[:, 0], choices[:, None], axis=1)
        cost = np.where(over.any(axis=1), np.inf, cost.sum(axis=(1, 2)))
        if cost[best := cost.argmin()] + priced.coefficients.groups.other_cost < self.wanted:
            before = search.cost
            self._offer(centres[best], holding[best])
            if search.policy is not None and search.cost < before:
                alternate(search, search.policy.split)
        # The centre of a box may break limits that a placement keeps elsewhere in it.
        left = _REFITS
        for node in sorted(np.flatnonzero(~broken.any(axis=1)), key=lambda at: nodes.bound[at]):
            key = choices[node].tobytes() + (np.frexp(centres[node])[1] // 3).tobytes()
            if left and key not in self._seen:
                self._seen.add(key)
                self._offer(centres[node], holding[node])
                left -= 1
        return broken

    def _offer(self, shares: Floats, holding: Floats) -> None:
        """Offer a placement at some shares, and at its best ones."""
        problem, layout = self.search.problem, self.layout
        row = np.full(len(problem.items), -1)
        row[self.items] = np.arange(len(self.items))
        policy = layout.policy(layout.placed(shares), layout.placed(shares, holding > 0), row)
        self.search.offer(policy)
        if (better := refitted(self.search, policy)) is not None:
            self.search.offer(better)
