"""A model's own components, beside those that a user adds."""

import pickle
from dataclasses import replace

import pyomo.environ as pyo
import pytest

import freshopt as fo

ITEMS = fo.Items.zipf(4, 1.0, 5.0, 1.0)
LIMITS = fo.Limits(storage=5, origin_rate=4.9, mean_age=20)
SPLITS = {
    "free": fo.Problem(ITEMS, limits=fo.Limits(origin_rate=4.9, mean_age=20)),
    "sets": fo.Problem(ITEMS, caches=fo.Caches([0.5, 0.3, 0.2], capacity=2), limits=LIMITS),
    "lines": fo.Problem(ITEMS, caches=fo.Caches("equal", 11, capacity=2), limits=LIMITS),
    "few": fo.Problem(ITEMS, caches=fo.Caches(count=2, capacity=2), limits=LIMITS),
}
DOCUMENTED = "N K x share used y miss copies cost objective capacity storage origin_rate mean_age"


@pytest.mark.parametrize("kind", SPLITS)
def test_every_name_but_the_documented_ones_is_free(kind):
    model = fo.formulate(SPLITS[kind])
    names = {part.name for part in model.component_objects(descend_into=False)}
    assert names - set(DOCUMENTED.split()) == {"freshopt_internal"}
    for name in ("w", "margin", "ageing", "product", "spill"):
        model.add_component(name, pyo.Var(bounds=(1, 2)))
        model.objective.expr += model.component(name)
    assert fo.solve(model).cost == pytest.approx(fo.solve(SPLITS[kind]).cost + 5, rel=1e-4)


@pytest.mark.parametrize("copy", [lambda m: pickle.loads(pickle.dumps(m)), lambda m: m.clone()])
@pytest.mark.parametrize("kind", SPLITS)
def test_a_copy_is_a_model_of_its_own(kind, copy):
    model = fo.formulate(SPLITS[kind])
    first = fo.solve(model, method="mip")
    other = copy(model)
    other.cap = pyo.Constraint(expr=other.y[0] <= 0.05)
    capped = fo.solve(other, method="mip")
    assert (capped.status, capped.cost > first.cost) == ("optimal", True)
    assert pyo.value(model.y[0]) > 0.05 >= pyo.value(other.y[0]) - 1e-9
    other.mean_age.deactivate()
    assert fo.solve(other).problem.limits.mean_age is None
    assert fo.solve(model).problem is SPLITS[kind]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: setattr(m, "storage", pyo.Var()), "storage was replaced"),
        (lambda m: m.del_component("copies"), "copies was removed"),
        (lambda m: m.freshopt_internal.holds[1, 1].deactivate(), "holds was edited"),
        (lambda m: m.y[2].set_value(m.x[2, 0]), "y was edited"),
        (lambda m: m.N.add(9), "N was edited"),
        (lambda m: m.freshopt_internal.deactivate(), "internal was deactivated"),
        (lambda m: m.freshopt_internal.margin.set_value(0.5), "margin was edited"),
        (lambda m: setattr(m.x[0, 0], "domain", pyo.UnitInterval), "domain of model.x"),
    ],
)
def test_a_change_to_ours_is_refused_by_name(change, message):
    model = fo.formulate(SPLITS["sets"])
    change(model)
    with pytest.raises(fo.InputError, match=message):
        fo.solve(model)


@pytest.mark.parametrize("kind", ["sets", "lines", "few"])
def test_a_limits_row_may_be_made_tighter(kind):
    rewritten, added = fo.formulate(SPLITS[kind]), fo.formulate(SPLITS[kind])
    rewritten.storage.set_value(sum(rewritten.copies.values()) <= 2)
    added.less = pyo.Constraint(expr=sum(added.copies.values()) <= 2)
    solution = fo.solve(rewritten, check=False)
    assert (solution.status, solution.occupancy, list(solution.notes)) == ("optimal", 2, [])
    assert solution.cost == pytest.approx(fo.solve(added).cost, rel=1e-4)


@pytest.mark.parametrize("kind", ["sets", "lines", "few"])
def test_a_looser_row_does_not_lift_the_limit_and_is_explained(kind):
    tight = replace(SPLITS[kind], limits=fo.Limits(storage=1))
    model = fo.formulate(tight)
    model.storage.set_value(sum(model.copies.values()) <= 3)
    solution = fo.solve(model)
    assert "storage is broken" in solution.notes[0]
    assert (solution.status, solution.occupancy <= 1) == ("feasible", True)
    as_written = fo.solve(replace(tight, limits=fo.Limits(storage=3)))
    assert solution.lower_bound == pytest.approx(as_written.cost, rel=2e-4)


@pytest.mark.parametrize("kind", ["sets", "lines"])
def test_a_limit_may_be_replaced_only_by_a_constraint_that_keeps_it(kind):
    problem = replace(SPLITS[kind], limits=fo.Limits(storage=2))
    model = fo.formulate(problem)
    model.storage = pyo.Constraint(expr=sum(model.copies.values()) <= 1)
    expected = fo.solve(replace(problem, limits=fo.Limits(storage=1))).cost
    for each in (model.clone(), model):
        solution = fo.solve(each)
        assert (solution.status, solution.cost) == ("optimal", pytest.approx(expected))
    model.storage = pyo.Constraint(expr=sum(model.copies.values()) <= 9)
    with pytest.raises(fo.InputError, match=r"model\.storage was replaced.*storage is broken"):
        fo.solve(model)
