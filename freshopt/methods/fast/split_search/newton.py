"""A step of Newton's method for many vectors of prices at once, none of which may go negative.

Each function is concave, and its Hessian is given with the sign reversed.
"""

import numpy as np

from freshopt.core.search import Search
from freshopt.core.validate import Floats
from freshopt.methods.fast.split_search.deadline import check_time


def newton_step(
    search: Search, gradient: Floats, hessian: Floats, prices: Floats, damping: Floats
) -> tuple[Floats, Floats]:
    """A damped step that keeps the prices from going negative, and the gain along its line."""
    damping = damping[:, None] * (1 + prices.max(axis=1, keepdims=True)) / (1 + prices) ** 2
    damping += 1e-10 * np.abs(hessian.diagonal(axis1=1, axis2=2))  # above its rounding
    curvature = hessian + damping[:, None] * np.eye(prices.shape[1])
    step = _summit(search, gradient, curvature, prices)
    longest = np.where(prices < 1e30, 8 * (1 + prices), 1)  # prices without end stay finite
    step = np.maximum(step / (step / longest).max(axis=1, keepdims=True).clip(1), -prices)
    step = np.where(np.isfinite(step), step, 0.0)
    slope = (gradient * step).sum(axis=1)
    bend = np.abs((step[:, None] @ hessian @ step[..., None])[:, 0, 0])
    return step, slope * slope / (2 * bend + 1e-6 * np.abs(slope) + 1e-200)


def _summit(search: Search, gradient: Floats, curvature: Floats, prices: Floats) -> Floats:
    """Climb each concave quadratic by the active-set method, holding prices that reach 0 there."""
    identity, step = np.eye(prices.shape[1]), np.zeros(prices.shape)
    held = (prices == 0) & (gradient <= 0)
    for _ in range(prices.shape[1]):
        check_time(search)
        system = np.where(held[..., None], identity, curvature)
        target = np.linalg.solve(system, np.where(held, -prices, gradient)[..., None])[..., 0]
        crosses = ~held & (prices + target < 0)
        reach = np.divide(prices + step, step - target, out=np.ones(step.shape), where=crosses)
        along = reach.min(axis=1, keepdims=True)
        stopped = crosses & (reach == along)
        step = np.where(
            held | stopped, -prices, np.maximum(step + along * (target - step), -prices)
        )
        freed = held & (along == 1) & (gradient > (curvature @ step[..., None])[..., 0])
        if not (stopped | freed).any():
            break
        held ^= stopped | freed
    return step
