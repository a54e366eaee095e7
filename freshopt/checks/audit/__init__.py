"""Test the paper's claims one by one, and report the findings.

Each claim is a function that tries a statement on seeded instances, against a solver model,
enumeration or simulation. The statements are evaluated as the paper prints them, in ``printed``.
There is a module of claims for each part of the paper, and ``claim`` turns trials into a verdict.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from freshopt.checks.audit import (
    equal_split,
    free_split,
    given_split,
    global_minimum,
    model,
    other_ageing,
    workload,
)
from freshopt.checks.audit.claim import Claim, Finding
from freshopt.core import validate
from freshopt.core.display import Block, Report, Table
from freshopt.core.errors import InputError, suggestion
from freshopt.core.problem import Problem
from freshopt.io.atomic import PathLike
from freshopt.io.problem_file import sections_of, write_problem

#: A report of more claims than this spells out the evidence only of those that fail as printed.
_FEW = 5
_PARTS = model, given_split, free_split, global_minimum, other_ageing, equal_split, workload
#: Every claim, in the order of the paper.
CLAIMS = {c.name: c for part in _PARTS for c in vars(part).values() if isinstance(c, Claim)}


@dataclass(frozen=True, eq=False, repr=False)
class Audit(Report):
    """A finding for each claim. Iterate over them, or pick one: ``report["theorem-1"]``."""

    findings: tuple[Finding, ...]
    seed: int

    def __iter__(self) -> Iterator[Finding]:
        return iter(self.findings)

    def __len__(self) -> int:
        return len(self.findings)

    def __getitem__(self, claim: str) -> Finding:
        return {finding.claim: finding for finding in self}[claim]

    def to_list(self) -> list[dict[str, Any]]:
        """What ``audit --json`` prints."""
        keys = ("claim", "verdict", "evidence", "statement", "correction")
        figures = ("instances", "failures", "worst_difference")
        return [
            {key: getattr(f, key) for key in keys + figures}
            | {"counterexample": _plain(f.counterexample)}
            for f in self
        ]

    def save(self, folder: PathLike) -> list[Path]:
        """Write each counterexample to the problem file CLAIM.toml, and return the paths."""
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot make the folder {folder}: {error.strerror}. Choose another place."
            ) from None
        paths = []
        for finding in self:
            if finding.counterexample is not None:
                paths.append(Path(folder, f"{finding.claim}.toml"))
                write_problem(finding.counterexample, paths[-1])
        return paths

    def blocks(self) -> list[Block]:
        header = ("claim", "verdict", "instances", "fail as printed", "worst difference")
        rows = [
            (f.claim, f.verdict, str(f.instances), str(f.failures), f"{f.worst_difference:.2g}")
            for f in self
        ]
        details = [
            Table((f.claim, f.verdict), [("statement", f.statement), *f.details.items()])
            for f in self
            if f.failures or len(self) <= _FEW
        ]
        counts = ", ".join(f"{n} × {v}" for v, n in Counter(f.verdict for f in self).most_common())
        summary = (
            f"Seed {self.seed}: {counts}. 'Holds' means that no instance failed; it is no proof. "
            "We have the conference version, in a transcription that may have lost symbols."
        )
        return [Table(header, rows), *details, summary]


def _plain(problem: Problem | None) -> dict[str, Any] | None:
    """The sections of its problem file, as JSON."""
    if problem is None:
        return None
    return {
        name: {key: np.asarray(value).tolist() for key, value in keys.items()}
        for name, keys in sections_of(problem).items()
        if keys
    }


def audit(
    claims: str | Iterable[str] | None = None,
    *,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Audit:
    """Test the claims of the paper, and say which hold, need a correction, or are refuted.

    Args:
        claims: names such as ``"proposition-1"``; by default, all of them.
        seed: chooses the instances.
        progress: called with the name of each claim as its test begins.
    """
    seed = validate.seed("The seed", seed)
    asked = [claims] if isinstance(claims, str) else list(claims or CLAIMS)
    names = dict.fromkeys("-".join(str(name).lower().replace("_", " ").split()) for name in asked)
    for name in names:
        if name not in CLAIMS:
            raise InputError(
                f"There is no claim {validate.shown(name)}. {suggestion(name, CLAIMS)}"
            )
    findings = []
    for name in names:
        if progress is not None:
            progress(name)
        findings.append(CLAIMS[name].judge(seed))
    return Audit(tuple(findings), seed)
