"""Branch and bound under limits: where to divide a node, and where to look for policies.

Cutting a box shrinks the error of its tangents, but cannot raise its bound above the best
Lagrangian bound at any one of its splits. So the tree estimates that bound at some promising
splits, and keeps the least estimate as its *ceiling*: cutting alone will prove no more. If the
ceiling stays below the best policy's cost, there are three possible causes, each with its cure:

1. A better policy exists near that split. :class:`LagrangianTree` solves there.
2. The aggregates are too coarse. It makes them finer, and estimates the ceiling afresh.
3. Prices cannot close the gap even at that split, as a few large items do not divide evenly. This
   is a duality gap. That tree then settles for just under its ceiling, and for a small catalogue
   :class:`CopyTree` takes over, which also branches on whether a cache holds an item.
"""

import math

import numpy as np

from freshopt.core.search import Search
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.split_search.lagrangian import (
    BLOCK_CELLS,
    COPIES,
    MISS,
    BoxLagrangian,
    FeatureRows,
    limit_prices,
)
from freshopt.methods.fast.split_search.local_search import alternate, refitted, typical_cost
from freshopt.methods.fast.split_search.splits import ROUNDING, Boxes, Layout, lacking_caches
from freshopt.methods.fast.split_search.tree import NodeBounds, Nodes, SplitTree

#: Aggregates are made no finer once one box's table of choices has this many entries.
_FINEST_CELLS = 2**19
#: Pricing a table of this many entries once takes a few milliseconds, as finding its prices does.
_AFFORDABLE_CELLS = 2**20
#: What a box costs beside its table, as a number of entries.
_OVERHEAD = 1500
#: The nodes with the least bounds, whose centres are looked at in each round.
_PROMISING = 8
#: New placements of each batch of nodes that get their best shares, at a few milliseconds each.
_REFITS = 2
#: A box that is no wider than this, relatively, has had its chance to close by itself.
_SMALL_BOX = 0.02
#: Newton's steps at a box's centre, from the box's prices; only a rough answer is needed.
_CENTRE_STEPS = 12
#: A copy whose odds p have p·(1 − p) below this is fractional only because of the smoothing.
_FRACTIONAL = 0.002


class LagrangianTree(SplitTree):
    """Branch on the shares alone, with aggregates that grow finer as needed."""

    #: Splits that may be solved in vain before the ceiling is put down to a duality gap.
    patience = 16

    def __init__(self, search: Search, layout: Layout, lagrangian: BoxLagrangian) -> None:
        form, rows, items = search.problem.form, lagrangian.rows, lagrangian.rows.items
        fields = {**layout.fields, "rows": [row.name for row in form.rows]}
        super().__init__(search, layout.space, fields)
        self.layout = layout
        self.lagrangian, self.root_state = lagrangian, lagrangian.first_state
        self.rounding = 10 * (4 * ROUNDING + items.size * 2.0**-50)
        self.price_count = len(rows.room)

        # The checker prices the items themselves, so there are three cases.
        # - The cost is not linear. The aggregates prove nothing, and the items give the bound.
        # - It is linear, and no miss share is limited. The aggregates' bound is true, and the
        #   checker's is no lower.
        # - It is linear, but miss shares have ranges. The aggregates' bound is true, but the
        #   checker's tangents depend on each item's own range and may prove less. So the items give
        #   the bound if they are few enough, and otherwise no proof is saved.
        affordable = rows.cells(items) <= _AFFORDABLE_CELLS or lagrangian.aggregates is items
        self._by_items = not form.cost.linear or (items.have_ranges and affordable)
        self.replayable = self._by_items or not items.have_ranges

        self._solved_in_vain, self._rounds = 0, 0
        #: The gap to which the best policy's placement was last solved.
        self._placement_gap = math.inf
        #: The aggregates' bound at the best policy's split, and the cost and the grid it is for.
        self._bound_at_best, self._measured_for = math.inf, (math.inf, 0.0)

    def explore_for(self, effort: float) -> None:
        """Search all splits, or stop after about ``effort`` entries of tables of choices."""
        self.explore(effort / (self._cells + _OVERHEAD))

    @property
    def batch(self) -> int:
        return int(np.clip(BLOCK_CELLS // (self._cells + 1), 2, 512))

    @property
    def cutoff(self) -> float:
        nothing_helps = self._solved_in_vain >= self.patience and not self._can_refine
        return super().cutoff if nothing_helps else self.wanted

    def bound(self, nodes: Nodes) -> NodeBounds:
        old, unit = self.lagrangian, typical_cost(self.search)
        if not 0.25 < unit / old.unit < 4:  # a better policy has changed the scale of the costs
            self.lagrangian = BoxLagrangian(self.search, old.rows, old.aggregates, unit)
        return self.lagrangian.box_bounds(
            nodes.boxes, nodes.state, self.cutoff, nodes.copies, by_items=self._by_items
        )

    def choose(self, nodes: Nodes) -> Ints:
        return self._share_to_cut(nodes, self.lagrangian.odds(nodes.boxes, nodes.state))

    @np.errstate(all="ignore")
    def _share_to_cut(self, nodes: Nodes, odds: Floats) -> Ints:
        """The share whose width costs most, given the odds that each item chooses each set.

        A set loses about its items' stake, times the square of its miss share's relative width.
        """
        lagrangian, boxes, items = self.lagrangian, nodes.boxes, self.lagrangian.aggregates
        low, high = (ends[..., None] for ends in boxes.miss_ranges())
        on_misses = np.abs(lagrangian.prices_on_misses(nodes.state))[:, None]
        stake = (items.cost.b + on_misses + items.cost.curvature(high) * high) * high
        partly_allowed = (low < items.least) | (high > items.most)
        stake += lagrangian.unit / max(items.size, 1) * partly_allowed
        by_set = np.where(odds > 1e-20, odds * stake, 0).sum(axis=2) / high[..., 0] ** 2
        # A share grows at the pivot's expense, so it moves the sets that have just one of the two.
        lacking = lacking_caches(lagrangian.count)
        moves = lacking != (boxes.pivot @ lacking.T)[..., None]
        worth = (np.nan_to_num(by_set)[:, None] @ moves)[:, 0] + lagrangian.unit
        return self.space.share_to_cut(boxes, worth * (boxes.high - boxes.low) ** 2)

    def improve(self, nodes: Nodes) -> None:
        self._rounds += 1
        nodes = nodes.take(np.argsort(nodes.bound)[:_PROMISING])
        self._try_centres(nodes)
        now_and_then = self._rounds >= 8 and self._rounds.bit_count() == 1  # 8, 16, 32, …
        # A placement may keep a limit on misses at only a few splits.
        limits_misses = self.lagrangian.aggregates.have_ranges or self.lagrangian.use[:, MISS].any()
        if now_and_then and limits_misses:
            self._try_off_centre(nodes.boxes.take(slice(1)))
        if self._can_refine and self._too_coarse():
            self._refine()

    def _try_centres(self, nodes: Nodes) -> None:
        """Solve at the most promising centre, if it lowers the ceiling or patience is left."""
        search, centres = self.search, nodes.boxes.centres()
        found = self.lagrangian.at_splits(centres, nodes.state, max(self._resolution / 10, 1e-9))
        best = found.reach.argmin()
        reach = found.reach[best]
        promising = found.bound[best] < self.cutoff and reach < math.inf
        lowers_ceiling = reach + abs(reach) * self._resolution / 2 < self.ceiling
        patient = self._solved_in_vain < self.patience and not self._can_refine
        if promising and (lowers_ceiling or patient):
            before = search.cost
            alternate(search, self.layout.placed(centres[best]))
            gained = before - search.cost > abs(search.cost) * search.target_gap / 10
            if not gained:
                self._solved_in_vain += 1
            self.ceiling = min(self.ceiling, reach)

    def _try_off_centre(self, box: Boxes) -> None:
        """Look in one box for policies that its centre does not allow."""
        (centre,), leeway = box.centres(), 4 * (box.high - box.low).max()
        alternate(self.search, self.layout.placed(centre), leeway)
        may_be_idle = box.low == 0
        if not self.layout.idle_empty and may_be_idle.any() and not may_be_idle.all():
            # An item that needs a copy but may have no hit needs a share of exactly 0.
            (split,) = Boxes(box.low, np.where(may_be_idle, 0, box.high)).centres()
            alternate(self.search, self.layout.placed(split))

    def _too_coarse(self) -> bool:
        """Whether the aggregates' cost is so far from the items' that it holds the gap open."""
        search, lagrangian = self.search, self.lagrangian
        if search.policy is None:
            return self._solved_in_vain > 0
        if not (shares := self.layout.searched(search.policy.split)).any():
            return False
        if self._measured_for != (search.cost, lagrangian.aggregates.density):
            self._measured_for = search.cost, lagrangian.aggregates.density
            split, tolerance = shares[None] / shares.sum(), max(search.target_gap / 20, 1e-9)
            found = lagrangian.at_splits(split, self.root_state, tolerance)
            self._bound_at_best, self.ceiling = found.bound[0], min(self.ceiling, found.reach[0])
        estimate = self._bound_at_best
        if self._solved_in_vain >= 2:  # the ceiling then seems to promise what is not there
            estimate = min(estimate, self.ceiling)
        loss = search.cost - estimate
        if self._by_items:  # the aggregates only find prices, and an error either way spoils those
            loss = abs(loss)
        return bool(loss > abs(search.cost) * self._resolution)

    def _refine(self) -> None:
        """Make the grid twice as fine; but first solve the best policy's split more exactly."""
        search, old = self.search, self.lagrangian
        if search.policy is not None and self._placement_gap > 2 * self._resolution:
            gap = alternate(search, search.policy.split)
            self._placement_gap = min(gap, self._resolution)
            return
        finer = old.rows.items.on_grid(2 * old.aggregates.density, search)
        self.lagrangian = BoxLagrangian(search, old.rows, finer, old.unit)
        self.ceiling, self._solved_in_vain = math.inf, 0

    @property
    def _can_refine(self) -> bool:
        return self.lagrangian.aggregates.density < 2**16 and self._cells < _FINEST_CELLS

    @property
    def _cells(self) -> int:
        return self.lagrangian.rows.cells(self.lagrangian.aggregates)

    @property
    def _resolution(self) -> float:
        """The relative difference in cost that matters at present."""
        return max(self.search.target_gap / 2, min(self.search.gap / 4, 0.1))


class CopyTree(LagrangianTree):
    """Branch on single copies as well as on shares. Every item is an aggregate of its own."""

    patience = 3

    def __init__(self, search: Search, layout: Layout) -> None:
        groups = Groups.of(search.problem, merge=False)
        rows = FeatureRows(groups, layout.caches)
        lagrangian = BoxLagrangian(search, rows, rows.items, typical_cost(search))
        super().__init__(search, layout, lagrangian)
        self.copy_items = groups.members
        self._refitted: set[bytes] = set()

    @property
    def cutoff(self) -> float:
        return self.wanted  # it has no ceiling to settle for

    @np.errstate(all="ignore")
    def choose(self, nodes: Nodes) -> Ints:
        """Cut a share, unless that has little left to give and some copy is in doubt.

        The copy that is then decided is the one with the most doubt times stake.
        """
        lagrangian, boxes, centres = self.lagrangian, nodes.boxes, nodes.boxes.centres()
        odds = lagrangian.odds(boxes, nodes.state, nodes.copies)
        share = self._share_to_cut(nodes, odds)

        # Where even the centre's bound falls short, it is the centre's placement that must change.
        centre = lagrangian.at_splits(
            centres, nodes.state, 1e-2, self.cutoff, nodes.copies, _CENTRE_STEPS
        )
        if len(short := np.flatnonzero(centre.bound < self.cutoff)):
            odds[short] = lagrangian.odds(centres[short], centre.state[short], nodes.copies[short])
        broken = self._offer_placements(nodes, odds.argmax(axis=1))
        doubt, stake = self._doubts(nodes, odds, broken, limit_prices(centre.prices))

        # Cutting can at best raise a node's bound to its centre's. That gains little if it is less
        # than what would still be left to close, or than a duality gap of the usual size: about the
        # cost over the square of the number of items. Until there is a policy, twice the typical
        # cost stands for its cost.
        cost, each = min(self.search.cost, 2 * lagrangian.unit), np.arange(len(share))
        little = np.maximum(cost - centre.bound, abs(cost) / len(self.copy_items) ** 2)
        gains_little = centre.bound < np.minimum(self.cutoff, nodes.bound + little)
        small = boxes.low[each, share] > (1 - _SMALL_BOX) * boxes.high[each, share]
        in_doubt = (doubt.max(axis=1) > _FRACTIONAL) & ~self.space.undecided(boxes).any(axis=1)
        cannot_cut = ~boxes.wide.any(axis=1)
        decide = (((small | gains_little) & in_doubt) | cannot_cut) & ~nodes.all_decided
        return np.where(decide, lagrangian.count + (doubt * stake).argmax(axis=1), share)

    def _doubts(
        self, nodes: Nodes, odds: Floats, broken: Bools, prices: Floats
    ) -> tuple[Floats, Floats]:
        """By node and copy: how much it is in doubt (−1 if it is decided), and how much it matters.

        A copy is in doubt if the prices make it fractional. One that overfills a row by a hair is
        taken to be in doubt too, as only prices too large to find would make it so. Its stake is
        the part of each row that it takes up, at that row's price. The 0.01s keep a copy that has
        no price yet from counting for nothing.
        """
        lagrangian, rows, use = self.lagrangian, self.lagrangian.rows, self.lagrangian.use
        bulk = np.abs(use / rows.row_unit[:, None, None]).clip(max=1)
        held = odds.swapaxes(1, 2) @ rows.holding
        # A copy is blamed for each broken row that it uses, and more so if it is bulky.
        blame = np.einsum("br,rkn->bnk", broken, (use[:, COPIES] > 0) * (1 + bulk[:, COPIES]))
        doubt = held * (1 - held) + 2 * _FRACTIONAL * blame * rows.holding[odds.argmax(axis=1)]
        doubt = np.where(nodes.copies == 0, doubt.reshape(nodes.copies.shape), -1)
        stake = (0.01 + prices * rows.row_unit / lagrangian.unit) @ bulk.max(axis=1)
        return doubt, np.repeat(stake + 0.01, lagrangian.count, axis=1)

    def _offer_placements(self, nodes: Nodes, sets: Ints) -> Bools:
        """Offer the best of some placements, which give a set by node and item.

        Returns:
            By node and row, whether it is a row on copies that the placement breaks.
        """
        search, lagrangian, rows = self.search, self.lagrangian, self.lagrangian.rows
        centres, holding, use = nodes.boxes.centres(), rows.holding[sets], lagrangian.use
        miss = ((1 - holding) @ centres[..., None])[..., 0]
        used = np.einsum("bnk,rkn->br", holding, use[:, COPIES]) + miss @ use[:, MISS].T
        over = used > rows.room + ROUNDING * np.abs(rows.room)

        paid = np.take_along_axis(lagrangian.choices(centres).cost[:, 0], sets[:, None], axis=1)
        costs = np.where(over.any(axis=1), np.inf, paid.sum(axis=(1, 2)))
        best = costs.argmin()
        if costs[best] + rows.other_cost < self.wanted:
            before = search.cost
            self._offer(centres[best], holding[best])
            if search.policy is not None and search.cost < before:
                alternate(search, search.policy.split)

        # The centre of a box may break limits on misses that the placement keeps elsewhere in it.
        broken, left = over & ~use[:, MISS].any(axis=1), _REFITS
        for node in sorted(np.flatnonzero(~broken.any(axis=1)), key=lambda at: nodes.bound[at]):
            # A refit moves the shares only so far, so it is repeated if they are far from before.
            _, exponents = np.frexp(centres[node])
            key = sets[node].tobytes() + (exponents // 3).tobytes()
            if left and key not in self._refitted:
                self._refitted.add(key)
                self._offer(centres[node], holding[node])
                left -= 1
        return broken

    def _offer(self, shares: Floats, holding: Floats) -> None:
        """Offer a placement at some shares, and at its best ones."""
        search, layout = self.search, self.layout
        row = np.full(len(search.problem.items), -1)
        row[self.copy_items] = np.arange(len(self.copy_items))
        policy = layout.policy(layout.placed(shares), layout.placed(shares, holding > 0), row)
        search.offer(policy)
        if (better := refitted(search, policy)) is not None:
            search.offer(better)
