"""Rebuilds the rarer kinds of class for a script. Few jobs load this file."""

from __future__ import annotations

import types

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def make_generic(metaclass: Any, name: str, bases: tuple[Any, ...], body: dict[str, Any]) -> Any:
    """`bases` are as the class statement gave them, such as `Generic[T]`."""

    def fill(namespace: dict[str, Any]) -> None:
        for key, value in body.items():
            namespace[key] = value  # An enumeration's namespace watches each assignment.

    return types.new_class(name, bases, {"metaclass": metaclass}, fill)


def make_enumeration(
    metaclass: Any,
    name: str,
    bases: tuple[Any, ...],
    body: dict[str, Any],
    data_type: Any,
    members: dict[str, tuple[Any, tuple[Any, ...]]],
) -> Any:
    """Makes each member from its value and its data, without the class's own `__new__` and `__init__`."""
    parts = list(members.values())

    def new(cls: Any, number: Any) -> Any:
        # `enum` wraps the arguments of a tuple.
        value, data = parts[number[0] if data_type is tuple else number]
        member = (data_type.__new__ if data else object.__new__)(cls, *data)
        member._value_ = value
        return member

    stand_ins = {"__new__": new, "__init__": lambda *_: None}
    numbers = {member: number for number, member in enumerate(members)}
    cls = make_generic(metaclass, name, bases, {**body, **stand_ins, **numbers})
    for method in ("__init__", "__new_member__"):
        if method in body:
            setattr(cls, method, body[method])
        else:
            delattr(cls, method)
    return cls


def make_alias(name: str, cell: types.CellType) -> Any:
    """Only the `type` statement makes an alias whose value can come later."""
    namespace: dict[str, Any] = {"__cell__": cell, "__name__": "Lmakefile"}
    exec(f"type {name} = __cell__.cell_contents", namespace)
    return namespace[name]
