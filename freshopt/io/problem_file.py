"""Problem files in TOML, and the problem that some sections of keys describe.

A file is parsed into sections, ``--set`` is laid over them, and the problem is built, which reads
any catalogue or plan that they name. A bare catalogue, or no file at all, gives sections too.
"""

import json
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from freshopt.core.ageing import Ageing, Linear, Listed, Quadratic, Stated
from freshopt.core.caches import Caches, stated_beside_demand
from freshopt.core.errors import InputError, about_file
from freshopt.core.items import Items
from freshopt.core.limits import Limits
from freshopt.core.problem import Problem, paper_workload
from freshopt.core.refresh import Refresh
from freshopt.core.validate import is_list, shown
from freshopt.io.atomic import PathLike, check_ending, replacing
from freshopt.io.ceilings import MAX_NESTING, MAX_PROBLEM_FILE_BYTES
from freshopt.io.overrides import Overrides, note_new_rules, overridden, parse_overrides
from freshopt.io.plans.reader import build_previous, previous_keys
from freshopt.io.sections import (
    KEYS,
    Sections,
    build_items,
    build_rules,
    check_format,
    checked_sections,
    folded,
    item_keys,
    rule_keys,
)
from freshopt.io.text import JSON_START, byte_chunks, file_name, read_text

#: The keys that name another file.
FILE_KEYS = ("items.file", "previous.plan")

_TABLE_SUFFIXES = {".csv", ".tsv", ".parquet", ".xlsx"}
_TOML_START = re.compile(
    rb"(?im)^\W{0,4}?\s*(\[\s*(items|costs|caches|limits|refresh|rules|previous)\s*\]|items\s*[.=])"
)
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|\'\'\'(?:[^\']|\'(?!\'\'))*+\'{0,5}'
    r'|"(?:[^"\\\n]|\\.)*+"?|\'[^\'\n]*+\'?|#[^\n]*+',
    re.DOTALL,
)


def read_problem(path: PathLike | None = None, overrides: Overrides = None) -> Problem:
    """The problem in a TOML file or a bare catalogue; with no path, the paper's workload.

    Args:
        path: the file.
        overrides: keys to change, as ``{"caches.count": 4}`` or ``["caches.count=4"]``.
            ``None`` as a value removes a key.
    """
    settings = parse_overrides(overrides)
    with naming(path, settings):
        sections = read_sections(path)
        problem = build_problem(overridden(sections, settings))
    note_new_rules(sections, settings)
    return problem


def input_files(path: PathLike | None = None, overrides: Overrides = None) -> list[Path]:
    """The files that a problem is read from, which no output may replace."""
    settings = parse_overrides(overrides)
    files = [path, *map(settings.get, FILE_KEYS)]
    if path is not None and os.path.isfile(path):  # a pipe can be read only once
        with naming(path, {}):
            sections = read_sections(path)
        files += [sections["items"].get("file"), sections["previous"].get("plan")]
    return list(dict.fromkeys(Path(file) for file in files if isinstance(file, str | os.PathLike)))


def write_problem(problem: Problem, path: PathLike) -> None:
    """Save a problem as one TOML file, from which :func:`read_problem` gives it back exactly."""
    check_ending(file_name(path), "a problem", [".toml"])
    version, document = document_of(problem)
    lines = list(_toml_lines({"format": version, **document}))
    try:
        data = "\n".join([*lines, ""]).encode()
    except UnicodeEncodeError as error:
        bad = error.object[error.start]
        raise InputError(f"A name has {bad!r}, which is not text. Rename it.") from None
    if len(data) > MAX_PROBLEM_FILE_BYTES:
        raise InputError(
            f"{path} would hold {len(data):,} bytes, and a problem file may hold "
            f"{MAX_PROBLEM_FILE_BYTES:,}. Keep the items in a catalogue, and name it in items.file."
        )
    with replacing(path) as draft:
        draft.write_bytes(data)


@contextmanager
def naming(path: PathLike | None, settings: Mapping[str, Any]) -> Iterator[None]:
    """Start a message with the file's name, and say if a key at fault was overridden."""
    try:
        yield
    except InputError as error:
        places = [] if path is None or error.file == str(path) else [str(path)]
        if any(map(error.concerns, settings)):
            places.append("--set")
        if not places:
            raise
        raise InputError(f"{' with '.join(places)}: {error}", key=error.keys) from None


def read_sections(path: PathLike | None) -> Sections:
    """The keys that :func:`read_problem` starts from, which need not form a problem yet."""
    if path is None:
        return sections_of(paper_workload())
    with about_file(path):
        if not _is_problem_file(Path(file_name(path))):
            return checked_sections({"items": {"file": path}})
        text = read_text(path, MAX_PROBLEM_FILE_BYTES)
    document = _parse_toml(text)
    for key in [key for key in document if folded(key) == "format"]:
        check_format(document.pop(key))
    sections = checked_sections(document)
    if "file" in sections["items"]:
        sections["items"]["file"] = _beside(Path(path), "items.file", sections["items"]["file"])
    if not isinstance(plan := sections["previous"].get("plan", {}), dict):
        sections["previous"]["plan"] = _beside(Path(path), "previous.plan", plan)
    return sections


def _is_problem_file(path: Path) -> bool:
    """By its name or, where that does not say, by its first lines."""
    suffix = Path(re.sub(r"\.(gz|zst)$", "", path.name.lower())).suffix
    if suffix in _TABLE_SUFFIXES:
        return False
    if suffix == ".toml" or not os.path.isfile(path):
        return True
    start = next(byte_chunks(path), b"")[:8192].replace(b"\0", b"")
    if JSON_START.match(start):
        raise InputError(f"{path} is JSON, as a solution is. Give a TOML problem or a catalogue.")
    return bool(_TOML_START.search(start))


def _beside(path: Path, key: str, file: object) -> str:
    """The file that the problem file at ``path`` names, perhaps in Windows's way."""
    if not isinstance(file, str) or not file.strip() or not file.isprintable():
        raise InputError(
            f"{key} is {shown(file)}. Give a path in quotes, with / between its folders."
        )
    # If the problem file is a link, the other may lie beside the link or beside its target.
    folders = (path.parent, Path(os.path.realpath(path)).parent)
    spellings = (os.path.expanduser(file), file.strip().replace("\\", "/"))
    paths = [str(folder / spelling) for folder in folders for spelling in spellings]
    return next(filter(os.path.exists, paths), paths[0])


def build_problem(sections: Sections, items: Items | None = None) -> Problem:
    """The problem that checked sections describe, with ``items`` if they are already built."""
    limits, split = Limits(**sections["limits"]), sections["caches"].get("split")
    costs = {k if k == "ageing" else f"{k}_cost": x for k, x in sections["costs"].items()}
    rules = build_rules(sections["rules"])
    if items is None:
        items = build_items(sections["items"])
    if items.cache_rates is not None and split is not None:
        raise stated_beside_demand("split", split)
    caches, previous = Caches(**sections["caches"]), build_previous(sections["previous"])
    return Problem(
        items,
        caches=caches,
        limits=limits,
        rules=rules,
        previous=previous,
        refresh=Refresh(**sections["refresh"]),
        **costs,
    )


def sections_of(problem: Problem) -> Sections:
    """Sections from which :func:`build_problem` makes the same problem, to the last bit."""
    if not isinstance(problem, Problem):
        raise InputError(f"{shown(problem)} is not a problem. Give a freshopt.Problem.")
    items = problem.items
    ageing = _ageing_key(problem.ageing)
    sections: Sections = {
        "items": item_keys(items),
        "costs": {"fetch": problem.fetch_cost, "age": problem.age_cost, "ageing": ageing},
        "caches": {key: getattr(problem.caches, key) for key in KEYS["caches"]},
        "limits": {key: getattr(problem.limits, key) for key in KEYS["limits"]},
        "refresh": asdict(problem.refresh) if problem.refresh.timers else {},
        "rules": rule_keys(problem.rules),
        "previous": previous_keys(problem),
    }
    if problem.kind == "given":
        del sections["caches"]["count"]
    if items.cache_rates is not None:
        del sections["caches"]["split"]
    return {
        section: {key: value for key, value in table.items() if value is not None}
        for section, table in sections.items()
    }


def document_of(problem: Problem) -> tuple[int, dict[str, Any]]:
    """The oldest format that can hold a problem, and the sections that its file has."""
    sections = sections_of(problem)
    document = {**sections, "rules": list(sections["rules"].values())}
    return _oldest_format(sections), {section: keys for section, keys in document.items() if keys}


def _oldest_format(sections: Sections) -> int:
    if sections["refresh"] or any("set_charges" in rule for rule in sections["rules"].values()):
        return 3
    if "ageing" in sections["costs"] or "cache_rates" in sections["items"]:
        return 2
    return 2 if sections["rules"] or sections["previous"] else 1


def _ageing_key(ageing: Stated) -> Stated | None:
    """None for the default."""
    if isinstance(ageing, Listed) and type(ageing) is Listed:
        return ageing.penalties
    ageing = {Linear: "linear", Quadratic: "quadratic"}.get(type(ageing), ageing)  # type: ignore[arg-type]
    if isinstance(ageing, Ageing):
        raise InputError(
            f"The problem has an ageing cost of your own class, {type(ageing).__name__}, and files "
            "and sweeps hold data, not code. Give its values as a list, h(1), h(2), ..."
        )
    return None if ageing == "linear" else ageing


def _toml_lines(table: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """The lines of a table whose own values come before the tables within it."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from ("", f"[{prefix}{key}]", *_toml_lines(value, f"{prefix}{key}."))
        elif isinstance(value, list) and isinstance(value[0], Mapping):
            for inner in value:
                yield from ("", f"[[{prefix}{key}]]", *_toml_lines(inner))
        else:
            yield f"{key if key.isidentifier() else _toml(key)} = {_toml(value)}"


def _parse_toml(text: str) -> dict[str, Any]:
    """The tables in some text, as people type it."""
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    if "\xa0" in text:  # text copied from a web page has no-break spaces
        text = re.sub(rf"(?s)({_STRING_OR_COMMENT.pattern})|\xa0", lambda m: m[1] or " ", text)
    _check_nesting(text)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        at = re.search(r"at line (\d+)", str(error))
        line = (text.split("\n")[int(at[1]) - 1] if at else text.rstrip().split("\n")[-1]).strip()
        raise InputError(
            f"This is not TOML: {str(error)[:200]}, in {line[:80]!r}. Write each key once, numbers "
            'like 1000 or 0.5, words in straight quotes like "equal", and paths with /.'
        ) from None


def _check_nesting(text: str) -> None:
    """Refuse brackets that would overflow the parser's stack, and dotted keys that stall it."""
    bare = _STRING_OR_COMMENT.sub("x", text).encode()
    marks = np.frombuffer(bare.translate(None, bytes(set(range(256)) - set(b"[]{}"))), np.uint8)
    depth = np.cumsum(np.where(np.isin(marks, list(b"[{")), 1, -1)).max(initial=0)
    if depth > MAX_NESTING or re.search(rb"\.(?:[\w \t-]++\.){%d}" % MAX_NESTING, bare):
        raise InputError(
            f"Lists or tables are nested more than {MAX_NESTING} deep. A key takes a number, "
            "a word or a plain list."
        )


def _toml(value: Any) -> str:
    if not is_list(value):
        # JSON's numbers and strings are TOML's, except that TOML wants DEL escaped.
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return "[\n" + "".join(f"    {row},\n" for row in value.tolist()) + "]"
    cells = list(map(repr, value.tolist()) if isinstance(value, np.ndarray) else map(_toml, value))
    if len(cells) <= 8:
        return f"[{', '.join(cells)}]"
    rows = (f"    {', '.join(cells[at : at + 8])},\n" for at in range(0, len(cells), 8))
    return f"[\n{''.join(rows)}]"
