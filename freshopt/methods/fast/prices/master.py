"""The master problem: a linear program that mixes the choices made at different prices.

Neighbouring groups are bundled into a few hundred segments. A column is what one segment chose in
one round, so the program stays small however many items there are (Dantzig–Wolfe).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from freshopt.core.validate import Floats, Ints
from freshopt.methods.fast.prices.pricing import Choices, Pricing
from freshopt.solvers.milp.highs import WarmLp
from freshopt.solvers.milp.program import Program

#: Cuts by the number of groups, and as many by their cost, so that neither end is coarse.
_CUTS = 64
#: The most quotas whose groups get segments of their own, and the cuts that each then adds.
_MOST_QUOTAS, _QUOTA_CUTS = 500, 4
#: Columns for each row of the program, beyond which the dearer half are forgotten.
_MOST_COLUMNS = 16
#: A weight this near 1 is the whole of its segment.
_WHOLE = 1 - 1e-9
#: A bound on weights that tells the solver their size, and that none reaches to take a price.
_AMPLE = 2.0


class Columns(NamedTuple):
    """Groups ``start[i]`` to ``stop[i] - 1`` as they chose in round ``round[i]``.

    Attributes:
        use: of each row, and last the cost.
    """

    start: Ints
    stop: Ints
    round: Ints
    use: Floats

    def take(self, which: np.ndarray) -> "Columns":
        """Some of the columns."""
        return Columns(*(part[which] for part in self))


class Mixture(NamedTuple):
    """The best weights of some columns, their objective value, and the rows' prices."""

    columns: Columns
    weights: Floats
    value: float
    prices: Floats


class Master:
    """The columns of every round so far. ``first`` must be allowed for each group."""

    def __init__(self, pricing: Pricing, first: Choices) -> None:
        self.pricing, groups = pricing, pricing.groups
        self.edges = _edges(pricing, first.group)
        self._rounds: list[tuple[Ints, np.ndarray]] = []
        self.columns = self._round(first)
        # A hair more room makes a price the saving from the next unit, not from the last one.
        self.room = groups.room.copy()
        for row, at in groups.form.row_slices():
            if row.counts != "misses" and (sizes := row.weight[row.weight > 0]).size:
                self.room[at] += 1e-5 * sizes.min()
        self._program: _Program | None = None

    def add(self, choices: Choices) -> bool:
        """Add a round's choices as columns. False if none of them is new."""
        old, new = self.columns, self._round(choices)
        segment = np.searchsorted(self.edges, old.start)
        same = (old.use == new.use[segment]).all(axis=1)
        new = new.take((np.bincount(segment, same) == 0) & np.isfinite(new.use[:, -1]))
        self.columns = _joined([old, new])
        if self._program is not None and len(new.start):
            self._program.add(new)
        return len(new.start) > 0

    def mix(self, unit: float, deadline: float) -> Mixture | None:
        """The cheapest mixture that keeps every row. ``unit`` is roughly its cost."""
        program = self._program
        if program is None or program.elastic or not unit / 10 <= program.unit <= 10 * unit:
            program = self._program = _Program(self.columns, self.room, unit)
        mixture = program.solve(deadline)
        if mixture and len(mixture.weights) > _MOST_COLUMNS * (len(self.edges) + len(self.room)):
            self._forget(mixture)
        return mixture

    def mix_least_excess(self, deadline: float) -> Mixture | None:
        """The mixture that exceeds the rows by the least, each relative to its size."""
        if self._program is None or not self._program.elastic:
            self._program = _Program(self.columns, self.pricing.groups.room, 1.0, elastic=True)
        return self._program.solve(deadline)

    def whole_choices(
        self, mixture: Mixture, unit: float, deadline: float
    ) -> tuple[Choices, Choices]:
        """A set for every group; and each set of the few groups that the mixture leaves divided.

        A vertex mixes columns in no more segments than there are rows. Those segments are cut
        into pieces and mixed again, until each is a single group.
        """
        groups, room = self.pricing.groups, self.room.copy()
        held = np.zeros((len(groups), len(self.pricing.shares)), bool)
        while True:
            columns, weights = mixture.columns, mixture.weights
            for i in np.flatnonzero(weights > 0)[np.argsort(weights[weights > 0])]:
                span = columns.start[i], columns.stop[i]
                held[slice(*span)] = self._held(columns.round[i], *span)
            whole = np.isin(columns.start, columns.start[weights >= _WHOLE])
            room -= weights[whole] @ columns.use[whole, :-1]
            mixed = columns.take(~whole & (weights > 0))
            if (mixed.stop - mixed.start == 1).all():
                break
            pieces = [self._pieces(*column) for column in zip(*mixed[:3], strict=True)]
            if (finer := _Program(_joined(pieces), room, unit).solve(deadline)) is None:
                break
            mixture = finer
        single = mixed.take(mixed.stop - mixed.start == 1)
        sets = [self._held(round_, *span) for *span, round_ in zip(*single[:3], strict=True)]
        return Choices(np.arange(len(groups)), held), Choices(
            single.start, np.vstack([held[:0], *sets])
        )

    def _round(self, choices: Choices) -> Columns:
        self._rounds.append((choices.group.astype(np.int32), np.packbits(choices.held, axis=None)))
        return _columns(self.pricing, choices, self.edges, len(self._rounds) - 1)

    def _held(self, round_: int, start: int, stop: int) -> np.ndarray:
        """The sets that some neighbouring groups chose in a round."""
        (group, bits), width = self._rounds[round_], len(self.pricing.shares)
        first, last = np.searchsorted(group, np.array([start, stop], np.int32))
        byte, skip = divmod(first * width, 8)
        unpacked = np.unpackbits(bits[byte : last * width // 8 + 1])
        held = np.zeros((stop - start, width), bool)
        held[group[first:last] - start] = unpacked[skip:][: (last - first) * width].reshape(
            -1, width
        )
        return held

    def _pieces(self, start: int, stop: int, round_: int) -> Columns:
        choices = Choices(np.arange(start, stop), self._held(round_, start, stop))
        edges = np.unique(np.linspace(start, stop, 17).astype(int))
        return _columns(self.pricing, choices, edges, round_)

    def _forget(self, mixture: Mixture) -> None:
        columns = mixture.columns
        priced = columns.use @ np.append(mixture.prices, 1.0)
        segment = np.searchsorted(self.edges, columns.start)
        excess = priced - np.bincount(segment, priced * mixture.weights)[segment]
        self.columns = columns.take((excess <= np.median(excess)) | (mixture.weights > 0))
        self._program = None


class _Program:
    """The program in the solver. If ``elastic``, its objective is the rows' excess."""

    def __init__(self, columns: Columns, room: Floats, unit: float, elastic: bool = False) -> None:
        self.columns, self.unit, self.elastic = columns, unit, elastic
        self.starts, self.rows = np.unique(columns.start), len(room)
        cost, matrix = self._entries(columns)
        self.extra = self.rows * elastic
        if elastic:
            size = np.maximum(np.abs(room), 1e-9 * np.abs(columns.use[:, :-1]).max(axis=0))
            shape = matrix.shape[0], self.rows
            excess = sparse.diags_array(np.where(size > 0, -size, -1.0), shape=shape)
            cost, matrix = np.append(np.ones(self.rows), cost), sparse.hstack([excess, matrix])
        ones = np.ones(len(self.starts))
        sides = np.append(np.full(self.rows, -np.inf), ones), np.append(room, ones)
        bounds = np.zeros(len(cost)), np.where(np.arange(len(cost)) < self.extra, np.inf, _AMPLE)
        self.solver = WarmLp(Program(cost, matrix, *sides, *bounds), unit)

    def add(self, new: Columns) -> None:
        count, self.columns = len(new.start), _joined([self.columns, new])
        self.solver.add_columns(*self._entries(new), np.zeros(count), np.full(count, _AMPLE))

    def solve(self, deadline: float) -> Mixture | None:
        outcome = self.solver.solve(deadline)
        if outcome.status != "optimal" or outcome.values is None or outcome.duals is None:
            return None
        prices = np.maximum(-outcome.duals[: self.rows], 0.0) + 0.0
        return Mixture(self.columns, outcome.values[self.extra :], outcome.bound, prices)

    def _entries(self, columns: Columns) -> tuple[Floats, sparse.csc_array]:
        count, segment = len(columns.start), np.searchsorted(self.starts, columns.start)
        shape = len(self.starts), count
        one_each = sparse.csc_array((np.ones(count), segment, np.arange(count + 1)), shape)
        matrix = sparse.vstack([sparse.csc_array(columns.use[:, :-1].T), one_each], format="csc")
        return columns.use[:, -1] * (not self.elastic), matrix


def _edges(pricing: Pricing, tempted: Ints) -> Ints:
    groups, steps = pricing.groups, np.linspace(0, 1, _CUTS + 1)[:-1]
    weight = np.cumsum(groups.count * groups.form.cost.b)
    cuts = [[0, len(groups)], np.searchsorted(weight, steps * weight[-1])]
    cuts.append(tempted[(steps * len(tempted)).astype(int)] if len(tempted) else [])
    quotas = np.flatnonzero(np.diff(groups.quota, prepend=-1, append=-1))
    if len(quotas) <= _MOST_QUOTAS:
        cuts.append(np.linspace(quotas[:-1], quotas[1:], _QUOTA_CUTS + 1).ravel())
    return np.unique(np.concatenate(cuts).astype(int))


def _columns(pricing: Pricing, choices: Choices, edges: Ints, round_: int) -> Columns:
    use = pricing.total_use(choices, edges)
    return Columns(edges[:-1], edges[1:], np.full(len(use), round_), use)


def _joined(parts: list[Columns]) -> Columns:
    return Columns(*map(np.concatenate, zip(*parts, strict=True)))
