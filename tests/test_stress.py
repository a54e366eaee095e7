"""A few instances of each kind of the stress test, and of each path that it forces."""

from itertools import islice

import pytest
from stress import kinds, paths, trial

import freshopt as fo

EACH_PATH = [(name, path) for name, kind in kinds.KINDS.items() for path in kind.sometimes]


@pytest.mark.parametrize("name", kinds.KINDS)
def test_instances_of_each_kind_show_no_fault(name):
    """Until some have had a policy; more of them where the kind is quick."""
    wanted, statuses = 2 + int(kinds.KINDS[name].weight), (kinds.run(name, s)[0] for s in range(99))
    solved = (status for status in statuses if status in ("optimal", "feasible"))
    assert len(list(islice(solved, wanted))) == wanted


@pytest.mark.parametrize(("name", "path"), EACH_PATH)
def test_instances_on_each_path_show_no_fault(name, path):
    for seed in range(100, 101 + min(int(kinds.KINDS[name].weight), 4)):
        assert kinds.run(name, seed, [path])[1] != "failed"


def test_many_quotas_that_leave_no_item_in_doubt():
    assert kinds.run("medium", 40773, ["quotas alone"])[0] in ("optimal", "feasible")


def test_every_path_is_forced_on_some_kind():
    used = {path for kind in kinds.KINDS.values() for path in (*kind.always, *kind.sometimes)}
    assert used == set(paths.PATHS) >= paths.MAY_STAY_OPEN


def test_a_threshold_that_is_gone_is_an_error(monkeypatch):
    monkeypatch.setitem(paths.PATHS, "gone", {"freshopt.core.search.NO_SUCH_THRESHOLD": 0})
    with pytest.raises(AttributeError, match="NO_SUCH_THRESHOLD"):
        kinds.run("small", 0, ["gone"])


@pytest.mark.parametrize(
    ("truth", "fault"),
    [
        ({"known": 0.1}, "a false bound"),
        ({"known": 9.0, "cost": lambda policy: 9.0}, "the policy costs"),
        ({"known": 9.0, "cost": lambda policy: float("inf")}, "breaks a limit"),
    ],
)
def test_an_answer_that_the_truth_contradicts_is_a_fault(truth, fault):
    problem = fo.Problem(fo.Items([5.0], 1.0), 1, 1, fo.Caches([0.6, 0.4]))
    with pytest.raises(AssertionError, match=fault):
        trial.Trial(may_stay_open=False, twice=True).solve(problem, **truth)
