"""Read a file, whole or as a stream.

A file's first bytes tell whether it is compressed, so its name does not matter. A file that is
read whole is refused as soon as it unpacks to more than its ceiling.
"""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

from freshopt.core.errors import InputError
from freshopt.core.validate import shown
from freshopt.io.atomic import PathLike
from freshopt.io.ceilings import MAX_FILE_BYTES
from freshopt.io.encoding import as_utf8

#: Bytes at a time: enough to keep Polars busy, and little memory.
_CHUNK = 1 << 22
#: How a compressed file starts, and what opens it.
_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_ZSTD = rb"(?s)\x28\xb5\x2f\xfd|.\x2a\x4d\x18"
#: How a solution file starts, perhaps after a byte-order mark.
JSON_START = re.compile(rb'\W{0,4}?\s*\{\s*"')


class Frame(Protocol):
    """A frame of pandas or of Polars, named without importing either."""

    @property
    def columns(self) -> object: ...


TableSource = PathLike | Frame
#: A log may be in several parts.
LogSource = TableSource | Sequence[TableSource]


def file_name(path: PathLike) -> str:
    """A path as text, or an error if it is not a path."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"{shown(path)} is not a file name. Give a path.")
    return os.fsdecode(path)


def byte_chunks(
    path: PathLike, size: int | None = None, *, stdin: bool = False
) -> Generator[bytes, None, None]:
    """A file's bytes, about ``size`` at a time, with any compression undone whatever its name.

    With ``stdin``, they are those of standard input, which messages call ``path``.
    """
    size = size or _CHUNK
    with _reading(file_name(path)), _standard_input() if stdin else open(path, "rb") as file:
        start = file.peek(16)
        if re.match(_ZSTD, start):
            yield from _zstd_chunks(file, size)
            return
        unpack = next((f for mark, f in _COMPRESSIONS.items() if re.match(mark, start)), None)
        stream = unpack(file) if unpack else file
        yield from iter(lambda: stream.read(size), b"")


def read_bytes(path: PathLike, most: int = MAX_FILE_BYTES) -> bytes:
    """All of :func:`byte_chunks`, refused if there are more than ``most`` bytes."""
    stored = os.path.getsize(path) if os.path.isfile(file_name(path)) else 0
    _check_length(str(path), stored, most)
    return joined(byte_chunks(path, max(stored, _CHUNK)), str(path), most)  # one chunk: no copy


def joined(chunks: Iterable[bytes], place: str, most: int = MAX_FILE_BYTES) -> bytes:
    """Chunks as one, refused if there are more than ``most`` bytes."""
    parts, total = [], 0
    for chunk in chunks:
        _check_length(place, total := total + len(chunk), most)
        parts.append(chunk)
    return b"".join(parts)


def read_text(path: PathLike, most: int = MAX_FILE_BYTES) -> str:
    """A whole file as text."""
    return b"".join(as_utf8([read_bytes(path, most)], str(path))).decode()


def _check_length(place: str, length: int, most: int) -> None:
    if length > most:
        raise InputError(
            f"{place} holds more than {most:,} bytes, the most that freshopt reads from a file of "
            "its kind. Leave out rows or columns, or save the items as a Parquet catalogue."
        )


@contextmanager
def _standard_input() -> Iterator[io.BufferedReader]:
    if not hasattr(sys.stdin, "buffer") or sys.stdin.isatty():
        raise InputError("Nothing is piped to standard input. Pipe a log to it, or name a file.")
    # The second buffer waits for enough bytes to tell the compression by, which a pipe's does not.
    file: io.BufferedReader = io.BufferedReader(sys.stdin.buffer)  # type: ignore[arg-type]
    try:
        yield file
    finally:
        file.detach()


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, UnicodeEncodeError, EOFError, zlib.error, lzma.LZMAError) as error:
        # The decompressors' OSErrors have no number.
        if getattr(error, "errno", None) is None and not isinstance(error, UnicodeError):
            raise InputError(f"{name} is damaged or cut short ({error}). Copy it again.") from None
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {name}: {reason}. Check the path.") from None


def _zstd_chunks(file: io.BufferedReader, size: int) -> Iterator[bytes]:
    """Frame by frame, because the library's stream reader takes a cut-off file for a whole one."""
    import zstandard

    unpacker = zstandard.ZstdDecompressor(max_window_size=2**31)
    frame, ready = unpacker.decompressobj(), bytearray()
    # Small reads, as each may grow 30,000-fold.
    for packed in iter(lambda: file.read(4096), b""):
        while packed:
            if frame.eof:
                frame = unpacker.decompressobj()
            try:
                ready += frame.decompress(packed)
            except zstandard.ZstdError as error:
                raise zlib.error(error) from None
            packed = frame.unused_data
        if len(ready) >= size:
            yield bytes(ready)
            ready.clear()
    if not frame.eof:
        raise EOFError("the last zstd frame does not end")
    if ready:
        yield bytes(ready)
