"""Hundreds of unequal caches, beside the release and SCIP; and the compiled search beside NumPy."""

import os
import tempfile

from harness import all_worth_caching, cdn, in_child, on_release, report, solve_made, timed
from scip_baseline import scip_seconds

import freshopt as fo


def ten_million() -> fo.Problem:
    shares = cdn(10, 16).caches.shares
    return fo.Problem(all_worth_caching(10**7), caches=fo.Caches(shares, capacity=10**6))


def equal_split() -> fo.Problem:
    unequal = cdn(10**5, 40)
    return fo.Problem(unequal.items, caches=fo.Caches("equal", 40, unequal.caches.capacity))


def row(work: str, make: object, args: tuple, gap: float, most: int, memory: int = 0) -> None:
    options = {"gap": gap, "time_limit": most}
    (reached, cost, seconds), peak = in_child(solve_made, make, args, options)
    target = f"gap {gap:g} in {most} s" + f", {memory} GB" * bool(memory)
    measured = f"gap {reached:.1g} in {seconds:.1f} s, {peak:.2f} GB; cost {cost:.9g}"
    report(work, target, measured, reached <= gap and seconds <= most and peak <= (memory or peak))
    if args[2:] != (True,):
        with on_release():
            (reached, cost, seconds), _ = in_child(solve_made, make, args, options)
        report(
            "… by the release", "", f"gap {reached:.1g} in {seconds:.0f} s; cost {cost:.9g}", None
        )


def pricing_seconds(caches: int) -> tuple[float, float]:
    """One round of pricing at the best prices: by listing sets in NumPy, and by the kernel."""
    from freshopt.methods.fast.presolve import Groups
    from freshopt.methods.fast.prices.listing import Listing
    from freshopt.methods.fast.prices.searching import Searching

    problem = cdn(10**5, caches)
    prices, groups = problem.form.vector(fo.solve(problem, gap=1e-4).prices), Groups.of(problem)
    ways = (way(groups, problem.caches.shares) for way in (Listing, Searching))
    return tuple(min(timed(way.best, prices)[1] for _ in range(2)) for way in ways)


def main() -> None:
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        (_, _, seconds), _ = in_child(solve_made, cdn, (10**5, 16), {"gap": 1e-5})
        work = "CDN workload, 10⁵ items, K = 16, on first use, with compiling"
        report(work, "gap 1e-05 in 20 s", f"{seconds:.1f} s", seconds <= 20)
        row("CDN workload, 10⁵ items, K = 16", cdn, (10**5, 16), 1e-5, 20)
        row("The same, K = 40", cdn, (10**5, 40), 1e-4, 30)
        row("The same, K = 300", cdn, (10**5, 300), 3e-4, 45)
        row("The same, 40 equal caches", equal_split, (), 1e-4, 30)
        row("The same, 2,000 items, K = 24", cdn, (2000, 24), 1e-3, 20)
        seconds, reached = scip_seconds(cdn(2000, 24), 1e-3, 20)
        report("… by SCIP", "", f"gap {reached:.1g} in {seconds:.0f} s", None)
        row("10⁵ items, K = 16, demand by cache", cdn, (10**5, 16, True), 1e-4, 30)
        row("10⁷ items worth caching, K = 16, capacity 10⁶", ten_million, (), 1e-4, 60, 6)
        (_, _, seconds), _ = in_child(solve_made, cdn, (10**5, 300), {"gap": 0, "time_limit": 10})
        work, met = "K = 300, asked for a gap of 0 in 10 s", seconds <= 11
        report(work, "a tenth over, or a second", f"{seconds:.1f} s", met)
        for caches in (12, 16):
            listed, searched = pricing_seconds(caches)
            measured = f"{listed / searched:.0f}× ({searched:.3f} s against {listed:.2f} s)"
            report(f"Pricing 10⁵ items, K = {caches}: Numba against NumPy", "", measured, None)


if __name__ == "__main__":
    main()
