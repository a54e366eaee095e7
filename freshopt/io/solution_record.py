"""The JSON object in a solution file: the shape of each field, and the plan that it holds.

A problem may name a solution file as its previous plan, and a solution file holds a problem. To
keep that from being a circle, the plan is read here from the items and the placement alone.
"""

import itertools
import json
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, get_args

import numpy as np

from freshopt.core import validate
from freshopt.core.errors import InputError
from freshopt.core.items import Items
from freshopt.core.matching import fits, match
from freshopt.core.policy import Policy
from freshopt.core.solution import Checked, Proof, Status
from freshopt.core.validate import shown
from freshopt.io.atomic import PathLike
from freshopt.io.placement import placement_runs
from freshopt.io.sections import Sections, build_items, check_format, checked_sections
from freshopt.io.text import read_text

AGAIN = "Write the file again with solve -o."


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1.7e308


def _is_list_of(test: Callable[[Any], bool], value: Any) -> bool:
    return isinstance(value, list) and all(map(test, value))


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _is_figure(value: Any) -> bool:
    return value is None or _is_number(value)


def _is_conflict(value: Any) -> bool:
    return (
        isinstance(value, dict)
        and _is_list_of(_is_text, value.get("limits"))
        and _is_text(value.get("limit"))
        and all(_is_figure(value.get(key)) for key in ("attainable", "bound"))
        and isinstance(value.get("item"), str | None)
    )


def _is_named(test: Callable[[Any], bool], value: Any) -> bool:
    return isinstance(value, dict) and all(map(test, value.values()))


#: The shape of each field. Whether its value is true is for the checker to say.
_Shapes = dict[str, tuple[Callable[[Any], bool], str]]
_REQUIRED: _Shapes = {
    "problem": (lambda value: isinstance(value, dict), "the sections of a problem"),
    "placement": (lambda value: isinstance(value, dict | None), "an object or null"),
    "split": (lambda value: isinstance(value, list | None), "a list or null"),
    "status": (lambda value: value in get_args(Status), " or ".join(get_args(Status))),
    "method": (_is_text, "a name"),
    **dict.fromkeys(["cost", "lower_bound", "gap"], (_is_figure, "a number or null")),
    **dict.fromkeys(["target_gap", "seconds"], (_is_number, "a number")),
}
_OPTIONAL: _Shapes = {
    "proof": (lambda value: value in (None, *get_args(Proof)), " or ".join(get_args(Proof))),
    "checked": (lambda value: value in get_args(Checked), " or ".join(get_args(Checked))),
    "prices": (
        lambda value: _is_named(lambda p: _is_figure(p) or _is_list_of(_is_number, p), value),
        "numbers by limit",
    ),
    "references": (lambda value: _is_named(_is_figure, value), "numbers by name"),
    "conflict": (lambda value: value is None or _is_conflict(value), "a conflict or null"),
    "notes": (lambda value: _is_list_of(_is_text, value), "a list of sentences"),
    "tree": (lambda value: isinstance(value, dict | None), "an object or null"),
    "ttl": (lambda value: isinstance(value, list), "a list"),
    "extra_cost": (_is_number, "a number"),
    **dict.fromkeys(
        ["custom", "objective_replaced", "interrupted"],
        (lambda v: isinstance(v, bool), "true or false"),
    ),
}


def checked_fields(record: dict[str, Any]) -> dict[str, Any]:
    """The fields that a solution is made from. One of the wrong shape is refused."""
    claims = {}
    for key, (has_shape, shape) in (_REQUIRED | _OPTIONAL).items():
        if key in record:
            claims[key] = record[key]
            if not has_shape(record[key]):
                raise InputError(f"{key} is {shown(record[key])}, where {shape} belongs. {AGAIN}")
        elif key in _REQUIRED:
            raise InputError(f"The field {key!r} is missing. {AGAIN}")
    return claims


@contextmanager
def opened_record(path: PathLike) -> Iterator[dict[str, Any]]:
    """A solution file's object. Any error in the block gets the file's name before it."""
    text = read_text(path)
    try:
        yield _parse(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_saved_plan(path: PathLike) -> Policy:
    """The policy in a solution file."""
    with opened_record(path) as record:
        claims = checked_fields(record)
        items = build_items(saved_sections(claims["problem"])["items"])
        policy = saved_policy(items, claims["split"], claims["placement"], claims.get("ttl"))
    if policy is None:
        raise InputError(f"{path} has no plan: its status is {claims['status']}. Give another.")
    return match(policy, items).policy if fits(policy, items) else policy


def saved_sections(document: dict[str, Any]) -> Sections:
    """The sections of a solution's problem, which may name no other file."""
    sections = checked_sections(document)
    if "file" in sections["items"]:
        raise InputError(f"items.file is set, but a solution holds its own items. {AGAIN}")
    if not isinstance(sections["previous"].get("plan", {}), dict):
        raise InputError(f"previous.plan names a file, but a solution holds its own. {AGAIN}")
    return sections


def saved_policy(
    items: Items, split: Any, placement: dict[str, Any] | None, ttl: list[Any] | None
) -> Policy | None:
    """The policy that a solution's fields state, if they state one."""
    if split is None and placement is None:
        return None
    if split is None or placement is None:
        raise InputError(f"Only one of split and placement is null. {AGAIN}")
    shares, count = validate.shares("split", split), len(items)
    policy = Policy.from_runs(shares, count, *placement_runs(placement, count, len(shares)))
    return policy if ttl is None else _with_saved_ttl(policy, ttl)


def saved_ttl(policy: Policy) -> list[Any]:
    """The field ``ttl``: for each cached item in turn, its TTL, or a list with each copy's."""
    assert policy.copy_ttl is not None
    each, ends = policy.copy_ttl.tolist(), np.cumsum(policy.copies[policy.copies > 0]).tolist()
    if policy.ttl_by_cache:
        return [each[start:stop] for start, stop in itertools.pairwise([0, *ends])]
    return [each[stop - 1] for stop in ends]


def _with_saved_ttl(policy: Policy, ttl: list[Any]) -> Policy:
    copies = policy.copies[policy.copies > 0]
    by_cache = bool(ttl) and all(isinstance(entry, list) for entry in ttl)
    if len(ttl) != len(copies) or (by_cache and list(map(len, ttl)) != copies.tolist()):
        raise InputError(f"ttl does not have an entry for each cached item or copy. {AGAIN}")
    values = list(itertools.chain.from_iterable(ttl)) if by_cache else ttl
    for value in values:
        if not (value == "inf" or (_is_number(value) and value >= 0)):
            raise InputError(f'ttl has {shown(value)}, where a time or "inf" belongs. {AGAIN}')
    each = np.array(list(map(float, values)))
    return policy.timed(each if by_cache else np.repeat(each, copies), by_cache)


def _parse(text: str) -> dict[str, Any]:
    try:
        record = json.loads(text, object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"Lists or objects are nested too deeply. {AGAIN}") from None
    except ValueError as error:
        raise InputError(f"This is not JSON, as a solution file is: {error}. {AGAIN}") from None
    if not isinstance(record, dict) or "format" not in record:
        raise InputError(
            "This is not a solution file: it has no format. What --json prints lacks the problem "
            "and the placement; save a solution with solve -o."
        )
    check_format(record["format"])
    return record


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """An object in which a reader cannot see one value and the checker another."""
    if len(merged := dict(pairs)) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(f"{shown(key)} appears twice in one object. Keep one.")
    return merged
