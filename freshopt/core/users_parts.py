"""Check the parts that a user's own :class:`Limit` yields, and turn their lists into arrays.

Methods trust a part's shapes and order. A wrong one would give a wrong answer, not an error.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from freshopt.core.errors import InputError
from freshopt.core.limits import Limit, counted
from freshopt.core.parts import Charge, CopyRange, MissRange, Part, Row
from freshopt.core.validate import Ints, read_only, shown

if TYPE_CHECKING:
    from freshopt.core.problem import Problem


def parts_of(limit: Limit, problem: "Problem") -> Iterator[Part]:
    """A limit's parts. Those of our own classes need no check."""
    if type(limit).lower.__module__.startswith("freshopt."):
        yield from limit.lower(problem)
        return
    parts, row_names = limit.lower(problem), set()
    if parts is None or isinstance(parts, Part):
        raise InputError(f"rules.{limit.name}: lower returned {shown(parts)}. Yield each part.")
    for part in parts:
        if isinstance(part, Row):
            if (name := part.name or limit.name) in row_names:  # its price goes by its name
                raise InputError(f"rules.{limit.name} has two rows named {name!r}. Name each.")
            row_names.add(name)
        yield _checked(f"rules.{limit.name}", part, problem)


def _checked(limit: str, part: Part, problem: "Problem") -> Part:
    if not isinstance(part, MissRange | CopyRange | Row | Charge):
        raise InputError(
            f"{limit}: lower gave {shown(part)}. Yield a MissRange, CopyRange, Row or Charge."
        )
    place = f"{limit}: {type(part).__name__}"
    items = _items(place, part.items, len(problem.items))
    count = len(problem.items) if isinstance(items, slice) else len(items)

    def numbers(key: str, *shapes: tuple[int, ...], infinite: bool = False) -> Any:
        given = getattr(part, key)
        try:
            is_mask = np.asarray(given).dtype == bool and key == "caches"
            array = np.array(given, bool if is_mask else float)
        except (TypeError, ValueError):
            array = np.array(np.nan)
        bad = np.isnan(array) if infinite else ~np.isfinite(array)
        if array.shape not in shapes or bad.any():
            wanted = " or ".join(
                f"an array of shape {each}" if each else "a number" for each in shapes
            )
            raise InputError(f"{place}.{key} is {shown(given)}. Give {wanted}, with no NaN.")
        return read_only(array) if array.ndim else float(array)

    fields: dict[str, Any] = {"items": items}
    if isinstance(part, MissRange):
        fields |= {key: numbers(key, (), (count,)) for key in ("least", "most")}
        if not all(np.all((fields[key] >= 0) & (fields[key] <= 1)) for key in ("least", "most")):
            raise InputError(f"{place} reaches outside 0 to 1. Give miss shares within that.")
        return replace(part, **fields)

    counts = part.counts if isinstance(part, Row) else "copies"
    if counts not in ("copies", "each cache", "misses") or (
        counts != "copies" and part.caches is not None
    ):
        raise InputError(
            f"{place}.counts is {shown(counts)}. Give 'copies'; or 'each cache' or 'misses', "
            "which take no caches."
        )
    width = 0 if counts == "misses" else counted(problem, place)
    if isinstance(part, CopyRange):
        fields |= {key: numbers(key, (), infinite=True) for key in ("least", "most")}
    else:
        fields["weight"] = np.broadcast_to(numbers("weight", (), (count,)), count)
    if part.caches is not None:
        by_item = () if isinstance(part, CopyRange) else ((count, width),)
        fields["caches"] = numbers("caches", (width,), *by_item)
    if counts == "each cache":
        fields["allowed"] = np.broadcast_to(numbers("allowed", (), (width,)), width)
    elif isinstance(part, Row):
        fields["allowed"] = numbers("allowed", ())
    return replace(part, **fields)


def _items(place: str, given: Any, count: int) -> Ints | slice:
    if isinstance(given, slice) and given == slice(None):
        return given
    items = np.arange(count)[given] if isinstance(given, slice) else np.array(given)
    if items.dtype == bool and items.shape == (count,):
        items = np.flatnonzero(items)
    indexes = items.ndim == 1 and (items.dtype.kind in "iu" or not len(items))
    if not (indexes and (np.diff([-1, *items.tolist(), count]) > 0).all()):
        raise InputError(
            f"{place}.items is {shown(given)}. Give rising indexes from 0 to {count - 1:,}, or a "
            "boolean for each item."
        )
    return read_only(items.astype(np.int64))
