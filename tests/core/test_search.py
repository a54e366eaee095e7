"""A search accepts only real policies and true bounds."""

import pytest

import freshopt as fo
from freshopt.core.search import Search

PROBLEM = fo.Problem(fo.Items([1.0], 0.09), 1.0, 1.0, fo.Caches([0.25, 0.75], capacity=[0, 1]))


def test_a_policy_that_breaks_a_limit_is_not_kept():
    search = Search(PROBLEM)
    assert not search.offer(fo.Policy([0.25, 0.75], [[0]]))
    assert search.solution().status == "unknown"


@pytest.mark.parametrize(("bound", "status"), [(0.52, "optimal"), (0.51, "feasible")])
def test_optimal_means_that_the_gap_is_proven(bound, status):
    search = Search(PROBLEM)
    search.offer(fo.Policy([0.25, 0.75], [[1]]))
    search.prove(bound, "solver")
    assert search.solution().status == status


def test_a_bound_above_a_policy_is_an_error_and_is_not_clipped():
    search = Search(PROBLEM)
    search.offer(fo.Policy([0.25, 0.75], [[1]]))
    search.prove(0.5200001, "solver")
    with pytest.raises(fo.SolverError, match=r"0\.5200001"):
        search.solution()


def test_a_name_stays_text_in_a_report():
    items = fo.Items([1.0], 0.09, names=["<b>\x1b[2J"])
    solution = fo.solve(fo.Problem(items, 1, 1, fo.Caches([0.25, 0.75])), method="proposition-1")
    assert "<b>\\x1b[2J" in str(solution)
    assert "&lt;b&gt;" in solution._repr_html_()


def test_a_policy_is_kept_with_the_items_own_shares():
    problem = fo.Problem(fo.Items.by_cache([[9.0, 1.0], [1.0, 9.0]], 0.1))
    search = Search(problem)
    assert search.offer(fo.Policy([0.5, 0.5], [[0], [0]]))
    assert search.policy.hit_ratio == pytest.approx([0.9, 0.1])
