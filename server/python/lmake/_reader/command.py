"""Makes one script of the `cmd` attributes along a rule's MRO."""

from __future__ import annotations

from types import FunctionType
from typing import Any

from . import checks
from .errors import BadValueError
from .serializer import Serializer

PACKAGE_VARIABLE = "LMAKE_PYTHON_PATH"
_TAKES_ANY_ARGUMENTS = 0x04
# `-c` puts the current directory on the path, where looking for `lmake` would count as listing it.
_PROLOGUE = f"""\
import os, sys
sys.dont_write_bytecode = True
sys.path[:] = [os.environ[{PACKAGE_VARIABLE!r}], *filter(None, sys.path)]
from lmake._script import Script
script = Script()
"""


def shell_step(command: Any) -> str:
    text = command if isinstance(command, str) else getattr(command, "shell", None)
    if text is None:
        raise BadValueError(
            "this cmd is a function, and another cmd of the rule's classes is a str",
            "consider : cmd.shell = '...' after the function, with its shell version",
        )
    return checks.text(text)


def python_step(serializer: Serializer, function: Any, is_first: bool) -> str:
    accepted, required = _count_arguments(function)
    if is_first and required:
        raise BadValueError("cmd is called with no argument, not even self")
    if required > 1 or required > accepted:
        raise BadValueError("cmd is called with at most one argument, the result of the inherited cmd")
    return f"({serializer.command(function)}, {accepted > 0 and not is_first})"


def python_script(serializer: Serializer, steps: list[str]) -> str:
    return _PROLOGUE + "\n".join([*serializer.finish(), f"script.run(_lmake_job, {', '.join(steps)})\n"])


def _count_arguments(function: Any) -> tuple[int, int]:
    """How many positional arguments it names, and how many of all its arguments have no default."""
    if isinstance(function, FunctionType):
        code = function.__code__
        named = code.co_argcount + code.co_kwonlyargcount
        required = named - len(function.__defaults__ or ()) - len(function.__kwdefaults__ or ())
        if named == 0 and hasattr(function, "__wrapped__") and code.co_flags & _TAKES_ANY_ARGUMENTS:
            return _count_arguments(function.__wrapped__)[0], 0
        return code.co_argcount, required
    import inspect

    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 0, 0
    named_ones = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    accepted = sum(each.kind != each.KEYWORD_ONLY for each in named_ones)
    return accepted, sum(each.default is each.empty for each in named_ones)
