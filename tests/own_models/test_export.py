"""Exported files, read back by other programs."""

import math
import re
import shutil
import subprocess

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import brute_force, random_variant

import freshopt as fo

ITEMS = fo.Items.zipf(60, 1.0, 5.0, 4.0, names=[f"=it em\n{n}: <=" for n in range(60)])
SMALL = fo.Items([1.0, 2.0, 3.0], [10.0, 3.0, 0.0])
THREE = fo.Items([3.0, 1.0, 0.5], [0.3, 0.4, 2.0])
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
    assert solver.readModel(str(path)) != highspy.HighsStatus.kError
    solver.run()
    if solver.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
        return math.inf
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return solver.getInfo().objective_function_value


def run(program, *arguments):
    if shutil.which(program) is None:
        pytest.skip(f"{program} is not installed")
    return subprocess.run([program, *arguments], capture_output=True, text=True, timeout=60).stdout


def by_glpsol(path):
    kind, answer = "--lp" if path.suffix == ".lp" else "--freemps", path.with_suffix(".out")
    log = run("glpsol", kind, str(path), "-o", str(answer))
    assert "OPTIMAL" in log
    return float(re.search(r"Objective: .* = (\S+)", answer.read_text())[1])


def by_cbc(path):
    answer = path.with_suffix(".out")
    log = run("cbc", str(path), "solve", "solution", str(answer))
    assert not re.search("Bad image|No match|ERROR|Invalid", log)
    return float(re.match(r"Optimal - objective value (\S+)", answer.read_text())[1])


def by_scip(path):
    scip = pytest.importorskip("pyscipopt").Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.optimize()
    return scip.getObjVal()


@pytest.mark.parametrize("read", [by_glpsol, by_cbc, by_scip])
@pytest.mark.parametrize("suffix", ["lp", "mps"])
@pytest.mark.parametrize("name", ["given", "equal", "nothing to cache", "few"])
def test_other_solvers_read_the_same_optimum(name, suffix, read, tmp_path):
    fo.export(PROBLEMS[name], path := tmp_path / f"model.{suffix}")
    assert read(path) == pytest.approx(fo.solve(PROBLEMS[name], gap=1e-7).cost, rel=1e-5)


@pytest.mark.parametrize("read", [optimum_of, by_glpsol, by_cbc, by_scip])
@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_a_users_names_and_domains_keep_their_meaning(suffix, read, tmp_path):
    model = fo.formulate(fo.Problem(SMALL, caches=fo.Caches([0.7, 0.3])))
    names = "end bin st End free bounds general binary min sos e e1 inf RHS MARKER 9 é"
    for place, name in enumerate([*names.split(), "ONE_VAR_CONSTANT", "long" * 80]):
        variable = pyo.Var(domain=pyo.Integers if place % 2 else pyo.Reals, bounds=(-2, None))
        model.add_component(name, variable)
        model.add_component(f"{name} row", pyo.Constraint(expr=variable >= place - 1.5))
        model.objective.expr += 0.01 * variable
    model.rented = pyo.Var(domain=pyo.RangeSet(0, 12, 4))
    model.room = pyo.Constraint(expr=sum(model.copies.values()) <= model.rented)
    model.either = Disjunction(expr=[[model.copies[1] == 0], [model.copies[2] == 0]])
    model.objective.expr += 0.01 * model.rented
    fo.export(model, path := tmp_path / f"model.{suffix}")
    assert read(path) == pytest.approx(fo.solve(model).cost)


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
    assert fo.export(PROBLEMS[name], path := tmp_path / "model.nl").exact
    assert by_scip(path) == pytest.approx(fo.solve(PROBLEMS[name], gap=1e-7).cost, rel=1e-5)


def test_a_users_model_is_exported_with_safe_names_numbered_from_one(tmp_path):
    model = fo.formulate(PROBLEMS["given"])
    model.pin = pyo.Constraint(["a b\nEnd", "a:b\nEnd"], rule=lambda m, _: m.x[59, 2] == 1)
    fo.export(model, tmp_path / "model.lp")
    assert optimum_of(tmp_path / "model.lp") == pytest.approx(fo.solve(model).cost)
    assert "x(60_3)" in (tmp_path / "model.lp").read_text()


def test_an_unknown_format_is_refused(cli):
    ran = cli("export", "-o", "model.txt")
    assert (ran.status, "model.txt" in ran.err, ".mps" in ran.err) == (2, True, True)


@pytest.mark.parametrize("kind", ["given", "equal", "by-cache"])
@pytest.mark.parametrize("seed", range(12))
def test_a_linear_file_has_the_optimum_of_brute_force(seed, kind, tmp_path):
    problem = random_variant(np.random.default_rng(seed), kind)
    source = fo.formulate(problem) if seed % 3 == 0 else problem
    written = fo.export(source, tmp_path / ("model.lp", "model.mps")[seed % 2])
    assert written.exact
    assert optimum_of(written.path) == pytest.approx(brute_force(problem), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("ageing", ["quadratic", "stale", (0, 1, 3)])
@pytest.mark.parametrize("caches", [fo.Caches(), fo.Caches("equal", 3), fo.Caches(count=2)])
def test_any_ageing_cost_is_exact_in_nl_and_tight_in_lp(caches, ageing, tmp_path):
    rules = [fo.Rule([2], min_hit_ratio=0.25)]
    problem = fo.Problem(THREE, 1, 0.5, caches, ageing=ageing, rules=rules)
    optimum = pytest.approx(fo.solve(problem, gap=1e-6).cost, rel=2e-5)
    assert optimum_of(fo.export(problem, tmp_path / "model.lp").path) == optimum
    scip = pytest.importorskip("pyscipopt").Model()
    assert fo.export(problem, tmp_path / "model.nl").exact
    scip.hideOutput()
    scip.readProblem(str(tmp_path / "model.nl"))
    scip.setParam("limits/gap", 1e-6)
    scip.optimize()
    assert scip.getObjVal() == optimum


def test_a_rules_name_is_made_safe_and_its_items_count_from_one(tmp_path):
    rules = [fo.Rule([2], [1], min_copies=1, name=name) for name in ("a b\nEnd", "a:b\nEnd")]
    problem = fo.Problem(THREE, 1, 1, fo.Caches([0.7, 0.3]), rules=rules)
    path = tmp_path / "model.lp"
    assert optimum_of(fo.export(problem, path).path) == pytest.approx(brute_force(problem))
    for name in ("limit2_a_b_End_min_copies(3)", "x(3_2)", "holds(3_2)"):
        assert name in path.read_text()
