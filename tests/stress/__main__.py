"""Run the stress test, and print each fault with the options that show it again."""

import argparse
import itertools
import multiprocessing
import os
import sys
import time
from collections import Counter, defaultdict
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from stress.kinds import KINDS, attempt, kind_of, run

HEADER = "kind", "instances", "faults", "infeasible", "left open", "optimal", "proven", "CPU, ms"
ROW = "{:<14}" + "{:>11}" * 7


def parse():
    parser = argparse.ArgumentParser(prog="python tests/stress", description=__doc__)
    parser.add_argument("--count", type=int, help="stop after this many instances")
    parser.add_argument("--seconds", type=float, help="stop after this long; 60 without --count")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--kind", choices=KINDS, nargs="+", help="only these kinds, in turn")
    parser.add_argument("--seed", type=int, help="only this instance, with its whole traceback")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes")
    return parser.parse_args()


def outcomes(instances, jobs):
    if jobs == 1:
        yield from map(attempt, instances)
        return
    with multiprocessing.get_context("spawn").Pool(jobs) as pool:
        yield from pool.imap_unordered(attempt, instances, chunksize=10)


def row(name, results):
    statuses = Counter(result.status for result in results)
    proven = sum((result.status, result.verdict) == ("optimal", "proven") for result in results)
    counts = statuses["fault"], statuses["infeasible"], statuses["feasible"] + statuses["unknown"]
    milliseconds = round(1000 * sum(result.seconds for result in results) / len(results))
    return ROW.format(name, len(results), *counts, statuses["optimal"], proven, milliseconds)


def main():
    arguments = parse()
    only = arguments.kind

    def instance(seed):
        return only[seed % len(only)] if only else kind_of(seed), seed

    if arguments.seed is not None:
        return print(*run(*instance(arguments.seed)))
    seconds = arguments.seconds or (60 if arguments.count is None else float("inf"))
    deadline, by_kind = time.monotonic() + seconds, defaultdict(list)
    instances = itertools.islice(map(instance, itertools.count(arguments.first)), arguments.count)
    for result in outcomes(instances, arguments.jobs):
        by_kind[result.kind].append(result)
        if time.monotonic() > deadline:
            break
    every = list(itertools.chain(*by_kind.values()))
    print(ROW.format(*HEADER))
    print(*(row(name, by_kind[name]) for name in KINDS if name in by_kind), sep="\n")
    print(row("all", every))
    sys.exit(any(result.status == "fault" for result in every))


if __name__ == "__main__":
    main()
