"""A problem as plain sections of keys, which problem files, solution files and sweeps all hold.

First comes the grammar: which keys there are, and how they may be spelt. Then come ``[items]`` and
``[[rules]]``, each turned from keys into objects and back, to the last bit. ``problem_file`` puts
those together as a problem. Files count items and caches from 1.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from freshopt.core import picks
from freshopt.core.caches import Caches
from freshopt.core.errors import InputError, suggestion
from freshopt.core.items import Items
from freshopt.core.limits import Limit, Limits
from freshopt.core.refresh import Refresh
from freshopt.core.rules import Rule
from freshopt.core.validate import Floats, is_list, shown
from freshopt.io.tables.options import CATALOGUE_OPTIONS, PLAN_OPTIONS

#: The keys of each section; of ``rules``, the keys of each rule under its name.
Sections = dict[str, dict[str, Any]]
#: The newest format of problems and of solutions. A file has the oldest that can hold it.
FORMAT = 3
#: The keys of ``[items]`` that belong to one source of items; the first names the source.
SOURCES = {
    "zipf": ("zipf", "count"),
    "popularity": ("popularity",),
    "cache_rates": ("cache_rates", "cache_names"),
    "file": ("file", *CATALOGUE_OPTIONS),
}
#: The keys of ``[items]`` that take one number, or one for each item.
_COLUMNS = ("update_rate", "size", "fetch_cost", "age_cost")
ITEM_KEYS = (
    *("count", "zipf", "popularity", "cache_rates", "file", "request_rate"),
    *(*_COLUMNS, "names", "cache_names", *CATALOGUE_OPTIONS),
)
RULE_KEYS = ("name", *(field.name for field in fields(Rule) if field.name != "name"))
#: Each rule's keys, in order, under its name or else ``rule-1``, ``rule-2`` and so on.
Rules = dict[str, dict[str, Any]]

KEYS = {
    "items": ITEM_KEYS,
    "costs": ("fetch", "age", "ageing"),
    "caches": tuple(field.name for field in fields(Caches)),
    "limits": tuple(field.name for field in fields(Limits)),
    "refresh": tuple(field.name for field in fields(Refresh)),
    "rules": RULE_KEYS,
    "previous": ("plan", "added", "charge", *PLAN_OPTIONS),
}
#: What stands before each section's keys in ``--set``.
_HOMES = {section: "rules.NAME" if section == "rules" else section for section in KEYS}
_EVERY_KEY = [f"{_HOMES[section]}.{key}" for section, keys in KEYS.items() for key in keys]


def folded(word: str) -> str:
    """A key in lower case, with underscores for its spaces and hyphens."""
    return re.sub(r"[\s_-]+", "_", word.strip().lower())


def check_format(value: object) -> None:
    """Refuse a file whose ``format`` this release cannot read."""
    if isinstance(value, bool) or not isinstance(value, int | float) or value < 1 or value % 1:
        raise InputError(f"format is {shown(value)}. Give a whole number, such as {FORMAT}.")
    if value > FORMAT:
        raise InputError(
            f"format is {shown(value)}, and this release reads up to {FORMAT}. Upgrade freshopt."
        )


def check_key(key: str) -> str:
    """The canonical spelling of ``section.key``, or an error that suggests one."""
    if not isinstance(key, str):
        raise InputError(f"{shown(key)} is not a key. Give one such as 'caches.count'.")
    section, _, name = (folded(part) for part in key[:200].rpartition("."))
    start, _, rule = key.rpartition(".")[0].partition(".")
    if folded(start) == "rules" and rule.strip():
        rule, name = rule.strip(), folded(key.rpartition(".")[2])
        if name not in RULE_KEYS:
            raise InputError(f"{shown(key)} is not a key of a rule. {suggestion(name, RULE_KEYS)}")
        return f"rules.{rule}.{name}"
    if section != "rules" and name in KEYS.get(section, ()):
        return f"{section}.{name}"
    homes = [home for home, keys in KEYS.items() if name in keys]
    if homes:
        meant = [f"'{_HOMES[home]}.{name}'" for home in ([section] if section in homes else homes)]
        remedy = f"Did you mean {' or '.join(meant)}?"
    elif section in KEYS:
        remedy = suggestion(name, KEYS[section])
    else:
        remedy = suggestion(f"{section}.{name}", _EVERY_KEY)
    raise InputError(f"{shown(key)} is not a key of a problem. {remedy}")


def checked_sections(document: Mapping[str, Any]) -> Sections:
    """Every section, with its keys spelt canonically. An unknown or repeated key is refused."""
    sections: Sections = {section: {} for section in KEYS}
    for title, table in document.items():
        if folded(title) == "rules":
            sections["rules"] = labelled([*sections["rules"].values(), *_rule_tables(table)])
            continue
        if folded(title) not in KEYS:
            if isinstance(table, dict) or _is_tables(table):
                remedy = suggestion(folded(title[:200]), KEYS)
                raise InputError(f"{shown(title)} is not a section of a problem. {remedy}")
            section, _, key = check_key(title).partition(".")
            raise InputError(f"{shown(title)} is outside a section. Put {key} under [{section}].")
        if not isinstance(table, dict):
            raise InputError(
                f"{title} is {shown(table)}. Write [{folded(title)}] once, with its keys below it."
            )
        for typed, value in table.items():
            section, _, key = check_key(f"{title}.{typed}").partition(".")
            if key in sections[section]:
                raise InputError(f"{section}.{key} is set twice, once as {typed!r}. Keep one.")
            sections[section][key] = value
    return sections


def _is_tables(value: object) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(x, dict) for x in value)


def _rule_tables(value: Any) -> Iterator[dict[str, Any]]:
    if value != [] and not _is_tables(value):
        raise InputError(
            f"rules is {shown(value)}. Start each rule with [[rules]], in two brackets."
        )
    for number, table in enumerate(value, 1):
        name = table.get("name")
        label = name if isinstance(name, str) and name.strip() else f"rule-{number}"
        keys = {check_key(f"rules.{label}.{typed}"): x for typed, x in table.items()}
        if len(keys) < len(table) or any("." in typed for typed in table):
            raise InputError(f"rules.{label} has the keys {shown([*table])}. Give each key once.")
        yield {key.rpartition(".")[2]: x for key, x in keys.items()}


def sources_of(keys: Mapping[str, Any]) -> list[str]:
    """The sources of items that some keys of ``[items]`` ask for."""
    return [
        source
        for source in SOURCES
        if keys.get(source) is not None or (source == "zipf" and keys.get("count") is not None)
    ]


def build_items(keys: Mapping[str, Any]) -> Items:
    """The items that the keys of ``[items]`` describe."""
    source = _only_source(keys)
    given = {key: value for key, value in keys.items() if key != source}
    if source == "file":
        from freshopt.io.catalogue import read_catalogue

        return read_catalogue(keys["file"], **given)
    needed = ("count", "zipf", "request_rate") if source == "zipf" else ()
    if missing := [f"items.{key}" for key in (*needed, "update_rate") if key not in keys]:
        raise InputError(f"[items] lacks {' and '.join(missing)}. Give a number for each.")
    for key in ("names", "cache_names"):
        names = keys.get(key)
        if isinstance(names, list) and not all(isinstance(name, str | int) for name in names):
            raise InputError(
                f"items.{key} is {shown(names)}. Give each name in quotes.", key=f"items.{key}"
            )
    if source == "cache_rates":
        return Items.by_cache(keys["cache_rates"], **given)
    if source == "zipf":
        return Items.zipf(exponent=keys["zipf"], **given)
    return Items.from_popularity(keys["popularity"], **given)


def item_keys(items: Items) -> dict[str, Any]:
    """The keys from which :func:`build_items` makes the same items, to the last bit."""
    keys: dict[str, Any] = {"popularity": items.request_rate}
    if law := items.law:
        keys = {"count": len(items), "zipf": law.exponent, "request_rate": law.request_rate}
    if items.cache_rates is not None:
        keys = {"cache_rates": items.cache_rates, "cache_names": items.cache_names}
    keys |= {key: _one_or_each(getattr(items, key)) for key in _COLUMNS}
    if np.ndim(keys["size"]) == 0 and keys["size"] == 1:
        del keys["size"]
    return {
        key: value for key, value in (keys | {"names": items.names}).items() if value is not None
    }


def _one_or_each(values: Floats | None) -> Floats | float | None:
    return float(values[0]) if values is not None and values.min() == values.max() else values


def _only_source(keys: Mapping[str, Any]) -> str:
    sources = sources_of(keys)
    if len(sources) != 1:
        named = [key for key in ("count", *SOURCES) if key in keys]
        found = ", ".join(f"items.{key} = {shown(keys[key])}" for key in named)
        raise InputError(
            f"[items] has {found or 'no source of items'}. Give exactly one source: count with "
            "zipf, or popularity, or cache_rates, or file.",
            key=[f"items.{key}" for key in named],
        )
    if "cache_names" in keys and sources != ["cache_rates"]:
        raise InputError(
            "items.cache_names is set without items.cache_rates. Remove it.",
            key="items.cache_names",
        )
    foreign = ("names",) if sources == ["file"] else CATALOGUE_OPTIONS
    if key := next((key for key in foreign if key in keys), None):
        role = "cannot go with" if key == "names" else "only applies to"
        raise InputError(
            f"items.{key} is {shown(keys[key])}, but it {role} items.file. Remove it.",
            key=f"items.{key}",
        )
    return sources[0]


def labelled(tables: Iterable[dict[str, Any]]) -> Rules:
    """Rules by the names that prices and messages give them."""
    rules: Rules = {}
    for number, keys in enumerate(tables, 1):
        name = keys.get("name", f"rule-{number}")
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"rules.rule-{number}.name is {shown(name)}. Give text, in quotes.")
        if rules.setdefault(name, keys) is not keys:
            raise InputError(f"Two rules are named {name!r}. Rename one.")
    return rules


def build_rules(rules: Rules) -> list[Rule]:
    """The rules. One without a name keeps its number if another before it was taken out."""
    built = []
    for number, (label, keys) in enumerate(rules.items(), 1):
        keys = {"name": label} | keys
        for key in keys.keys() & {"items", "caches"}:
            keys[key] = _pick(f"rules.{label}.{key}", keys[key])
        rule = Rule(**keys)
        unnamed = "name" not in rules[label] and label == f"rule-{number}"
        built.append(replace(rule, name=None) if unnamed else rule)
    return built


def rule_keys(rules: Iterable[Limit]) -> Rules:
    """The keys from which :func:`build_rules` makes the same rules."""
    tables = []
    for rule in rules:
        if type(rule) is not Rule:
            raise InputError(
                f"The problem has a limit of your own class, {type(rule).__name__}, and files and "
                "sweeps hold data, not code. State it with freshopt.Rule, or leave it out."
            )
        keys = {key: getattr(rule, key) for key in RULE_KEYS}
        keys |= {key: _written(keys[key]) for key in ("items", "caches")}
        tables.append({key: value for key, value in keys.items() if value is not None})
    return labelled(tables)


def _pick(place: str, value: Any) -> Any:
    """A file's numbers, which count from 1, as the runs that :class:`Rule` reads that way."""
    if isinstance(value, str):
        return value
    listed = list(value) if is_list(value) else [value]
    if all(isinstance(part, str) for part in listed) or (
        len(listed) > 1 and all(isinstance(part, bool | np.bool_) for part in listed)
    ):
        return listed
    words = [
        f"{part:.0f}" if isinstance(part, float) and part % 1 == 0 else part for part in listed
    ]
    if not all(picks.is_runs(str(word)) for word in words):
        raise InputError(
            f'{place} is {shown(value)}. Give names in quotes, such as ["news/*"], or numbers '
            'from 1, such as [1, 2] or "1..100 250".',
            key=place,
        )
    return " ".join(map(str, words))


def _written(pick: Any) -> Any:
    """Indexes and masks as runs from 1, in the order that a rule's own weights follow."""
    if pick is None or isinstance(pick, str | tuple):
        return pick
    if isinstance(pick, range) and pick.step == 1:
        return f"{pick.start + 1}..{pick.stop}"
    numbers = np.asarray(pick)
    numbers = (np.flatnonzero(numbers) if numbers.dtype == bool else numbers.astype(np.int64)) + 1
    new = np.append(True, np.diff(numbers) != 1)
    runs = zip(numbers[new].tolist(), numbers[np.roll(new, -1)].tolist(), strict=True)
    return " ".join(str(first) if first == last else f"{first}..{last}" for first, last in runs)
