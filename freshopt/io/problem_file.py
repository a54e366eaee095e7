"""Problem files in TOML, with a bare catalogue or the paper's workload in place of one."""

import json
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from freshopt.core.errors import InputError
from freshopt.core.problem import Problem, paper_workload
from freshopt.core.validate import is_list, shown
from freshopt.io.atomic import PathLike, replacing
from freshopt.io.ceilings import MAX_NESTING, MAX_PROBLEM_FILE_BYTES
from freshopt.io.overrides import Overrides, overridden, parse_overrides
from freshopt.io.overrides import parse_value as parse_value
from freshopt.io.overrides import with_overrides as with_overrides
from freshopt.io.sections import Sections, build_problem, checked_sections, folded, sections_of
from freshopt.io.sections import check_key as check_key
from freshopt.io.text import byte_chunks, file_name, read_text

FORMAT = 1

_TABLE_SUFFIXES = {".csv", ".tsv", ".parquet", ".xlsx"}
_TOML_START = re.compile(rb"(?im)^\W{0,4}?\s*(\[\s*(items|costs|caches|limits)\s*\]|items\s*[.=])")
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
        return build_problem(overridden(read_sections(path), settings))


def input_files(path: PathLike | None = None, overrides: Overrides = None) -> list[Path]:
    """The files that a problem is read from, which no output may replace."""
    settings = parse_overrides(overrides)
    files = [path, settings.get("items.file")]
    if path is not None and os.path.isfile(path):  # a pipe can be read only once
        with naming(path, {}):
            files.append(read_sections(path)["items"].get("file"))
    return list(dict.fromkeys(Path(file) for file in files if isinstance(file, str | os.PathLike)))


def write_problem(problem: Problem, path: PathLike) -> None:
    """Save a problem as one TOML file, from which :func:`read_problem` gives it back exactly."""
    lines = [f"format = {FORMAT}"]
    for section, keys in sections_of(problem).items():
        if keys:
            lines += ["", f"[{section}]", *(f"{key} = {_toml(v)}" for key, v in keys.items())]
    try:
        data = "\n".join([*lines, ""]).encode()
    except UnicodeEncodeError as error:
        bad = error.object[error.start]
        raise InputError(f"An item's name has {bad!r}, which is not text. Rename it.") from None
    if len(data) > MAX_PROBLEM_FILE_BYTES:
        raise InputError(
            f"{path} would hold {len(data):,} bytes, and a problem file may hold "
            f"{MAX_PROBLEM_FILE_BYTES:,}. Keep the items in a catalogue, and name it in items.file."
        )
    with replacing(path) as draft:
        draft.write_bytes(data)


def check_format(value: object, newest: int) -> None:
    """Refuse a file whose ``format`` this release cannot read."""
    if isinstance(value, bool) or not isinstance(value, int | float) or value < 1 or value % 1:
        raise InputError(f"format is {shown(value)}. Give a whole number, such as {newest}.")
    if value > newest:
        raise InputError(
            f"format is {shown(value)}, and this release reads up to {newest}. Upgrade freshopt."
        )


@contextmanager
def naming(path: PathLike | None, settings: Mapping[str, Any]) -> Iterator[None]:
    """Start a message with the file's name, and say if the key at fault was overridden."""
    try:
        yield
    except InputError as error:
        message = str(error)
        named = path is None or re.search(rf"(^| ){re.escape(str(path))}[ ,:]", message)
        places: list[str] = [] if named else [str(path)]
        if any(re.search(rf"{key} (is|has|\(|=)", message) for key in settings):
            places.append("--set")
        raise InputError(f"{' with '.join(places)}: {message}" if places else message) from None


def read_sections(path: PathLike | None) -> Sections:
    """The keys that :func:`read_problem` starts from, which need not form a problem yet."""
    if path is None:
        return sections_of(paper_workload())
    if not _is_problem_file(Path(file_name(path))):
        return checked_sections({"items": {"file": path}})
    document = _parse(read_text(path, MAX_PROBLEM_FILE_BYTES))
    for key in [key for key in document if folded(key) == "format"]:
        check_format(document.pop(key), FORMAT)
    sections = checked_sections(document)
    if "file" in sections["items"]:
        sections["items"]["file"] = _beside(Path(path), sections["items"]["file"])
    return sections


def _is_problem_file(path: Path) -> bool:
    """By its name or, where that does not say, by its first lines."""
    suffix = Path(re.sub(r"\.(gz|zst)$", "", path.name.lower())).suffix
    if suffix in _TABLE_SUFFIXES:
        return False
    if suffix == ".toml" or not os.path.isfile(path):
        return True
    start = next(byte_chunks(path), b"")[:8192].replace(b"\0", b"")
    if re.match(rb'\W{0,4}?\s*\{\s*"', start):
        raise InputError(f"{path} is JSON, as a solution is. Give a TOML problem or a catalogue.")
    return bool(_TOML_START.search(start))


def _beside(path: Path, file: object) -> str:
    """The catalogue that the problem file at ``path`` names, perhaps in Windows's way."""
    if not isinstance(file, str) or not file.strip() or not file.isprintable():
        raise InputError(
            f"items.file is {shown(file)}. Give a path in quotes, with / between its folders."
        )
    folders = (path.parent, Path(os.path.realpath(path)).parent)
    spellings = (os.path.expanduser(file), file.strip().replace("\\", "/"))
    paths = [str(folder / spelling) for folder in folders for spelling in spellings]
    return next(filter(os.path.exists, paths), paths[0])


def _parse(text: str) -> dict[str, Any]:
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
    cells = list(map(repr, value.tolist()) if isinstance(value, np.ndarray) else map(_toml, value))
    if len(cells) <= 8:
        return f"[{', '.join(cells)}]"
    rows = (f"    {', '.join(cells[at : at + 8])},\n" for at in range(0, len(cells), 8))
    return f"[\n{''.join(rows)}]"
