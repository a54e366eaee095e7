"""A claim, its trials, and the verdict that follows from them."""

import math
import zlib
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from freshopt.checks.rational import Cost, shown
from freshopt.checks.small_problems import describe
from freshopt.core.problem import Problem

Verdict = Literal["holds", "holds-as-corrected", "refuted"]

#: Roots are taken to 50 digits; nothing else in an exact trial is rounded.
EXACT = 1e-30
#: What a solver's answer may be off by.
SOLVER = 1e-6

#: A problem or, where it is large, a function that makes it.
Case = Problem | Callable[[], Problem]


class Trial(NamedTuple):
    """A statement on one instance. It fails if ``difference`` is more than ``allowed``."""

    case: Case
    difference: float
    story: str
    allowed: float


def at_most(case: Case, low: Cost, high: Cost, story: str, allowed: float = EXACT) -> Trial:
    """The trial of low ≤ high, by their relative difference. They fill the gaps in ``story``."""
    size = max(math.fabs(low), math.fabs(high))
    if low == high or size == math.inf:
        difference = float(low > high) - float(low < high)
    else:
        difference = float(low - high) / size
    return Trial(case, difference, story.format(shown(low), shown(high)), allowed)


def below(case: Case, low: Cost, high: Cost, story: str) -> Trial:
    """The trial of low < high."""
    return at_most(case, low, high, story, -EXACT)


def equal(case: Case, said: Cost, found: Cost, story: str, allowed: float = EXACT) -> Trial:
    """The trial of said = found."""
    trial = at_most(case, said, found, story, allowed)
    return trial._replace(difference=abs(trial.difference))


class Finding(NamedTuple):
    """The verdict on one claim.

    Attributes:
        details: what was found, under labels such as ``counterexample``.
        instances: how many were tried.
        failures: on how many of them the statement fails as printed.
        worst_difference: the most by which it is missed, relatively; that of the correction if
            the verdict is ``holds-as-corrected``.
        counterexample: the smallest problem on which the statement fails as printed.
    """

    claim: str
    statement: str
    verdict: Verdict
    details: dict[str, str]
    instances: int
    failures: int
    worst_difference: float
    counterexample: Problem | None

    @property
    def correction(self) -> str | None:
        """A reading that passed the test which the printed one failed."""
        return self.details.get("correction", self.details.get("instead"))

    @property
    def evidence(self) -> str:
        """The details, as one paragraph."""
        return " ".join(f"{label.capitalize()}: {text}." for label, text in self.details.items())


class Claim(NamedTuple):
    """A statement of the paper, and its test.

    Attributes:
        test: a function from a random generator to trials.
        against: what the test holds the statement against.
        amendment: another reading, which ``test(rng, amended=True)`` tries if the first fails.
        keeps_the_point: whether the amendment only corrects the statement, or replaces it.
    """

    name: str
    statement: str
    test: Callable[..., Iterator[Trial]]
    against: str
    amendment: str | None
    keeps_the_point: bool

    def judge(self, seed: int) -> Finding:
        """Run the test. Its instances depend on the seed and the claim's name alone."""
        trials = self._trials(seed)
        failed = _failed(trials)
        verdict: Verdict = "holds"
        details, reported, problem = {"tested against": self.against}, trials, None
        if not failed:
            details["result"] = _support(trials)
        else:
            smallest = min(failed, key=_plainness)
            problem = smallest.case if isinstance(smallest.case, Problem) else smallest.case()
            verdict = "refuted"
            details["as printed"] = f"it fails on {len(failed)} of {len(trials)} instances"
            details["counterexample"] = f"{describe(problem)}: {smallest.story}"
            if self.amendment and not _failed(amended := self._trials(seed, amended=True)):
                details["correction" if self.keeps_the_point else "instead"] = self.amendment
                details["read that way"] = _support(amended)
                if self.keeps_the_point:
                    verdict, reported = "holds-as-corrected", amended
        return Finding(
            claim=self.name,
            statement=self.statement,
            verdict=verdict,
            details=details,
            instances=len(trials),
            failures=len(failed),
            worst_difference=_worst(reported),
            counterexample=problem,
        )

    def _trials(self, seed: int, **reading: Any) -> list[Trial]:
        rng = np.random.default_rng([seed, zlib.crc32(self.name.encode())])
        return list(self.test(rng, **reading))


def claim(
    name: str, statement: str, against: str, *, correction: str = "", instead: str = ""
) -> Callable[[Callable[..., Iterator[Trial]]], Claim]:
    """Make a test into a claim. A ``correction`` keeps its point; ``instead`` does not."""
    amendment = correction or instead or None
    return lambda test: Claim(name, statement, test, against, amendment, bool(correction))


def _failed(trials: list[Trial]) -> list[Trial]:
    return [trial for trial in trials if not trial.difference <= trial.allowed]


def _worst(trials: list[Trial]) -> float:
    worst = max(trial.difference for trial in trials)
    return worst if worst > EXACT else 0.0


def _support(trials: list[Trial]) -> str:
    closest = max(trials, key=lambda trial: trial.difference)
    return (
        f"no failure in {len(trials)} instances, which is not a proof; the worst difference is "
        f"{_worst(trials):.2g} (closest case: {closest.story})"
    )


def _plainness(trial: Trial) -> tuple[float, ...]:
    """Fewest items, then fewest caches, then the largest difference."""
    if not isinstance(trial.case, Problem):
        return math.inf, math.inf, -trial.difference
    return len(trial.case.items), trial.case.caches.count or 0, -trial.difference
