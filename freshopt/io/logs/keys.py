"""One spelling for each item, where logs name several sites or write one URL in several ways.

A purge of ``https://shop.example/a%20b`` must find its item, whether the log of requests calls
that ``/a%20b``, ``/a%2520b`` or ``a+b``. So each key is read as a site and a path, and two keys
meet if their paths agree and their sites do not disagree. The paths are compared as they are
written, and only then without their escapes.
"""

from collections.abc import Collection
from functools import cached_property
from urllib.parse import unquote

import polars as pl

_KEY, _SITE = pl.col("key"), pl.col("site")
#: A client escapes a URL once, and a log may do so once or twice more.
_MOST_ESCAPES = 4


def with_sites(events: pl.DataFrame, any_key: bool) -> pl.DataFrame:
    """Events with ``site``, which goes before the key: ``shop.example`` before ``/cart``.

    A whole URL has its site already, so it gets null. So does a key that is not a path, such as
    ``user:1``, unless ``any_key`` is set.
    """
    path = _KEY.str.starts_with("/")
    hosts = events["host"].unique()
    sites = hosts.str.to_lowercase().str.replace(r"\.?(:80|:443)?$", "")
    site = pl.col("host").replace_strict(hosts, sites, return_dtype=pl.String)
    other = pl.when(~_KEY.str.contains("://", literal=True) & any_key).then(site + "/")
    return events.with_columns(site=pl.when(path).then(site).otherwise(other)).drop("host")


def sites_of(names: pl.Series) -> set[str]:
    """What may be the sites of some items' names, with and without the / that follows."""
    starts = names.str.extract("^([^/]+)/").drop_nulls().unique()
    return {*starts, *(starts + "/")}


class Names:
    """The items' names, to be matched with the keys of updates.

    Args:
        sites: those in the log of requests. An update on any other site is not for these items.
        buckets: whether those are a store's buckets, which a CDN may serve under any name.
    """

    def __init__(self, names: pl.Series, sites: Collection[str], buckets: bool) -> None:
        self._names, self._buckets = names, buckets
        self._sites = [site.removesuffix("/") for site in sites]

    def respelt(self, events: pl.DataFrame) -> pl.DataFrame:
        """Updates under the names of the items that they change, with ``known`` if there is one."""
        events = events.with_columns(known=_KEY.is_in(self._names.implode()))
        strange = events.filter(~pl.col("known"))["key"].unique()
        if not len(strange):
            return events
        theirs = self._readings(strange)
        if self._buckets:  # such as media in media.s3.amazonaws.com; any other site is a CDN's
            names = "|".join(map(pl.escape_regex, self._sites))
            theirs = theirs.with_columns(_SITE.str.extract(rf"^({names})(?:\.|$)").fill_null(""))
        pairs = self._pairs(theirs, self._written)
        if len(left := theirs.join(pairs, on="key", how="anti")):
            pairs = pl.concat([pairs, self._pairs(_unescaped(left), self._plain)])
        events = events.with_row_index("row").join(pairs, on="key", how="left").sort("row", "name")
        return events.with_columns(
            key=pl.coalesce("name", "key"), known=pl.col("known") | pl.col("name").is_not_null()
        ).drop("row", "name")

    @cached_property
    def _written(self) -> pl.DataFrame:
        return self._readings(self._names).rename({"key": "name", "site": "our_site"})

    @cached_property
    def _plain(self) -> pl.DataFrame:
        return _unescaped(self._written)

    def _readings(self, keys: pl.Series) -> pl.DataFrame:
        """Each ``site`` and ``path`` that a ``key`` may stand for. The site may be empty.

        ``v1.2/app.js`` has two readings: a path on the site v1.2, and a path that lacks its /.
        """
        frame = keys.to_frame("key")
        known = "".join(f"{pl.escape_regex(site)}|" for site in self._sites if "." not in site)
        url = (
            rf"^(?:\w+://)?(?P<site>|{known}[^/]*?[.:][^/]*?|localhost)(?::80|:443)?(?P<path>/.*)$"
        )
        sited = frame.with_columns(parts=_KEY.str.extract_groups(url)).unnest("parts").drop_nulls()
        bare = frame.filter(~_KEY.str.contains(r"^/|^\w+://"))
        bare = bare.with_columns(site=pl.lit(""), path="/" + _KEY)
        return pl.concat([sited.with_columns(_SITE.str.to_lowercase()), bare])

    def _pairs(self, theirs: pl.DataFrame, ours: pl.DataFrame) -> pl.DataFrame:
        """Each ``key`` of an update with the ``name`` of each item that it changes."""
        our_site = pl.col("our_site")
        among = _SITE.is_in(self._sites) if self._sites else True
        meet = (our_site == _SITE) | _SITE.eq("") | ((our_site == "") & among)
        return theirs.join(ours, on="path").filter(meet).select("key", "name").unique()


def _unescaped(readings: pl.DataFrame) -> pl.DataFrame:
    """With each path's % escapes undone, however many times over they were made, and + a space."""

    def undone(path: str) -> str:
        for _ in range(_MOST_ESCAPES):
            path = unquote(path, errors="backslashreplace")
        return path

    paths = readings["path"].clone()
    escaped = paths.str.contains("%", literal=True).arg_true()
    paths.scatter(escaped, pl.Series(list(map(undone, paths.gather(escaped))), dtype=pl.String))
    return readings.with_columns(paths.str.replace_all("+", " ", literal=True))
