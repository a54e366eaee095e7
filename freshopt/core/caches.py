"""The caches: how many, how requests are split among them, and what each can hold."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from freshopt.core import validate
from freshopt.core.ceilings import MAX_CACHES
from freshopt.core.errors import InputError, suggestion
from freshopt.core.validate import Floats

if TYPE_CHECKING:
    from freshopt.core.items import Items

#: The paper's problem (4), its (21), its (5), and (4) with at most ``count`` caches.
Kind = Literal["free", "equal", "given", "few"]


@dataclass(frozen=True)
class Caches:
    """The edge caches. The default is the paper's: any number, with the best split.

    Args:
        split: ``"optimal"``, ``"equal"``, or a list of shares that sum to 1 or to 100.
        count: the number of caches; with ``"optimal"``, at most this many.
        capacity: the total size that a cache can hold; one number, or one for each cache.
        min_share: with ``"optimal"`` and ``count``, the least share of a cache that is used.
        max_share: with ``"optimal"`` and ``count``, the largest share of any cache.
    """

    split: str | ArrayLike = "optimal"
    count: int | None = None
    capacity: ArrayLike | None = None
    min_share: float | None = None
    max_share: float | None = None

    def __post_init__(self) -> None:
        if self.count is not None:
            vars(self)["count"] = validate.whole("caches.count", self.count, MAX_CACHES)
        self._check_split()
        self._check_capacity()
        self._check_share_bounds()

    @property
    def kind(self) -> Kind:
        """Which of the four problems these caches pose."""
        if self.split == "optimal":
            return "free" if self.count is None else "few"
        return "equal" if self.split == "equal" else "given"

    @property
    def shares(self) -> Floats:
        """The shares of an equal or a given split."""
        if self.split == "optimal" or self.count is None:
            raise InputError("caches.split is 'optimal'. Read the shares from a solution's split.")
        if self.split == "equal":
            return np.full(self.count, 1 / self.count)
        return np.array(self.split)

    @property
    def capacities(self) -> Floats | None:
        """A capacity for each cache, if they have any."""
        if self.capacity is None or self.count is None:
            return None
        return np.broadcast_to(self.capacity, self.count)

    def for_demand(self, items: "Items") -> "Caches":
        """These caches, with the split that follows from the items' rates at each, if any."""
        if items.cache_rates is None:
            return self
        shares = items.overall_shares
        follows = self.split == tuple(shares.tolist()) or vars(self).get("_from_demand")
        stated = {key: getattr(self, key) for key in ("split", "min_share", "max_share")}
        for key, value in stated.items():
            if value not in (None, "optimal") and not follows:
                raise stated_beside_demand(key, value)
        if self.count not in (None, len(shares)) and not follows:
            raise InputError(
                f"caches.count is {self.count}, but the items have rates at {len(shares)} caches. "
                "Leave the count out.",
                key="caches.count",
            )
        caches = Caches(shares, capacity=self.capacity)
        vars(caches)["_from_demand"] = True  # so that a problem's items can be replaced
        return caches

    def _check_split(self) -> None:
        if isinstance(self.split, str):
            word = self.split.strip().lower()
            if word not in ("optimal", "equal"):
                raise InputError(
                    f"caches.split is {validate.shown(self.split)}. "
                    f"{suggestion(word, ['optimal', 'equal'])} Or give a list, such as [0.7, 0.3].",
                    key="caches.split",
                )
            if word == "equal" and self.count is None:
                raise InputError(
                    "caches.split is 'equal', but of how many? Set caches.count.",
                    key="caches.split",
                )
            vars(self)["split"] = word
            return
        split = tuple(validate.shares("caches.split", self.split).tolist())
        if self.count not in (None, len(split)):
            raise InputError(
                f"caches.count is {self.count}, but caches.split has {len(split)} shares. "
                "Make them agree, or leave the count out.",
                key=("caches.count", "caches.split"),
            )
        vars(self).update(split=split, count=len(split))

    def _check_capacity(self) -> None:
        if self.capacity is None:
            return
        typed: Any = self.capacity
        count = self.count or (len(typed) if validate.is_list(typed) else 1)
        each = validate.one_or_each("caches.capacity", self.capacity, count, "cache")
        listed = validate.is_list(self.capacity)
        vars(self)["capacity"] = tuple(each.tolist()) if listed else float(each[0])

    def _check_share_bounds(self) -> None:
        for key in ("min_share", "max_share"):
            if (value := getattr(self, key)) is None:
                continue
            vars(self)[key] = validate.number(f"caches.{key}", value)
            if value > 1:
                raise InputError(
                    f"caches.{key} is {value}. Give a fraction from 0 to 1.", key=f"caches.{key}"
                )
            if self.kind != "few":
                raise InputError(
                    f"caches.{key} is {value}, but it bounds a split that is chosen for a count of "
                    "caches. Set caches.split = 'optimal' and caches.count, or remove it.",
                    key=(f"caches.{key}", "caches.split"),
                )
        if self.kind == "few" and not self.usable_counts:
            low, high = self.share_bounds
            raise InputError(
                f"No {self.count} or fewer shares from caches.min_share = {low:g} to "
                f"caches.max_share = {high:g} add up to 1. Widen them, or raise caches.count.",
                key=("caches.min_share", "caches.max_share"),
            )

    @property
    def share_bounds(self) -> tuple[float, float]:
        """The least and the largest share of a cache that is used."""
        return self.min_share or 0.0, 1.0 if self.max_share is None else self.max_share

    @property
    def smallest_share(self) -> float:
        """No cache that is used has less: the least share, or what the others must leave over."""
        low, high = self.share_bounds
        return max(low, 1 - ((self.count or MAX_CACHES) - 1) * high - 1e-12)

    @property
    def usable_counts(self) -> range:
        """The numbers of caches, up to ``count``, whose shares can keep their bounds."""
        low, high = self.share_bounds
        count = self.count or MAX_CACHES
        if high * count < 1 - 1e-13 or low > high:
            return range(0)
        most = count if low * count <= 1 else int((1 + 1e-13) / low)
        return range(int(np.ceil((1 - 1e-13) / high)), most + 1)


def stated_beside_demand(key: str, value: object) -> InputError:
    """The refusal of a key of ``[caches]`` that demand by cache leaves no room for."""
    return InputError(
        f"caches.{key} is {validate.shown(value)}, but the items have a rate at each cache, and "
        "the split follows from those. Remove it.",
        key=f"caches.{key}",
    )
