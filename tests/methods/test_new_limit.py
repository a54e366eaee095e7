"""The three steps in docs/developing.md are all that a new limit needs."""

from dataclasses import dataclass

import pyomo.environ as pyo
import pytest

import freshopt as fo
from freshopt.core.evaluate import MEASURES, Measure
from freshopt.formulations.limits import STATEMENTS


@dataclass(frozen=True)
class MoreLimits(fo.Limits):
    replicas: float | None = None


def replicas(form, allowed):
    form.model.replicas = pyo.Constraint(form.model.N, rule=lambda m, n: m.copies[n] <= allowed)


@pytest.mark.parametrize("split", ["equal", [0.4, 0.3, 0.2, 0.1]])
def test_a_limit_on_replicas(split, monkeypatch):
    monkeypatch.setitem(MEASURES, "replicas", Measure(lambda _, policy: policy.copies, "item"))
    monkeypatch.setitem(STATEMENTS, "replicas", replicas)
    items = fo.Items([1.0, 1.0, 1.0], [0.0, 0.0, 500.0])
    solution = fo.solve(
        fo.Problem(items, caches=fo.Caches(split, 4), limits=MoreLimits(replicas=2))
    )
    assert (solution.method, solution.status, solution.binding) == ("mip", "optimal", ["replicas"])
    assert list(solution.policy.copies) == [2, 2, 0]
    assert fo.check(solution).verdict == "unproven"
