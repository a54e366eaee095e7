"""Arithmetic whose errors all fall on the safe side: interval arithmetic, with outward rounding.

IEEE 754 rounds +, −, ×, ÷ and √ to the nearest double, so the true result lies between the two
neighbours of the computed one. That is all that is assumed of the machine. It is used in two ways:

- An :class:`Interval` moves outward after every step.
- :func:`down`, :func:`up` and :func:`lowered` move the result of a whole formula once, by all that
  its roundings could amount to. That is ten times quicker, so inner loops use it.

Three things can go wrong besides rounding. A product that *underflows* loses up to 2⁻¹⁰⁷⁵ however
small it is, so an absolute amount is charged as well as a relative one. A lower bound that
*overflows* is cut off, as infinity would prove that no policy exists. A *NaN* becomes the end that
claims nothing: 0 in a lower bound, and infinity in an upper one. As all three are allowed for, the
checker runs with NumPy's warnings about them turned off.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from freshopt.checker.clock import pieces

#: The most by which one rounding changes a number, relatively, and a little for their products.
ROUNDING = 1.001 * 2.0**-53
#: More than a billion underflows can lose, and not itself a subnormal, which would be slow.
TINY = 1e-307
#: Lower bounds are cut off here, so that no sum of them overflows: infinity means "not allowed".
HUGE = 1e290
#: Up to this many numbers are summed with a single rounding.
_FOLDED_BEYOND = 2**12

#: :func:`down` or :func:`up`.
Direction = Callable[[Any, float], Any]


def is_number(value: Any) -> bool:
    """Whether a value from a file is a finite number."""
    real = isinstance(value, int | float | np.floating) and not isinstance(value, bool)
    return real and abs(value) <= sys.float_info.max


# Rounding a whole formula


def down(values: Any, steps: float) -> Any:
    """At most the true value of a formula with no subtraction, that took so many roundings.

    Only the last product of the formula may underflow. The result is finite, and not negative.
    """
    lower = np.asarray(values * (1 - (steps + 2) * ROUNDING))
    lower -= TINY
    np.fmax(lower, 0.0, out=lower)  # unlike maximum, fmax passes over a NaN
    return np.minimum(lower, HUGE, out=lower)[()]


def up(values: Any, steps: float) -> Any:
    """At least the true value of such a formula."""
    return np.fmin(values * (1 + (steps + 2) * ROUNDING) + TINY, np.inf)


def lowered(values: Any, steps: Any) -> Any:
    """Values of either sign, less what so many roundings could add to them.

    The caller must allow for underflow, overflow and NaN.
    """
    return values - (steps + 2) * ROUNDING * np.abs(values)


def raised(values: Any, steps: Any) -> Any:
    """The counterpart of :func:`lowered`."""
    return values + (steps + 2) * ROUNDING * np.abs(values)


# Rounding each step


@dataclass(frozen=True)
class Interval:
    """Numbers that are not negative, and are known to lie from ``lo`` to ``hi``.

    An exact zero stays exact, and 0/0 is 0.
    """

    lo: Any
    hi: Any

    @np.errstate(all="ignore")
    def __add__(self, other: "Interval") -> "Interval":
        most = self.hi + other.hi
        return _outward(self.lo + other.lo, most, most == 0)

    @np.errstate(all="ignore")
    def __sub__(self, other: "Interval") -> "Interval":
        """The excess over ``other``: a negative difference becomes 0."""
        return _outward(self.lo - other.hi, self.hi - other.lo, self.hi <= other.lo)

    @np.errstate(all="ignore")
    def __mul__(self, other: "Interval") -> "Interval":
        return _outward(self.lo * other.lo, self.hi * other.hi, (self.hi == 0) | (other.hi == 0))

    @np.errstate(all="ignore")
    def __truediv__(self, other: "Interval") -> "Interval":
        return _outward(self.lo / other.hi, self.hi / other.lo, self.hi == 0)

    def __getitem__(self, index: Any) -> "Interval":
        return Interval(self.lo[index], self.hi[index])

    def sqrt(self) -> "Interval":
        """The square roots."""
        return _outward(np.sqrt(self.lo), np.sqrt(self.hi), self.hi == 0)

    def sum(self) -> "Interval":
        """The total."""
        low, high = np.ravel(self.lo), np.ravel(self.hi)
        if not high.max(initial=0) <= HUGE:  # also if there is a NaN
            return Interval(_total(np.minimum(np.fmax(low, 0), HUGE)).lo, np.float64(np.inf))
        if self.lo is self.hi:
            return _total(low)
        return Interval(_total(low).lo, _total(high).hi)


def exact(values: Any) -> Interval:
    """Doubles, taken at their exact values."""
    array = np.asarray(values, dtype=np.float64)
    return Interval(array, array)


def dot(weights: Any, values: Interval) -> Interval:
    """Σ weight·value, where each weight may have been rounded once. No value is above 1."""
    least = exact(weights * values.lo).sum().lo
    most = exact(weights * values.hi).sum().hi
    if most == 0 and not np.any((weights > 0) & (values.hi > 0)):
        return exact(0.0)
    return Interval(down(least, 2), up(most, 2))


@np.errstate(all="ignore")
def _outward(lo: Any, hi: Any, zero: Any) -> Interval:
    """From the double before ``lo`` to the one after ``hi``, unless that is known to be zero."""
    lo, hi = np.fmax(lo, 0.0), np.fmin(hi, np.inf)  # these pass over a NaN
    return Interval(np.nextafter(lo, 0.0), np.where(zero, 0.0, np.nextafter(hi, np.inf)))


def _total(values: Any) -> Interval:
    """``fsum`` rounds only once, but is slow. So a long array is first folded in half 4 times."""
    folds = 4 if len(values) > _FOLDED_BEYOND else 0
    for _ in range(folds):
        half = len(values) // 2
        folded = values[half:].copy()
        folded[:half] += values[:half]
        values = folded
    total = np.float64(math.fsum(np.ascontiguousarray(values).data))
    # An addition loses nothing to underflow, so only its relative error is charged.
    return _outward(total * (1 - folds * 2.0**-52), total * (1 + folds * 2.0**-52), total == 0)


# No rounding at all, for sums of millions of terms and for differences of such sums


def integers(values: Any) -> tuple[NDArray[np.object_], int]:
    """Python integers and a denominator, whose quotients are exactly the doubles given."""
    fraction, exponent = np.frexp(values)
    digits, exponent = np.ldexp(fraction, 53).astype(np.int64), exponent - 53
    lowest = int(exponent.min(initial=0))
    tops = np.empty(len(digits), object)
    for some in pieces(len(tops)):
        tops[some] = digits[some].astype(object) << (exponent[some] - lowest).astype(object)
    return tops, 1 << -lowest


def quotients(tops: NDArray[np.object_], bottom: int) -> Interval:
    """Quotients of integers of any length, which Python rounds to the nearest double."""
    nearest, zero = np.empty(len(tops)), np.empty(len(tops), bool)
    for some in pieces(len(tops)):
        nearest[some], zero[some] = tops[some] / bottom, tops[some] == 0
    return _outward(nearest, nearest, zero)
