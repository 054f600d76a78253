"""What Lmakefile.py and jobs import.

Every Python job loads this file, so all but the constants are loaded on first use.
"""

from __future__ import annotations

import os as _os
import sys as _sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Sequence

    from ._commands import check_deps as check_deps
    from ._commands import critical_barrier as critical_barrier
    from ._commands import depend as depend
    from ._commands import target as target
    from ._host import has_ld_audit as has_ld_audit
    from ._host import has_ld_preload as has_ld_preload
    from ._host import has_ptrace as has_ptrace
    from ._imports import fix_imports as fix_imports
    from ._rules import AntiRule as AntiRule
    from ._rules import DirtyRule as DirtyRule
    from ._rules import DynamicPyRule as DynamicPyRule
    from ._rules import GitRule as GitRule
    from ._rules import HomelessRule as HomelessRule
    from ._rules import PyRule as PyRule
    from ._rules import Rule as Rule
    from ._rules import RustRule as RustRule
    from ._sources import auto_sources as auto_sources
    from ._sources import git_sources as git_sources
    from ._sources import manifest_sources as manifest_sources

    config: pdict
    rules: Sequence[type]
    sources: Sequence[str]
    local_admin_dir: str
    remote_admin_dir: str

Kilo = 1_000
Mega = 1_000_000
Giga = 1_000_000_000
inf = float("inf")
no_crc = 0
crc_no_file = 2**64 - 1

_VERSION = (0, 1)
_IS_READING = getattr(_sys, "reading_makefiles", False)
_IS_JOB = "LMAKE_AUTODEP_ENV" in _os.environ and not _IS_READING

_FOR_EVERYONE = {
    "_commands": ("check_deps", "critical_barrier", "depend", "target"),
    "_host": ("has_ld_audit", "has_ld_preload", "has_ptrace"),
    "_imports": ("fix_imports",),
}
_FOR_MAKEFILES = {
    "_config": ("config", "local_admin_dir", "remote_admin_dir"),
    "_rules": (
        *("rules", "Rule", "AntiRule", "PyRule", "DynamicPyRule"),
        *("RustRule", "GitRule", "HomelessRule", "DirtyRule"),
    ),
    "_sources": ("sources", "auto_sources", "git_sources", "manifest_sources"),
}
_MODULES = _FOR_EVERYONE if _IS_JOB else {**_FOR_EVERYONE, **_FOR_MAKEFILES}

__all__ = ["Giga", "Kilo", "Mega", "crc_no_file", "inf", "no_crc", "pdict", "root_dir", "search_root_dir"]
__all__ += ["version"]
__all__ += [name for names in _MODULES.values() for name in names]

if TYPE_CHECKING:
    _Dict = dict[Any, Any]
else:
    _Dict = dict


class pdict(_Dict):
    """A dict whose items are also its attributes."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    def __delattr__(self, name: str) -> None:
        try:
            del self[name]
        except KeyError:
            raise AttributeError(name) from None

    def copy(self) -> pdict:
        return pdict(self)


def version(major: int, minor: int) -> None:
    """Raises unless this lmake can read a Lmakefile.py written for that version."""
    if major != _VERSION[0] or minor > _VERSION[1]:
        raise RuntimeError(f"lmake {major}.{minor} is required, and this is {_VERSION[0]}.{_VERSION[1]}")


def search_root_dir(cwd: str | _os.PathLike[str] = ".") -> str:
    """The nearest directory, from `cwd` upwards, that holds a Lmakefile.py."""
    start = directory = _os.path.abspath(cwd)
    while not _os.path.isfile(_os.path.join(directory, "Lmakefile.py")):
        if directory == _os.path.dirname(directory):
            raise FileNotFoundError(f"no Lmakefile.py in {start} or above it")
        directory = _os.path.dirname(directory)
    return directory


def _find_root() -> str:
    if (_IS_JOB or _IS_READING) and "ROOT_DIR" in _os.environ:
        return _os.environ["ROOT_DIR"]
    try:
        return search_root_dir()
    except FileNotFoundError:
        return _os.getcwd()


root_dir = _find_root()


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            value = getattr(__import__(module, globals(), level=1), name)
            return globals().setdefault(name, value)
    if any(name in names for names in _FOR_MAKEFILES.values()):
        raise AttributeError(f"lmake.{name} is for Lmakefile.py, and is not defined in a job")
    raise AttributeError(f"module 'lmake' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
