"""The table of commands, each timed as a whole process."""

from collections.abc import Callable
from pathlib import Path

from harness import Command, run_command
from workloads import write_catalogue, write_log, write_web_log

Prepare = Callable[[Path], object]
SIX = "--set caches.split=30,22,17,13,11,7 --set caches.capacity=500"
FITTED = "items.csv --set caches.split=equal --set caches.count=6"
SWEEP = "sweep --method mip --set caches.split=37,29,21,13 --over costs.age=" + ",".join(
    f"{0.008 + step / 10_000:.4f}" for step in range(16)
)


def solved(options: str) -> Prepare:
    return lambda folder: run_command(f"solve {options} -o solution.json", folder)


def catalogue(rows: int) -> Prepare:
    return lambda folder: write_catalogue(folder / "items.csv", rows)


def log(events: int, keys: int, twitter: bool = False) -> Prepare:
    return lambda folder: write_log(folder / "log", events, keys, twitter=twitter)


def web_log(as_json: bool) -> Prepare:
    return lambda folder: write_web_log(folder / "log", 10**6, as_json=as_json)


def fitted_and_solved(folder: Path) -> None:
    write_log(folder / "log", 4 * 10**6, 10**6)
    run_command("fit log -o items.csv", folder)
    solved(FITTED)(folder)


COMMANDS = [
    Command("`--help`", "--help"),
    Command("`verify`", "verify"),
    Command("`audit`", "audit", page=False),
    Command(
        "`solve`, from a CSV of 10⁶ items to a plan",
        "solve items.csv --plan plan.csv",
        catalogue(10**6),
    ),
    Command("The same, from 10⁷ items", "solve items.csv --plan plan.csv", catalogue(10**7), False),
    Command("`check`, Paper with 6 capacities", "check --strict solution.json", solved(SIX), False),
    Command(
        "`check`, Paper, the best split over 4 caches of capacity 500",
        "check --strict solution.json",
        solved("--set caches.count=4 --set caches.capacity=500"),
    ),
    Command(
        "`least` storage within 1%, Paper, 3 caches",
        "least limits.storage --within 1% --set caches.split=50,30,20",
    ),
    Command("`simulate`, 10⁷ requests", "simulate solution.json --requests 10000000", solved("")),
    Command("The same, 5·10⁷", "simulate solution.json --requests 50000000", solved(""), False),
    Command("`compare`, Paper, the best split over 6 caches", "compare --set caches.count=6"),
    Command(
        "`simulate` on a CSV log of 4·10⁶ events",
        "simulate solution.json --trace log",
        fitted_and_solved,
    ),
    Command("`compare` on that log", f"compare {FITTED} --trace log", fitted_and_solved),
    Command(
        "`fit`, a CSV log of 10⁷ events on 10⁶ keys", "fit log -o items.csv", log(10**7, 10**6)
    ),
    Command(
        "The same, in Twitter's format", "fit log -o items.csv", log(10**7, 10**6, True), False
    ),
    Command("`fit`, 3·10⁶ events on 10⁵ keys", "fit log", log(3 * 10**6, 10**5, True), page=False),
    Command("`fit`, 3·10⁷ events on 10⁵ keys", "fit log", log(3 * 10**7, 10**5, True), page=False),
    Command("`fit`, 10⁶ lines of a web server's log", "fit log", web_log(as_json=False)),
    Command(
        "The same, with `--log-format`",
        """fit log --log-format '$_ $_ $_ [$time] "$request" $status $bytes "$_" "$agent"'""",
        web_log(as_json=False),
    ),
    Command("The same, as JSON lines", "fit log", web_log(as_json=True), page=False),
    Command(
        "`sweep`, 10,000 small problems",
        "sweep --set items.count=100 --over costs.fetch=1..10000 -o out.csv",
    ),
    Command("`sweep`, 16 MILPs on one core", f"{SWEEP} --jobs 1 -o out.csv", page=False),
    Command("The same, on two", f"{SWEEP} --jobs 2 -o out.csv", page=False),
]
