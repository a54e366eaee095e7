"""``--over section.key=V1,V2,...``: the keys that a sweep varies, and their values."""

import itertools
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from freshopt.core.errors import InputError
from freshopt.core.validate import is_list, shown
from freshopt.io.overrides import parse_overrides
from freshopt.io.sections import check_key
from freshopt.studies.limit_key import checked_limit

#: Every point is listed and digested before the first is solved.
MAX_POINTS = 100_000

Over = Mapping[str, Iterable[Any]] | Iterable[str]
#: A value for each varied key.
Point = dict[str, Any]

#: In place of a limit's values, it asks for the frontier of cost against that limit.
AUTO = "auto"

#: The keys whose value may be a list of rows.
_TABLES = (".cache_rates", ".weights", ".set_charges")
_TOKEN = re.compile(r"""(?:^|(?<=,))\s*(?:"[^"]*"|'[^']*')|[][(),]""")
_TAKES_TEXT = re.compile(r"^(items|previous)\.(?!added)|\.(name|items|caches)$")
_RUN = re.compile(r"(\d{1,15})\s*\.\.\s*(\d{1,15})")


def grid_points(over: Over) -> list[Point]:
    """Every combination of the values, with the last key changing fastest."""
    axes: dict[str, list[Any]] = {}
    for key, values in _axes(over):
        if key in axes:
            raise InputError(f"--over names {key} twice. Give all of its values in one list.")
        axes[key] = list(itertools.islice(values, MAX_POINTS + 1))
        if not axes[key]:
            raise InputError(f"--over has no values for {key}. Give at least one.")
    if not axes:
        raise InputError("There is nothing to vary. Give --over, such as caches.count=2,3,4.")
    if math.prod(map(len, axes.values())) > MAX_POINTS:
        sizes = " × ".join(f"{_size(values)} values of {key}" for key, values in axes.items())
        raise InputError(
            f"--over has {sizes}, and a sweep takes at most {MAX_POINTS:,} points. "
            "Use a coarser grid, or several sweeps."
        )
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def frontier_key(points: list[Point]) -> str | None:
    """The key whose value is ``auto``, if there is one."""
    keys = [key for key in points[0] if any(_is_auto(key, point[key]) for point in points)]
    if len(keys) > 1:
        raise InputError(
            f"--over has auto for {' and '.join(keys)}. List the values of all but one."
        )
    if keys and not all(_is_auto(keys[0], point[keys[0]]) for point in points):
        raise InputError(f"--over {keys[0]} has auto among other values. Give it alone.")
    return checked_limit(keys[0]) if keys else None


def _is_auto(key: str, value: Any) -> bool:
    """To a key that takes text, such as a file's name, it is a word like any other."""
    return isinstance(value, str) and value.lower() == AUTO and not _TAKES_TEXT.search(key)


def _size(values: list[Any]) -> str:
    return f"over {MAX_POINTS:,}" if len(values) > MAX_POINTS else f"{len(values):,}"


def _axes(over: Over) -> Iterator[tuple[str, Iterable[Any]]]:
    if isinstance(over, Mapping):
        for typed, values in over.items():
            key = check_key(typed)
            values = [values] if _is_auto(key, values) else values
            if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
                raise InputError(f"over[{typed!r}] is {shown(values)}. Give a list of values.")
            yield key, (_plain(key, value) for value in values)
        return
    for text in over if isinstance(over, Iterable) and not isinstance(over, str) else [over]:
        if not isinstance(text, str) or "=" not in text:
            raise InputError(
                f"--over got {shown(text)}. Give section.key=V1,V2,..., such as caches.count=2,3,4."
            )
        typed, _, listed = text.partition("=")
        key = check_key(typed)
        yield key, _parsed(key, listed)


def _parsed(key: str, listed: str) -> Iterator[Any]:
    """Each value as ``--set`` would read it.

    ``2..5`` stands for the four values 2, 3, 4 and 5, except in a rule's ``items``, where it is one
    value: that range of items.
    """
    for part in _parts(key, listed):
        if (run := _RUN.fullmatch(part)) and not key.endswith(".items"):
            first, last = map(int, run.groups())
            step = 1 if first <= last else -1
            yield from range(first, last + step, step)
        else:
            yield _plain(key, parse_overrides([f"{key}={part}"])[key])


def _parts(key: str, listed: str) -> list[str]:
    """The text between the commas that are outside brackets and quotes."""
    depth, cuts = 0, [-1]
    for token in _TOKEN.finditer(listed):
        depth += (token[0] in "[(") - (token[0] in "])")
        if token[0] == "," and depth == 0:
            cuts.append(token.start())
    parts = [listed[a + 1 : b].strip() for a, b in itertools.pairwise([*cuts, len(listed)])]
    if depth or not all(parts):
        fault = "brackets that do not pair up" if depth else "an empty value"
        raise InputError(
            f"--over {key} is {shown(listed)}, which has {fault}. Separate the values by commas, "
            "put a list in brackets, as in [0.7,0.3],[0.5,0.5], and write none to unset the key."
        )
    return parts


def _plain(key: str, value: Any, depth: int = 0) -> Any:
    """A value in Python's own types, whichever library made it."""
    if is_list(value) and depth < (2 if key.endswith(_TABLES) else 1):
        return [_plain(key, part, depth + 1) for part in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if value is not None and not isinstance(value, str | int | float):
        raise InputError(
            f"--over has {shown(value)} for {key}. Give numbers, words, or lists of numbers."
        )
    return value
