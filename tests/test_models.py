"""The model library in ``models/``."""

import runpy

import pytest
from support import ROOT

import freshopt as fo


@pytest.mark.parametrize("path", sorted(ROOT.glob("models/*.toml")), ids=lambda path: path.stem)
def test_every_problem_file_is_solved_with_proof(path):
    assert fo.solve(fo.read_problem(path), time_limit=300).status == "optimal"


def solution_of(script):
    solution = runpy.run_path(str(ROOT / "models" / script))["solution"]
    assert solution.status == "optimal"
    return solution


def test_pinned_items_are_held():
    assert {197, 198, 199} <= set(solution_of("pin_items.py").policy.items_in(0))


def test_no_item_has_a_single_copy():
    assert set(solution_of("minimum_replicas.py").policy.copies) == {0, 2, 3}


def test_rent_is_paid_for_each_copy():
    solution = solution_of("charge_per_copy.py")
    assert solution.extra_cost == pytest.approx(0.004 * solution.occupancy)
    assert solution.occupancy < fo.solve(solution.problem).occupancy
