"""Reads the attributes of a rule class, combining along the MRO those that `combine` names."""

from __future__ import annotations

import contextlib
import os
import sys
from typing import Any, Callable, Iterator, Mapping, NamedTuple, TypeVar

import lmake

from .._rules import DEFAULTS, Origin, Rule, RuleBase, origins
from . import checks
from .errors import BadValueError, MakefileError, show_file
from .serializer import MISSING
from .source_text import attribute_line

_Checked = TypeVar("_Checked")


class Entry(NamedTuple):
    """A value, with the class and the attribute that gave it."""

    value: Any
    owner: type
    attribute: str


class Attributes:
    def __init__(self, cls: type) -> None:
        self.cls = cls
        self.name = cls.__name__
        # A class that was put in `lmake.rules` by hand need not derive from ours.
        self.mro = [*cls.__mro__[:-1], *(() if issubclass(cls, RuleBase) else Rule.__mro__[:-1])]
        self.combined = {"combine"}
        self.combined |= {"env" if name == "environ" else name for name in self._merged("combine", set())}
        if vars(cls).get("name") is not None:
            with self.blame(Entry(None, cls, "name")):
                self.name = checks.text(vars(cls)["name"])
                if not self.name:
                    raise checks.wrong("", "a name")

    def origin(self, owner: type) -> Origin:
        """Where a class was defined. What our own classes set is blamed on the rule."""
        if owner.__module__ == Rule.__module__:
            owner = self.cls
        if owner in origins:
            return origins[owner]
        module_globals = vars(sys.modules.get(owner.__module__) or sys.modules["Lmakefile"])
        file = module_globals.get("__file__") or os.path.join(lmake.root_dir, "Lmakefile.py")
        return Origin(file, getattr(owner, "__firstlineno__", 1), module_globals)

    @contextlib.contextmanager
    def blame(self, entry: Entry, key: object = None) -> Iterator[None]:
        try:
            yield
        except BadValueError as error:
            file, line, _ = self.origin(entry.owner)
            is_item = key is not None and not str(key).startswith("<")
            what = f"{entry.attribute}[{key!r}]" if is_item else entry.attribute
            where = f"{show_file(file)}, line {attribute_line(file, line, entry.attribute)}"
            raise MakefileError(f"bad {what} in rule {self.name} ({where})", *error.args) from None

    def entry(self, name: str) -> Entry:
        """By Python's inheritance, with `None` standing for the default."""
        for owner in self.mro:
            if name in vars(owner):
                value = vars(owner)[name]
                return Entry(DEFAULTS.get(name) if value is None else value, owner, name)
        return Entry(DEFAULTS.get(name), self.cls, name)

    def get(self, name: str, check: Callable[[Any], _Checked]) -> _Checked:
        entry = self.entry(name)
        with self.blame(entry):
            return check(entry.value)

    def optional(self, name: str, check: Callable[[Any], _Checked]) -> _Checked | None:
        return None if self.entry(name).value is None else self.get(name, check)

    def layers(self, name: str) -> list[Entry]:
        """The definitions that count, from the most basic one."""
        layers: list[Entry] = []
        for owner in reversed(self.mro):
            for alias in ("env", "environ") if name == "env" else (name,):
                value = vars(owner).get(alias, MISSING)
                if value is None:
                    layers = [] if DEFAULTS.get(name) is None else [Entry(DEFAULTS[name], owner, alias)]
                elif value is not MISSING:
                    layers.append(Entry(value, owner, alias))
        return layers if name in self.combined else layers[-1:]

    def items(self, name: str, keeps_none: bool = False) -> dict[Any, Entry]:
        items: dict[Any, Entry] = {}
        for layer in self.layers(name):
            with self.blame(layer):
                for key, value in checks.mapping(layer.value).items():
                    if value is None and not keeps_none:
                        items.pop(key, None)
                    else:
                        items[key] = Entry(value, layer.owner, layer.attribute)
        return items

    def look_up(self, name: str, module_globals: dict[str, Any]) -> Any:
        """What a name stands for in `cmd` or in an f-string, if it is not one of the job's values."""
        is_special = name.startswith("__") and name.endswith("__")
        owner = None if is_special else next((each for each in self.mro if name in vars(each)), None)
        # `from os import environ` must not give way to an alias or to a blank that the user never wrote.
        is_ours = owner is not None and owner.__module__ == Rule.__module__
        if owner is not None and not (is_ours and (vars(owner)[name] is None or name == "environ")):
            return self._value(name, owner)
        for namespace in (module_globals, self.origin(self.cls).module_globals):
            if name in namespace:
                return namespace[name]
        if owner is not None:
            return self._value(name, owner)
        return self.name if name == "name" else MISSING

    def _value(self, name: str, owner: type) -> Any:
        name = "env" if name == "environ" else name
        layers = self.layers(name) if name in self.combined and name != "cmd" else []
        if not layers:
            return getattr(self.cls, name, vars(owner).get(name))
        first = layers[0].value
        if isinstance(first, Mapping):
            return lmake.pdict({key: entry.value for key, entry in self.items(name).items()})
        return self._merged(name, set() if isinstance(first, (set, frozenset)) else [])

    def _merged(self, name: str, merged: Any) -> Any:
        for layer in self.layers(name):
            with self.blame(layer):
                if not isinstance(layer.value, (set, frozenset, list, tuple)):
                    raise checks.wrong(layer.value, "a set or a list, as it is combined")
                if isinstance(merged, list):
                    merged += layer.value
                    continue
                removals = {each for each in layer.value if isinstance(each, str) and each.startswith("-")}
                merged = (merged | set(layer.value)) - removals - {each[1:] for each in removals}
        return merged
