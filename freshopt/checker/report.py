"""What a check reports, and the ways in which a proof can end without a bound."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from freshopt.core.display import Block, Report, Table

#: A stored figure was computed in floating point, so it may be off by this fraction.
ALLOWANCE = 1e-11

Outcome = Literal["proven", "unproven", "failed"]


class Malformed(Exception):
    """The record is not a tree of its kind, so it proves nothing."""


class OutOfReach(Exception):
    """The proof may be right, but it is over the budget, or rounding hides what it proves."""


class Finding(NamedTuple):
    """One claim. It is ``unproven`` if the check can neither confirm nor contradict it."""

    claim: str
    verdict: Outcome
    evidence: str


def decided(claim: str, true: Any, evidence: str) -> Finding:
    """The finding on a claim that the check can settle either way."""
    return Finding(claim, "proven" if true else "failed", evidence)


@dataclass(frozen=True, eq=False, repr=False)
class Check(Report):
    """What a recheck found. It is true if no claim failed.

    Attributes:
        findings: one for each claim.
        lower_bound: the bound that the check itself proves, which may be weaker than the claim.
    """

    findings: tuple[Finding, ...]
    lower_bound: float | None

    @property
    def verdict(self) -> Outcome:
        """The worst verdict of any claim."""
        worst_last: list[Outcome] = ["proven", "unproven", "failed"]
        return max((finding.verdict for finding in self.findings), key=worst_last.index)

    def __bool__(self) -> bool:
        return self.verdict != "failed"

    def to_dict(self) -> dict[str, Any]:
        """The fields of ``check --json``."""
        findings = [finding._asdict() for finding in self.findings]
        return {"verdict": self.verdict, "lower_bound": self.lower_bound, "findings": findings}

    def blocks(self) -> list[Block]:
        named = ", ".join(f.claim for f in self.findings if f.verdict == self.verdict)
        summary = {
            "proven": f"Every claim is proven, allowing a relative {ALLOWANCE:g} for rounding.",
            "unproven": f"No claim failed, but these are not proven: {named}.",
            "failed": f"Failed: {named}.",
        }
        return [Table(Finding._fields, self.findings), summary[self.verdict]]


@dataclass(frozen=True)
class Verdict:
    """What ``solve`` needs to know of a check.

    Attributes:
        outcome: the worst verdict of any claim.
        bound: the lower bound that the check itself proves, whatever became of the claim. It is
            infinite if no policy exists, and minus infinity if nothing is known.
        policy_holds: false if the policy breaks a limit, or its cost is not the one stated.
        out_of_time: whether a check with more time might prove more.
        reason: a sentence that says why the outcome is not ``proven``; empty if it is.
    """

    outcome: Outcome
    bound: float
    policy_holds: bool
    out_of_time: bool
    reason: str
