"""A user's own ``Limit``, written with the public names alone."""

from dataclasses import dataclass

import numpy as np
import pytest

import freshopt as fo

ITEMS, CACHES = fo.Items([5.0, 3.0, 1.0], 0.1), fo.Caches([0.6, 0.3, 0.1])


@dataclass
class Mine(fo.Limit):
    parts: object
    name: object = "mine"

    def lower(self, problem):
        return self.parts


@pytest.mark.parametrize("method", ["auto", "mip"])
@pytest.mark.parametrize(
    ("part", "rule"),
    [
        (fo.MissRange(items=[0, 2], least=[0.5, 0.5]), fo.Rule([0, 2], max_hit_ratio=0.5)),
        (fo.CopyRange(items=slice(2), caches=[0, 1, 1], most=0), fo.Rule([0, 1], [1, 2], 0, 0)),
        (fo.Row(items=[True, False, True], weight=1, allowed=2), fo.Rule([0, 2], storage=2)),
        (fo.Row(weight=[5, 3, 1], counts="misses", allowed=1), fo.Rule(origin_rate=1)),
        (fo.Charge(weight=0.5, caches=[True, False, False]), fo.Rule(caches=[0], charge=0.5)),
    ],
)
def test_parts_may_be_given_plain_lists_and_numbers(part, rule, method):
    mine, ours, free = (
        fo.solve(fo.Problem(ITEMS, 1, 1, CACHES, rules=rules), method=method)
        for rules in ([Mine([part])], [rule], [])
    )
    assert (mine.status, mine.cost) == ("optimal", pytest.approx(ours.cost))
    assert ours.cost > free.cost


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        (Mine([], name=None), "Mine has no name"),
        (Mine(None), "lower returned None"),
        (Mine([3]), "lower gave 3"),
        (Mine([fo.MissRange(items=[2, 0])]), r"MissRange\.items.*rising"),
        (Mine([fo.MissRange(items=[3])]), "from 0 to 2"),
        (Mine([fo.MissRange(most=2)]), "outside 0 to 1"),
        (Mine([fo.Charge(weight=[1, 2])]), r"Charge\.weight.*shape \(3,\)"),
        (Mine([fo.Charge(weight=1, caches=[[1], [1, 2]])]), r"Charge\.caches"),
        (Mine([fo.Row(weight=1, allowed=np.nan)]), r"Row\.allowed is nan"),
        (Mine([fo.Row(weight=1, allowed=1, counts="hits")]), "counts is 'hits'"),
        (Mine([fo.Row(weight=1, allowed=1)] * 2), "two rows named 'mine'"),
        (Mine([fo.CopyRange(least="one")]), r"CopyRange\.least"),
    ],
)
def test_a_bad_part_is_refused_by_name(limit, message):
    with pytest.raises(fo.InputError, match=message):
        fo.Problem(ITEMS, caches=CACHES, rules=[limit])


def test_a_part_on_copies_needs_a_count_of_caches():
    with pytest.raises(fo.InputError, match=r"rules\.mine: CopyRange.*caches\.count"):
        fo.Problem(ITEMS, rules=[Mine([fo.CopyRange(least=1)])])
