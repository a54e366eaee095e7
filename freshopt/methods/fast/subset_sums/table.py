"""The subset sums of a split's shares that lie nearest to a target."""

import math
import time
from typing import NamedTuple

import numpy as np

from freshopt.core.validate import Bools, Floats, Ints

_TABLE_SIZE = 2**20
#: A table of up to this many sums is finished even past the deadline, as that takes no time.
_SMALL_TABLE = 2**14
#: Sums this close, relatively, are one sum added up in different orders.
_TIE = 4e-15


class Bracket(NamedTuple):
    """Subsets with sums either side of a target; ``tight`` if no subset's sum lies between."""

    below: Bools
    above: Bools
    tight: bool


class SubsetSums:
    """A sorted table of the distinct subset sums of the smallest shares, and searches that add
    the rest. The table covers every share if K ≤ 20, and for any K if the shares are round
    numbers or take few values. Subsets are boolean rows over ``shares``, which must be rising.
    """

    def __init__(self, shares: Floats, deadline: float = math.inf) -> None:
        self.shares, self.deadline = shares, deadline
        self.sums = np.zeros(1)
        self._stages: list[tuple[int, Ints]] = []
        stored = 0
        for share in shares:
            both = np.concatenate([self.sums, self.sums + share])
            order = np.argsort(both, kind="stable").astype(np.int32)
            both = both[order]
            last = np.append(both[1:] > both[:-1] * (1 + _TIE), True)
            size = int(last.sum())
            stored += size
            if size > _TABLE_SIZE or stored > 32 * _TABLE_SIZE:
                break
            self._stages.append((len(self.sums), order[last]))
            self.sums = both[last]
            if size > 0.9 * _TABLE_SIZE or (size > _SMALL_TABLE and time.monotonic() > deadline):
                break
        self.tabled = len(self._stages)

    @property
    def complete(self) -> bool:
        """Whether the table holds every subset sum."""
        return self.tabled == len(self.shares)

    def around(self, target: Floats) -> tuple[Ints, Ints]:
        """The table's entries just below and just above each target, or its nearest end."""
        above = np.searchsorted(self.sums, target)
        return np.maximum(above - 1, 0), np.minimum(above, len(self.sums) - 1)

    def subsets(self, entry: Ints) -> Bools:
        """The subset behind each entry of the table."""
        taken = np.zeros((len(self.shares), len(entry)), bool)
        for k in reversed(range(self.tabled)):
            size, source = self._stages[k]
            entry = source[entry]
            taken[k] = entry >= size
            entry = entry - size * taken[k]
        return taken.T

    def near(self, target: Floats, noise: np.random.Generator | None) -> tuple[Bools, Bools]:
        """Subsets with sums near each target, below and above it if possible.

        Each large share is taken or left so as to steer what remains to the middle of the table,
        where its sums are densest. ``noise`` varies the route.
        """
        smaller = np.cumsum(self.shares) - self.shares
        taken = np.zeros((len(self.shares), len(target)), bool)
        rest = target.copy()
        for k in reversed(range(self.tabled, len(self.shares))):
            share = self.shares[k]
            middle = 0.5 if noise is None else noise.uniform(0.25, 0.75, len(rest))
            taken[k] = (rest >= share) & (rest - share / 2 > smaller[k] * middle)
            rest -= share * taken[k]
        below, above = self.around(rest)
        return taken.T | self.subsets(below), taken.T | self.subsets(above)

    def bracket(self, target: float, width: int) -> Bracket:
        """Branch on the large shares, keeping at most ``width`` partial sums at each step.

        Any c of the remaining shares add up to between the c smallest and the c largest. A partial
        sum is settled as soon as the target falls between two such ranges.
        """
        count, tight = len(self.shares), True
        below, above = [np.zeros(count, bool)], [np.ones(count, bool)]
        partial, taken = np.zeros(1), np.zeros((1, count), bool)
        index = np.arange(count)
        for left in range(count, self.tabled, -1):
            if time.monotonic() > self.deadline:
                tight = False
                break
            least = np.append(0.0, np.cumsum(self.shares[:left]))
            most = np.append(0.0, np.cumsum(self.shares[:left][::-1]))
            fit = np.searchsorted(least, target - partial, side="right") - 1
            settled = (fit < 0) | (partial + most[fit] <= target)
            for i in _least(-partial - most[fit], settled & (fit >= 0)):
                below.append(taken[i] | ((left - fit[i] <= index) & (index < left)))
            for i in _least(partial + least[np.minimum(fit + 1, left)], settled & (fit < left)):
                above.append(taken[i] | (index <= fit[i]))
            row = np.flatnonzero(~settled)
            if len(row) > width // 2:
                row, tight = row[np.linspace(0, len(row) - 1, width // 2).astype(int)], False
            both = np.concatenate([partial[row], partial[row] + self.shares[left - 1]])
            partial, source = np.unique(both, return_index=True)
            taken = taken[np.tile(row, 2)[source]]
            taken[:, left - 1] = source >= len(row)
            if not len(partial):
                break
        rest = target - partial
        for found, side, entry in zip((below, above), (-1, 1), self.around(rest), strict=True):
            distance = side * (self.sums[entry] - rest)
            for i in _least(distance, distance >= 0):
                found.append(taken[i] | self.subsets(entry[i : i + 1])[0])
        return Bracket(max(below, key=self.shares.dot), min(above, key=self.shares.dot), tight)


def _least(values: Floats, among: Bools) -> list[int]:
    """The place of the least value among some, if there are any."""
    return [int(np.argmin(np.where(among, values, np.inf)))] if among.any() else []
