"""The best prices, by column generation (Dantzig–Wolfe decomposition).

Suppose that an item could mix several sets of caches, with weights that add up to 1. That is a
linear program. Its optimum is the best Lagrangian bound, and its duals are the best prices. It has
a column for every item and set, far too many to write down, so they are added as they are needed:

1. The *master* program mixes the columns so far, at the least cost that keeps the rows. That cost
   is at least the optimum, and the master's duals are new prices.
2. The items choose at those prices. This gives a bound, which is at most the optimum, and new
   columns.
3. Repeat until the cost and the bound meet.

Neighbouring groups are bundled into a few hundred *segments*, and a column is what a whole segment
chose in one round. So the master is as small for a million items as for a thousand.

If no mixture keeps the rows, the master minimises their excess instead, as in phase one of the
simplex method. That ends in a mixture which keeps them, or in prices which prove that none does.
"""

import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.prices.relaxation import GRACE, Choices, Lagrangian, Pricing
from freshopt.methods.fast.rows import Use
from freshopt.solvers.milp.highs import WarmLp
from freshopt.solvers.milp.program import Program

#: The part of the time that goes to finding prices; the rest is kept for finding a policy.
_PRICING_TIME = 0.6
#: The relative excess over the rows that is put down to the solver's tolerance.
_NO_EXCESS = 1e-13
#: Segments are cut this many times by the number of groups, and as many by their cost, so that
#: neither the popular end of a catalogue nor its long tail is coarse.
_CUTS = 64
#: The most quotas whose groups get segments of their own, and the cuts that each then adds.
MOST_QUOTAS, _QUOTA_CUTS = 500, 4
#: A segment that the best mixture divides is cut into this many pieces, and mixed again.
_PIECES = 16
#: Columns for each row of the master, beyond which the dearer half are forgotten.
_MOST_COLUMNS = 16
#: A weight this near 1 is the whole of its segment.
_WHOLE = 1 - 1e-9
#: An upper bound that tells the solver the size of the weights. None reaches it, so it has no dual.
_AMPLE = 2.0


class Vertex(NamedTuple):
    """The best mixture, group by group. At a vertex, it divides no more groups than there are rows.

    Attributes:
        main: every group's set; for one that is divided, the set with the most weight.
        divided: each set of the groups that are divided between several.
    """

    main: Choices
    divided: Choices


class Columns(NamedTuple):
    """Column i is the groups ``start[i]`` to ``stop[i] - 1``, as they chose in ``round[i]``."""

    start: Ints
    stop: Ints
    round: Ints
    use: Use

    def take(self, which: Ints | Bools) -> "Columns":
        """Some of the columns."""
        return Columns(self.start[which], self.stop[which], self.round[which], self.use.take(which))

    def places(self) -> list[tuple[int, int, int]]:
        """The round, the start and the stop of each."""
        return list(zip(self.round.tolist(), self.start.tolist(), self.stop.tolist(), strict=True))


class Mixture(NamedTuple):
    """The best weights of some columns, their objective value, and the rows' prices."""

    columns: Columns
    weights: Floats
    value: float
    prices: Floats


def generate_columns(relaxation: Lagrangian, known: list[Choices]) -> Vertex:
    """Leave the best prices in the relaxation. Start from the ``known`` choices.

    ``known[0]`` gives every segment its first column, so it should have an allowed set for each
    group. Any round of pricing does, as a group that needs a copy always takes part.
    """
    search, master = relaxation.search, Master(relaxation.pricing, known[0])
    deadline = time.monotonic() + _PRICING_TIME * search.remaining
    for choices in known[1:]:
        master.add(choices)
    mixture = _minimise_cost(relaxation, master, deadline)
    if mixture is None:
        nearest = _minimise_excess(relaxation, master, deadline)
        if not search.finished:
            mixture = _minimise_cost(relaxation, master, deadline) or nearest
    if mixture is None:
        count = len(relaxation.groups)
        return Vertex(Choices(np.arange(count), known[0].matrix(count)), known[0].take(slice(0)))
    return master.vertex(mixture, relaxation.unit, search.deadline + GRACE)


def _minimise_cost(relaxation: Lagrangian, master: "Master", deadline: float) -> Mixture | None:
    """The loop of column generation. It returns None if the master has no solution.

    The duals of an early master swing widely. So the items are asked half way between those and
    the best prices so far (Wentges's smoothing), and at the duals only if that gives nothing new.
    """
    search, groups, mixture = relaxation.search, relaxation.groups, None
    # The best prices so far, and their bound. To compare that with the master's value, it leaves
    # out the items that are in no group, and refunds the master's slightly larger room.
    centre = relaxation.prices
    bound = relaxation.value - groups.other_cost - float(centre @ (master.room - groups.room))

    def adds_columns(prices: Floats) -> bool:
        nonlocal centre, bound
        try:
            best = relaxation.price(prices)
        except TimeoutError:
            return False  # the last mixture is still worth making into a policy
        value = float((groups.count * best.value).sum() - prices @ master.room)
        if bound <= value < np.inf:
            centre, bound = prices, value
        return value < np.inf and master.add(best.choices)

    while latest := master.mix(relaxation.unit, search.deadline + GRACE):
        mixture, old_unit = latest, relaxation.unit
        relaxation.unit = (abs(groups.other_cost) + abs(mixture.value)) or old_unit
        if not _same_scale(old_unit, relaxation.unit) and time.monotonic() < deadline:
            # The master was scaled for a very different cost, so its value is too rough to stop on.
            if adds_columns(mixture.prices):
                continue
            mixture = master.mix(relaxation.unit, search.deadline) or mixture
        tolerance = max(1e-3 * search.target_gap, 1e-13) * relaxation.unit
        if mixture.value - bound <= tolerance or time.monotonic() > deadline:
            break
        grew = adds_columns((centre + mixture.prices) / 2) or adds_columns(mixture.prices)
        if not grew or search.finished:
            break
    if mixture is not None and search.remaining:
        # The last duals suit the mixture that the next steps start from, so they win a tie.
        with suppress(TimeoutError):
            relaxation.price(mixture.prices, wins_ties=True)
    return mixture


def _minimise_excess(relaxation: Lagrangian, master: "Master", deadline: float) -> Mixture | None:
    """Add columns until a mixture keeps every row, or prove that none can."""
    while mixture := master.mix_least_excess(relaxation.search.deadline + GRACE):
        if mixture.value <= _NO_EXCESS or time.monotonic() > deadline:
            break
        best = relaxation.refute(mixture.prices)
        if relaxation.search.infeasible or best.value.max() == np.inf:
            break
        if not master.add(best.choices):
            break
    return mixture


class Master:
    """The columns of every round so far, and the programs that mix them.

    Attributes:
        edges: segment i is the groups from ``edges[i]`` to ``edges[i + 1] - 1``.
        room: a hair more than the rows on copies allow. Where one is exactly full, its price is
            then the saving from the next unit of room, and not the loss from one less.
    """

    def __init__(self, pricing: Pricing, first: Choices) -> None:
        self.pricing, self.groups = pricing, pricing.groups
        self.edges = pricing.whole_edges(_segment_edges(self.groups, first.group))
        self.room = self.groups.room.copy()
        for row, at in self.groups.form.row_slices():
            if row.counts != "misses" and (sizes := row.weight[row.weight > 0]).size:
                self.room[at] += 1e-5 * sizes.min()
        self._rounds: list[_PackedChoices] = []
        self._program: _MasterProgram | None = None
        self.columns = self._new_round(first)

    def add(self, choices: Choices) -> bool:
        """Add a round's choices as columns. False if none of them is new."""
        old, new = self.columns, self._new_round(choices)
        segment = np.searchsorted(self.edges, old.start)
        rival = new.use.take(segment)
        same = (old.use.rows == rival.rows).all(axis=1) & (old.use.cost == rival.cost)
        new = new.take((np.bincount(segment, same) == 0) & np.isfinite(new.use.cost))
        self.columns = _joined([old, new])
        if self._program is not None and len(new.start):
            self._program.add(new)
        return len(new.start) > 0

    def mix(self, unit: float, deadline: float) -> Mixture | None:
        """The cheapest mixture that keeps every row. ``unit`` is roughly its cost."""
        program = self._program
        if program is None or program.elastic or not _same_scale(unit, program.unit):
            program = self._program = _MasterProgram(self.columns, self.room, unit)
        mixture = program.solve(deadline)
        if mixture and len(mixture.weights) > _MOST_COLUMNS * (len(self.edges) + len(self.room)):
            self._forget_dear_columns(mixture)
        return mixture

    def mix_least_excess(self, deadline: float) -> Mixture | None:
        """The mixture that exceeds the rows by the least, each relative to its size."""
        if self._program is None or not self._program.elastic:
            self._program = _MasterProgram(self.columns, self.groups.room, 1.0, elastic=True)
        return self._program.solve(deadline)

    def vertex(self, mixture: Mixture, unit: float, deadline: float) -> Vertex:
        """A mixture of segments as one of groups.

        A segment that has one column is settled. The few that mix several are cut into pieces,
        which are mixed again in the room that is left, until none can be cut further.
        """
        room = self.room.copy()
        held = np.zeros((len(self.groups), len(self.pricing.shares)), bool)
        while True:
            columns, weights = mixture.columns, mixture.weights
            used = np.flatnonzero(weights > 0)
            heaviest_last = columns.take(used[np.argsort(weights[used])])
            for round_, start, stop in heaviest_last.places():
                held[start:stop] = self._rounds[round_].matrix(start, stop)
            settled = np.isin(columns.start, columns.start[weights >= _WHOLE])
            room -= weights[settled] @ columns.use.rows[settled]
            mixed = columns.take(~settled & (weights > 0))
            edges = [self._cut(start, stop) for _, start, stop in mixed.places()]
            single = np.array([len(own) == 2 for own in edges], bool)
            if single.all():
                break
            pieces = _joined([self._pieces(*pair) for pair in zip(mixed.round, edges, strict=True)])
            if (finer := _MasterProgram(pieces, room, unit).solve(deadline)) is None:
                break
            mixture = finer
        divided = mixed.take(single)
        sets = [
            self._rounds[round_].matrix(start, stop) for round_, start, stop in divided.places()
        ]
        spans = [np.arange(start, stop) for _, start, stop in divided.places()]
        main = Choices(np.arange(len(held)), held)
        group = np.concatenate([divided.start[:0], *spans])
        return Vertex(main, Choices(group, np.vstack([held[:0], *sets])))

    def _new_round(self, choices: Choices) -> Columns:
        self._rounds.append(_PackedChoices(choices))
        return self._columns(choices, self.edges, len(self._rounds) - 1)

    def _cut(self, start: int, stop: int) -> Ints:
        """The edges of a segment's pieces."""
        even = np.linspace(start, stop, _PIECES + 1).astype(int)
        return self.pricing.whole_edges(even)

    def _pieces(self, round_: int, edges: Ints) -> Columns:
        chosen, start, stop = self._rounds[round_], edges[0], edges[-1]
        choices = Choices(np.arange(start, stop), chosen.matrix(start, stop), chosen.fetch_price)
        return self._columns(choices, edges, round_)

    def _columns(self, choices: Choices, edges: Ints, round_: int) -> Columns:
        use = self.pricing.segment_use(choices, edges)
        return Columns(edges[:-1], edges[1:], np.full(len(edges) - 1, round_), use)

    def _forget_dear_columns(self, mixture: Mixture) -> None:
        """Drop the half of the columns that cost the most beside their segments' mixtures."""
        columns = mixture.columns
        paid, segment = (
            columns.use.priced(mixture.prices),
            np.searchsorted(self.edges, columns.start),
        )
        extra = paid - np.bincount(segment, paid * mixture.weights)[segment]
        self.columns = columns.take((extra <= np.median(extra)) | (mixture.weights > 0))
        self._program = None


class _MasterProgram:
    """The master in the solver: the rows, and for each segment weights that add up to 1.

    If it is ``elastic``, it begins with a variable for each row's excess, and only those cost.
    """

    def __init__(self, columns: Columns, room: Floats, unit: float, elastic: bool = False) -> None:
        self.columns, self.unit, self.elastic = columns, unit, elastic
        self.starts, self.row_count = np.unique(columns.start), len(room)
        self.excess_count = self.row_count if elastic else 0
        cost, matrix = self._entries(columns)
        upper = np.full(len(cost), _AMPLE)
        if elastic:
            size = np.maximum(np.abs(room), 1e-9 * np.abs(columns.use.rows).max(axis=0))
            shape = matrix.shape[0], self.row_count
            excess = sparse.diags_array(np.where(size > 0, -size, -1.0), shape=shape)
            cost, matrix = np.append(np.ones(self.row_count), cost), sparse.hstack([excess, matrix])
            upper = np.append(np.full(self.row_count, np.inf), upper)
        ones = np.ones(len(self.starts))
        program = Program(
            cost=cost,
            matrix=matrix,
            row_lower=np.append(np.full(self.row_count, -np.inf), ones),
            row_upper=np.append(room, ones),
            lower=np.zeros(len(cost)),
            upper=upper,
        )
        self.solver = WarmLp(program, unit)

    def add(self, new: Columns) -> None:
        count, self.columns = len(new.start), _joined([self.columns, new])
        self.solver.add_columns(*self._entries(new), np.zeros(count), np.full(count, _AMPLE))

    def solve(self, deadline: float) -> Mixture | None:
        outcome = self.solver.solve(deadline)
        if outcome.status != "optimal" or outcome.values is None or outcome.duals is None:
            return None
        prices = prices_from(outcome.duals[: self.row_count])
        return Mixture(self.columns, outcome.values[self.excess_count :], outcome.bound, prices)

    def _entries(self, columns: Columns) -> tuple[Floats, sparse.csc_array]:
        count, segment = len(columns.start), np.searchsorted(self.starts, columns.start)
        shape = len(self.starts), count
        in_segment = sparse.csc_array((np.ones(count), segment, np.arange(count + 1)), shape)
        matrix = sparse.vstack([sparse.csc_array(columns.use.rows.T), in_segment], format="csc")
        return np.zeros(count) if self.elastic else columns.use.cost, matrix


class _PackedChoices:
    """A round's choices at one bit for each copy, as every round is kept."""

    def __init__(self, choices: Choices) -> None:
        self.group, self.width = choices.group.astype(np.int32), choices.held.shape[1]
        self.bits, self.fetch_price = np.packbits(choices.held, axis=None), choices.fetch_price

    def matrix(self, start: int, stop: int) -> Bools:
        """The sets of the groups from ``start`` to ``stop - 1``."""
        first, last = np.searchsorted(self.group, np.array([start, stop], np.int32))
        byte, skip = divmod(first * self.width, 8)
        bits = np.unpackbits(self.bits[byte : last * self.width // 8 + 1])
        sets = bits[skip : skip + (last - first) * self.width].reshape(-1, self.width)
        return Choices(self.group[first:last] - start, sets.view(bool)).matrix(stop - start)


def prices_from(duals: Floats) -> Floats:
    """The prices that a solver's duals stand for."""
    return np.maximum(-duals, 0.0) + 0.0  # adding 0 turns −0.0 into 0.0, for the saved file


def _segment_edges(groups: Groups, choosing: Ints) -> Ints:
    """Cut the groups evenly by their cost, by the number that are ``choosing``, and by quota."""
    fractions, cost_so_far = np.linspace(0, 1, _CUTS + 1)[:-1], np.cumsum(groups.stake)
    cuts = [np.array([0, len(groups)]), np.searchsorted(cost_so_far, fractions * cost_so_far[-1])]
    if len(choosing):
        cuts.append(choosing[(fractions * len(choosing)).astype(int)])
    quota_edges = np.flatnonzero(np.diff(groups.quota, prepend=-1, append=-1))
    if len(quota_edges) <= MOST_QUOTAS:
        cuts.append(np.linspace(quota_edges[:-1], quota_edges[1:], _QUOTA_CUTS + 1).ravel())
    return np.concatenate(cuts).astype(int)


def _joined(parts: list[Columns]) -> Columns:
    start, stop, round_, uses = zip(*parts, strict=True)
    use = Use(np.vstack([use.rows for use in uses]), np.concatenate([use.cost for use in uses]))
    return Columns(np.concatenate(start), np.concatenate(stop), np.concatenate(round_), use)


def _same_scale(one: float, other: float) -> bool:
    return one / 10 <= other <= 10 * one
