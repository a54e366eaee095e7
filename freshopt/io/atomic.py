"""Write a file whole or not at all, and never over an input."""

import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from freshopt.core.errors import InputError

PathLike = str | os.PathLike[str]
#: Endings that promise no format, so any text may be written under them.
_NEUTRAL = ".txt .text .dat .data .out .log .tmp .temp .bak .new .old .plan .sol .solution .problem"


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path, with the same suffix, that replaces ``path`` if the block succeeds."""
    try:
        if os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path):
            yield Path(path)  # a pipe or a device has no old contents, and must not be replaced
            return
        target = Path(os.path.realpath(path))
        draft = target.with_name(f".{secrets.token_hex(6)}{Path(path).suffix}")
        try:
            draft.touch(exist_ok=False)
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            if target.is_file():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            with suppress(OSError):
                draft.unlink()
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Any old file is unchanged; "
            "choose another place."
        ) from None


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Refuse, before any work is done, outputs that cannot be written or would destroy a file."""
    taken = [(path, "an input") for path in inputs if path is not None]
    for path in outputs:
        if path is None:
            continue
        folder = Path(os.path.realpath(path)).parent
        if os.path.isdir(path):
            raise InputError(f"Cannot write {path}: it is a folder. Name a file.")
        if not os.path.exists(path) and not os.path.isdir(folder):
            raise InputError(f"Cannot write {path}: there is no folder {folder}. Create it first.")
        for other, role in taken:
            if _same_file(path, other):
                raise InputError(
                    f"Writing {path} would overwrite {other}, which is {role} of this command. "
                    "Choose another name."
                )
        taken.append((path, "another output"))


def check_ending(path: PathLike, what: str, endings: Sequence[str], less: str = "") -> None:
    """Refuse a name such as ``plan.tex``, which promises a format that is not written.

    A name with no ending, or with one such as ``.txt``, ``.1`` or ``.v2``, promises nothing. It is
    judged ``less`` the ending of a compression that is written.
    """
    ending = Path(str(path).lower().removesuffix(less)).suffix
    is_format = re.fullmatch(r"\.(?!v\d)\d?[a-z]+\d?", ending) and ending not in _NEUTRAL.split()
    if is_format and ending not in endings:
        choices = " or ".join(ending + less for ending in endings)
        raise InputError(f"Cannot write {what} as {path}. End the name in {choices}.")


def _same_file(one: PathLike, other: PathLike) -> bool:
    if os.path.exists(one) and os.path.exists(other):
        return os.path.samefile(one, other)
    return os.path.realpath(one) == os.path.realpath(other)
