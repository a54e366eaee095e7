"""A rule's own cost for each item in each set of caches."""

import numpy as np
import pytest

import freshopt as fo

ITEMS = fo.Items([5.0, 3, 1], 0.1, names=["a", "b", "c"])
TABLE = np.array([[9, 4, 5, 1], [6, 2, -3, np.inf], [np.inf, 7, 8, 9]])


def problem_with(*rules, fetch=0.0, age=0.0, **caches):
    return fo.Problem(ITEMS, fetch, age, fo.Caches(**{"split": [0.6, 0.4]} | caches), rules=rules)


def test_bit_k_of_a_column_is_cache_k():
    problem = problem_with(fo.Rule(set_charges=TABLE))
    priced = fo.evaluate(problem, fo.Policy([0.6, 0.4], [[0, 1], [1], [0]]))
    assert (priced.cost, priced.extra_cost, priced.feasible) == (5, 5, True)


def test_a_barred_set_breaks_the_rule():
    problem = problem_with(fo.Rule(set_charges=TABLE, name="mine"))
    (broken,) = fo.evaluate(problem, fo.Policy([0.6, 0.4], [[], [0, 1], [0]])).broken
    assert (broken.limit, broken.where) == ("mine", "item b (set_charges)")


def test_tables_add_up_and_follow_the_order_of_a_rules_items():
    rules = fo.Rule(set_charges=TABLE), fo.Rule(["c", "a"], set_charges=[[0, 10, 0, 0], [1] * 4])
    solution = fo.solve(problem_with(*rules))
    assert (solution.status, solution.checked, solution.cost) == ("optimal", "proven", 2 - 3 + 8)
    assert [solution.policy.caches_of(n) for n in range(3)] == [[0, 1], [1], [1]]


def test_a_conflict_names_the_table():
    solution = fo.solve(problem_with(fo.Rule(set_charges=TABLE, name="mine"), capacity=0))
    assert (solution.status, solution.conflict.item) == ("infeasible", "c")
    assert set(solution.conflict.limits) == {"capacity", "mine"}


@pytest.mark.parametrize(
    ("table", "caches", "message"),
    [
        (np.ones((3, 3)), {}, r"shape \(3, 3\)"),
        (np.ones((3, 8)), {}, "each of the 4 sets of 2 caches"),
        (np.ones((2, 4)), {}, "problem's 3 items"),
        (np.ones(4), {}, "Give a row for each item"),
        ([[1, 2, 3, 4], [1, 2]], {}, "unequal length"),
        ([[1, 2, 3, "x"]] * 3, {}, "not a number"),
        ([[1] * 4, [1, np.nan, 1, 1], [1] * 4], {}, r"nan in row 2 \(index 1\), for the set 1"),
        ([[1, 1, 1, -np.inf]] * 3, {}, "-inf in row 1"),
        (np.ones((3, 2**13)), {"split": "equal", "count": 13}, "12 caches"),
        (np.broadcast_to(1.0, (10**6, 4096)), {}, "200,000,000 entries"),
        (TABLE, {"split": "optimal", "count": 2}, "needs fixed shares"),
        (TABLE, {"split": "optimal"}, "needs fixed shares.*for any number"),
    ],
)
def test_a_bad_table_is_refused(table, caches, message):
    with pytest.raises(fo.InputError, match=f"set_charges.*{message}"):
        problem_with(fo.Rule(set_charges=table), **caches)


@pytest.mark.parametrize("table", [np.ones((3, 4)) * 1j, np.ma.masked_equal(TABLE, 9)])
def test_a_table_that_would_lose_something_as_plain_numbers_is_refused(table):
    with pytest.raises(fo.InputError, match=r"not a number|masked"):
        fo.Rule(set_charges=table)
