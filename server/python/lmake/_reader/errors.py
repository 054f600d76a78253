"""Messages for a bad Lmakefile.py: a headline, the facts, and a hint."""

from __future__ import annotations

import os
from typing import Iterable

import lmake

from .._imports import is_in_repository

_PACKAGE = os.path.join(os.path.dirname(os.path.abspath(lmake.__file__)), "")
_MOST_FRAMES = 12


class BadValueError(Exception):
    """Lines that say what is wrong with a value. Whoever catches it adds where the value came from."""


class MakefileError(Exception):
    """The lines of a whole message."""


def show_file(file: str) -> str:
    if file.startswith(f"{lmake.root_dir}/") and os.path.normpath(file) == file:
        return file[len(lmake.root_dir) + 1 :]
    if file.startswith("<") or not is_in_repository(file):
        return file
    return os.path.relpath(file, lmake.root_dir)


def show_value(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def suggest(word: object, choices: Iterable[str]) -> str:
    import difflib

    known = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(word).lower(), known, n=1)
    return f"consider : {known[near[0]]}" if near else f"the choices are {', '.join(known.values())}"


def describe_exception(error: BaseException) -> list[str]:
    """Where the user's code failed, without our frames or those of `import`."""
    import traceback

    frames = [
        (frame.filename, frame.lineno, frame.line)
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((_PACKAGE, "<frozen importlib"))
    ]
    if isinstance(error, SystemExit):
        cause = f"it exits before its end, with sys.exit({'' if error.code is None else repr(error.code)})"
    elif isinstance(error, SyntaxError) and error.filename:
        frames.append((error.filename, error.lineno, error.text))
        cause = f"{type(error).__name__}: {error.msg}"
    else:
        cause = "".join(traceback.format_exception_only(type(error), error))
    lines = []
    for file, number, text in frames[-_MOST_FRAMES:]:
        lines.append(f"{show_file(file)}, line {number or 1}")
        if text and text.strip():
            lines.append("  " + text.strip().splitlines()[0][:200])
    return lines + cause.splitlines()
