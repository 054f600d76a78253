"""Tells which details of functions and classes some code may read.

Annotations, docstrings and the like seldom matter to a job, and an edit to them should not rerun it. So the
serializer writes such a detail only for code that names a way to read it.
"""

from __future__ import annotations

import ast
import dis
import enum
import functools
import os
import sys
from types import CodeType, FunctionType, ModuleType
from typing import Any, Iterable, Iterator

from . import modules
from .source_text import nested_codes


class Detail(enum.Enum):
    ANNOTATIONS = enum.auto()
    # The globals that annotations name within strings.
    QUOTED_NAMES = enum.auto()
    FIELD_TYPES = enum.auto()
    FIELD_METADATA = enum.auto()
    DOCSTRINGS = enum.auto()
    QUALIFIED_NAMES = enum.auto()
    # What `pickle` needs to find a definition by its name.
    PICKLING = enum.auto()
    # A dataclass's `slots` and `match_args`.
    LAYOUT = enum.auto()
    TYPE_PARAMETERS = enum.auto()


# Code reads a detail if it has all the words of one of these phrases.
_PHRASES = {
    Detail.ANNOTATIONS: "__annotations__, __annotate__, get_type_hints, get_annotations, inspect signature, "
    "inspect Signature, getfullargspec, singledispatch register, singledispatchmethod register",
    Detail.QUOTED_NAMES: "get_type_hints, eval_str, eval, singledispatch register, ForwardRef evaluate",
    Detail.FIELD_TYPES: "dataclasses fields type, __dataclass_fields__ type",
    Detail.FIELD_METADATA: "dataclasses fields metadata, __dataclass_fields__ metadata, "
    "dataclasses fields doc",
    Detail.DOCSTRINGS: "__doc__, getdoc, pydoc, doctest",
    Detail.QUALIFIED_NAMES: "__qualname__, __module__",
    Detail.PICKLING: "pickle, _pickle, shelve",
    Detail.LAYOUT: "__slots__, __dict__, __match_args__, AttributeError",
    Detail.TYPE_PARAMETERS: "__orig_bases__, __orig_class__, __parameters__, __type_params__, __bases__, "
    "__mro__, get_original_bases, get_type_hints",
}
_SIGNS = {detail: [set(phrase.split()) for phrase in text.split(",")] for detail, text in _PHRASES.items()}
# These live on annotations, but read them too deep down to be seen, or in compiled code.
_TYPED_PACKAGES = {
    *("pydantic", "msgspec", "cattr", "cattrs", "dacite", "dataclasses_json", "marshmallow_dataclass"),
    *("mashumaro", "serde", "omegaconf", "simple_parsing", "tyro", "typer", "beartype", "typeguard"),
}
_WORDS = {word for signs in _SIGNS.values() for sign in signs for word in sign}
_BUILTINS = ("eval", "AttributeError")
_NAMING_OPERATIONS = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_NAME", "IMPORT_FROM")
# Nearly any large package has the words of the other details, for reasons of its own.
_READ_BY_PACKAGES = {Detail.ANNOTATIONS, Detail.QUOTED_NAMES, Detail.FIELD_TYPES, Detail.FIELD_METADATA}
_FOLLOWED_CALLS = 4
_IS_FUNCTION = 0x02
_LIBRARY = os.path.join(os.path.dirname(os.__file__), "")


def read_by(codes: list[CodeType], imported: Iterable[object]) -> set[Detail]:
    """`imported` are the modules, functions and classes that the code takes from elsewhere."""
    values = list(_with_named_members(imported, codes))
    found = _details(_words(codes, values))
    for value in values:
        if isinstance(value, (FunctionType, type)) and not _is_standard(value):
            found |= _read_by_imported(value)
        elif not isinstance(value, ModuleType) and not _is_standard(type(value)):
            found |= _read_by_imported(type(value))
    return found


@functools.lru_cache(maxsize=None)
def subscripted_names(source: str) -> set[str]:
    """Each `name` of a `name[...]` that a function evaluates."""
    function: Any = ast.parse(source).body[0]
    pending, names = list(getattr(function, "body", [function])), set()
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Subscript):
            names.add(getattr(node.value, "id", getattr(node.value, "attr", "")))
        unevaluated = node.annotation if isinstance(node, ast.AnnAssign) else None
        pending += (child for child in ast.iter_child_nodes(node) if child is not unevaluated)
    return names


def _details(words: set[str]) -> set[Detail]:
    found = {detail for detail, signs in _SIGNS.items() if any(sign <= words for sign in signs)}
    return found if words.isdisjoint(_TYPED_PACKAGES) else found | _READ_BY_PACKAGES


def _words(codes: Iterable[CodeType], values: Iterable[object]) -> set[str]:
    words = {word for code in codes for word in _code_words(code)}
    for value in values:
        if isinstance(value, ModuleType):
            words.add(value.__name__.partition(".")[0])
        elif not _is_standard(value):
            words.add(str(value.__module__).partition(".")[0])
        elif callable(value) and value is not type:
            words |= {getattr(value, "__name__", ""), getattr(value, "__module__", "")}
    return words


@functools.lru_cache(maxsize=None)
def _code_words(code: CodeType) -> set[str]:
    # As in `getattr(value, '__doc__')`, or a keyword argument. A class body names its own attributes so.
    constants = code.co_consts if code.co_flags & _IS_FUNCTION else ()
    texts = [each for constant in constants for each in (constant if type(constant) is tuple else [constant])]
    words = {text for text in texts if isinstance(text, str) and "_" in text and text in _WORDS}
    tops = {name.partition(".")[0] for name in code.co_names}
    if tops & _WORDS or tops & _TYPED_PACKAGES:
        naming = (each for each in dis.get_instructions(code) if each.opname in _NAMING_OPERATIONS)
        words |= {each.argval.partition(".")[0] for each in naming}
        words |= {name for name in _BUILTINS if name in code.co_names}
    return words


def _with_named_members(values: Iterable[object], codes: Iterable[CodeType]) -> Iterator[object]:
    names = {name for code in codes for name in code.co_names}
    pending, seen = list(values), set()
    while pending:
        value = pending.pop()
        if id(value) not in seen:
            seen.add(id(value))
            yield value
            if issubclass(type(value), ModuleType):
                members = [vars(value)[name] for name in names & vars(value).keys()]
                pending += filter(_is_definition, members)


def _is_definition(value: object) -> bool:
    """Anything else may be a proxy, which runs code as it is looked at."""
    return issubclass(type(value), (ModuleType, FunctionType, type))


def _is_standard(value: object) -> bool:
    name = str(getattr(value, "__module__", None))
    file = getattr(sys.modules.get(name), "__dict__", {}).get("__file__") or _LIBRARY
    return name.partition(".")[0] == "lmake" or (file.startswith(_LIBRARY) and "-packages/" not in file)


def _read_by_imported(start: FunctionType | type) -> set[Detail]:
    """Follows the functions that it names, and those that they name, for a few steps."""
    if id(start) not in _followed:
        found: set[Detail] = set()
        layer, seen = [start], {id(start)}
        for _ in range(_FOLLOWED_CALLS):
            functions, layer = [function for each in layer for function in _functions(each)], []
            for function in functions:
                details, values = _look_into(function)
                found |= details
                layer += (value for value in values if id(value) not in seen)
                seen.update(map(id, values))
        _followed[id(start)] = start, found
    return _followed[id(start)][1]


# By identity, as a class may not be hashable. Each entry keeps its definition alive.
_followed: dict[int, tuple[object, set[Detail]]] = {}


def _functions(value: object) -> list[FunctionType]:
    if not isinstance(value, type):
        return [value] if isinstance(value, FunctionType) else []
    members = [each for base in value.__mro__ if not _is_standard(base) for each in vars(base).values()]
    members = [each.__func__ if type(each) in (classmethod, staticmethod) else each for each in members]
    return [each for each in members if type(each) is FunctionType and each.__code__.co_filename[:1] != "<"]


@functools.lru_cache(maxsize=None)
def _look_into(function: FunctionType) -> tuple[set[Detail], list[Any]]:
    codes = list(nested_codes(function.__code__))
    named = [function.__globals__.get(name) for code in codes for name in code.co_names]
    named.append(vars(function).get("__wrapped__"))
    values = list(_with_named_members(filter(_is_definition, named), codes))
    details = _details(_words(codes, values))
    try:
        is_package = modules.search_directory(function.__globals__["__name__"]) is None
    except LookupError:
        is_package = False
    callees = [each for each in values if not isinstance(each, ModuleType) and not _is_standard(each)]
    return details & _READ_BY_PACKAGES if is_package else details, callees
