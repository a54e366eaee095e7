"""The ranking for the linear ageing cost, which prices a split in O(2^K log Q) for Q items.

The cost b·m + a/m − a is linear in a and b, and the items that choose one m are neighbours in the
order of t = √(a/b). So running sums of a and b price them all at once.
"""

import numpy as np

from freshopt.core.search import Search
from freshopt.core.validate import Floats, Ints
from freshopt.methods.fast.split_search.boxes import subsets
from freshopt.methods.fast.split_search.gaps import TINY, Gaps
from freshopt.methods.fast.split_search.ranking import (
    Moments,
    Ranking,
    sorted_sets,
    sums_before,
)


def ranking_of(search: Search) -> Ranking:
    """The quickest ranking for the items of a problem."""
    return (_LinearRanking if search.problem.form.cost.linear else Ranking)(search)


class _LinearRanking(Ranking):
    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._a = sums_before(self._cost.a)

    @property
    def most_boxes(self) -> int:
        return 2**62

    def sample(self) -> Ranking:
        return self

    def costs(self, splits: Floats) -> Floats:
        miss = np.sort(splits @ subsets(splits.shape[1]).T).clip(TINY, 1)
        ends = self._ends(miss)
        a, b = np.diff(self._a[ends]), -np.diff(self._b[ends])
        return self._fixed + (b * miss + a * (1 - miss) / miss).sum(axis=1)

    def moments(self, splits: Floats) -> Moments:
        sets, miss = sorted_sets(splits)
        ends = self._ends(miss := miss.clip(TINY))
        age, fetch = np.diff(self._a[ends]) / miss, -np.diff(self._b[ends]) * miss
        return Moments(sets, miss, fetch - age, 2 * age)

    def _chosen(self, miss: Floats) -> Ints:
        return np.repeat(np.arange(miss.shape[1]), np.diff(self._ends(miss.clip(TINY))[0]))

    def _ends(self, miss: Floats) -> Ints:
        """Where the items that choose each of some rising miss shares begin and end."""
        root = np.sqrt(miss)
        ends = np.zeros((len(miss), miss.shape[1] + 1), np.intp)
        ends[:, 1:-1] = np.searchsorted(self.best, root[:, 1:] * root[:, :-1])
        ends[:, -1] = len(self.best)
        return ends

    @np.errstate(over="ignore")
    def _at_edges(self, gaps: Gaps) -> Floats:
        _, below, above, first, last = gaps
        middle = np.searchsorted(self.best, np.sqrt(below) * np.sqrt(above)).clip(first, last)
        total = np.zeros(len(first))
        for start, stop, edge in ((first, middle, below), (middle, last, above)):
            a, b = self._a[stop] - self._a[start], self._b[start] - self._b[stop]
            total += b * edge + a * ((1 - edge) / edge)
        return total

    def _on_tangents(self, gaps: Gaps, left: Floats, right: Floats) -> Floats:
        below, above = gaps.below[:, None], gaps.above[:, None]
        first, last = gaps.first[:, None], gaps.last[:, None]
        # Each step of a running sum is rounded, and a tangent's two terms may nearly cancel.
        error = (last - first + 16) * 2.0**-52
        left_age, right_age = (
            (2 - (1 + 2 * error) * (miss / edge + error)) / edge - 1
            for miss, edge in ((left, below), (right, above))
        )
        even = np.sqrt((right - left) / (left_age - right_age))
        middle, total = np.searchsorted(self.best, even).clip(first, last), np.zeros(left.shape)
        for start, stop in ((first, middle), (middle, last)):
            b, a, lost = self._b[start], self._a[stop], error * (start < stop)
            a, b, doubt = a - self._a[start], (b - self._b[stop] - lost * b).clip(0), lost * a
            total += np.minimum(
                b * left + (a - np.copysign(doubt, left_age)) * left_age,
                b * right + (a - np.copysign(doubt, right_age)) * right_age,
            )
        return total
