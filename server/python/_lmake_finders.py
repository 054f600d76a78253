"""Has Python look for each module of the repository by name.

Python lists each directory of its path, so a module that is absent leaves no trace of its name, and any
new file looks like a change. This stands outside the package, as `sitecustomize` must not import `lmake`
into a program that did not ask for it.
"""

from __future__ import annotations

import os
import sys

# Unlike `importlib.machinery`, these two are loaded already.
from _frozen_importlib import ModuleSpec
from _frozen_importlib_external import (
    BYTECODE_SUFFIXES,
    EXTENSION_SUFFIXES,
    SOURCE_SUFFIXES,
    ExtensionFileLoader,
    FileFinder,
    SourceFileLoader,
    SourcelessFileLoader,
    spec_from_file_location,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import FrameType, ModuleType
    from typing import Any, Iterable

_STANDARD_MODULES = getattr(sys, "stdlib_module_names", ())
_IMPORT_MACHINERY = ("_frozen_importlib", "importlib._bootstrap", "importlib.util", "runpy")
# Functions of those modules, each with its variable that holds the whole dotted name.
_NAME_VARIABLES = {"_find_and_load": "name", "find_spec": "fullname", "_get_module_details": "mod_name"}


class _Settings:
    root = ""
    ignores_bytecode = False


def install(root: str, ignores_bytecode: bool = False) -> None:
    """It may be called again. Once `.pyc` files are ignored, they stay so."""
    if _Settings.ignores_bytecode:
        return
    _Settings.root, _Settings.ignores_bytecode = os.path.join(root, ""), ignores_bytecode
    if _make_finder not in sys.path_hooks:
        # Archives, and the hooks of other packages, keep their turn before Python's own.
        names = [getattr(hook, "__name__", "") for hook in sys.path_hooks]
        usual = [rank for rank, name in enumerate(names) if name == "path_hook_for_FileFinder"]
        sys.path_hooks.insert(usual[-1] if usual else len(names), _make_finder)
        sys.meta_path.append(_LastResort())
    for directory in _in_repository(sys.path_importer_cache):
        del sys.path_importer_cache[directory]


def _in_repository(directories: Iterable[object]) -> list[str]:
    def is_inside(directory: str) -> bool:
        try:
            return os.path.join(os.path.abspath(directory), "").startswith(_Settings.root)
        except OSError:  # The current directory is gone.
            return False

    return [directory for directory in directories if isinstance(directory, str) and is_inside(directory)]


def is_installed(path: str) -> bool:
    """Whether it belongs to the running Python's own environment, and that lies below the root."""
    prefix = os.path.join(sys.prefix, "")
    return path.startswith(prefix) and prefix.startswith(_Settings.root) and prefix != _Settings.root


def _find_file(base: str, is_standard: bool = False) -> tuple[str, Any, list[str] | None] | None:
    """The file of the module at `base`, its loader and, for a package, its directories."""
    extensions: list[tuple[str, Any]] = [(suffix, ExtensionFileLoader) for suffix in EXTENSION_SUFFIXES]
    sources: list[tuple[str, Any]] = [(suffix, SourceFileLoader) for suffix in SOURCE_SUFFIXES]
    bytecode: list[tuple[str, Any]] = [(suffix, SourcelessFileLoader) for suffix in BYTECODE_SUFFIXES]
    if is_installed(base):
        packages = modules = extensions + sources + bytecode
    elif is_standard:
        # Only Python source hides a standard module: a C project may well build `random` or `queue.so`.
        packages = modules = sources
    elif _Settings.ignores_bytecode:
        packages, modules = sources, extensions + sources
    else:
        packages = modules = extensions + sources + bytecode
    for stem, kinds, locations in ((f"{base}/__init__", packages, [base]), (base, modules, None)):
        for suffix, loader in kinds:
            if os.path.isfile(stem + suffix):
                return stem + suffix, loader, locations
    return None


class _ProbingFinder(FileFinder):
    def find_spec(self, fullname: str, target: ModuleType | None = None) -> ModuleSpec | None:
        name = fullname.rpartition(".")[2]
        if not name or "/" in name:
            return None
        base, is_standard = os.path.join(self.path, name), fullname in _STANDARD_MODULES
        found = _find_file(base, is_standard)
        if found:
            file, loader, locations = found
            return spec_from_file_location(
                fullname, file, loader=loader(fullname, file), submodule_search_locations=locations
            )
        if not is_standard and os.path.isdir(base):
            spec = ModuleSpec(fullname, None)
            spec.submodule_search_locations = [base]
            return spec
        return None


def _make_finder(path: str) -> FileFinder:
    if not _in_repository([path]):
        raise ImportError("outside the repository")
    # Python also asks about the script that it is to run, and would look for `__main__` in it.
    may_be_built = path in sys.path and not os.path.exists(path)
    if not may_be_built and not os.path.isdir(path or "."):
        raise ImportError("not a directory")
    return _ProbingFinder(os.path.abspath(path) if _Settings.ignores_bytecode else path)


class _LastResort:
    """Finds nothing, but looks for the files that a failing import would have gone on to.

    Python gives up on `gen.messages` at `gen`. If no job has made that directory yet, nothing would say that
    `gen/messages.py` is wanted.
    """

    def find_spec(self, fullname: str, path: Iterable[str] | None, target: object = None) -> None:
        parts = fullname.split(".")
        if parts[0] in _STANDARD_MODULES:
            return
        starts = [(directory, len(parts) - 1) for directory in _in_repository(path or ())]
        # Only an ordinary package has a list: a namespace package may gain a part anywhere on the path.
        if not isinstance(path, list):
            starts += [(directory, 0) for directory in _in_repository(sys.path)]
        if not starts:
            return
        whole, members = _wanted(fullname, sys._getframe(1))
        names = [whole[:length] for length in range(len(parts), len(whole) + 1)]
        names += [[*whole, member] for member in members]
        for directory, skipped in starts:
            for name in names:
                _find_file(os.path.join(directory, *name[skipped:]))


def _wanted(failed: str, frame: FrameType | None) -> tuple[list[str], list[str]]:
    """The parts of the name that is being imported, and the members that are asked of it."""
    whole, members, may_have_list = failed, [], True
    while frame and frame.f_globals.get("__name__") in _IMPORT_MACHINERY:
        function = frame.f_code.co_name
        name = frame.f_locals.get(_NAME_VARIABLES[function]) if function in _NAME_VARIABLES else None
        if isinstance(name, str) and name.startswith(f"{whole}."):
            whole = name
        if function == "_get_module_details":
            members = ["__main__"]
        # There, the name is already that of a member.
        may_have_list &= function != "_handle_fromlist"
        frame = frame.f_back
    return whole.split("."), members + (_from_list(frame) if frame and may_have_list else [])


def _from_list(frame: FrameType) -> list[str]:
    """The names after `from ... import`, which Python tells no finder.

    They are a constant that the statement has just loaded: one instruction back, or two in a large module,
    where an instruction holds only the low byte of an index. `dis` would be exact, but a module of the
    repository could hide it, and a name too many only costs a look.
    """
    code = frame.f_code
    low_bytes = code.co_code[max(frame.f_lasti - 3, 1) : frame.f_lasti : 2]
    constants = [constant for low in low_bytes for constant in code.co_consts[low::256]]
    names = [name for constant in constants if isinstance(constant, tuple) for name in constant]
    return [name for name in names if isinstance(name, str) and name in code.co_names]
