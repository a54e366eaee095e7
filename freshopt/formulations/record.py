"""What a Pyomo model was as built, so that a user's additions can be told from changes to ours.

Pyomo makes a new expression for every edit, so comparing identities finds them all. Pickling and
cloning keep identities.
"""

from collections.abc import Iterator, Mapping
from operator import is_not
from typing import Any, NamedTuple, NoReturn

import pyomo.environ as pyo

from freshopt.core.errors import InputError

_KINDS = (pyo.Block, pyo.Set, pyo.Param, pyo.Var, pyo.Expression, pyo.Constraint)
_OWN_NAME = "Give your own component another name."
_ADD_INSTEAD = "Leave it as it was, and add a constraint or an objective term of your own."


class _Built(NamedTuple):
    """A component, where it was put, and what it held then."""

    component: Any
    block: Any
    local_name: str
    contents: Any

    @property
    def successor(self) -> Any:
        """What has its name now: itself, something of the user's, or None."""
        return self.block.component(self.local_name)


class Record:
    """A model's components, the expression of each entry, and each variable's range.

    Args:
        limits: the components that state limits, by their part's place in the general form.
    """

    def __init__(self, model: Any, limits: Mapping[int, Any]) -> None:
        self.model = model
        #: The problem's cost, whatever is later added to ``model.cost``.
        self.cost = model.cost.expr
        self._limits = {
            index: _built(rows, {key: row.expr for key, row in rows.items()})
            for index, rows in limits.items()
        }
        self._others: dict[str, _Built] = {}
        self.adopt(*(part for part in model.component_objects(_KINDS) if not self.owns(part)))

    def adopt(self, *components: Any) -> None:
        """Count some components as ours, as they are now."""
        for component in components:
            self._others[component.name] = _built(component, _contents(component))

    def owns(self, component: Any) -> bool:
        """Whether a component, or an entry of one, is one that the model was built with."""
        component = component.parent_component()
        every = (*self._others.values(), *self._limits.values())
        return any(component is built.component for built in every)

    def check(self) -> None:
        """Refuse a model in which one of our components was removed, replaced or edited.

        Terms may be added to ``cost``, variables fixed or bounded, and limits removed or restated.
        """
        for name, built in self._others.items():
            if built.successor is None:
                _refuse(name, "removed", _ADD_INSTEAD)
            if built.successor is not built.component:
                _refuse(name, "replaced", _OWN_NAME)
            if not built.component.active:
                _refuse(name, "deactivated", _ADD_INSTEAD)
            if built.component.ctype is pyo.Var:
                _check_domains(built)
            elif built.component is not self.model.cost and _edited(built):
                _refuse(name, "edited", _ADD_INSTEAD)
        for built in self._limits.values():
            if built.successor is not None and built.successor.ctype is not pyo.Constraint:
                _refuse(built.local_name, "replaced", _OWN_NAME)

    def users_constraints(self) -> list[Any]:
        """The active constraint components that the user added."""
        every = self.model.component_objects(pyo.Constraint, active=True)
        return [rows for rows in every if not self.owns(rows)]

    def changed_variables(self) -> list[Any]:
        """Our variables that the user fixed, or gave other bounds."""
        return [
            variable
            for built in self._others.values()
            if built.component.ctype is pyo.Var
            for variable, (_, bounds) in zip(built.component.values(), built.contents, strict=True)
            if variable.fixed or variable.bounds != bounds
        ]

    def removed_rows(self) -> dict[int, list[int] | None]:
        """What the user deactivated or deleted of each limit's component, by its part's place.

        That is a list of the items or caches whose rows have gone, or None if all have.
        """
        removed: dict[int, list[int] | None] = {}
        for index, built in self._limits.items():
            if built.successor is None or not built.successor.active:
                removed[index] = None
            elif built.successor is built.component:
                left = {key for key, _ in _active(built.component)}
                if gone := [key for key in built.contents if key not in left]:
                    removed[index] = gone if left else None
        return removed

    def rewritten_rows(self) -> list[Any]:
        """The rows of limits that the user gave a new expression. Each is the user's constraint."""
        return [
            row
            for built in self._limits.values()
            if built.successor is built.component
            for key, row in _active(built.component)
            if row.expr is not built.contents.get(key)
        ]

    def restated_limits(self) -> dict[str, bool]:
        """The limits that a user rewrote, by component; True where it was replaced whole."""
        names = {row.parent_component().local_name: False for row in self.rewritten_rows()}
        for built in self._limits.values():
            successor = built.successor
            if successor is not None and successor is not built.component and successor.active:
                names[built.local_name] = True
        return names


def _built(component: Any, contents: Any) -> _Built:
    return _Built(component, component.parent_block(), component.local_name, contents)


def _active(component: Any) -> Iterator[tuple[Any, Any]]:
    return ((key, entry) for key, entry in component.items() if entry.active)


def _contents(component: Any) -> list[Any]:
    """A set's members, or each entry's value, expression, or domain and bounds."""
    if component.ctype is pyo.Set:
        return list(component)
    if component.ctype is pyo.Param:
        return [pyo.value(entry) for entry in component.values()]
    if component.ctype is pyo.Var:
        seen: dict[Any, tuple[Any, Any]] = {}  # equal ranges are one object, which saves memory
        ranges = ((variable.domain, variable.bounds) for variable in component.values())
        return [seen.setdefault((id(each[0]), each[1]), each) for each in ranges]
    if component.ctype is pyo.Block:
        return []
    return [entry.expr for entry in component.values() if entry.active]


def _edited(built: _Built) -> bool:
    now = _contents(built.component)
    if built.component.ctype in (pyo.Set, pyo.Param):
        return now != built.contents
    if isinstance(built.component, pyo.ConstraintList):  # each solve may add lines to it
        now = now[: len(built.contents)]
    return len(now) != len(built.contents) or any(map(is_not, now, built.contents))


def _check_domains(built: _Built) -> None:
    now = [variable.domain for variable in built.component.values()]
    before = [domain for domain, _ in built.contents]
    if len(now) != len(before) or not all(map(_same_step, now, before)):
        raise InputError(
            f"The domain of model.{built.component.name} was changed, but a policy needs it as it "
            "was. For a relaxation, formulate the problem with any number of caches."
        )


def _same_step(domain: Any, built: Any) -> bool:
    """Whether two domains have the same step: 1 for whole numbers, 0 for all."""
    return domain is built or (domain.get_interval() or [None])[-1] == built.get_interval()[-1]


def _refuse(name: str, how: str, remedy: str) -> NoReturn:
    raise InputError(
        f"model.{name} was {how}, but it is part of the problem, against which every policy is "
        f"checked. {remedy}"
    )
