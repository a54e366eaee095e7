import itertools
from pathlib import Path

import numpy as np
import pytest

import freshopt as fo
from freshopt.studies.grid import grid_points


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("caches.count=2,3, 4", [2, 3, 4]),
        ("Caches.Count = 2..4,8,12..10", [2, 3, 4, 8, 12, 11, 10]),
        ("costs.age=1e-3,.5,none", [0.001, 0.5, None]),
        ("caches.split=[0.7,0.3],(50, 50),equal", [[0.7, 0.3], [50, 50], "equal"]),
        ('items.file="a,(b.csv",2024,o\'neil.csv,../x', ["a,(b.csv", "2024", "o'neil.csv", "../x"]),
    ],
)
def test_values_are_read_as_set_reads_them(text, values):
    assert [value for point in grid_points([text]) for value in point.values()] == values


def test_the_last_key_changes_fastest():
    points = grid_points({"caches.count": range(1, 3), "costs.age": (x / 2 for x in (1, 2))})
    assert [tuple(point.values()) for point in points] == [(1, 0.5), (1, 1), (2, 0.5), (2, 1)]


def test_other_libraries_values_become_plain():
    over = {
        "caches.count": np.arange(2, 3),
        "caches.split": np.eye(2)[:1],
        "items.file": [Path("a")],
    }
    assert repr(list(grid_points(over)[0].values())) == "[2, [1.0, 0.0], 'a']"


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ([], "nothing to vary"),
        (None, "--over got None"),
        (["caches.count"], "section.key=V1"),
        (["caches.cuont=1"], "Did you mean 'count'"),
        (["caches.count="], "an empty value"),
        (["caches.count=1,,2"], "an empty value"),
        (["caches.split=[0.5,0.5"], "brackets"),
        (["caches.count=1", "Caches.count=2"], "twice"),
        (["caches.count=1..1000000000000"], "over 100,000 values"),
        (["caches.count=1..1000", "costs.age=1..1000"], "at most 100,000 points"),
        ({"caches.count": itertools.count()}, "at most 100,000 points"),
        ({"caches.count": 4}, "Give a list"),
        ({"caches.split": "equal"}, "Give a list"),
        ({"caches.count": []}, "no values"),
        ({"caches.count": [object()]}, "Give numbers"),
    ],
)
def test_a_bad_grid_is_refused(over, message):
    with pytest.raises(fo.InputError, match=message):
        grid_points(over)
