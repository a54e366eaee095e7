"""The method ``convex``: the relaxation under every ageing cost and limit."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from support import AGEINGS, item_cost, random_variant

import freshopt as fo
from freshopt.core import ageing
from freshopt.core.limits import Limit
from freshopt.core.paper_cost import PaperCost
from freshopt.core.parts import Row
from freshopt.methods.explicit.convex import decomposition
from freshopt.solvers import choice
from freshopt.solvers.conic import solve as conic

ITEMS = fo.Items.zipf(30, 1.0, 5.0, 0.1)
TENANTS = [
    fo.Rule(range(20), origin_rate=1.3, name="head"),
    fo.Rule(range(10, 30), origin_rate=0.6, name="tail"),
    fo.Rule([0], max_hit_ratio=0.6),
    fo.Rule([29], min_hit_ratio=0.7),
]


def convex(problem, **options):
    return fo.solve(problem, method="convex", **options)


def best_miss(problem, n):
    """By a search on the tests' own cost."""
    found = minimize_scalar(
        lambda m: item_cost(problem, n, m), bounds=(0, 1), options={"xatol": 1e-12}
    )
    return found.x


@pytest.mark.parametrize("stated", [*AGEINGS, (0,) * 11 + (9,)], ids=str)
def test_the_model_states_each_ageing_cost(stated):
    problem = fo.Problem(fo.Items([1, 5, 0.2, 3, 0], [0.01, 4, 7, 0, 1]), 1, 2, ageing=stated)
    model = fo.formulate(problem, "convex")
    assert model.cost.is_convex()
    for miss in np.random.default_rng(0).uniform(0.01, 1, (3, 5)):
        model.miss.value = miss
        right = sum(item_cost(problem, n, m) for n, m in enumerate(miss))
        assert model.cost.value == pytest.approx(right, rel=1e-12)


@pytest.mark.parametrize(("steps", "error"), [(0, 1e-3), (decomposition._NEWTON_STEPS, 1e-6)])
@pytest.mark.parametrize("stated", AGEINGS, ids=str)
def test_hit_ratios_come_from_the_solver_and_never_from_the_minimiser(
    stated, steps, error, monkeypatch
):
    problem = fo.Problem(ITEMS, 1, 1.2, ageing=stated)
    for owner in (ageing.Ageing, ageing.Linear, ageing.Listed):
        monkeypatch.setattr(owner, "minimiser", None)
    monkeypatch.setattr(PaperCost, "best_miss", None)
    monkeypatch.setattr(decomposition, "_NEWTON_STEPS", steps)
    right = [best_miss(problem, n) for n in range(30)]
    assert convex(problem).policy.miss_ratio == pytest.approx(right, abs=error)
    if steps:
        assert convex(replace(problem, rules=TENANTS)).status == "optimal"
        assert fo.solve(fo.formulate(problem, "convex")).status == "optimal"


def test_a_long_list_whose_high_powers_are_negligible():
    problem = fo.Problem(fo.Items.zipf(600, 1, 5, 0.01), 1, 0.3, ageing=np.sqrt(np.arange(1, 31)))
    rare = replace(problem, items=fo.Items(problem.items.request_rate[::40], 0.01))
    right = [best_miss(rare, n) for n in range(15)]
    assert convex(rare).policy.miss_ratio == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize("seed", range(30))
def test_pricing_the_rows_agrees_with_the_model_that_states_them(seed):
    problem = random_variant(np.random.default_rng(seed), "free", items=6)
    priced, whole = convex(problem), fo.solve(fo.formulate(problem, "convex"))
    assert priced.status == whole.status != "feasible"
    assert (priced.cost or 0) == pytest.approx(whole.cost or 0, rel=1e-6, abs=0)


@pytest.mark.parametrize("stated", ["linear", "quadratic", "stale"])
def test_each_quota_has_the_price_that_easing_it_saves(stated):
    problem = fo.Problem(ITEMS, 1, 4, ageing=stated, rules=TENANTS)
    solution, whole = convex(problem), fo.solve(fo.formulate(problem, "convex"))
    for at, rule in enumerate(TENANTS[:2]):
        rules = list(TENANTS)
        rules[at] = replace(rule, origin_rate=rule.origin_rate + 1e-6)
        saving = (solution.cost - convex(replace(problem, rules=rules)).cost) / 1e-6
        assert solution.prices[rule.name] == pytest.approx(saving, rel=1e-4, abs=1e-7)
        assert whole.prices[rule.name] == pytest.approx(saving, rel=1e-3, abs=1e-6)
    assert solution.prices["tail"] > 0


def test_two_quotas_on_the_same_items_price_the_tighter():
    rules = [fo.Rule(origin_rate=1.0, name="loose"), fo.Rule(origin_rate=0.999, name="tight")]
    solution = convex(fo.Problem(ITEMS, 1, 1, rules=rules))
    assert solution.status == "optimal"
    assert solution.prices["loose"] == 0 < solution.prices["tight"]


def test_a_quota_that_cannot_be_kept_has_the_price_that_shows_it():
    rules = [*TENANTS, fo.Rule([0], origin_rate=0.1, name="first")]
    solution = convex(fo.Problem(ITEMS, rules=rules))
    assert solution.status == "infeasible"
    assert solution.prices == {"head": 0, "tail": 0, "first": 1}


def test_a_row_with_a_negative_weight():
    @dataclass(frozen=True)
    class Ordered(Limit):
        name = "ordered"

        def lower(self, problem):
            yield Row(weight=np.array([1.0, -1.0]), allowed=0.0, counts="misses")

    # The static item must miss as often as the other: 2m + 0.32·(1/m − 1) is least at 0.4.
    solution = convex(fo.Problem(fo.Items([1, 1], [0.32, 0]), 1, 1, rules=[Ordered()]))
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(1.28))


def test_an_ageing_cost_with_no_conic_form_is_refused():
    class Plain(ageing.Quadratic):
        power_series = ageing.Ageing.power_series

    for stated in (Plain(), range(1, 200)):
        with pytest.raises(fo.InputError, match="power_series"):
            convex(fo.Problem(ITEMS, ageing=stated))


@pytest.mark.parametrize("custom", [False, True])
def test_a_solver_that_crashes_costs_a_weaker_answer(custom, monkeypatch):
    def crash(*arguments):
        raise BaseException("a panic")

    problem = fo.Problem(ITEMS)
    right = convex(problem).cost
    monkeypatch.setattr(conic, "_run_clarabel", crash)
    solution = fo.solve(fo.formulate(problem, "convex")) if custom else convex(problem)
    assert solution.lower_bound <= right * (1 + 1e-12)
    assert "a panic" in solution.notes[0]


@pytest.mark.parametrize("solver", ["scs", "scip"])
def test_another_solver_gives_the_same_hit_ratios(solver):
    if solver.upper() not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    problem = fo.Problem(fo.Items.zipf(6, 1.0, 5.0, 0.1), 1, 1, ageing="quadratic")
    solution = convex(problem, solver=solver)
    assert (solution.status, solution.notes) == ("optimal", ())
    assert solution.policy.hit_ratio == pytest.approx(convex(problem).policy.hit_ratio, abs=1e-9)


def test_an_untried_solver_gets_a_note_and_one_of_the_wrong_kind_is_refused(monkeypatch):
    monkeypatch.setattr(choice, "_TRIED", ())
    assert "not been tried with scs" in convex(fo.Problem(ITEMS), solver="scs").notes[0]
    with pytest.raises(fo.InputError, match="cannot solve this model: it has cones"):
        convex(fo.Problem(ITEMS), solver="highs")


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (None, {"max_itre": 5}),
        (None, {"max_iter": "many"}),
        (None, {"direct_solve_method": "guess"}),
        ("scs", {"max_itres": 5}),
        ("scip", {"limits/tiem": 5}),
    ],
)
def test_a_bad_option_is_named(solver, options):
    if solver == "scip":
        pytest.importorskip("pyscipopt")
    with pytest.raises(fo.InputError, match=next(iter(options))):
        convex(fo.Problem(ITEMS), solver=solver, solver_options=options)


def test_the_log_goes_to_standard_error_and_shows_the_options(capfd):
    convex(fo.Problem(ITEMS), solver_options={"max_iter": 77}, verbose=True)
    shown = capfd.readouterr()
    assert (shown.out, "max iter = 77" in shown.err) == ("", True)
    convex(fo.Problem(ITEMS))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("solver", ["SCIP", "GUROBI", "CPLEX", "MOSEK", "XPRESS", "COPT", "SCS"])
def test_each_solver_is_given_the_time_that_is_left(solver, monkeypatch):
    monkeypatch.setattr(conic.ConicRequest, "seconds", 12.5)
    assert "12.5" in str(conic._options(conic.ConicRequest(solver, 0.0)))


@pytest.mark.parametrize(
    "limit",
    [{"limits": fo.Limits(origin_rate=1 - 1e-13)}, {"rules": [fo.Rule(min_hit_ratio=1e-13)]}],
)
def test_the_bound_covers_a_policy_that_keeps_a_limit_only_to_its_tolerance(limit):
    problem = fo.Problem(fo.Items([1.0], 1e5), 1, 1, **limit)
    solution = fo.solve(problem, method="convex")
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(1))
    assert solution.lower_bound <= 1
