"""Write a Pyomo model as a file that every solver reads alike."""

import re
from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from pyomo.opt import guess_format

from freshopt.solvers.milp.from_pyomo import the_objective

#: Names that some reader of LP or MPS files takes for a keyword or the start of a number.
_RESERVED = re.compile(
    r"[^a-z].*|e([0-9].*)?|inf.*|nan.*|(min|max)(imi[sz]e|imum)?|st|subject|such|that|to|bounds?"
    r"|bin(ary|aries)?|gen(erals?)?|int(egers?)?|semis?|sos[12]?|s[12]|free|end|lazy|user|name"
    r"|rows|columns|rhs|ranges|endata|marker|objsense|objname|one_var_constant|",
    re.IGNORECASE,
)
#: The most characters of a name, and of an index. CBC reads no label longer than 100.
_LONGEST = 40


def write(model: Any, path: str, suffix: str, numbered: Callable[[Any], int]) -> None:
    """Write a model. ``numbered`` says how many of a part's indexes are to count from 1."""
    options: dict[str, Any] = {} if suffix == ".nl" else {"labeler": _Labels(numbered)}
    if suffix == ".mps":
        options["skip_objective_sense"] = True  # glpsol refuses it, and minimising is the default
    if not model.nvariables():
        model.nothing = pyo.Var(bounds=(0, 0))  # the formats cannot hold a constant alone
        model.nothing_to_choose = pyo.Constraint(expr=model.nothing <= 0)
        the_objective(model).expr += model.nothing
    model.write(path, format=guess_format(suffix), io_options=options)


class _Labels:
    """Names such as ``x(12_3)``. Users' own text is cut down to letters and digits."""

    def __init__(self, numbered: Callable[[Any], int]) -> None:
        self.numbered = numbered
        self.known: dict[int, str] = {}
        self.taken: set[str] = set()

    def __call__(self, part: Any) -> str:
        if id(part) not in self.known:
            label = self._label(part)
            while label in self.taken:
                label += f"_{len(self.taken)}"
            self.known[id(part)] = label
            self.taken.add(label)
        return self.known[id(part)]

    def _label(self, part: Any) -> str:
        name, index = _plain(part.parent_component().local_name), part.index()
        if _RESERVED.fullmatch(name):
            name = f"v_{name}"
        if index is None:
            return name
        indexes = list(index) if isinstance(index, tuple) else [index]
        for place, value in enumerate(indexes[: self.numbered(part)]):
            if isinstance(value, int):
                indexes[place] = value + 1
        return f"{name}({_plain('_'.join(map(str, indexes)))})"


def _plain(text: str) -> str:
    return re.sub("[^a-zA-Z0-9]", "_", text)[:_LONGEST]
