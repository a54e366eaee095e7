"""The brute force for timers is right where the answer is known from elsewhere."""

import json

import pytest
from support import ROOT, brute_force

import freshopt as fo

TIMERS = ROOT / "tests" / "timers"


@pytest.mark.parametrize("name", ["site-timers", "site-independent"])
def test_brute_force_finds_the_reference_optima_with_timers(name):
    known = json.loads((TIMERS / "expected.json").read_text())[name]["cost"]
    assert brute_force(fo.read_problem(TIMERS / f"{name}.toml")) == pytest.approx(known, rel=1e-9)


def test_brute_force_tunes_a_timer_to_a_limit_on_origin_rate():
    """Two fetches for ten requests is a TTL of four requests, and a mean wait of 8/5 of one."""
    problem = fo.Problem(
        fo.Items([10.0], 3.0),
        age_cost=2.0,
        caches=fo.Caches([1.0]),
        limits=fo.Limits(origin_rate=2),
        refresh=fo.Refresh(timers=True),
    )
    assert brute_force(problem) == pytest.approx(2 + 2 * 3 * 8 / 5, rel=1e-8)
