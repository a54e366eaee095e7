"""Match a policy that was made for one catalogue with the items of another."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from freshopt.core.errors import InputError
from freshopt.core.items import Items
from freshopt.core.policy import Policy
from freshopt.core.validate import Floats, Ints, check_cells, shown


class Matched(NamedTuple):
    """The policy for the other catalogue, and a note if either has items that the other lacks."""

    policy: Policy
    notes: tuple[str, ...] = ()


def by_name(policy: Policy, items: Items) -> bool:
    """Whether items are matched by name. Unless both sides have names, they go by position."""
    return policy.items is not None and policy.items.named and items.named


def fits(policy: Policy, items: Items) -> bool:
    """Whether every item has its place in the policy, and every cache with demand of its own."""
    caches = items.cache_rates is None or items.cache_rates.shape[1] == len(policy.split)
    return caches and (by_name(policy, items) or policy.item_count == len(items))


def match(
    policy: Policy, items: Items, numbers_are_names: bool = False, called: str = "plan"
) -> Matched:
    """The policy in the order of ``items``. Those that it does not know are not cached.

    If only one side has names, the other's items are called 1, 2 and so on, as in a file; but two
    lists of one length go by position, unless ``numbers_are_names``. In notes, the policy is
    ``called`` by the given words.
    """
    if policy.items is items:
        return Matched(policy)
    policy, notes = _caches_in_order(policy, items, called)
    source, count = policy.items, policy.item_count
    named_sides = (source is not None and source.named) + items.named
    if count == len(items) and named_sides < (1 if numbers_are_names else 2):
        return Matched(_made_for(policy, items), notes)
    theirs = None if source is None else source.names
    if theirs and theirs == items.names:
        return Matched(_made_for(policy, items), notes)
    if items.names:
        position = positions(theirs or [str(n + 1) for n in range(count)], items.names)
    else:
        position = np.array(list(map(_index, theirs))) if theirs else np.arange(count)
        position[position >= len(items)] = -1
    policy, missing = _moved(policy, position, items, called)
    return Matched(policy, notes + missing)


def _index(name: str) -> int:
    return int(name) - 1 if re.fullmatch("[1-9][0-9]{0,17}", name) else -1


def _moved(policy: Policy, position: Ints, items: Items, called: str) -> Matched:
    """The policy with each of its items at a ``position`` among others; nowhere, if negative."""
    shared = int(np.count_nonzero(position >= 0))
    if not shared and policy.occupancy:
        first = "1" if policy.items is None else policy.items.name(0)
        raise InputError(
            f"The plan has items such as {shown(first)}, and the problem such as "
            f"{shown(items.name(0))}, but they share no name. Name them alike, or give the problem "
            "that the plan is for."
        )
    item, start, stop = policy.runs
    known = np.flatnonzero(position[item] >= 0)
    known = known[np.argsort(position[item[known]], kind="stable")]
    runs = position[item[known]], start[known], stop[known]
    sides = (
        (policy.item_count - shared, f"{called}'s", "in the problem, and so left out"),
        (len(items) - shared, "problem's", f"in the {called}, and so not cached by it"),
    )
    note = " ".join(
        f"Of the {whose} items, {count:,} {'is' if count == 1 else 'are'} not {where}."
        for count, whose, where in sides
        if count
    )
    notes = (note,) if note else ()
    moved = _with_ttl_of(policy, policy.from_runs(policy.split, len(items), *runs), position)
    return Matched(_made_for(moved, items), notes)


def _with_ttl_of(
    old: Policy, new: Policy, item_place: Ints | None = None, cache_place: Ints | None = None
) -> Policy:
    """Carry TTLs to a policy in which the items or the caches have other places; −1 for none."""
    if old.copy_ttl is None:
        return new
    item, cache = old.cells
    item = item if item_place is None else item_place[item]
    cache = cache if cache_place is None else cache_place[cache]
    kept = np.flatnonzero((item >= 0) & (cache >= 0) & (cache < len(new.split)))
    order = kept[np.lexsort((cache[kept], item[kept]))]
    return new.timed(old.copy_ttl[order], old.ttl_by_cache)


def named(
    policy: Policy, names: Sequence[str] | None, cache_names: Sequence[str] | None = None
) -> Policy:
    """A policy that knows what its items and caches are called, but not their rates."""
    if cache_names is None:
        return policy.made_for(Items(np.zeros(policy.item_count), 0, names=names))
    check_cells("The plan", policy.item_count, len(policy.split))
    rates = np.tile(policy.split, (policy.item_count, 1))
    items = Items.by_cache(rates, 0, names=names, cache_names=cache_names)
    vars(items)["overall_shares"] = policy.split  # to the last bit
    return policy.made_for(items)


def under_split(policy: Policy, split: Floats) -> Policy:
    """The same copies under other shares, less those in caches beyond the last share."""
    item, start, stop = policy.runs
    width = len(split)
    start, stop = start.clip(0, width), stop.clip(0, width)
    return _with_ttl_of(policy, Policy.from_runs(split, policy.item_count, item, start, stop))


def positions(names: Sequence[str], among: Sequence[str]) -> Ints:
    """The index of each name among some others, or −1."""
    index = dict(zip(among, range(len(among)), strict=True))
    return np.fromiter((index.get(name, -1) for name in names), np.int64, len(names))


def _made_for(policy: Policy, items: Items) -> Policy:
    if items.cache_rates is None or items.cache_rates.shape[1] == len(policy.split):
        return policy.made_for(items)
    return policy


def _caches_in_order(policy: Policy, items: Items, called: str) -> Matched:
    """Caches that have names on both sides go by those."""
    source, ours = policy.items, items.cache_names
    theirs = None if source is None else source.cache_names
    if source is None or not theirs or not ours or theirs == ours or not set(theirs) & set(ours):
        return Matched(policy)
    column = positions(ours, theirs)
    ordered = Policy.from_matrix(items.overall_shares, policy.matrix()[:, column] & (column >= 0))
    ordered = _with_ttl_of(policy, ordered, cache_place=positions(theirs, ours))
    gone = [name for name in theirs if name not in ours]
    note = f"The {called}'s caches {shown(gone)} are not in the problem, and were left out."
    return Matched(named(ordered, source.names), (note,) if gone else ())
