"""The price at which a row is just kept."""

import math
from collections.abc import Callable

#: No row is priced above this, so that products with it stay finite.
HIGHEST = 1e200


def lowest_price(
    excess: Callable[[float], float],
    guess: float,
    tolerance: float,
    stop: Callable[[], bool] = lambda: False,
) -> float:
    """About the least positive price at which ``excess``, which never rises, is at most 0.

    It stops where the room that is left is worth no more than ``tolerance``, and is infinite if no
    price will do. Steps are by false position, in the Illinois manner, with every third a halving.
    Once ``stop`` is true, it returns the least such price that it has seen, or else the last tried.
    """
    low, high, over, under = 0.0, math.inf, 0.0, 0.0
    price, stride, side = guess, 2.0, 0
    for step in range(300):
        if (found := excess(price)) > 0:
            low, over, under, side = price, found, under / (2 if side > 0 else 1), 1
        elif -found * price <= tolerance and (low or not found):
            return price
        else:
            high, under, over, side = price, found, over / (2 if side < 0 else 1), -1
        if low >= HIGHEST or high <= 1 / HIGHEST or high - low <= 4e-16 * low:
            break
        if stop():
            return high if high < math.inf else low
        if low == 0 or high == math.inf:
            price, stride = min(low * stride, HIGHEST) or high / stride, min(stride**2, 1e20)
            continue
        price = low + (high - low) * (over / (over - under))
        if step % 3 == 2 or high > 4 * low or not low < price < high:
            price = math.sqrt(low) * math.sqrt(high)
    return high
