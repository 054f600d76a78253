"""Makes imports from the repository leave an exact trace.

`_lmake_finders` looks for modules by name. Python would still trust a `.pyc` file on a date in whole seconds.
"""

from __future__ import annotations

import os

# Unlike `importlib.machinery`, it is loaded already.
from _frozen_importlib_external import SourceFileLoader

import _lmake_finders
import lmake

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import CodeType

_usual_get_code = SourceFileLoader.get_code


def fix_imports() -> None:
    """From now on, each file that an import could find in the repository is a dependency, even if absent."""
    _lmake_finders.install(lmake.root_dir, ignores_bytecode=True)
    SourceFileLoader.get_code = _get_code  # type: ignore[method-assign, assignment]


def is_in_repository(path: str) -> bool:
    return os.path.join(os.path.abspath(path), "").startswith(os.path.join(lmake.root_dir, ""))


def _get_code(loader: SourceFileLoader, fullname: str) -> CodeType | None:
    file = loader.get_filename(fullname)
    if not is_in_repository(file):
        return _usual_get_code(loader, fullname)
    source = loader.get_data(file)
    if _lmake_finders.is_installed(file):
        # Nobody edits it, and to compile a large package in each job would take seconds.
        return _usual_get_code(loader, fullname)
    if source.startswith((b"\xff\xfe", b"\xfe\xff")):
        raise SyntaxError("Python cannot read UTF-16; save the file in UTF-8", (file, 1, 1, ""))
    return compile(source, file, "exec", dont_inherit=True)
