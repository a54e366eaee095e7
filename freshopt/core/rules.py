"""A user's rule about some items and some caches."""

import copy
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from freshopt.core import picks, validate
from freshopt.core.ceilings import MAX_CACHES, MAX_CHARGED_CACHES
from freshopt.core.errors import InputError
from freshopt.core.items import Items
from freshopt.core.limits import ALMOST_ONE, Limit, counted
from freshopt.core.notes import notify
from freshopt.core.parts import Charge, CopyRange, MissRange, Part, Row, SetCharge
from freshopt.core.set_charges import checked_table
from freshopt.core.validate import Bools, Floats, Ints, shown

if TYPE_CHECKING:
    from freshopt.core.problem import Problem

ON_COPIES = ("min_copies", "max_copies", "storage", "charge", "set_charges")
ON_HITS = ("min_hit_ratio", "max_hit_ratio", "origin_rate")
#: Names that prices, violations and conflicts give to other things.
_TAKEN = "capacity storage origin_rate mean_age previous split min_share max_share"
#: A hit ratio near 1 is written only this precisely, which can be much of its miss share.
_LAST_DIGITS = 2.0**-50
#: The items that each pick was last found to match, as related problems ask again and again.
_PICKED: "weakref.WeakKeyDictionary[Items, dict[Any, Ints | slice]]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Rule(Limit):
    """For the items I and the caches C that it picks, any of:

        min_copies ≤ Σ_(k∈C) x[n,k] ≤ max_copies          for each n in I
        min_hit_ratio ≤ y[n] ≤ max_hit_ratio              for each n in I
        Σ_(n∈I) Σ_(k∈C) size[n]·x[n,k] ≤ storage          and ``charge`` times that sum is a cost
        Σ_(n∈I) r[n]·(1 − y[n]) ≤ origin_rate

    Args:
        items: indexes, a boolean mask, names in which ``*`` matches any text, or positions from 1
            in one string, such as ``"1..100 250"``. By default, all.
        caches: likewise. It cannot go with a hit ratio or an origin rate.
        weights: what a copy counts, in place of its size: a number for each item, or a row with one
            for each cache. Give them for all the problem's items, or only for the rule's: with
            ``items=["b", "a"]``, ``weights=[2, 5]`` gives b the weight 2.
        name: for its prices and conflicts. By default ``rule-1``, ``rule-2`` and so on.
        set_charges: any cost by set, for fixed shares and up to 12 caches. ``table[n, S]`` is added
            if item n is in just the set S, whose bit k is cache k; ``inf`` bars the set. Its rows
            are for all the items or only for the rule's, as with ``weights``.
    """

    items: str | Sequence[str] | ArrayLike | None = None
    caches: str | Sequence[str] | ArrayLike | None = None
    min_copies: int | None = None
    max_copies: int | None = None
    min_hit_ratio: float | None = None
    max_hit_ratio: float | None = None
    storage: float | None = None
    origin_rate: float | None = None
    charge: float | None = None
    weights: ArrayLike | None = None
    name: str | None = None
    set_charges: ArrayLike | None = None

    def __post_init__(self) -> None:
        name, stated = self.name, self._stated()
        if name is not None and not (isinstance(name, str) and name.strip()):
            raise InputError(f"A rule's name is {shown(name)}. Give some text, or leave it out.")
        if name and (name in _TAKEN.split() or name.partition(".")[2] in (*ON_COPIES, *ON_HITS)):
            raise InputError(f"A rule's name is {name!r}, which a limit has. Choose another.")
        if not stated:
            keys = ", ".join((*ON_COPIES, *ON_HITS))
            raise InputError(f"{self._place()} asks for nothing. Give it one of {keys}.")
        vars(self)["_labels"] = {
            key: validate.labels(getattr(self, key)) for key in ("items", "weights", "set_charges")
        }
        for key in ("items", "caches"):
            vars(self)[key] = picks.checked(self._place(key), getattr(self, key))
        for key, value in stated.items():
            vars(self)[key] = self._checked(key, value)
        for low, high in (ON_COPIES[:2], ON_HITS[:2]):
            if low in stated and high in stated and stated[low] > stated[high]:
                raise InputError(
                    f"{self._place(low)} is {stated[low]}, above {high}, {stated[high]}. "
                    "Swap them.",
                    key=self._place(low),
                )
        if (weights := self.weights) is not None:
            if self.storage is None and self.charge is None:
                raise InputError(
                    f"{self._place('weights')} is set, but only storage and charge use it. "
                    "Add one.",
                    key=self._place("weights"),
                )
            nested = validate.is_list(weights) and validate.is_list(next(iter(weights), 0))  # type: ignore[arg-type]
            read = validate.table if nested or getattr(weights, "ndim", 1) > 1 else validate.vector
            vars(self)["weights"] = read(self._place("weights"), weights)

    def numbered(self, number: int) -> Self:
        if self.name is not None:
            return self
        rule = copy.copy(self)
        vars(rule)["name"] = f"rule-{number}"
        return rule

    def picked_items(self, items: Items) -> Ints | slice:
        """The rising indexes of its items."""
        if isinstance(self.items, np.ndarray) and self.items.dtype == bool:
            self._check_labels("items", items, slice(None), slice(None))
        if not isinstance(self.items, str | tuple):
            return picks.pick_items(self._place("items"), self.items, items)
        known = _PICKED.setdefault(items, {})
        if self.items not in known:
            known[self.items] = picks.pick_items(self._place("items"), self.items, items)
        return known[self.items]

    def picked_caches(self, problem: "Problem") -> Bools | None:
        """Which caches are its own; None for all."""
        count = problem.caches.count or 0
        return picks.pick_caches(self._place("caches"), self.caches, problem.items, count)

    def picked_weights(self, problem: "Problem") -> Floats:
        """What a copy of each of its items counts, in their rising order; perhaps by cache."""
        items, size = self.picked_items(problem.items), problem.items.size
        if self.weights is None:
            return size[items]
        count = problem.caches.count
        return self._rows("weights", problem, ((), (count,)), f"or rows of {count}")

    def _set_charges(self, problem: "Problem") -> Floats:
        place, count = self._place("set_charges"), problem.caches.count or 0
        if problem.kind in ("free", "few") or count > MAX_CHARGED_CACHES:
            many = f"{count:,}" if count else "any number"
            raise InputError(
                f"{place} needs fixed shares for at most {MAX_CHARGED_CACHES} caches, but "
                f"caches.split is {shown(problem.caches.split)}, for {many}. Give it as a "
                "list or as 'equal', within that ceiling.",
                key=place,
            )
        sets = f"with a column for each of the {2**count:,} sets of {count} caches"
        return self._rows("set_charges", problem, ((2**count,),), sets)

    def _rows(self, key: str, problem: "Problem", shapes: Sequence[Any], words: str) -> Floats:
        """The rows of an array that are for its items, in their rising order."""
        items, size = self.picked_items(problem.items), problem.items.size
        rows, own = np.asarray(getattr(self, key)), len(size[items])
        if len(rows) not in (len(size), own) or rows.shape[1:] not in shapes:
            raise InputError(
                f"{self._place(key)} has the shape {rows.shape}. Give one for each of the "
                f"problem's {len(size):,} items or the rule's {own:,}, {words}.",
                key=self._place(key),
            )
        order = items
        if len(rows) == own and self.items is not None:
            listed = picks.listed_order(self.items, problem.items, np.arange(len(size))[items])
            if own < len(size):
                order = listed
            elif (rows[listed] != rows).any() and not vars(self).get("_noted"):
                vars(self)["_noted"] = True
                notify(
                    f"{self._place('items')} lists every item, so its {key} are read in the "
                    "problem's order, not in the order of that list."
                )
        self._check_labels(key, problem.items, order, items)
        return rows[order]

    def lower(self, problem: "Problem") -> Iterator[Part]:
        for key in (key for key in self._stated() if key in ON_COPIES and key != "set_charges"):
            counted(problem, self._place(key), getattr(self, key))
        items, caches = self.picked_items(problem.items), self.picked_caches(problem)

        def of(key: str) -> dict[str, Any]:
            return {"name": self._part_name(key), "items": items}

        if self.min_copies is not None:
            yield CopyRange(caches=caches, least=self.min_copies, **of("min_copies"))
        if self.max_copies is not None:
            yield CopyRange(caches=caches, most=self.max_copies, **of("max_copies"))
        if self.min_hit_ratio:
            yield MissRange(most=_most_miss(self.min_hit_ratio), **of("min_hit_ratio"))
        if self.max_hit_ratio is not None and self.max_hit_ratio < 1:
            yield MissRange(least=_least_miss(self.max_hit_ratio), **of("max_hit_ratio"))
        if self.storage is not None or self.charge:
            weight, factors = self._weights(problem, caches)
        if self.storage is not None:
            yield Row(weight=weight, caches=factors, allowed=self.storage, **of("storage"))
        if self.origin_rate is not None:
            rates = problem.items.request_rate[items]
            yield Row(weight=rates, allowed=self.origin_rate, counts="misses", **of("origin_rate"))
        if self.charge:
            yield Charge(weight=self.charge * weight, caches=factors, items=items)
        if self.set_charges is not None:
            yield SetCharge(table=self._set_charges(problem), **of("set_charges"))

    def _part_name(self, key: str) -> str:
        """Such as ``news.min_copies``. A rule's only quota, and its price, are just ``news``."""
        if key in ("storage", "origin_rate") and None in (self.storage, self.origin_rate):
            return str(self.name)
        return f"{self.name}.{key}"

    def _weights(self, problem: "Problem", caches: Bools | None) -> Any:
        """A :class:`Term`'s ``weight`` and ``caches``."""
        weights = self.picked_weights(problem)
        if weights.ndim == 1:
            return weights, caches
        return np.broadcast_to(1.0, len(weights)), weights if caches is None else weights * caches

    def _check_labels(self, key: str, items: Items, order: Any, picked: Ints | slice) -> None:
        """A series is read by position, which its labels must not contradict."""
        labels = vars(self)["_labels"].get(key)
        if not labels or not items.names or not set(labels) <= set(items.names):
            return
        ours, theirs = (np.array(names, object) for names in (items.names, labels))
        for name, label in zip(ours[picked], theirs[order], strict=False):
            if name != label:
                raise InputError(
                    f"{self._place(key)} has the label {shown(label)} where the item is "
                    f"{shown(name)}. Reindex it by the items' names.",
                    key=self._place(key),
                )

    def _stated(self) -> dict[str, Any]:
        values = {key: getattr(self, key) for key in (*ON_COPIES, *ON_HITS)}
        return {key: value for key, value in values.items() if value is not None}

    def _place(self, key: str = "") -> str:
        """What messages call the rule, or one of its keys."""
        if self.name:
            return f"rules.{self.name}.{key}" if key else f"rules.{self.name}"
        return f"A rule's {key}" if key else "A rule"

    def _checked(self, key: str, value: Any) -> float | Floats:
        place = self._place(key)
        if key in (*ON_HITS, "set_charges") and self.caches is not None:
            raise InputError(
                f"{place} is {shown(value)}, which concerns all caches together, but the rule has "
                "caches too. Put it in a rule of its own.",
                key=place,
            )
        if key == "set_charges":
            return checked_table(place, value)
        if key.endswith("copies"):
            return validate.whole(place, value, MAX_CACHES, least=0)
        if validate.number(place, value) > 1 and key.endswith("ratio"):
            raise InputError(f"{place} is {value}. Give a fraction from 0 to 1.", key=place)
        return float(value)


def _most_miss(least_hit: float) -> float:
    slack = _LAST_DIGITS if 0.5 < least_hit < 1 else 0.0
    return min(1 - least_hit + slack, ALMOST_ONE)


def _least_miss(most_hit: float) -> float:
    if most_hit == 0:
        return 1.0
    slack = _LAST_DIGITS if most_hit > 0.5 else 0.0
    return min(max(1 - most_hit - slack, 0), ALMOST_ONE)
