"""Recover the split of a plan from its items' hit ratios.

An item's hit ratio is the sum of the shares of its caches, so each distinct set of caches gives
one linear equation in the shares. If the sets are nested, as in Theorem 1, the shares are the
differences of the ratios. Otherwise they are fitted by least squares within their bounds.
"""

from collections.abc import Iterator

import numpy as np

from freshopt.core.caches import Caches
from freshopt.core.distinct import row_labels
from freshopt.core.policy import Policy
from freshopt.core.validate import Bools, Floats

#: A hit ratio that was saved in full is this close to the sum of the shares.
EXACT = 1e-12
#: One that was rounded to two decimals is within half of this.
ROUNDED = 1e-2
#: A hit ratio near 1 has lost the last digits of its miss share. To err towards more misses keeps
#: a plan that met its limit on the mean age from seeming to break it.
_LAST_DIGITS = 2.0**-51
#: The most caches whose shares are fitted by dense least squares, which takes their cube.
_MOST_FITTED = 1000


def split_from_hit_ratios(placement: Policy, hit: Floats, caches: Caches) -> Floats | None:
    """The shares that come nearest to giving the placement's items these hit ratios.

    Requests that are left over go to caches that hold nothing, where ``caches`` allows more.
    """
    hit = hit - _LAST_DIGITS * ((hit > 0.5) & (hit < 1))
    if (nested := _nested(placement, hit)) is not None and caches.count is None:
        return nested
    if len(placement.split) > _MOST_FITTED:
        return None if nested is None or len(nested) > (caches.count or 0) else nested
    held = placement.matrix()
    _, first = np.unique(row_labels(held), return_index=True)
    fits = []
    for miss, split in _fits(held[first], hit[first], caches):
        if miss <= EXACT:
            return split
        fits.append((miss, split))
    # Shares that keep their bounds come first, and are taken if rounding explains the rest.
    least = min(miss for miss, _ in fits)
    return next(split for miss, split in fits if miss <= 4 * least)


def _nested(placement: Policy, hit: Floats) -> Floats | None:
    """Theorem 1's shares, if each item has one run of caches and all runs share an end."""
    (item, start, stop), width = placement.runs, len(placement.split)
    if len(item) == 0 or (item[1:] == item[:-1]).any():
        return None
    backwards = bool((stop == width).all())
    if not (backwards or (start == 0).all()):
        return None
    sums = np.zeros(width + 1)
    sums[stop - start] = hit[item]
    sums = np.maximum.accumulate(sums)
    shares = np.diff(sums)[:: -1 if backwards else 1]
    return np.append(shares, 1 - sums[-1]) if sums[-1] < 1 else shares


def _fits(sets: Bools, hit: Floats, caches: Caches) -> Iterator[tuple[float, Floats]]:
    """Fitted splits, each with its worst error, in the order in which they are preferred.

    The ratios say nothing of the caches that hold nothing, which share what is left over. So the
    fit is tried within the bounds on shares with more and more of those, and then with no bounds.
    """
    full = np.zeros(caches.count or sets.shape[1] + 1, bool)
    full[: sets.shape[1]] = sets.any(axis=0)
    used, empty = np.flatnonzero(full), np.flatnonzero(~full)
    if caches.share_bounds != (0, 1):  # a cache whose copies get no hit is not used, and not bound
        unused = used[sets[hit == 0][:, used].any(axis=0)]
        used = np.setdiff1d(used, unused) if len(unused) < len(full) else used
    rows = np.block([[sets[:, used], np.zeros((len(sets), 1))], [np.ones(len(used) + 1)]])
    wanted, (low, high) = np.append(hit, 1.0), caches.share_bounds
    # A high hit ratio is fitted as its miss share, which is small and so keeps its digits.
    most_hit = np.flatnonzero(hit > 0.5)
    rows[most_hit], wanted[most_hit] = 1 - rows[most_hit], 1 - hit[most_hit]
    counts = caches.usable_counts if caches.count else range(len(used), len(full) + 1)
    idle = [n - len(used) for n in counts[:_MOST_FITTED] if n >= len(used)]
    tries = [(n, low, high) for n in idle] if (low, high) != (0, 1) else []
    for spare, least, most in [*tries, (0, 0, 1), (min(len(empty), 1), 0, 1)]:
        if not (len(used) or spare):
            continue
        scale = np.append(np.ones(len(used)), spare)  # the empty caches share alike
        shares = _least_squares(rows * scale, wanted, least, most)
        split = np.zeros(len(full))
        split[used], split[empty[:spare]] = shares[:-1], shares[-1]
        split = split[: np.append(np.flatnonzero(full), empty[:spare]).max() + 1]
        yield float(np.abs(rows * scale @ shares - wanted).max()), split / split.sum()


def _least_squares(rows: Floats, wanted: Floats, low: float, high: float) -> Floats:
    """The best fit within bounds, with one step of iterative refinement for its small entries."""
    from scipy.optimize import lsq_linear

    fit = lsq_linear(rows, wanted, (low, max(high, np.nextafter(low, 2))), "bvls", tol=1e-15)
    shares, free = fit.x, fit.active_mask == 0
    shares[free] += np.linalg.lstsq(rows[:, free], wanted - rows @ shares)[0]
    return shares.clip(low, high)
