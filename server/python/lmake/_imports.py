"""Makes imports from the repository leave an exact trace.

Python lists each directory of its path, so a module that is absent leaves no trace of its name, and any
new file looks like a change. It also trusts a `.pyc` file on a date in whole seconds.
"""

from __future__ import annotations

import os
import sys

# Unlike `importlib.machinery`, these two are loaded already.
from _frozen_importlib import ModuleSpec
from _frozen_importlib_external import (
    EXTENSION_SUFFIXES,
    ExtensionFileLoader,
    FileFinder,
    SourceFileLoader,
    spec_from_file_location,
)

import lmake

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import CodeType, ModuleType

_STANDARD_MODULES = getattr(sys, "stdlib_module_names", ())
_usual_get_code = SourceFileLoader.get_code


def fix_imports() -> None:
    """From now on, each file that an import could find in the repository is a dependency, even if absent."""
    if _make_finder in sys.path_hooks:
        return
    sys.path_hooks.insert(len(sys.path_hooks) - 1, _make_finder)
    for directory in [directory for directory in sys.path_importer_cache if is_in_repository(directory)]:
        del sys.path_importer_cache[directory]
    SourceFileLoader.get_code = _get_code  # type: ignore[method-assign, assignment]


def is_in_repository(path: str) -> bool:
    return os.path.join(os.path.abspath(path), "").startswith(os.path.join(lmake.root_dir, ""))


class _ProbingFinder(FileFinder):
    def find_spec(self, fullname: str, target: ModuleType | None = None) -> ModuleSpec | None:
        name = fullname.rpartition(".")[2]
        base = os.path.join(self.path, name)
        # Only Python source hides a standard module: a C project may well build `random` or `queue.so`.
        is_standard = fullname in _STANDARD_MODULES
        endings = [".py"] if is_standard else [*EXTENSION_SUFFIXES, ".py"]
        for file, locations in [(f"{base}/__init__.py", [base]), *((base + end, None) for end in endings)]:
            if os.path.isfile(file):
                loader = (SourceFileLoader if file.endswith(".py") else ExtensionFileLoader)(fullname, file)
                return spec_from_file_location(
                    fullname, file, loader=loader, submodule_search_locations=locations
                )
        if not is_standard and os.path.isdir(base):
            spec = ModuleSpec(fullname, None)
            spec.submodule_search_locations = [base]
            return spec
        return None


def _make_finder(directory: str) -> FileFinder:
    if not is_in_repository(directory):
        raise ImportError("outside the repository")
    return _ProbingFinder(os.path.abspath(directory))


def _get_code(loader: SourceFileLoader, fullname: str) -> CodeType | None:
    file = loader.get_filename(fullname)
    if not is_in_repository(file):
        return _usual_get_code(loader, fullname)
    source = loader.get_data(file)
    if source.startswith((b"\xff\xfe", b"\xfe\xff")):
        raise SyntaxError("Python cannot read UTF-16; save the file in UTF-8", (file, 1, 1, ""))
    return compile(source, file, "exec", dont_inherit=True)
