"""One spelling for each item, where logs name several sites or write one URL in several ways."""

from collections.abc import Collection

import polars as pl

_KEY = pl.col("key")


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


def respelt(events: pl.DataFrame, names: pl.Series, sites: Collection[str]) -> pl.DataFrame:
    """Updates under the names of the items that they change, with ``known`` if there is one.

    The scheme of a URL is no matter, and nor is its site if either spelling lacks one; but a site
    that is not among the log's ``sites`` is another's.
    """
    events = events.with_row_index("row").with_columns(known=_KEY.is_in(names.implode()))
    strange = events.filter(~pl.col("known")).select(pl.col("key").unique())
    if not len(strange):
        return events.drop("row")
    theirs, ours = _parts(strange), _parts(names.to_frame("key")).rename({"key": "name"})
    site, our_site = pl.col("site"), pl.col("site_right")
    among = site.is_in([name.removesuffix("/") for name in sites]) if sites else True
    pairs = theirs.join(ours, on="path").filter(
        (site == our_site) | (site == "") | ((our_site == "") & among)
    )
    events = events.join(pairs["key", "name"], on="key", how="left").sort("row", "name")
    return events.with_columns(
        key=pl.coalesce("name", "key"), known=pl.col("known") | pl.col("name").is_not_null()
    ).drop("row", "name")


def _parts(keys: pl.DataFrame) -> pl.DataFrame:
    """The ``site`` and the ``path`` of each key that is a URL, a site and a path, or a path."""
    url = r"^(?:(?i:https?)://)?(?P<site>|[^/]*?[.:][^/]*?|localhost)(?::80|:443)?(?P<path>/.*)$"
    parts = keys.with_columns(parts=_KEY.str.extract_groups(url)).unnest("parts").drop_nulls()
    return parts.with_columns(pl.col("site").str.to_lowercase())
