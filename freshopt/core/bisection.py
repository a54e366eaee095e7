"""The price at which a row is just kept, by a root search that keeps the root in an interval.

Prices range over hundreds of orders of magnitude. So the search first strides from its guess, by a
factor that is squared each time, until it has a price on each side. It then narrows the interval
by false position, in the Illinois form: when one end moves twice running, the other's value is
halved. The excess may be a staircase, on which that is slow, so every third step is a bisection.
"""

import math
from collections.abc import Callable

#: No row is priced above this, so that products with it stay finite.
HIGHEST = 1e200
_MOST_STEPS = 300


def lowest_price(
    excess: Callable[[float], float],
    guess: float,
    tolerance: float,
    stop: Callable[[], bool] = lambda: False,
) -> float:
    """About the least positive price at which ``excess``, which never rises, is at most 0.

    It ends where the room that is left is worth no more than ``tolerance``, and is infinite if no
    price will do. Once ``stop`` is true, it returns the least such price that it has seen, or else
    the last that it tried.
    """
    low, high, excess_low, excess_high = 0.0, math.inf, 0.0, 0.0
    price, stride, last_moved = guess, 2.0, ""
    for step in range(_MOST_STEPS):
        found = excess(price)
        if found > 0:
            if last_moved == "low":
                excess_high /= 2
            low, excess_low, last_moved = price, found, "low"
        elif -found * price <= tolerance and (low > 0 or found == 0):
            return price
        else:
            if last_moved == "high":
                excess_low /= 2
            high, excess_high, last_moved = price, found, "high"

        if low >= HIGHEST or high <= 1 / HIGHEST or high - low <= 4e-16 * low:
            break
        if stop():
            return high if high < math.inf else low
        if low == 0 or high == math.inf:
            price = high / stride if low == 0 else min(low * stride, HIGHEST)
            stride = min(stride**2, 1e20)
        else:
            price = low + (high - low) * (excess_low / (excess_low - excess_high))
            if step % 3 == 2 or high > 4 * low or not low < price < high:
                price = math.sqrt(low) * math.sqrt(high)
    return high
