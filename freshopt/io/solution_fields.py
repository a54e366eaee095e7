"""The fields of a solution file, and the shape of each."""

from collections.abc import Callable
from typing import Any, get_args

from freshopt.core.errors import InputError
from freshopt.core.solution import Checked, Proof, Status
from freshopt.core.validate import shown

AGAIN = "Write the file again with solve -o."


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1.7e308


def _is_list_of(test: Callable[[Any], bool], value: Any) -> bool:
    return isinstance(value, list) and all(map(test, value))


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _is_figure(value: Any) -> bool:
    return value is None or _is_number(value)


def _is_conflict(value: Any) -> bool:
    return (
        isinstance(value, dict)
        and _is_list_of(_is_text, value.get("limits"))
        and _is_text(value.get("limit"))
        and all(_is_figure(value.get(key)) for key in ("attainable", "bound"))
        and isinstance(value.get("item"), str | None)
    )


def _is_named(test: Callable[[Any], bool], value: Any) -> bool:
    return isinstance(value, dict) and all(map(test, value.values()))


#: The shape of each field. Whether its value is true is for the checker to say.
_Shapes = dict[str, tuple[Callable[[Any], bool], str]]
_REQUIRED: _Shapes = {
    "problem": (lambda value: isinstance(value, dict), "the sections of a problem"),
    "placement": (lambda value: isinstance(value, dict | None), "an object or null"),
    "split": (lambda value: isinstance(value, list | None), "a list or null"),
    "status": (lambda value: value in get_args(Status), " or ".join(get_args(Status))),
    "method": (_is_text, "a name"),
    **dict.fromkeys(["cost", "lower_bound", "gap"], (_is_figure, "a number or null")),
    **dict.fromkeys(["target_gap", "seconds"], (_is_number, "a number")),
}
_OPTIONAL: _Shapes = {
    "proof": (lambda value: value in (None, *get_args(Proof)), " or ".join(get_args(Proof))),
    "checked": (lambda value: value in get_args(Checked), " or ".join(get_args(Checked))),
    "prices": (
        lambda value: _is_named(lambda p: _is_figure(p) or _is_list_of(_is_number, p), value),
        "numbers by limit",
    ),
    "references": (lambda value: _is_named(_is_figure, value), "numbers by name"),
    "conflict": (lambda value: value is None or _is_conflict(value), "a conflict or null"),
    "notes": (lambda value: _is_list_of(_is_text, value), "a list of sentences"),
    "tree": (lambda value: isinstance(value, dict | None), "an object or null"),
    "extra_cost": (_is_number, "a number"),
    **dict.fromkeys(["custom", "interrupted"], (lambda v: isinstance(v, bool), "true or false")),
}


def checked_fields(record: dict[str, Any]) -> dict[str, Any]:
    """The fields that a solution is made from. One of the wrong shape is refused."""
    claims = {}
    for key, (fits, shape) in (_REQUIRED | _OPTIONAL).items():
        if key in record:
            claims[key] = record[key]
            if not fits(record[key]):
                raise InputError(f"{key} is {shown(record[key])}, where {shape} belongs. {AGAIN}")
        elif key in _REQUIRED:
            raise InputError(f"The field {key!r} is missing. {AGAIN}")
    return claims
