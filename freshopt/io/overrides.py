"""``--set section.key=VALUE``: parse the values, and lay them over a problem's sections.

A new value may leave other keys without a meaning, and those then go. For example,
``caches.split=0.7,0.3`` drops the file's ``count``, and ``items.file=pages.csv`` its Zipf law.
"""

import re
import tomllib
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any

from freshopt.core.errors import InputError
from freshopt.core.notes import notify
from freshopt.core.rules import ON_COPIES, ON_HITS
from freshopt.core.validate import is_list, shown
from freshopt.io.sections import SOURCES, Rules, Sections, check_key, sources_of
from freshopt.io.tables.options import PLAN_OPTIONS

Overrides = Mapping[str, Any] | Iterable[str] | None

#: Keys whose value is a word even if it looks like a number or has a comma in it.
_TEXT_KEYS = {f"items.{key}" for key in SOURCES["file"]} - {"items.empty"}
_TEXT_KEYS |= {f"previous.{key}" for key in ("plan", *PLAN_OPTIONS)}
_SHARE_BOUNDS = ("min_share", "max_share")


def parse_value(text: str) -> Any:
    """A TOML value, where words need no quotes and lists no brackets. ``none`` unsets a key."""
    text = text.strip()
    if text.lower() in ("", "none", "null"):
        return None
    value = _one_value(text)
    if value is not text:
        return value
    bracketed = text[0] + text[-1] in ("[]", "()")
    parts = [part.strip() for part in (text[1:-1] if bracketed else text).split(",")]
    if all(parts) and (bracketed or len(parts) > 1):
        return [_one_value(part) for part in parts]
    return text


def parse_overrides(overrides: Overrides) -> dict[str, Any]:
    """Values by canonical key, from a mapping or from ``section.key=VALUE`` strings."""
    if isinstance(overrides, Mapping):
        return {check_key(key): value for key, value in overrides.items()}
    if overrides is None:
        return {}
    listed = isinstance(overrides, Iterable) and not isinstance(overrides, str)
    settings: Iterable[Any] = overrides if listed else [overrides]
    parsed = {}
    for setting in settings:
        if not isinstance(setting, str) or "=" not in setting:
            raise InputError(
                f"--set got {shown(setting)}. Give section.key=VALUE, such as caches.count=4."
            )
        typed, _, text = setting.partition("=")
        key, value = check_key(typed), parse_value(text)
        takes_text = key in _TEXT_KEYS or (key.startswith("rules.") and key.endswith(".name"))
        if takes_text and not isinstance(value, str | bool | None):
            value = text.strip()
        parsed[key] = value
    return parsed


def overridden(sections: Sections, settings: Mapping[str, Any]) -> Sections:
    """The sections with parsed overrides, less the keys that those leave without a meaning."""
    changes: Sections = {section: {} for section in sections}
    for dotted, value in settings.items():
        section, _, key = dotted.partition(".")
        changes[section][key] = value
    kept = {
        **sections,
        "items": _kept_items(sections["items"], changes["items"]),
        "caches": _kept_caches(sections, changes),
    }
    if "timers" in changes["refresh"] and not changes["refresh"]["timers"]:
        kept["refresh"] = {}  # its other keys need timers
    if "plan" in changes["previous"]:  # another file is read in its own way
        kept["previous"] = _merged(kept["previous"], dict.fromkeys(PLAN_OPTIONS))
    merged = {section: _merged(kept[section], changes[section]) for section in sections}
    if changes["previous"].get("plan", True) is None:
        merged["previous"] = {}
    return merged | {"rules": overridden_rules(sections["rules"], changes["rules"])}


def note_new_rules(sections: Sections, keys: Collection[str]) -> None:
    """Say if overrides add a rule on all items beside others, as a misspelt name would."""
    rules = sections["rules"]
    names = (key[len("rules.") :].rpartition(".")[0] for key in keys if key.startswith("rules."))
    for name in dict.fromkeys(names) if rules else ():
        if find_rule(rules, name) is None and f"rules.{name}.items" not in keys:
            notify(
                f"There is no rule {shown(name)} among {shown([*rules])}, so it is a new one, on "
                "all items."
            )


def _one_value(text: str) -> Any:
    """A TOML value or a number such as .5; failing that, the very same string."""
    # Braces and further lines could only add tables, which no key takes.
    if ("{" not in text or text[0] in "\"'") and "\n" not in text:
        with suppress(ValueError, RecursionError):
            return tomllib.loads(f"value = {text}")["value"]
    if re.fullmatch(r"[+-]?(\.\d+|\d+\.)([eE][+-]?\d+)?", text):
        return float(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def _merged(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in {**old, **new}.items() if value is not None}


def _kept_items(old: dict[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    """A new source of items replaces the old one. A catalogue brings its own rates too."""
    source = next((source for source in SOURCES if new.get(source) is not None), None)
    if source is None or sources_of(old) in ([], [source]):
        return old
    if source == "file":
        return {}
    own = {key for keys in SOURCES.values() for key in keys}
    return {key: value for key, value in old.items() if key not in own and not is_list(value)}


def _kept_caches(old: Sections, new: Sections) -> dict[str, Any]:
    """The old keys of ``[caches]`` that still apply under a new split.

    A new list of shares has its own count. An old list hands its count on to a split that needs
    one: an equal split, or a chosen one with a limit on storage or on the shares.
    """
    caches, split = dict(old["caches"]), new["caches"].get("split")
    if split is None:
        if new["items"] and caches.get("split") == "optimal":
            del caches["split"]  # the default, which items with a rate at each cache would refuse
        return caches
    word = split.strip().lower() if isinstance(split, str) else None
    if word != "optimal":
        caches = {key: value for key, value in caches.items() if key not in _SHARE_BOUNDS}
    if word is None:
        caches.pop("count", None)
    elif is_list(caches.get("split")):
        keys = _merged(caches, new["caches"]) | _merged(old["limits"], new["limits"])
        if word == "equal" or keys.keys() & {"capacity", "storage", *_SHARE_BOUNDS}:
            caches.setdefault("count", len(caches["split"]))
    return caches


def overridden_rules(rules: Rules, changes: Mapping[str, Any]) -> Rules:
    """The rules with values by ``NAME.KEY``. One that is left asking for nothing is taken out."""
    edited, emptied = {label: dict(keys) for label, keys in rules.items()}, set()
    for dotted, value in changes.items():
        name, _, key = dotted.rpartition(".")
        label = find_rule(edited, name) or name
        if label not in edited and name.removeprefix("rule-").isdecimal():
            label = _next_label(edited, name)
        keys = edited.setdefault(label, {"name": label} if label == name else {})
        keys[key] = value
        if value is None and key in (*ON_COPIES, *ON_HITS):
            emptied.add(label)
    for label, keys in list(edited.items()):
        edited[label] = keys = {key: value for key, value in keys.items() if value is not None}
        if label in emptied and not keys.keys() & {"storage", "charge"}:
            keys.pop("weights", None)
            if not keys.keys() & {*ON_COPIES, *ON_HITS}:
                del edited[label]
    return edited


def find_rule(rules: Rules, name: str) -> str | None:
    """The rule that a name, in any letter case, or a number from 1 stands for."""
    known = {f"{start}{n}": label for n, label in enumerate(rules, 1) for start in ("", "rule-")}
    known |= {str(keys.get("name", label)).casefold(): label for label, keys in rules.items()}
    known |= {label.casefold(): label for label in rules}
    return name if name in rules else known.get(name.casefold())


def _next_label(rules: Rules, number: str) -> str:
    if number.removeprefix("rule-") != str(len(rules) + 1):
        raise InputError(
            f"There is no rules.{number}: the problem has {len(rules)}. To add a rule, give it a "
            "name, as in rules.news.storage=50."
        )
    return f"rule-{len(rules) + 1}"
