"""The items and the caches that a rule picks out."""

import re
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from freshopt.core import validate
from freshopt.core.errors import InputError, suggestion
from freshopt.core.items import Items
from freshopt.core.matching import positions
from freshopt.core.notes import notify
from freshopt.core.validate import Bools, Ints, shown

_RUN = re.compile(r"([0-9]{1,18})(?:\.\.([0-9]{1,18}))?")
#: The sorted hashes of each catalogue's names and their items, so that a thousand rules need not
#: each read all the names. A dictionary would take several times the memory.
_HASHES: "weakref.WeakKeyDictionary[Items, tuple[Ints, Ints]]" = weakref.WeakKeyDictionary()


def checked(place: str, value: Any) -> Any:
    """A private, immutable copy of a pick: text, a range, a tuple of names, or an array."""
    if value is None or isinstance(value, str | range):
        return value
    if isinstance(value, set | frozenset):
        value = sorted(value, key=str)
    if not validate.is_list(value):
        value = [value]
    if not hasattr(value, "dtype") or np.asarray(value).dtype.kind in "OUT":
        value = list(value)
        if all(isinstance(name, str) for name in value):
            return tuple(map(str, value))
        if not all(isinstance(index, int | np.integer | np.bool_) for index in value):
            value = [None]
    array = np.array(value)
    if array.ndim != 1 or array.dtype.kind not in "biu":
        raise InputError(
            f"{place} is not a list of names, of whole numbers, or of booleans.", key=place
        )
    return validate.read_only(array)


def pick_items(
    place: str, pick: Any, items: Items, instead: str = "remove the rule"
) -> Ints | slice:
    """The rising indexes of the items that a checked pick stands for.

    A pick that matches nothing is refused, and the user is told what to do ``instead``.
    """
    if pick is None:
        return slice(None)
    if isinstance(pick, str) and not is_runs(pick):
        pick = (pick,)
    chosen = _by_names(place, pick, items) if isinstance(pick, tuple) else None
    chosen = _by_numbers(place, pick, len(items), "item") if chosen is None else chosen
    if not chosen.any():
        raise InputError(
            f"{place} is {shown(pick)}, which matches no item; the first is called "
            f"{shown(items.name(0))}. Correct it, or {instead}.",
            key=place,
        )
    return slice(None) if chosen.all() else validate.read_only(np.flatnonzero(chosen))


def pick_caches(place: str, pick: Any, items: Items, count: int) -> Bools | None:
    """Which caches a checked pick stands for; None for all."""
    if pick is None:
        return None
    if isinstance(pick, str) and not is_runs(pick):
        pick = (pick,)
    known = items.cache_names or ()
    if isinstance(pick, tuple) and is_runs(" ".join(pick)) and not set(pick) & set(known):
        pick = " ".join(pick)
    if isinstance(pick, tuple):
        if unknown := [name for name in pick if name not in known]:
            remedy = suggestion(unknown[0], known) if known else "They have numbers, not names."
            raise InputError(
                f"{place} has {shown(unknown[0])}, which is no cache. {remedy}", key=place
            )
        pick = positions(pick, known)
    chosen = _by_numbers(place, pick, count, "cache")
    if not chosen.any():
        raise InputError(f"{place} names no cache. List some, or leave it out for all.")
    return None if chosen.all() else validate.read_only(chosen)


def listed_order(pick: Any, items: Items, chosen: Ints) -> Ints:
    """For each of the ``chosen`` items, its turn in a pick that lists them one by one.

    Masks and patterns list nothing, so their items keep the problem's order.
    """
    listed: Any = pick
    if isinstance(pick, str):
        runs = _RUN.findall(pick) if is_runs(pick) else []
        listed = [n for first, last in runs for n in range(int(first) - 1, int(last or first))]
    elif isinstance(pick, tuple):
        listed = positions(pick, _names(items))
    distinct, first = np.unique(listed, return_index=True)
    if distinct.dtype == bool or not np.array_equal(distinct, chosen):
        return np.arange(len(chosen))
    return first.argsort().argsort()


def is_runs(text: str) -> bool:
    """Whether text is positions from 1, such as ``1..100 250``."""
    words = text.replace(",", " ").split()
    return bool(words) and all(map(_RUN.fullmatch, words))


def _by_numbers(place: str, pick: Any, count: int, unit: str) -> Bools:
    chosen = np.zeros(count, bool)

    def check(*indexes: int) -> None:
        for index in indexes:
            if not 0 <= index < count:
                raise InputError(
                    f"{place} has {unit} {index + 1:,} (index {index:,}), but the {unit}s are 1 to "
                    f"{count:,}. Files count from 1, and Python from 0. A name goes in quotes, "
                    "in a list.",
                    key=place,
                )

    if isinstance(pick, str):
        for first, last in _RUN.findall(pick):
            start, end = int(first) - 1, int(last or first) - 1
            check(start, end)
            if end < start:
                raise InputError(
                    f"{place} has the run {first}..{last}. Put the lower end first.", key=place
                )
            chosen[start : end + 1] = True
    elif isinstance(pick, range):
        check(*pick[:1], *pick[-1:])
        chosen[np.arange(pick.start, pick.stop, pick.step)] = True
    elif pick.dtype == bool:
        if len(pick) != count:
            raise InputError(
                f"{place} has {len(pick):,} booleans. Give one for each of {count:,}.", key=place
            )
        return pick
    elif len(pick):
        check(int(pick.min()), int(pick.max()))
        chosen[pick] = True
    return chosen


def _names(items: Items) -> Sequence[str]:
    return items.names or [str(number) for number in range(1, len(items) + 1)]


def _find(name: str, items: Items) -> list[int]:
    """The index of the item with a name, if there is one."""
    if items not in _HASHES:
        each = np.fromiter(map(hash, _names(items)), np.int64, len(items))
        _HASHES[items] = np.sort(each), np.argsort(each)
    hashes, order = _HASHES[items]
    first, last = hashes.searchsorted(hash(name)), hashes.searchsorted(hash(name), "right")
    return [n for n in order[first:last].tolist() if items.name(n) == name]


def _by_names(place: str, patterns: Sequence[str], items: Items) -> Bools:
    chosen, plain = np.zeros(len(items), bool), {word for word in patterns if "*" not in word}
    found_at = {word: _find(word, items) for word in plain}
    chosen[[n for own in found_at.values() for n in own]] = True
    idle = sorted(word for word in plain if not found_at[word])
    if runs := [word for word in idle if ".." in word and is_runs(word)]:
        chosen |= _by_numbers(place, " ".join(runs), len(items), "item")
        idle = [word for word in idle if word not in runs]
    for pattern in (word for word in patterns if "*" in word):
        first, *middle, last = map(re.escape, pattern.split("*"))
        # Each piece is taken where it first fits and never given back, so no name takes long.
        glob = re.compile(first + "".join(f"(?>.*?{x})" for x in middle) + ".*" + last, re.DOTALL)
        found = np.fromiter(map(bool, map(glob.fullmatch, _names(items))), bool, len(items))
        chosen |= found
        idle += [] if found.any() else [pattern]
    if idle and chosen.any():
        notify(f"in {place}, no item matches {shown(idle)}.")
    return chosen
