"""Which caches may hold each group, with groups that have the same restrictions in one class."""

import numpy as np

from freshopt.core.form import Form, row_labels
from freshopt.core.validate import Bools, Floats, Ints


class Restrictions:
    """Ranges of copies, and the copies that would exceed a row's ``room`` by themselves.

    Attributes:
        label: each group's class.
        barred: by class and cache.
        factors, least, most: the ranges of copies.
        applies: by class and range.
    """

    def __init__(self, form: Form, shares: Floats, room: Floats) -> None:
        width, ranges = form.cache_count or 0, form.copy_ranges
        self.factors = np.ones((len(ranges), width))
        label, used = np.zeros(len(form), np.int64), 1
        for factors, part in zip(self.factors, ranges, strict=True):
            factors[:] = 1 if part.caches is None else part.caches
            label[part.items] = used + np.unique(label[part.items], return_inverse=True)[1]
            used = int(label[part.items].max(initial=used - 1)) + 1
        large, barred = _barred(form, shares, room)
        label[large] += used * (1 + row_labels(barred).astype(int))
        first = np.zeros(min(len(form), 1), int)
        if label.any():
            _, first, label = np.unique(label, return_index=True, return_inverse=True)
        self.label = label
        self.barred = np.zeros((len(first), width), bool)
        self.barred[label[large]] = barred
        self.applies = np.zeros((len(first), len(ranges)), bool)
        for applies, part in zip(self.applies.T, ranges, strict=True):
            applies[label[part.items]] = True
        self.least = np.array([part.least for part in ranges], float)
        self.most = np.array([part.most for part in ranges], float)

    @property
    def absent(self) -> bool:
        """Whether every group may take every set."""
        return not (self.applies.any() or self.barred.any())

    def table(self, sets: Bools) -> Bools:
        """Whether each class may take each of some sets."""
        copies = self.factors @ sets.T
        outside = (copies < self.least[:, None]) | (copies > self.most[:, None])
        broken = np.vstack([outside, sets.T]).astype(np.float32)
        return ~np.array(np.hstack([self.applies, self.barred]) @ broken, bool)

    def allow(self, groups: Ints, held: Bools) -> Bools:
        """Whether each of some groups may take a set of its own."""
        if self.absent:
            return np.ones(len(groups), bool)
        label, copies = self.label[groups], held @ self.factors.T
        outside = ((copies < self.least) | (copies > self.most)) & self.applies[label]
        return np.asarray(~(outside.any(axis=1) | (held & self.barred[label]).any(axis=1)))

    def decided(self) -> tuple[Ints, Bools]:
        """By class and cache, 1 for a pin, −1 for a bar, else 0; and the ranges still open."""
        state, open_ = -self.barred.astype(np.int8), self.applies.copy()
        for deciding in (True, True, False):  # a pin can decide a second range, and that a third
            for number, factors in enumerate(self.factors):
                own = np.flatnonzero(self.applies[:, number])
                free, sure = state[own] == 0, (state[own] > 0) @ factors
                above = self.most[number] - (sure + free @ factors.clip(max=0))
                below = (sure + free @ factors.clip(min=0)) - self.least[number]
                spread = free @ np.abs(factors)
                open_[own, number] = (above < spread) | (below < spread)
                if deciding:
                    low = np.abs(factors) > above[:, None] + 1e-9
                    high = np.abs(factors) > below[:, None] + 1e-9
                    side = np.sign(factors) * np.where(low, -1, high)
                    state[own] = np.where(free, side, state[own])
        return state, open_


def _barred(form: Form, shares: Floats, room: Floats) -> tuple[Ints, Bools]:
    """The groups with a copy that alone overfills a row or gives a barred hit, and those copies."""
    hitless = np.flatnonzero(form.least_miss == 1)
    found = [(hitless, (shares if form.item_shares is None else form.item_shares[hitless]) > 0)]
    for row, at in form.row_slices():
        if row.counts == "misses" or row.signed:
            continue
        factors = np.ones(form.cache_count or 0) if row.caches is None else row.caches
        near = np.flatnonzero(row.weight * factors.max(initial=0) > room[at].min())
        if len(near):
            sizes = row.weight[near, None] * (factors if factors.ndim == 1 else factors[near])
            found.append((np.arange(len(form))[row.items][near], sizes > room[at] * (1 + 1e-15)))
    large = np.unique(np.concatenate([groups for groups, _ in found]))
    barred = np.zeros((len(large), form.cache_count or 0), bool)
    for groups, copies in found:
        barred[np.searchsorted(large, groups)] |= copies
    return large, barred
