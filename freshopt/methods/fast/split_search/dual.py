"""Find the prices that maximise Lagrangian bounds, for many boxes at once.

At some prices, a box's bound is

    the least over its corners of:  Σ_items (the cheapest choice, with what it pays for the rows)
                                    − what the rows allow, at those prices.

That is concave in the prices, but has kinks. So both minima are replaced by soft ones, −T·log Σ
exp(−x/T), which is entropic smoothing: each choice and each corner gets a probability, called its
*odds*, that falls with its cost. The smoothed bound's gradient is then the mean use of each row
less what is allowed, and its Hessian is minus the covariance of that use over T. Damped Newton
steps climb it, and a temperature T falls once a step would gain little beside the error that the
smoothing makes.

Nothing here has to be exact, as any prices that are not negative give a valid bound.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from freshopt.core.search import Search
from freshopt.core.validate import Bools, Floats, Ints

#: Where the search stands for each box: its ``prices``, ``temperatures`` and ``damping``.
State = NDArray[np.void]

#: The places of the two temperatures, and of the error that each makes.
_CHOICES, _CORNERS = 0, 1
#: The temperatures at the start, as fractions of what is at stake: warm enough for the first steps
#: to see every choice that matters.
_WARM = np.array([0.05, 0.01])
#: Below this temperature, rounding would decide the choices.
_COLDEST = 1e-12
#: The damping at the start, and its range. It falls after a step that gains, and else rises.
_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 0.01, 1e-6, 1e12
#: A choice is never less likely than e to minus this, as subnormal numbers are slow.
_FAINTEST = 70


def first_state(price_count: int) -> State:
    """The state of one search that has not begun."""
    fields = [("prices", float, (price_count,)), ("temperatures", float, (2,)), ("damping", float)]
    return np.array([(np.zeros(price_count), _WARM, _DAMPING)], fields)


def for_children(state: State) -> State:
    """Parents' states to start their children from, a little warmer as their prices will differ."""
    state = state.copy()
    state["temperatures"] = np.minimum(1.5 * state["temperatures"], _WARM)
    state["damping"] = state["damping"].clip(max=100 * _DAMPING)
    return state


def for_elsewhere(state: State, count: int) -> State:
    """States for ``count`` searches whose prices may be far from these, and so nearly fresh."""
    state = np.broadcast_to(state, count).copy()
    state["temperatures"] = state["temperatures"].clip(_WARM / 5, _WARM)
    state["damping"] = state["damping"].clip(_DAMPING / 5, _DAMPING)
    return state


class Choices(NamedTuple):
    """The table of every choice in some boxes. A single split is a box with one corner.

    Attributes:
        cost: by box, corner, choice and item; infinite where the choice is not allowed.
        features: by box, corner, choice and feature: numbers in which every row's use is linear.
        allowed: by box, corner and row.
    """

    cost: Floats
    features: Floats
    allowed: Floats

    def take(self, boxes: Ints | Bools) -> "Choices":
        """The table for some of the boxes."""
        return Choices._make(part[boxes] for part in self)


class Maximum(NamedTuple):
    """What was found for each box.

    Attributes:
        bound: the highest, with no allowance for rounding. It is infinite if an item has no choice.
        prices: those that gave it, as costs for each unit of a row.
        reach: a guess at the highest bound that any prices give.
        state: from which to go on.
    """

    bound: Floats
    prices: Floats
    reach: Floats
    state: State


class _Point(NamedTuple):
    """For each box, the bound at some prices and the smoothed bound there.

    Attributes:
        gradient, hessian: of the smoothed bound; the Hessian has its sign reversed.
        error: how far the smoothing of the choices, and that of the corners, may lower the bound.
    """

    bound: Floats
    smoothed: Floats
    gradient: Floats
    hessian: Floats
    error: Floats


class _Climb(NamedTuple):
    """The boxes whose prices are still being improved.

    Attributes:
        boxes: their places among all the boxes.
        anchor: the prices that they began with. What is at stake, and so each temperature, is
            reckoned at these, so that the function being climbed stays the same.
    """

    boxes: Ints
    choices: Choices
    state: State
    anchor: Floats
    point: _Point

    def take(self, some: Bools) -> "_Climb":
        choices, point = self.choices.take(some), _Point._make(x[some] for x in self.point)
        return _Climb(self.boxes[some], choices, self.state[some], self.anchor[some], point)


class _Softened(NamedTuple):
    """The items' soft choices, by box, corner, choice (for ``odds`` alone) and item.

    Attributes:
        least: the cost of the cheapest choice.
        lowered: how far the soft minimum is below that.
    """

    odds: Floats
    least: Floats
    lowered: Floats
    temperature: Floats


class SmoothedDual:
    """The search for prices, for some items. Inside it, costs and rows are in typical units.

    Args:
        use: what a unit of each feature uses, by row, feature and item.
        row_unit: a typical amount of each row.
        stake: roughly what each item can gain or lose by its choice.
        unit: a typical total cost.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, search: Search, use: Floats, row_unit: Floats, stake: Floats, unit: float
    ) -> None:
        self._search, self._row_unit, self._unit = search, row_unit, unit
        self._features = np.flatnonzero(use.any(axis=(0, 2)))  # the others use nothing
        self._use = use[:, self._features] / row_unit[:, None, None]
        self._flat_use = self._use.reshape(len(use), -1)
        #: The part of each row that each item can take up.
        self._bulk = np.abs(self._use).max(axis=1, initial=0).clip(max=1)
        # The cap and the floor keep any one item from being far hotter or colder than the rest.
        self._stake = np.minimum(stake / unit, 4) + 0.01 * self._bulk.sum(axis=0) + 1e-30

    @np.errstate(all="ignore")
    def maximise(
        self, choices: Choices, state: State, goal: float, tolerance: float, steps: int
    ) -> Maximum:
        """Raise each bound to the goal, or else to within a relative ``tolerance`` of its best."""
        choices, state = self._in_units(choices, state)
        bound, reach = np.full((2, len(state)), np.inf)
        best = Maximum(bound, state["prices"].copy(), reach, state.copy())
        # Only a box in which every item has some choice needs prices.
        boxes = np.flatnonzero(choices.cost[:, 0].min(axis=1).max(axis=1, initial=0) < np.inf)
        if len(boxes):
            if len(boxes) < len(state):
                choices, state = choices.take(boxes), state[boxes]
            anchor = state["prices"].copy()
            climb = _Climb(boxes, choices, state, anchor, self._measure(choices, state, anchor))
            best.bound[boxes] = np.fmax(climb.point.bound, -np.inf)
            self._climb(climb, best, goal / self._unit, tolerance, steps)

        worth = self._unit / self._row_unit
        best.state["prices"] = np.nan_to_num(best.state["prices"] * worth)
        prices = np.nan_to_num(best.prices * worth)
        return Maximum(best.bound * self._unit, prices, best.reach * self._unit, best.state)

    @np.errstate(all="ignore")
    def odds(self, choices: Choices, state: State) -> Floats:
        """How likely each choice is at the corners that count, by box, choice and item."""
        choices, state = self._in_units(choices, state)
        soft = self._soften(choices, state, state["prices"])
        totals = soft.least.sum(axis=2) - (choices.allowed @ state["prices"][..., None])[..., 0]
        weight, _ = _soft_minimum(totals, state["temperatures"][:, _CORNERS])
        return np.nan_to_num(np.einsum("bc,bcsn->bsn", weight, soft.odds))

    def _in_units(self, choices: Choices, state: State) -> tuple[Choices, State]:
        """The rows and prices in typical units. The costs are too many to copy, and are left."""
        state = state.copy()
        state["prices"] *= self._row_unit / self._unit
        features, allowed = choices.features[..., self._features], choices.allowed / self._row_unit
        return Choices(choices.cost, features, allowed), state

    def _climb(
        self, climb: _Climb, best: Maximum, goal: float, tolerance: float, steps: int
    ) -> None:
        """Take Newton's steps, and keep ``best`` up to date. Boxes drop out as they finish."""
        for _ in range(steps):
            self._search.check_time()
            step, gain = _newton_step(self._search, climb.point, climb.state)
            bound, error = best.bound[climb.boxes], climb.point.error.sum(axis=1)
            reach = np.fmax(climb.point.bound + error + 2 * gain, bound)
            best.reach[climb.boxes] = reach
            # While the goal seems within reach this is negative, so the box goes on. Otherwise it
            # stops once what is left to gain is small beside the shortfall, and within tolerance.
            near_enough = np.minimum((goal - reach) / 3, tolerance * np.abs(reach))
            going = (bound < goal) & (reach - bound > near_enough)
            if not going.any():
                return
            cool = gain < error / 4
            if not going.all():
                climb, step, cool = climb.take(going), step[going], cool[going]
            self._try_step(climb, step, cool, best)

    def _try_step(self, climb: _Climb, step: Floats, cool: Bools, best: Maximum) -> None:
        """Move each box's prices, cool some of the boxes, and keep the moves that do no harm."""
        state, point, moved = climb.state, climb.point, climb.state.copy()
        moved["prices"] += step
        moved["temperatures"][cool, point.error[cool].argmax(axis=1)] /= 3
        moved["temperatures"] = moved["temperatures"].clip(_COLDEST)
        found = self._measure(climb.choices, moved, climb.anchor)

        higher = found.bound > best.bound[climb.boxes]
        best.bound[climb.boxes[higher]] = found.bound[higher]
        best.prices[climb.boxes[higher]] = moved["prices"][higher]

        # Smoothed bounds at two temperatures cannot be compared, but the true ones can.
        steady = found.bound >= point.bound - point.error.sum(axis=1)
        kept = np.where(cool, steady, found.smoothed >= point.smoothed)
        for old, new in zip((state, *point), (moved, *found), strict=True):
            old[kept] = new[kept]
        damping = state["damping"] * np.where(kept, 0.25, 16)
        state["damping"] = damping.clip(_LEAST_DAMPING, _MOST_DAMPING)
        best.state[climb.boxes] = state

    def _soften(self, choices: Choices, state: State, anchor: Floats) -> _Softened:
        """Each item's soft minimum. This is most of the search's work, so it reuses one array."""
        boxes, corners, sets, items = shape = choices.cost.shape
        paid = self._unit * state["prices"] @ self._flat_use
        paid = paid.reshape(boxes, len(self._features), items)
        costs = (choices.features.reshape(boxes, corners * sets, -1) @ paid).reshape(shape)
        costs += choices.cost
        least = costs.min(axis=2)
        stake = self._stake + anchor @ self._bulk
        temperature = (state["temperatures"][:, _CHOICES, None] * stake)[:, None]
        exponents = np.subtract(least[:, :, None], costs, out=costs)
        exponents *= 1 / (self._unit * temperature[:, :, None])
        odds = np.exp(np.maximum(exponents, -_FAINTEST, out=exponents), out=exponents)
        total = odds.sum(axis=2)
        odds *= 1 / total[:, :, None]
        return _Softened(odds, least / self._unit, np.log(total) * temperature, temperature)

    def _measure(self, choices: Choices, state: State, anchor: Floats) -> _Point:
        """The bound at the state's prices, and the smoothed bound with its derivatives."""
        soft = self._soften(choices, state, anchor)
        exact = soft.least.sum(axis=2) - (choices.allowed @ state["prices"][..., None])[..., 0]
        softened = exact - soft.lowered.sum(axis=2)
        at_stake = 1 + (anchor * np.abs(choices.allowed[:, 0])).sum(axis=1)
        temperature = state["temperatures"][:, _CORNERS] * at_stake
        weight, smoothed = _soft_minimum(softened, temperature)

        # Each corner's gradient is the mean use of the rows there, less what they allow.
        means = choices.features.swapaxes(2, 3) @ soft.odds
        slopes = means.reshape(*weight.shape, -1) @ self._flat_use.T - choices.allowed
        gradient = (weight[:, None] @ slopes)[:, 0]

        # The use varies over the items' choices, and over the corners.
        hessian = self._covariance_of_use(choices.features, soft, means, weight)
        slopes -= gradient[:, None]
        hessian += slopes.swapaxes(1, 2) @ (slopes * (weight / temperature[:, None])[..., None])

        by_choices = (weight * (exact - softened)).sum(axis=1)
        by_corners = (weight * exact).sum(axis=1) - exact.min(axis=1)
        error = np.stack([by_choices, by_corners], axis=1)
        return _Point(exact.min(axis=1), smoothed, gradient, hessian, error)

    def _covariance_of_use(
        self, features: Floats, soft: _Softened, means: Floats, weight: Floats
    ) -> Floats:
        """By box, row and row: the sum over the items of their covariance over their temperature.

        It is taken for the features first, as they are fewer than the rows may be.
        """
        (boxes, corners, sets, items), width = soft.odds.shape, features.shape[3]
        products = features[..., None] * (features * weight[..., None, None])[..., None, :]
        products = products.reshape(boxes, corners * sets, width * width).swapaxes(1, 2)
        covariance = products @ soft.odds.reshape(boxes, corners * sets, items)
        covariance = covariance.reshape(boxes, width, width, items)
        covariance -= np.einsum("bcin,bcjn->bijn", means, means * weight[..., None, None])
        by_row = np.einsum("bijn,rjn->brin", covariance / soft.temperature[:, None], self._use)
        return by_row.reshape(boxes, *self._flat_use.shape) @ self._flat_use.T


def _soft_minimum(totals: Floats, temperature: Floats) -> tuple[Floats, Floats]:
    """The odds of each corner, and the soft minimum of their totals."""
    least = totals.min(axis=1)
    odds = np.exp(((least[:, None] - totals) / temperature[:, None]).clip(-_FAINTEST))
    total = odds.sum(axis=1)
    return odds / total[:, None], least - temperature * np.log(total)


def _newton_step(search: Search, point: _Point, state: State) -> tuple[Floats, Floats]:
    """A damped step that keeps the prices from going negative, and the most to gain on its line."""
    gradient, hessian, prices = point.gradient, point.hessian, state["prices"]
    # A large price is damped less, so that it can move in proportion to its size.
    largest = prices.max(axis=1, keepdims=True)
    damping = state["damping"][:, None] * (1 + largest) / (1 + prices) ** 2
    damping += 1e-10 * np.abs(hessian.diagonal(axis1=1, axis2=2))  # above the Hessian's rounding
    damped = hessian + damping[:, None] * np.eye(prices.shape[1])
    step = _best_step(search, gradient, damped, prices)

    # Where no policy exists, the prices grow without end. They must stay finite.
    longest = np.where(prices < 1e30, 8 * (1 + prices), 1)
    step = np.maximum(step / (step / longest).max(axis=1, keepdims=True).clip(1), -prices)
    step = np.where(np.isfinite(step), step, 0.0)
    slope = (gradient * step).sum(axis=1)
    curvature = np.abs((step[:, None] @ hessian @ step[..., None])[:, 0, 0])
    # A parabola gains slope²/(2·curvature). The small terms keep that finite on a straight line.
    return step, slope * slope / (2 * curvature + 1e-6 * np.abs(slope) + 1e-200)


def _best_step(search: Search, gradient: Floats, hessian: Floats, prices: Floats) -> Floats:
    """Maximise each concave quadratic over prices that are not negative: the active-set method.

    It heads for the maximum with some prices held at 0. A price that reaches 0 on the way is held
    too, and once the maximum is reached, one that would rather rise is freed.
    """
    identity, step = np.eye(prices.shape[1]), np.zeros(prices.shape)
    held = (prices == 0) & (gradient <= 0)
    for _ in range(prices.shape[1]):
        search.check_time()
        system = np.where(held[..., None], identity, hessian)
        target = np.linalg.solve(system, np.where(held, -prices, gradient)[..., None])[..., 0]
        crosses = ~held & (prices + target < 0)
        at_zero = np.divide(prices + step, step - target, out=np.ones(step.shape), where=crosses)
        along = at_zero.min(axis=1, keepdims=True)
        stopped = crosses & (at_zero == along)
        moved = np.maximum(step + along * (target - step), -prices)
        step = np.where(held | stopped, -prices, moved)
        freed = held & (along == 1) & (gradient > (hessian @ step[..., None])[..., 0])
        if not (stopped | freed).any():
            break
        held ^= stopped | freed
    return step
