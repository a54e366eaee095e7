"""Turn bytes in any encoding into UTF-8, and tell text from what is not.

A byte-order mark or the user settles the encoding. Otherwise text is taken for UTF-8 until some
bytes show that it is not; then a Windows code page is guessed from them, and a note says which.
"""

import codecs
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

from freshopt.core.errors import InputError
from freshopt.core.notes import notify
from freshopt.core.validate import shown

#: Stands for a byte that is no character. Unicode keeps this code point out of real text.
STRAY = "\ufdd0"
#: How far to each side of the first odd byte a code page is judged.
_SAMPLE = 1 << 16
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16's mark, with which it starts
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_LATIN_PAGES = ["cp1250", "cp1252", "cp1254", "cp1257", "cp1258"]
_OTHER_ALPHABETS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874"]
_TWO_BYTE_PAGES = ["cp932", "cp936", "cp949", "cp950"]
#: What text in another code page looks like when it is read as Western European.
_NOT_WESTERN = re.compile(
    r"[¡-ÿ]{4}|[\ufffd¤¦¨¯¸¶ƒˆ˜‡‰]|[^\W\d][£¥¬±³¹¼½¾¿¡§©«][^\W\d]|[£¥][À-ÿ]|[a-z][À-ÖØ-ÞŸŒŠŽ]"
    r"|(?<![A-Za-zÀ-ÿ])[À-ÿ]{3}(?![A-Za-z])"
)


def _marked(error: Any) -> tuple[str, int]:
    return STRAY, error.end


codecs.register_error("freshopt.marked", _marked)


def as_utf8(
    chunks: Iterable[bytes],
    place: str,
    encoding: str | None = None,
    option: str | None = None,
    *,
    strays: bool = False,
) -> Iterator[bytes]:
    """Text in any encoding as valid UTF-8 with no byte-order mark. Chunks may end mid-line.

    Args:
        chunks: the bytes, such as ``byte_chunks(path)``.
        place: the file's name, for messages.
        encoding: by default, what a byte-order mark says; or else UTF-16 or UTF-8 if it is that;
            or else the likeliest Windows code page, with a note that says which.
        option: how the user sets ``encoding``, for messages.
        strays: whether a byte that is no character becomes :data:`STRAY`, and not an error.
    """
    remedy = "Save the file as UTF-8" + (
        f", or name its encoding with {option}." if option else "."
    )
    chunks = iter(chunks)
    first = next(chunks, b"")
    mark = next((mark for mark in _MARKS if first.startswith(mark)), b"")
    named = None if encoding is None else _codec(encoding, option)
    known = _MARKS.get(mark) or named or _unmarked_utf16(first)
    if _is_binary(first[:4096].decode(known or "latin-1", "replace")):
        raise InputError(f"{place} is binary data, not text. Export it as CSV or Parquet.")
    errors = "freshopt.marked" if strays else "strict"
    decoder = codecs.getincrementaldecoder(known or "utf-8")(errors)
    offset = len(mark)
    doubtful = False  # whether a code page was guessed from what may be only a stray byte
    for chunk in itertools.chain([first[len(mark) :]], filter(None, chunks), [b""]):
        if known is None and chunk.isascii():
            converted = chunk
        else:
            # A stray byte may suggest a code page, and must not spoil the UTF-8 that follows.
            if known is None or (doubtful and not chunk.isascii() and _is_utf8(chunk, strays)):
                known = "utf-8" if _is_utf8(chunk, strays) else _guess(chunk, place, remedy)
                decoder = codecs.getincrementaldecoder(known)(errors)
                doubtful = strays and known != "utf-8"
            try:
                converted = decoder.decode(chunk, final=not chunk).encode()
            except UnicodeError as error:
                at = getattr(error, "start", 0)
                near = chunk[max(at - 10, 0) : at + 10]
                raise InputError(
                    f"{place} is not {known} text at byte {offset + at + 1:,}, near {near!r}. "
                    + remedy
                ) from None
        if b"\0" in converted:
            if not strays:
                raise InputError(f"{place} holds zero bytes, so it is not a text file. {remedy}")
            # A log that was truncated under its writer has zeros before the next line.
            converted = re.sub(rb"(?m)^\0+", b"", converted)
            converted = re.sub(rb"\0+", STRAY.encode(), converted)
        offset += len(chunk)
        if converted:
            yield converted


def _is_binary(start: str) -> bool:
    """Packed numbers have many zeros, and compressed data many kinds of control character."""
    start = re.sub(r"(?m)^\0{16,}", "", start)
    if re.match(r"[\t -~]{8,}\r?\n", start):  # text, whatever damage follows
        return False
    controls = set(re.findall(r"[\x01-\x08\x0e-\x1f]", start))
    return start.count("\0") > max(3, len(start) // 20) or len(controls) > 8


def _codec(encoding: str, option: str | None) -> str:
    try:
        "a".encode(encoding)  # refuses codecs that are not for text, such as zlib
        name = codecs.lookup(encoding).name
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"{option or 'The encoding'} is {shown(encoding)}, which is not a text encoding. "
            "Give one such as utf-8, cp1252 or shift_jis."
        ) from None
    return {"utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(name, name)


def _unmarked_utf16(start: bytes) -> str | None:
    """UTF-16, if every other byte tends to be zero."""
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) <= max(4 * min(even, odd), len(start[:400]) // 8):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _odd_lines(chunk: bytes) -> list[bytes]:
    """The lines that are not ASCII, around the first byte that is not UTF-8, if there is one."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(chunk)
        return []
    except UnicodeDecodeError as error:
        start = max(error.start - _SAMPLE, 0)
    return [line for line in chunk[start : start + 2 * _SAMPLE].splitlines() if not line.isascii()]


def _is_utf8(chunk: bytes, strays: bool) -> bool:
    """Whether bytes are UTF-8, perhaps with damage, which decoding them will find."""
    if not (lines := _odd_lines(chunk)) or b"\0" in chunk:
        return True
    runs = re.findall(rb"[\x80-\xff]+", chunk if strays else b" ".join(lines))
    valid = [
        "\ufffd" not in run.decode(errors="replace") for run in (set(runs) if strays else runs)
    ]
    # A word in a code page is valid UTF-8 by chance far less often than one time in four.
    return (4 if strays else 2) * sum(valid) >= len(valid)


def _guess(chunk: bytes, place: str, remedy: str) -> str:
    """The code page of bytes that are not UTF-8."""
    lines = _odd_lines(chunk)
    page = _code_page(lines)
    example = lines[0][:60].decode(page, errors="replace")
    notify(f"{place} is not UTF-8 and was read as {page}: '{example}'. Is that wrong? {remedy}")
    return page


def _code_page(lines: list[bytes]) -> str:
    """Western European unless it reads oddly, as a detector needs more text than a few names."""
    odd = sum(bool(_NOT_WESTERN.search(line.decode("cp1252", errors="replace"))) for line in lines)
    if 4 * odd <= len(lines):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[A-Za-z\x80-\xff][@-\xff]*", b" ".join(lines)))
    pages = list(_OTHER_ALPHABETS)
    if not re.search(rb"[\xc0-\xff]{6}", words):  # no Latin word has so many accents in a row
        pages += _LATIN_PAGES
    if re.search(rb"[\x81-\xbf][\x80-\xff]|[\x81-\xff][\xa1-\xbf]", words):
        pages += _TWO_BYTE_PAGES  # without such pairs, Cyrillic would pass for one of these
    best = from_bytes(words, cp_isolation=pages, preemptive_behaviour=False).best()
    return best.encoding if best else "cp1252"
