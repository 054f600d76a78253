"""Finds the text of a function, in a form that does not depend on where it stands in its file."""

from __future__ import annotations

import ast
import dis
import functools
import re
import warnings
from importlib.util import decode_source
from types import CodeType
from typing import Any, Iterator, NamedTuple

from .._script import compile_function
from .errors import BadValueError

_GLOBAL_READS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_PRIVATE_NAME = re.compile(r"\b__\w*[^\W_]_?\b")


class FunctionText(NamedTuple):
    source: str
    # The class that its `__private` names belong to, if it has any.
    owner: str


class _File(NamedTuple):
    lines: list[str]
    # By the line that their code gives as its first, with the name of the nearest class around them.
    definitions: dict[int, list[tuple[Any, str]]]


def function_text(code: CodeType) -> FunctionText:
    file = _parse(code.co_filename)
    candidates = []
    for node, owner in file.definitions.get(code.co_firstlineno, ()):
        if getattr(node, "name", "<lambda>") == code.co_name and not isinstance(node, ast.ClassDef):
            source = _cut(file.lines, node)
            candidates.append(FunctionText(source, owner if _PRIVATE_NAME.search(source) else ""))
    if len(candidates) > 1:
        candidates = [text for text in candidates if _is_text_of(code, text)]
    if not candidates:
        raise BadValueError(f"the source of function {code.co_name} cannot be found in {code.co_filename}")
    return candidates[0]


def attribute_line(file: str, class_line: int, attribute: str) -> int:
    """The line on which a class sets an attribute, or else that of the class."""
    for node, _ in _parse(file).definitions.get(class_line, ()):
        for statement in reversed(node.body if isinstance(node, ast.ClassDef) else []):
            targets = getattr(statement, "targets", [getattr(statement, "target", statement)])
            if any(attribute in (getattr(each, "id", ""), getattr(each, "name", "")) for each in targets):
                return statement.lineno
    return class_line


def nested_codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_codes(constant)


@functools.lru_cache(maxsize=None)
def global_names(code: CodeType) -> list[str]:
    instructions = (each for nested in nested_codes(code) for each in dis.get_instructions(nested))
    return sorted({instruction.argval for instruction in instructions if instruction.opname in _GLOBAL_READS})


@functools.lru_cache(maxsize=None)
def _parse(file: str) -> _File:
    try:
        with open(file, "rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            text = decode_source(stream.read())
            tree = ast.parse(text)
    except (OSError, SyntaxError, ValueError):
        return _File([], {})
    definitions: dict[int, list[tuple[Any, str]]] = {}
    pending: list[tuple[ast.AST, str]] = [(tree, "")]
    while pending:
        node, owner = pending.pop()
        if isinstance(node, (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef)):
            for line in {node.lineno, *(each.lineno for each in getattr(node, "decorator_list", [])[:1])}:
                definitions.setdefault(line, []).append((node, owner))
        inner = node.name if isinstance(node, ast.ClassDef) else owner
        pending += ((child, inner) for child in ast.iter_child_nodes(node))
    return _File(text.split("\n"), definitions)


def _cut(lines: list[str], node: Any) -> str:
    """The node's text without its decorators, indent, blank lines or trailing spaces. Strings stay whole."""
    continued = set(_lines_that_continue_a_string(node))
    indent = lines[node.lineno - 1][: -len(lines[node.lineno - 1].lstrip())]
    kept = []
    for number in range(node.lineno, node.end_lineno + 1):
        start = node.col_offset if number == node.lineno else 0
        end = node.end_col_offset if number == node.end_lineno else None
        line = lines[number - 1].encode()[start:end].decode()
        if number + 1 not in continued:
            line = line.rstrip()
        if number in continued:
            kept.append(line)
        elif line:
            kept.append(line[len(indent) :] if line.startswith(indent) else line)
    source = "\n".join(kept)
    return f"({source})" if isinstance(node, ast.Lambda) else source


def _lines_that_continue_a_string(node: Any) -> Iterator[int]:
    if type(node).__name__ in ("Constant", "JoinedStr", "TemplateStr"):
        yield from range(node.lineno + 1, (node.end_lineno or 0) + 1)
    else:
        for child in ast.iter_child_nodes(node):
            yield from _lines_that_continue_a_string(child)


def _is_text_of(code: CodeType, text: FunctionText) -> bool:
    """Tells apart the lambdas of one line."""
    return _outline(compile_function(text.source, "", code.co_freevars, text.owner)) == _outline(code)


def _outline(code: CodeType) -> list[Any]:
    """The instructions, less what the compiler varies with the imports of the surrounding module."""
    outline: list[Any] = [code.co_varnames, code.co_argcount]
    for instruction in dis.get_instructions(code):
        value = instruction.argval
        if isinstance(value, CodeType):
            outline.append(_outline(value))
        elif instruction.opcode in dis.hasjrel or instruction.opcode in dis.hasjabs:
            outline.append(instruction.opname)
        elif instruction.opname not in ("PUSH_NULL", "EXTENDED_ARG") and not _is_nested_name(value):
            outline.append((instruction.opname.replace("METHOD", "ATTR"), type(value), value))
    return outline


def _is_nested_name(constant: object) -> bool:
    """Before Python 3.11, the qualified name of a nested function is a constant of its parent."""
    return isinstance(constant, str) and constant.endswith(">") and ".<" in constant
