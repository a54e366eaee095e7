"""The core problem: the few choices that the prices leave in doubt, as an integer program.

An *option* is one set of caches for one group. Its *reduced cost* is how much more an item pays for
it than for its best set, at the prices. Every policy costs at least the Lagrangian bound plus the
reduced costs of its options. So an option whose reduced cost is more than the gap is in no better
policy than the one in hand. This is reduced-cost fixing, and it leaves most groups one option.

The core problem, as Balas and Zemel call it for knapsacks, takes a given number of the options of
least reduced cost. Every other group is *settled* in the set that column generation gave it. Any
policy outside the core costs at least the bound plus the least reduced cost that was left out. Once
that is enough to close the gap, solving the core solves the whole problem.

If the cost retunes, an option has no one cost and use, so the program is a relaxation. Fix a price
π on origin rate. Give each option its cost at the best timers for π, with that price paid on its
fetches, and refund the price of the row's room. In the row itself, count only the fetches that even
the longest timers make. No placement costs less than it does there, and at the π that its
timers need, the two agree.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from freshopt.core.bisection import lowest_price
from freshopt.core.validate import Floats
from freshopt.methods.fast.presolve import ROUNDING
from freshopt.methods.fast.prices.column_generation import Vertex
from freshopt.methods.fast.prices.relaxation import Choices, Lagrangian
from freshopt.methods.fast.rows import Use
from freshopt.solvers.milp.program import Outcome, Program, Request
from freshopt.solvers.milp.solve import MilpSolve, run_solver

#: The part of the time left in which the solver searches, before its claim is confirmed.
_SEARCH_TIME = 0.7
#: If an answer breaks a limit within the solver's tolerance, it is asked again with less room.
_MARGINS = (0.0, 1e-6, 1e-4)


class Costing(NamedTuple):
    """What one item of each option uses and costs, and what the settled groups do in all.

    Attributes:
        paid: the prices that these costs include: zeros, but for a π on origin rate.
    """

    options: Use
    settled: Use
    paid: Floats


class CoreProblem:
    """About ``size`` options beside the best ones, around a vertex of the linear program.

    Attributes:
        options: in order of group. A group that has options is *in doubt*.
        owner: for each option, which of the groups in doubt it is for, counting from 0.
        first, count: for each group in doubt, its first option and its number of items.
        reduced: each option's reduced cost.
        settled: the sets of all the other groups.
        costing: the costs and uses at ``prices``.
        retuning: gives them at other prices on origin rate; None unless the cost retunes.
        bound: the Lagrangian bound at ``prices``.
        error: how far rounding may have moved a reduced cost.
        outside: no policy that is not made of these options costs less than this.
    """

    def __init__(self, relaxation: Lagrangian, vertex: Vertex, size: int) -> None:
        self.relaxation, self.search, self.groups = relaxation, relaxation.search, relaxation.groups
        self.prices, pricing, groups = relaxation.prices, relaxation.pricing, relaxation.groups
        best = relaxation.price(self.prices)
        best_held = best.choices.matrix(len(groups))
        alternatives, left_out = pricing.alternatives(self.prices, best, size)

        # The vertex may give a group a set that is not its best. If that set is too dear to be an
        # alternative, the group is put in doubt. If it only ties, the group may stay settled: there
        # can be millions of ties, and the vertex's choice among them is what keeps the rows.
        not_best = (best_held != vertex.main.held).any(axis=1)
        second_best = vertex.main.take(not_best)._replace(fetch_price=best.choices.fetch_price)
        extra = pricing.each_use(second_best).priced(self.prices) - best.value[second_best.group]
        dear = second_best.group[(extra > left_out) & (left_out > 0)]
        in_doubt = np.zeros(len(groups), bool)
        # Group 0 is added so that the program is never empty.
        in_doubt[np.concatenate([[0], alternatives.group, vertex.divided.group, dear])] = True

        their_best = Choices(np.flatnonzero(in_doubt), best_held[in_doubt])
        parts = vertex.main.take(in_doubt), their_best, alternatives, vertex.divided
        self.options = options = _distinct(parts)
        _, self.first, self.owner = np.unique(options.group, return_index=True, return_inverse=True)
        self.count = groups.count[in_doubt]
        self.settled = vertex.main.take(~in_doubt)
        all_of_them = np.array([0, len(self.settled.group)])
        settled_use = pricing.use(self.settled, groups.count[~in_doubt], all_of_them).take(0)
        self.costing = Costing(pricing.each_use(options), settled_use, np.zeros_like(self.prices))
        self.retuning = None if pricing.origin is None else Retuning(self, pricing.origin)
        if self.retuning is not None:
            self.costing = self.retuning.at(best.choices.fetch_price)
        paid = self.costing.options.priced(self.prices - self.costing.paid)
        self.reduced = paid - best.value[options.group]

        self.bound = groups.bound(float((groups.count * best.bound).sum()), self.prices)
        # Reduced costs are differences of totals this large.
        self.error = 1e-11 * (abs(self.bound) + float(self.prices @ groups.stated))
        self.outside = self.bound
        if not not_best[~in_doubt].any():  # or else some group's best set is itself left out
            self.outside += max(left_out - self.error, 0.0)

    @property
    def goal(self) -> float:
        """The bound that proves the gap."""
        if self.search.policy is None:
            return math.inf
        return self.search.cost - max(0.99 * self.search.target_gap, 5e-14) * abs(self.search.cost)

    @property
    def suffices(self) -> bool:
        """Whether no option that is left out could keep the gap open."""
        return self.outside >= self.goal

    def offer(self, amounts: Floats) -> bool:
        """Offer the policy in which so many items take each option."""
        settled, is_taken = self.settled, amounts > 0.5
        taken = self.options.take(is_taken)
        at = np.searchsorted(settled.group, taken.group)
        group = np.insert(settled.group, at, taken.group)
        held = np.insert(settled.held, at, taken.held, axis=0)
        counts = np.insert(self.groups.count[settled.group], at, amounts[is_taken].round())
        return self.relaxation.offer(Choices(group, held), counts.astype(int))


class Retuning:
    """A core problem's costs at any price on origin rate.

    Attributes:
        place: that of this price among all the prices.
        untuned: the costing at a price of 0. Its row on origin rate has the fewest fetches.
    """

    def __init__(self, core: CoreProblem, place: int) -> None:
        self.place, self.untuned, pricing = place, core.costing, core.relaxation.pricing
        self.room, self.usual_price = float(core.groups.room[place]), pricing.usual_fetch_price
        # Only cached items have timers. The arrays have the options first, and then settled groups.
        is_cached = np.asarray(core.settled.held.any(axis=1))
        cached, uncached = core.settled.take(is_cached), core.settled.group[~is_cached]
        group, held = np.append(core.options.group, cached.group), (core.options.held, cached.held)
        self.sets = pricing.sets(Choices(group, np.vstack(held)))
        self.cost = pricing.form.cost[group]
        self.rates, self.settled_count = pricing.rates[group], core.groups.count[cached.group]
        self.uncached_rate = float(core.groups.count[uncached] @ pricing.rates[uncached])
        self.unpriced_costs = self.cost.in_sets(self.sets)
        at_longest_timers = self.rates * self.cost.times(0.0).fetches(self.sets)
        fewest = self._apart(at_longest_timers, self.uncached_rate)
        self.untuned.options.rows[:, place], self.untuned.settled.rows[place] = fewest

    def at(self, price: float) -> Costing:
        """The costing with a price on each fetch."""
        rise = self.cost.plus(price * self.rates).in_sets(self.sets) - self.unpriced_costs
        on_options, on_settled = self._apart(rise, price * self.uncached_rate)
        options, settled, no_prices = self.untuned
        paid = no_prices.copy()
        paid[self.place] = price
        options = options._replace(cost=options.cost + on_options)
        return Costing(options, settled._replace(cost=settled.cost + on_settled), paid)

    def price_for(self, amounts: Floats, guess: float, tolerance: float) -> float:
        """The least price at which so many items in each option keep the row; perhaps infinity."""

        def excess(price: float) -> float:
            fetches = self.rates * self.cost.plus(price * self.rates).fetches(self.sets)
            by_option, settled = self._apart(fetches, self.uncached_rate)
            return float(amounts @ by_option + settled - self.room)

        fewest = amounts @ self.untuned.options.rows[:, self.place]
        if fewest + self.untuned.settled.rows[self.place] > self.room:
            return math.inf
        if excess(0.0) > 0:
            return lowest_price(excess, guess or self.usual_price, tolerance)
        return 0.0

    def _apart(self, values: Floats, uncached: float) -> tuple[Floats, float]:
        """Values for the options, and the total for all the settled groups."""
        count = len(values) - len(self.settled_count)
        return values[:count], float(self.settled_count @ values[count:]) + uncached


def _distinct(parts: Sequence[Choices]) -> Choices:
    """The choices in any of some parts, each once, in order of group."""
    choices = Choices(np.concatenate([p.group for p in parts]), np.vstack([p.held for p in parts]))
    keys = np.column_stack([choices.group, np.packbits(choices.held, axis=1)])
    return choices.take(np.unique(keys, axis=0, return_index=True)[1])


class MoveProgram:
    """A core problem for the solver: how many items *move* from their best option to each other.

    The rows are then knapsack rows, for which solvers find cuts that they miss where every option
    is a variable.
    """

    def __init__(self, core: CoreProblem) -> None:
        self.core, self.search = core, core.search
        groups, (options, settled, paid) = core.groups, core.costing
        #: The best option of each group in doubt; and the other options, with their groups.
        self.best = np.lexsort((core.reduced, core.owner))[core.first]
        self.moves = np.delete(np.arange(len(core.owner)), self.best)
        self.owner = core.owner[self.moves]

        best = options.take(self.best)
        before, after = best.take(self.owner), options.take(self.moves)
        room = groups.room - (settled.rows + core.count @ best.rows)
        # How far rounding may have moved the room and the cost before any move.
        room_error = ROUNDING * (np.abs(settled.rows) + core.count @ np.abs(best.rows))
        self.cost_error = ROUNDING * float(abs(settled.cost) + core.count @ np.abs(best.cost))

        # Below the rows comes one for each group, which has only so many items to move.
        size, doubtful = len(self.moves), len(core.count)
        in_group = sparse.csr_array(
            (np.ones(size), (self.owner, np.arange(size))), (doubtful, size)
        )
        self.program = Program(
            cost=after.cost - before.cost,
            matrix=sparse.vstack([sparse.csr_array((after.rows - before.rows).T), in_group]),
            row_lower=np.full(len(room) + doubtful, -np.inf),
            row_upper=np.append(room, core.count),
            lower=np.zeros(size),
            upper=core.count[self.owner],
            integer=np.ones(size, bool),
            constant=groups.bound(float(settled.cost + core.count @ best.cost), paid),
            slack=np.append(room_error + ROUNDING * groups.stated, np.zeros(doubtful)),
        )
        self._run: MilpSolve | None = None

    def improve(self, seconds: float) -> None:
        """Look for a better policy, and believe nothing else that the solver says."""
        search, program = self.search, self.program
        request = self._request(min(seconds, search.remaining), 0.25)

        def accepted(outcome: Outcome) -> bool:
            return outcome.values is None or self._offer(program.rounded(outcome.values))

        def should_stop(outcome: Outcome) -> bool:
            return accepted(outcome) and search.finished

        largest_use = np.abs(self.core.costing.options.rows).max(axis=0)
        for margin in _MARGINS:
            upper = program.row_upper.copy()
            upper[: len(largest_use)] -= margin * largest_use
            if accepted(run_solver(replace(program, row_upper=upper), request, watch=should_stop)):
                return

    def solve(self) -> None:
        """Let the solver find its best policy, and keep some time for :meth:`prove`."""
        search, request = self.search, self._request(_SEARCH_TIME * self.search.remaining, 0.5)
        self._run = MilpSolve(
            self.program, request, self._offer, cutoff=search.cost, watch=lambda _: search.finished
        )
        self._run.search()
        self._run.request = replace(request, deadline=search.deadline)

    def prove(self) -> None:
        """After :meth:`solve`, take the solver's bound as far as it can be confirmed."""
        search, run, core = self.search, self._run, self.core
        assert run is not None
        run.confirm(search.cost)
        bound = min(min(run.bound, run.best.cutoff) - self.cost_error, core.outside)
        # A bound that is better only by rounding is not worth the loss of a replayable proof.
        if search.gap > search.target_gap and bound > search.bound + core.error:
            search.prove(bound, "solver")

    def _offer(self, moved: Floats) -> bool:
        """Offer the policy in which so many items make each move."""
        amounts = np.zeros(len(self.core.owner))
        amounts[self.moves] = moved
        amounts[self.best] = self.core.count - np.bincount(self.owner, moved, len(self.best))
        return bool(amounts.min() >= 0) and self.core.offer(amounts)

    def _request(self, seconds: float, part_of_gap: float) -> Request:
        search = self.search
        unit = self.core.relaxation.unit if search.policy is None else abs(search.cost)
        enough = search.bound + search.target_gap * abs(search.bound)
        gap = part_of_gap * search.target_gap
        return Request(unit or 1.0, time.monotonic() + seconds, gap, good_enough=enough)
