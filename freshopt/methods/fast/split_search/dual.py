"""The best prices for many Lagrangian bounds at once, by Newton's method.

A bound is the least, over some corners, of: the sum over the items of their cheapest choice with
its prices, less the value of the rows. Both minima are smoothed, at temperatures that fall as the
search settles. Nothing here has to be exact, as any prices give a valid bound.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from freshopt.core.search import Search
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.split_search.deadline import check_time
from freshopt.methods.fast.split_search.newton import newton_step

State = NDArray[np.void]

#: The temperatures of the choices and of the corners at the start, as fractions of what is at
#: stake: warm enough for the first steps to see every choice that matters.
WARM = np.array([0.05, 0.01])
#: The damping at the start, and its range. It falls after a step that gains, and else rises.
DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 0.01, 1e-6, 1e12
#: Below this temperature, rounding would decide the choices.
_COLDEST = 1e-12
#: A choice is never less likely than e to minus this, as subnormal numbers are slow.
_FAINTEST = 70


def start(price_count: int) -> State:
    """The state of one search that has not begun. Prices are costs for each unit of a row."""
    fields = [("prices", float, (price_count,)), ("heat", float, (2,)), ("damping", float)]
    return np.array([(np.zeros(price_count), WARM, DAMPING)], fields)


class Table(NamedTuple):
    """Every choice in every problem.

    Attributes:
        cost: by problem, corner, choice and item; infinite where the choice is not allowed.
        features: by problem, corner, choice and feature. Each row is linear in them.
        allowed: by problem, corner and row.
    """

    cost: Floats
    features: Floats
    allowed: Floats

    def take(self, problems: Ints | Bools) -> "Table":
        """Some of the problems."""
        return Table(*(part[problems] for part in self))


class Result(NamedTuple):
    """For each problem: the best bound, its prices, a guess at the best possible, and the state."""

    bound: Floats
    prices: Floats
    reach: Floats
    state: State


class _Point(NamedTuple):
    """The bound at some prices, and its smoothed value, slope and curvature.

    ``blur`` is what smoothing the choices, and smoothing the corners, can be hiding.
    """

    bound: Floats
    value: Floats
    gradient: Floats
    hessian: Floats
    blur: Floats


class Dual:
    """Lagrangian bounds for some items. Inside, costs and rows are in units that are typical.

    Args:
        use: what a unit of each feature uses, by row, feature and item.
        stake: roughly what each item can gain or lose by its choice.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, search: Search, use: Floats, row_unit: Floats, stake: Floats, unit: float
    ) -> None:
        self._search, self._row_unit, self._unit = search, row_unit, unit
        self._live = np.flatnonzero(use.any(axis=(0, 2)))
        self._use = use[:, self._live] / row_unit[:, None, None]
        self._flat = self._use.reshape(len(use), -1)
        self._bulk = np.abs(self._use).max(axis=1, initial=0).clip(max=1)
        self._stake = np.minimum(stake / unit, 4) + 0.01 * self._bulk.sum(axis=0) + 1e-30

    @np.errstate(all="ignore")
    def maximise(
        self, table: Table, state: State, goal: float, tolerance: float, rounds: int
    ) -> Result:
        """Raise each bound to the goal, or to within ``tolerance`` (relatively) of its best."""
        table, state, goal = *self._scaled(table, state), goal / self._unit
        best, reach = np.full((2, len(state)), np.inf)
        prices, final = state["prices"].copy(), state.copy()
        active = np.flatnonzero(table.cost[:, 0].min(axis=1).max(axis=1, initial=0) < np.inf)
        table, state = table.take(active) if len(active) < len(state) else table, state[active]
        anchor = state["prices"].copy()
        if len(active):
            point = self._measure(table, state, anchor)
            best[active] = np.fmax(point.bound, -np.inf)
        for _ in range(rounds if len(active) else 0):
            check_time(self._search)
            step, gain = newton_step(
                self._search, point.gradient, point.hessian, state["prices"], state["damping"]
            )
            blur, bound = point.blur.sum(axis=1), best[active]
            reach[active] = hope = np.fmax(point.bound + blur + 2 * gain, bound)
            enough = np.minimum((goal - hope) / 3, tolerance * np.abs(hope))
            if not (going := (bound < goal) & (hope - bound > enough)).all():
                active, table, state = active[going], table.take(going), state[going]
                point, step, anchor = _Point(*(x[going] for x in point)), step[going], anchor[going]
                if not len(active):
                    break
            cooled, moved = (gain < blur / 4)[going], state.copy()
            moved["prices"] += step
            moved["heat"][cooled, point.blur[cooled].argmax(axis=1)] /= 3
            moved["heat"] = moved["heat"].clip(_COLDEST)
            found = self._measure(table, moved, anchor)
            gained = found.bound > best[active]
            best[active[gained]], prices[active[gained]] = (
                found.bound[gained],
                moved["prices"][gained],
            )
            # Values at two temperatures cannot be compared, but the bounds can.
            steady = found.bound >= point.bound - point.blur.sum(axis=1)
            kept = np.where(cooled, steady, found.value >= point.value)
            for old, new in zip((state, *point), (moved, *found), strict=True):
                old[kept] = new[kept]
            damping = state["damping"] * np.where(kept, 0.25, 16)
            state["damping"] = damping.clip(_LEAST_DAMPING, _MOST_DAMPING)
            final[active] = state
        worth = self._unit / self._row_unit
        final["prices"] = np.nan_to_num(final["prices"] * worth)
        return Result(best * self._unit, np.nan_to_num(prices * worth), reach * self._unit, final)

    @np.errstate(all="ignore")
    def odds(self, table: Table, state: State) -> Floats:
        """Each choice's smoothed probability at the least corners, by problem, choice and item."""
        table, state = self._scaled(table, state)
        odds, least, _, _ = self._choices(table, state, state["prices"])
        totals = least.sum(axis=2) - (table.allowed @ state["prices"][..., None])[..., 0]
        weight, _ = _soft_least(totals, state["heat"][:, 1])
        return np.nan_to_num(np.einsum("pc,pcsn->psn", weight, odds))

    def _scaled(self, table: Table, state: State) -> tuple[Table, State]:
        state = state.copy()
        state["prices"] *= self._row_unit / self._unit
        return Table(
            table.cost, table.features[..., self._live], table.allowed / self._row_unit
        ), state

    def _choices(self, table: Table, state: State, anchor: Floats) -> tuple[Floats, ...]:
        """The odds; and each item's least cost, how far smoothing lowers it, and its temperature.

        Temperatures grow with ``anchor``, prices that are held still during a search.
        """
        count, corners, choices, items = shape = table.cost.shape
        paid = (self._unit * state["prices"] @ self._flat).reshape(count, len(self._live), items)
        odds = (table.features.reshape(count, corners * choices, -1) @ paid).reshape(shape)
        odds += table.cost
        least = odds.min(axis=2)
        heat = (state["heat"][:, :1] * (self._stake + anchor @ self._bulk))[:, None]
        np.subtract(least[:, :, None], odds, out=odds)
        odds *= 1 / (self._unit * heat[:, :, None])
        np.exp(np.maximum(odds, -_FAINTEST, out=odds), out=odds)
        total = odds.sum(axis=2)
        odds *= 1 / total[:, :, None]
        return odds, least / self._unit, np.log(total) * heat, heat

    def _measure(self, table: Table, state: State, anchor: Floats) -> _Point:
        odds, least, spread, heat = self._choices(table, state, anchor)
        hard = least.sum(axis=2) - (table.allowed @ state["prices"][..., None])[..., 0]
        soft = hard - spread.sum(axis=2)
        warmth = state["heat"][:, 1] * (1 + (anchor * np.abs(table.allowed[:, 0])).sum(axis=1))
        weight, value = _soft_least(soft, warmth)

        (count, corners, choices, items), features = odds.shape, table.features
        means = features.swapaxes(2, 3) @ odds
        slopes = means.reshape(count, corners, -1) @ self._flat.T - table.allowed
        gradient = (weight[:, None] @ slopes)[:, 0]
        # The curvature is the covariance of what is used, over the choices and over the corners.
        width = features.shape[3]
        pairs = features[..., None] * (features * weight[..., None, None])[..., None, :]
        pairs = pairs.reshape(count, corners * choices, width * width).swapaxes(1, 2)
        spread = pairs @ odds.reshape(count, corners * choices, items)
        spread = spread.reshape(count, width, width, items)
        spread -= np.einsum("pcin,pcjn->pijn", means, means * weight[..., None, None])
        mixed = np.einsum("pijn,rjn->prin", spread / heat[:, None], self._use)
        hessian = mixed.reshape(count, *self._flat.shape) @ self._flat.T
        slopes -= gradient[:, None]
        hessian += slopes.swapaxes(1, 2) @ (slopes * (weight / warmth[:, None])[..., None])
        blur = np.stack([(weight * (hard - soft)).sum(1), (weight * hard).sum(1) - hard.min(1)], 1)
        return _Point(hard.min(axis=1), value, gradient, hessian, blur)


def _soft_least(totals: Floats, warmth: Floats) -> tuple[Floats, Floats]:
    """The weight of each corner, and the smoothed least of their totals."""
    least = totals.min(axis=1)
    weight = np.exp(((least[:, None] - totals) / warmth[:, None]).clip(-_FAINTEST))
    return weight / weight.sum(axis=1, keepdims=True), least - warmth * np.log(weight.sum(axis=1))
