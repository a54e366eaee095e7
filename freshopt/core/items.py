"""The catalogue: how often each item is requested and updated."""

import copy
from collections.abc import Callable, Sequence, Sized
from dataclasses import InitVar, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from freshopt.core import validate
from freshopt.core.ceilings import MAX_ITEMS
from freshopt.core.errors import InputError
from freshopt.core.validate import Floats


class ZipfLaw(NamedTuple):
    """The parameters that generated a Zipf catalogue; files keep these in place of the rates."""

    exponent: float
    request_rate: float


class Columns(TypedDict, total=False):
    """The keywords of :class:`Items`, which its other constructors pass on."""

    size: ArrayLike
    fetch_cost: ArrayLike | None
    age_cost: ArrayLike | None
    names: Sequence[str] | None


def _listed_names(items: "Items") -> tuple[str, ...] | None:
    """Each item's name, or None. Those from :meth:`Items.named_later` are listed on first use."""
    return None if items._list_names is None else tuple(items._list_names())


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Items:
    """Items with their rates, as read-only arrays of one length.

    Args:
        request_rate: each item's requests per unit time. Counts over one period serve as rates.
        update_rate: updates per unit time; one number or one for each item, as are the next three.
        size: what a copy counts against capacity and storage.
        fetch_cost: the cost of a fetch, if it differs by item. It replaces the problem's.
        age_cost: likewise, the cost of serving a copy that is one version old.
        names: distinct names. Items without names are numbered from 1.
    """

    request_rate: Floats
    update_rate: Floats
    size: Floats
    fetch_cost: Floats | None
    age_cost: Floats | None
    names: tuple[str, ...] | None = cached_property(_listed_names)  # type: ignore[assignment]
    law: ZipfLaw | None = field(init=False)
    cache_rates: Floats | None = field(init=False)
    cache_names: tuple[str, ...] | None = field(init=False)
    _list_names: Callable[[], Sequence[str]] | None = field(init=False)
    #: ``dataclasses.replace`` passes this on, so that the new items can see the ones they replace.
    _replaced: InitVar[Any] = property(lambda self: self)  # noqa: RUF009

    def __init__(
        self,
        request_rate: ArrayLike,
        update_rate: ArrayLike,
        *,
        size: ArrayLike = 1.0,
        fetch_cost: ArrayLike | None = None,
        age_cost: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        _replaced: "Items | None" = None,
    ) -> None:
        if isinstance(request_rate, Sized) and validate.is_list(request_rate):
            validate.whole("The number of items", len(request_rate) or 1, MAX_ITEMS)
        rates = validate.vector("items.request_rate", request_rate)

        def column(key: str, values: Any) -> Floats:
            return validate.one_or_each(f"items.{key}", values, len(rates))

        vars(self).update(
            request_rate=rates,
            update_rate=column("update_rate", update_rate),
            size=column("size", size),
            fetch_cost=None if fetch_cost is None else column("fetch_cost", fetch_cost),
            age_cost=None if age_cost is None else column("age_cost", age_cost),
            names=None if names is None else _checked_names(names, len(rates)),
            law=None,
            cache_rates=None,
            cache_names=None,
            _list_names=None,
        )
        if _replaced is not None:
            self._keep_demand(_replaced)

    def _keep_demand(self, old: "Items") -> None:
        """A Zipf law and the rates at each cache still hold if the request rates are the same."""
        if np.array_equal(self.request_rate, old.request_rate):
            vars(self).update(law=old.law, cache_rates=old.cache_rates, cache_names=old.cache_names)
        elif old.cache_rates is not None:
            raise InputError(
                "items.request_rate was replaced, but these items have a rate at each cache, and "
                "it is the sum of those. Make new items with Items.by_cache."
            )

    @classmethod
    def zipf(
        cls,
        count: int,
        exponent: float,
        request_rate: float,
        update_rate: ArrayLike,
        **columns: Unpack[Columns],
    ) -> "Items":
        """``count`` items with p_n ∝ 1/n^exponent, requested at ``request_rate`` (β) in all.

        Further keywords are those of :class:`Items`.
        """
        count = validate.whole("items.count", count, MAX_ITEMS)
        law = ZipfLaw(
            validate.number("items.zipf", exponent),
            validate.number("items.request_rate", request_rate),
        )
        rates = np.arange(1, count + 1, dtype=np.float64) ** -law.exponent
        rates *= law.request_rate / rates.sum()
        items = cls(rates, update_rate, **columns)
        vars(items)["law"] = law
        return items

    @classmethod
    def from_popularity(
        cls,
        popularity: ArrayLike,
        request_rate: float | None = None,
        *,
        update_rate: ArrayLike,
        **columns: Unpack[Columns],
    ) -> "Items":
        """Items from weights, rescaled to sum to ``request_rate`` (β) if that is given.

        Further keywords are those of :class:`Items`.
        """
        rates = validate.vector("items.popularity", popularity)
        if request_rate is not None:
            rates = _rescaled("items.popularity", rates, request_rate)
        return cls(rates, update_rate, **columns)

    @classmethod
    def by_cache(
        cls,
        rates: ArrayLike,
        update_rate: ArrayLike,
        *,
        request_rate: float | None = None,
        cache_names: Sequence[str] | None = None,
        **columns: Unpack[Columns],
    ) -> "Items":
        """Items whose demand differs by cache: ``rates[n, k]`` is item n's rate at cache k.

        They are rescaled to sum to ``request_rate`` (β) if that is given. ``cache_names`` are for
        reports and rules; a data frame's labels name the caches and the items by default. Further
        keywords are those of :class:`Items`.
        """
        cache_names = validate.labels(rates, "columns") if cache_names is None else cache_names
        columns.setdefault("names", validate.labels(rates))
        table = validate.table("items.cache_rates", rates)
        if request_rate is not None:
            table = validate.read_only(_rescaled("items.cache_rates", table, request_rate))
        items = cls(table.sum(axis=1), update_rate, **columns)
        if cache_names is not None:
            cache_names = _checked_names(cache_names, table.shape[1], "cache")
        vars(items).update(cache_rates=table, cache_names=cache_names)
        return items

    @cached_property
    def overall_shares(self) -> Floats:
        """Where demand differs by cache, each cache's share of all requests."""
        totals = np.ones(1) if self.cache_rates is None else self.cache_rates.sum(axis=0)
        return totals / totals.sum() if totals.any() else np.full(len(totals), 1 / len(totals))

    @cached_property
    def shares(self) -> Floats | None:
        """Where demand differs by cache, each cache's share of each item's requests."""
        if self.cache_rates is None:
            return None
        total, shares = self.request_rate[:, None], np.tile(self.overall_shares, (len(self), 1))
        return validate.read_only(np.divide(self.cache_rates, total, out=shares, where=total > 0))

    @property
    def named(self) -> bool:
        """Whether the items have names. Asking does not list them."""
        return self._list_names is not None or self.names is not None

    def named_later(self, list_names: Callable[[], Sequence[str]]) -> "Items":
        """These items with names that are known to be distinct, listed when first needed.

        It is for readers of files: checking and listing a million names takes as long as the rest.
        """
        items = copy.copy(self)
        vars(items).pop("names", None)
        vars(items)["_list_names"] = list_names
        return items

    def __len__(self) -> int:
        return len(self.request_rate)

    def __repr__(self) -> str:
        return f"<Items: {len(self):,} with a total request rate of {self.request_rate.sum():.6g}>"

    def name(self, index: int) -> str:
        """What files and the terminal call the item at ``index``."""
        return str(index + 1) if self.names is None else self.names[index]

    def cache_name(self, index: int) -> str:
        """What reports call the cache at ``index``."""
        return str(index + 1) if self.cache_names is None else self.cache_names[index]


def _rescaled(place: str, weights: Floats, request_rate: float) -> Floats:
    total = validate.number("items.request_rate", request_rate)
    if total > 0 and not weights.any():
        raise InputError(
            f"{place} is 0 for every item, so items.request_rate = {total:g} cannot be shared "
            "out. Give some item a positive weight.",
            key=(place, "items.request_rate"),
        )
    return weights / weights.sum() * total if weights.any() else weights


def _checked_names(names: Any, count: int, unit: str = "item") -> tuple[str, ...]:
    place = "items.names" if unit == "item" else "items.cache_names"
    if not validate.is_list(names) or len(names) != count:
        raise InputError(
            f"{place} is {validate.shown(names)}. Give {count:,} names, one for each {unit}.",
            key=place,
        )
    texts = tuple(map(str, names))
    # Sorting the hashes is several times quicker than building a set of a million strings.
    hashes = np.sort(np.fromiter(map(hash, texts), np.int64, count))
    if (hashes[1:] == hashes[:-1]).any():
        seen: dict[str, int] = {}
        for index, name in enumerate(texts):
            if seen.setdefault(name, index) != index:
                raise InputError(
                    f"{place} has {validate.shown(name)} for both {unit} {seen[name] + 1} and "
                    f"{unit} {index + 1}. Merge the two, or rename one.",
                    key=place,
                )
    return texts
