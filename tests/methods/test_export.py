"""Exported files, read back by other programs."""

import highspy
import pyomo.environ as pyo
import pytest

import freshopt as fo

ITEMS = fo.Items.zipf(60, 1.0, 5.0, 4.0, names=[f"=it em\n{n}: <=" for n in range(60)])
SMALL = fo.Items([1.0, 2.0, 3.0], [10.0, 3.0, 0.0])
PROBLEMS = {
    "given": fo.Problem(ITEMS, caches=fo.Caches([0.5, 0.3, 0.2], capacity=9)),
    "origin": fo.Problem(ITEMS, caches=fo.Caches([0.7, 0.3]), limits=fo.Limits(origin_rate=2.0)),
    "equal": fo.Problem(ITEMS, caches=fo.Caches("equal", 4, [3, 9, 9, 20])),
    "nothing to cache": fo.Problem(fo.Items([1.0], 500.0), caches=fo.Caches([0.5, 0.5])),
    "free": fo.Problem(ITEMS, limits=fo.Limits(mean_age=30)),
    "few": fo.Problem(SMALL, caches=fo.Caches(count=2)),
}


def optimum_of(path):
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("mip_rel_gap", 0.0)
    assert solver.readModel(str(path)) == highspy.HighsStatus.kOk
    solver.run()
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return solver.getInfo().objective_function_value


@pytest.mark.parametrize("suffix", ["lp", "mps"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_linear_file_has_the_same_optimum(name, suffix, tmp_path):
    written = fo.export(PROBLEMS[name], tmp_path / f"model.{suffix}")
    assert optimum_of(written.path) == pytest.approx(fo.solve(PROBLEMS[name], gap=1e-7).cost)
    assert written.exact == (name not in ("free", "few"))
    assert ("outer approximation" in str(written)) != written.exact
    assert [path.name for path in tmp_path.iterdir()] == [f"model.{suffix}"]


def test_a_saving_below_the_solvers_tolerance_is_not_presolved_away(tmp_path):
    problem = fo.Problem(fo.Items([1.0, 1e-4], [9.0, 1e-3]), caches=fo.Caches("equal", 60_000))
    written = fo.export(problem, tmp_path / "model.lp")
    assert optimum_of(written.path) == pytest.approx(fo.solve(problem).cost, rel=1e-5)


@pytest.mark.parametrize("name", ["given", "equal", "few"])
def test_an_nl_file_is_exact(name, tmp_path):
    scip = pytest.importorskip("pyscipopt").Model()
    assert fo.export(PROBLEMS[name], tmp_path / "model.nl").exact
    scip.hideOutput()
    scip.readProblem(str(tmp_path / "model.nl"))
    scip.optimize()
    assert scip.getObjVal() == pytest.approx(fo.solve(PROBLEMS[name], gap=1e-7).cost, rel=1e-5)


def test_a_users_model_is_exported_with_safe_names_numbered_from_one(tmp_path):
    model = fo.formulate(PROBLEMS["given"])
    model.pin = pyo.Constraint(["a b\nEnd", "a:b\nEnd"], rule=lambda m, _: m.x[59, 2] == 1)
    fo.export(model, tmp_path / "model.lp")
    assert optimum_of(tmp_path / "model.lp") == pytest.approx(fo.solve(model).cost)
    assert "x(60_3)" in (tmp_path / "model.lp").read_text()


def test_an_unknown_format_is_refused(cli):
    ran = cli("export", "-o", "model.txt")
    assert (ran.status, "model.txt" in ran.err, ".mps" in ran.err) == (2, True, True)
