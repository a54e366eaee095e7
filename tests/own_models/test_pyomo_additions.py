"""Whatever a user adds to a Pyomo model is honoured on the final point, or refused by name."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from support import item_cost

import freshopt as fo

SPLIT = np.array([0.5, 0.3, 0.2])


def problem_of(count, caches=None):
    return fo.Problem(fo.Items.zipf(count, 1.0, 5.0, 1.0), caches=caches or fo.Caches(SPLIT))


def copies(m):
    return sum(m.copies[n] for n in m.N)


def in_bytes(m):
    m.over = pyo.Var(domain=pyo.NonNegativeReals)
    m.allowance = pyo.Constraint(expr=4e9 * copies(m) - m.over <= 4e10)
    m.objective.expr += 0.01 / 4e9 * m.over


def big_m(m):
    m.on = pyo.Var(m.K, domain=pyo.Binary)
    m.link = pyo.Constraint(m.K, rule=lambda m, k: sum(m.x[n, k] for n in m.N) <= 1e13 * m.on[k])
    m.objective.expr += 0.9 * sum(m.on.values())


def stepped(m, domain=None):
    m.rented = pyo.Var(domain=domain or pyo.RangeSet(0, 18, 6))
    m.room = pyo.Constraint(expr=copies(m) <= m.rented)
    m.objective.expr += 0.1 * m.rented


def either(m):
    m.either = Disjunction(expr=[[m.copies[0] == 0], [m.copies[1] == 0]])


def added_to_cost(m):
    m.cost.expr += 0.2 * copies(m)


@pytest.mark.parametrize(
    ("add", "count", "right"),
    [
        (in_bytes, 60, 2.804701576),
        (big_m, 4, 2.96),
        (stepped, 6, 2.44),
        (either, 6, 2.016326531),
        (added_to_cost, 6, 3.255782313),
    ],
)
def test_additions_that_solvers_get_wrong(add, count, right):
    add(model := fo.formulate(problem_of(count)))
    solution = fo.solve(model)
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(right, rel=1e-8))
    assert pyo.value(model.objective) == pytest.approx(right)


def listed(m):
    m.sizes = pyo.Set(initialize=[0, 1, 5])
    stepped(m, m.sizes)
    return lambda x: 0.1 * min((size for size in (0, 1, 5) if size >= x.sum()), default=math.inf)


def one_of(m):
    m.one = pyo.SOSConstraint(var=m.x, index=[(0, 0), (1, 0), (2, 0)], sos=1)
    return lambda x: 0 if x[:, 0].sum() <= 1 else math.inf


def piecewise(m):
    m.held, m.fee = pyo.Var(bounds=(0, 9)), pyo.Var()
    m.count = pyo.Constraint(expr=m.held == copies(m))
    m.curve = pyo.Piecewise(m.fee, m.held, pw_pts=[0, 2, 9], f_rule=[0, 1, 2], pw_constr_type="EQ")
    m.objective.expr += m.fee
    return lambda x: np.interp(x.sum(), [0, 2, 9], [0, 1, 2])


def logical(m):
    m.holds = pyo.BooleanVar(m.N)
    for n in m.N:
        m.holds[n].associate_binary_var(m.x[n, 0])
    m.never_both = pyo.LogicalConstraint(expr=m.holds[0].implies(~m.holds[1]))
    return lambda x: math.inf if x[0, 0] and x[1, 0] else 0


def either_ratio(m):
    m.either = Disjunction(expr=[[m.y[0] <= 0.25], [m.y[1] <= 0.35]])
    return lambda x: 0 if x[0] @ SPLIT <= 0.25 or x[1] @ SPLIT <= 0.35 else math.inf


def one_byte_short(m):
    size = [10**12, 7, 10**6]
    m.quota = pyo.Constraint(expr=sum(size[n] * m.copies[n] for n in m.N) <= 2 * 10**12 + 13)
    return lambda x: 0 if x.sum(axis=1) @ size <= 2 * 10**12 + 13 else math.inf


def switched_off(m):
    m.off = pyo.Var(domain=pyo.Binary)
    m.link = pyo.Constraint(expr=copies(m) + 1e15 * m.off <= 1e15 + 2)
    m.objective.expr += 5 * (1 - m.off)
    return lambda x: 5 * (x.sum() > 2)


def idle_block(m):
    m.idle = pyo.Block()
    m.idle.none = pyo.Constraint(expr=copies(m) == 0)
    m.idle.deactivate()
    m.x[0, 0].setub(0)
    return lambda x: math.inf if x[0, 0] else 0


@pytest.mark.parametrize(
    "add",
    [listed, one_of, piecewise, logical, either_ratio, one_byte_short, switched_off, idle_block],
)
def test_against_brute_force(add):
    problem = problem_of(3)
    extra = add(model := fo.formulate(problem))
    every = (np.reshape(bits, (3, 3)) for bits in itertools.product([0, 1], repeat=9))
    best = min(
        sum(item_cost(problem, n, SPLIT @ (1 - x[n])) for n in range(3)) + extra(x) for x in every
    )
    solution = fo.solve(model)
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(best))
    assert [k for k in range(3) if model.x[0, k].value] == solution.policy.caches_of(0)


def unbounded_choice(m):
    m.free = pyo.Var()
    m.mine = Disjunction(expr=[[m.free <= 0], [m.free >= 1]])


MISUSES = {
    "coefficient": lambda m: setattr(m, "mine", pyo.Constraint(expr=math.nan * m.x[0, 0] <= 1)),
    "bound": lambda m: setattr(m, "mine", pyo.Constraint(expr=m.x[0, 0] <= math.nan)),
    "cost": lambda m: m.objective.set_value(m.cost + math.inf * m.x[0, 0]),
    "fraction": lambda m: m.x[0, 0].fix(0.5, skip_validation=True),
    "relaxed": lambda m: pyo.TransformationFactory("core.relax_integer_vars").apply_to(m),
    "unbounded choice": unbounded_choice,
    "complementarity": lambda m: setattr(
        m, "mine", Complementarity(expr=complements(m.x[0, 0] >= 0, m.x[1, 0] >= 0))
    ),
}


@pytest.mark.parametrize("misuse", MISUSES)
def test_what_cannot_be_honoured_is_refused_by_name(misuse):
    MISUSES[misuse](model := fo.formulate(problem_of(3)))
    with pytest.raises(fo.InputError, match=r"model\.(mine|objective|x)"):
        fo.solve(model)


def test_bounds_that_nothing_meets_count_even_on_an_unused_variable():
    model = fo.formulate(problem_of(3))
    model.mine = pyo.Var(bounds=(2, 1))
    assert fo.solve(model).status == "infeasible"


def test_a_solve_starts_from_the_values_in_the_model():
    model = fo.formulate(problem_of(6))
    model.few = pyo.Constraint(expr=copies(model) <= 4)
    model.x[2, 1].value = model.x[5, 0].value = 1
    start = fo.solve(model, method="mip", time_limit=1e-9)
    policy = start.policy
    assert (policy.occupancy, policy.caches_of(2), policy.caches_of(5)) == (2, [1], [0])
    assert fo.solve(model, time_limit=1e-9).cost <= start.cost  # a fast method may still beat it


def test_duals_are_the_slopes_of_the_optimum():
    problem = problem_of(5, fo.Caches())
    model = fo.formulate(problem)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.cap = pyo.Constraint(expr=model.y[0] <= 0.3)
    model.shared = pyo.Constraint(expr=1e9 * (model.miss[1] + model.miss[2]) >= 0.5e9)
    model.idle = pyo.Constraint(expr=model.y[4] <= 0.99)
    assert fo.solve(model).status == "optimal"
    a, b = problem.a, problem.b
    assert model.dual[model.cap] == pytest.approx(a[0] / 0.7**2 - b[0], rel=1e-5)
    price = 1e9 * model.dual[model.shared]
    assert np.sqrt(a[1:3] / (b[1:3] - price)).sum() == pytest.approx(0.5, rel=1e-4)
    assert model.dual[model.idle] == 0


def test_an_integer_model_says_why_it_has_no_duals():
    model = fo.formulate(problem_of(3))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert "model.dual stays empty" in fo.solve(model).notes[0]
