import operator
from fractions import Fraction

import numpy as np
import pytest

from freshopt.checker.arithmetic import (
    HUGE,
    Interval,
    dot,
    down,
    exact,
    integers,
    quotients,
    up,
)


def awkward(rng, count=400):
    """Numbers from subnormal to huge, with zeros among them."""
    wide = rng.uniform(1, 10, count) * 10.0 ** rng.integers(-322, 300, count)
    return np.choose(rng.integers(0, 4, count), [wide, 0.0, rng.random(count), rng.random(count)])


def encloses(interval, truths):
    pairs = zip(np.ravel(interval.lo).tolist(), np.ravel(interval.hi).tolist(), strict=True)
    return all(lo <= true <= hi for (lo, hi), true in zip(pairs, truths, strict=True))


@pytest.mark.parametrize("step", [operator.add, operator.sub, operator.mul, operator.truediv])
def test_each_operation_encloses_the_rational_result(step):
    rng = np.random.default_rng(0)
    x, y, z = awkward(rng), awkward(rng), awkward(rng) + 1e-320
    result = step(exact(x) * exact(y), exact(z) + exact(x))
    exactly = zip(*(map(Fraction, part) for part in (x, y, z)), strict=True)
    assert encloses(result, [max(0, step(p * q, r + p)) for p, q, r in exactly])


def test_roots_and_sums_are_enclosed_tightly():
    x = awkward(np.random.default_rng(1), 1001).clip(max=HUGE)
    root, total = exact(x).sqrt(), exact(x).sum()
    for lo, hi, value in zip(root.lo, root.hi, x, strict=True):
        assert Fraction(lo) ** 2 <= Fraction(value) <= Fraction(hi) ** 2
    assert encloses(total, [sum(map(Fraction, x))])
    assert total.hi / total.lo < 1 + 1e-14


def test_zero_stays_exact_so_that_a_static_item_in_every_cache_costs_nothing():
    assert (exact(0.0) * exact(3.0) / exact(0.0)).hi == 0
    assert (exact(1e-200) * exact(1e-200) / exact(0.0)).hi == np.inf
    assert exact([]).sum().hi == 0


def test_integers_are_the_doubles_exactly():
    x = awkward(np.random.default_rng(2))
    units, scale = integers(x)
    assert [Fraction(unit, scale) for unit in units] == list(map(Fraction, x))
    assert encloses(quotients(units, 3 * scale), [Fraction(value) / 3 for value in x])


def test_a_sum_too_large_for_a_double_is_still_enclosed():
    assert encloses(exact([1e308] * 3).sum(), [3 * Fraction(1e308)])


def test_a_formula_rounded_at_its_end_is_enclosed():
    rng = np.random.default_rng(3)
    x, y, z = awkward(rng), awkward(rng), awkward(rng)
    with np.errstate(over="ignore"):
        low, high = down((x + y) * z, 2).tolist(), up((x + y) * z, 2).tolist()
    for n in range(len(x)):
        assert low[n] <= (Fraction(x[n]) + Fraction(y[n])) * Fraction(z[n]) <= high[n]


@pytest.mark.parametrize("count", [0, 7, 5001])
@pytest.mark.parametrize("scale", [1e-320, 1, 1e100])
def test_long_sums_and_sums_of_products_are_enclosed_tightly(count, scale):
    weights, values = np.random.default_rng(4).random((2, count)) * [[scale], [1]]
    total, products = exact(weights).sum(), dot(weights, exact(values))
    assert encloses(total, [sum(map(Fraction, weights))])
    pairs = zip(map(Fraction, weights), map(Fraction, values), strict=True)
    assert encloses(products, [sum(weight * value for weight, value in pairs)])
    assert total.hi <= total.lo * (1 + 3e-15) + 1e-322
    assert products.hi <= products.lo * (1 + 5e-15) + 1e-306


def test_a_sum_of_products_is_zero_only_if_it_truly_is():
    assert dot(np.array([0.0, 3.0]), exact([1.0, 0.0])).hi == 0
    assert dot(np.array([1e-200]), exact([1e-200])).hi > 0


def test_a_nan_becomes_the_end_that_claims_nothing():
    assert (down(np.nan, 1), up(np.nan, 1)) == (0, np.inf)
    assert (exact(np.inf) / exact(np.inf)) == Interval(0, np.inf)
    total = exact([1.0, np.nan]).sum()
    assert (total.lo <= 1, total.hi) == (True, np.inf)
