"""Decides whether a job can import a module, and from where."""

from __future__ import annotations

import os
import sys
from types import ModuleType
from typing import Any

import lmake

from .._imports import is_in_repository
from .._rules import PACKAGE_PARENT, RuleBase, origins
from .errors import show_file

_PREFIXES = (sys.prefix, sys.base_prefix, sys.exec_prefix, sys.base_exec_prefix)
# A relative link to the interpreter can leave `..` in a prefix.
_LIBRARIES = tuple(os.path.abspath(os.path.join(each, "lib")) for each in _PREFIXES)
# Taken before Lmakefile.py can add to it.
_STANDARD_PATH = {PACKAGE_PARENT} | {
    entry for entry in map(os.path.abspath, filter(os.path.isabs, sys.path)) if entry.startswith(_LIBRARIES)
}


def defines_rules(module_globals: dict[str, Any]) -> bool:
    if str(module_globals.get("__name__")).rpartition(".")[2] == "Lmakefile":
        return True
    return any(origin.module_globals is module_globals for origin in origins.values())


def importable_module(name: object) -> ModuleType | None:
    """The module of that name, if importing it in a job gives what Lmakefile.py saw."""
    if not isinstance(name, str) or name == "__main__" or name not in sys.modules:
        return None
    module = sys.modules[name]
    try:
        directory = search_directory(name)
    except LookupError:
        return None
    return module if directory is None or not _needs_makefile(module, set()) else None


def search_directory(name: str) -> str | None:
    """Where a module's top package is, from the root if possible; `None` for Python's own path."""
    top_name = name.partition(".")[0]
    top = vars(sys.modules[top_name])
    locations = [*top.get("__path__", ()), top.get("__file__")]
    if locations[0] is None:
        if top.get("__spec__") is None:
            raise LookupError(name)
        return None
    directory, base = os.path.split(os.path.abspath(locations[0]))
    if directory in _STANDARD_PATH or getattr(top.get("__spec__"), "origin", "") == "frozen":
        return None
    if base.partition(".")[0] != top_name:
        raise LookupError(name)
    return show_file(directory)


def _needs_makefile(module: ModuleType, seen: set[int]) -> bool:
    """Whether it, or a module that it holds, may use the half of `lmake` that jobs do not have."""
    if id(module) in seen:
        return False
    seen.add(id(module))
    if defines_rules(vars(module)):
        return True
    if not is_in_repository(vars(module).get("__file__") or "/"):
        return False
    for value in list(vars(module).values()):
        if (
            value is lmake
            or value is lmake.config
            or (isinstance(value, type) and issubclass(value, RuleBase))
        ):
            return True
        if isinstance(value, ModuleType) and _needs_makefile(value, seen):
            return True
    return False
