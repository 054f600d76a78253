"""Rewrites a Python regular expression for `fancy-regex`, from Python's own parse of it."""

from __future__ import annotations

import importlib
import re
import sys
import warnings
from typing import Any, Iterable

from .errors import BadValueError
from .wire import RAW_BYTE_SHIFT

_parser: Any = importlib.import_module("re._parser" if sys.version_info >= (3, 11) else "sre_parse")

_NOTHING = r"[^\s\S]"
# The members of each category, in Unicode and then in ASCII. Rust's own \w and \s are not quite Python's.
_CATEGORIES = {
    "DIGIT": (r"\d", "0-9"),
    "WORD": (r"\p{L}\p{N}_", "0-9A-Za-z_"),
    "SPACE": (r"\s\x1c-\x1f", r"\x09-\x0d\x20"),
}
_CLASS_OPERATORS = "-&~"
_SINGLE_ITEMS = ("LITERAL", "NOT_LITERAL", "ANY", "IN", "SUBPATTERN", "BRANCH")
_REPEAT_SIGNS = {(0, None): "*", (1, None): "+", (0, 1): "?"}


def translate(regex: str, group_prefix: str) -> str:
    """Only groups that are referred to still capture, under names that start with `group_prefix`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            re.compile(regex)
            tree = _parser.parse(regex)
    except (re.error, OverflowError, RecursionError, ValueError) as error:
        raise BadValueError(f"bad regular expression {regex!r}: {error}") from None
    writer = _Writer(group_prefix)
    writer.flagged(tree, 0, tree.state.flags)  # Finds the references, which come after their groups.
    return writer.flagged(tree, 0, tree.state.flags)


class _Writer:
    def __init__(self, group_prefix: str) -> None:
        self.group_prefix = group_prefix
        self.referred: set[int] = set()

    def flagged(self, items: Any, outer: int, inner: int) -> str:
        """The items under the flags `inner`, where `outer` hold. It may be a bare alternation."""
        if len(items) == 1 and str(items[0][0]) == "BRANCH":
            text = self.alternation(items[0][1][1], inner)
        else:
            text = self.sequence(items, inner)
        letters = ((re.IGNORECASE, "i"), (re.DOTALL, "s"))
        on = "".join(letter for flag, letter in letters if inner & ~outer & flag)
        off = "".join(letter for flag, letter in letters if outer & ~inner & flag)
        return f"(?{on}{'-' if off else ''}{off}:{text})" if on or off else text

    def alternation(self, branches: Iterable[Any], flags: int) -> str:
        return "|".join(self.sequence(branch, flags) for branch in branches)

    def sequence(self, items: Any, flags: int) -> str:
        return "".join(self.item(str(kind), value, flags) for kind, value in items)

    def item(self, kind: str, value: Any, flags: int) -> str:
        if kind == "LITERAL":
            return _literal(value)
        if kind == "NOT_LITERAL":
            return _character_class([("NEGATE", None), ("LITERAL", value)], flags)
        if kind == "IN":
            return _character_class(value, flags)
        if kind == "ANY":
            return "."
        if kind == "AT":
            return _anchor(str(value), flags)
        if kind == "BRANCH":
            return f"(?:{self.alternation(value[1], flags)})"
        if kind == "SUBPATTERN":
            return self.group(flags, *value)
        if kind.endswith("_REPEAT"):
            return self.repeat(flags, kind, *value)
        if kind == "ATOMIC_GROUP":
            return f"(?>{self.sequence(value, flags)})"
        if kind in ("ASSERT", "ASSERT_NOT"):
            opening = ("<" if value[0] < 0 else "") + ("=" if kind == "ASSERT" else "!")
            return f"(?{opening}{self.sequence(value[1], flags)})"
        if kind == "GROUPREF":
            return rf"\k<{self.refer(value)}>"
        if kind == "GROUPREF_EXISTS":
            group, if_set, if_unset = value
            branches = f"(?:{self.sequence(if_set, flags)})|(?:{self.sequence(if_unset or (), flags)})"
            return f"(?(<{self.refer(group)}>){branches})"
        if kind == "FAILURE":
            return _NOTHING
        raise BadValueError(f"a regular expression uses {kind}, which lmake does not support")

    def refer(self, group: int) -> str:
        self.referred.add(group)
        return f"{self.group_prefix}{group}"

    def group(self, flags: int, number: int | None, added: int, removed: int, items: Any) -> str:
        inner = (flags | added) & ~removed & ~(re.ASCII if added & re.UNICODE else 0)
        text = self.flagged(items, flags, inner)
        if number in self.referred:
            return f"(?P<{self.group_prefix}{number}>{text})"
        return text if (inner ^ flags) & (re.IGNORECASE | re.DOTALL) else f"(?:{text})"

    def repeat(self, flags: int, kind: str, least: int, most: int | None, items: Any) -> str:
        text = self.sequence(items, flags)
        if items.getwidth()[1] == 0:  # `fancy-regex` refuses to repeat what has no width.
            return text if least else f"(?:{text}|)"
        if len(items) != 1 or str(items[0][0]) not in _SINGLE_ITEMS:
            text = f"(?:{text})"
        most = None if most == _parser.MAXREPEAT else most
        bounds = least if least == most else f"{least},{'' if most is None else most}"
        text += _REPEAT_SIGNS.get((least, most), f"{{{bounds}}}")
        return {"MAX_REPEAT": text, "MIN_REPEAT": text + "?", "POSSESSIVE_REPEAT": f"(?>{text})"}[kind]


def _literal(point: int) -> str:
    if 0xD800 <= point <= 0xDFFF:
        return _literal(point + RAW_BYTE_SHIFT) if 0xDC80 <= point <= 0xDCFF else _NOTHING
    character = chr(point)
    if character in r"\.+*?()|[]{}^$#":
        return "\\" + character
    return character if "!" <= character <= "~" else rf"\x{{{point:x}}}"


def _character_class(items: Iterable[tuple[Any, Any]], flags: int) -> str:
    negation = members = ""
    for kind, value in items:
        if str(kind) == "NEGATE":
            negation = "^"
        elif str(kind) == "CATEGORY":
            name = str(value)
            category = _CATEGORIES[name.rpartition("_")[2]][bool(flags & re.ASCII)]
            members += f"[^{category}]" if "_NOT_" in name else category
        else:
            members += _span(*(value if str(kind) == "RANGE" else (value, value)))
    return f"[{negation}{members or _NOTHING}]"


def _span(first: int, last: int) -> str:
    """Characters of a class, less the surrogates, of which some stand for raw bytes."""
    spans = [
        (first, min(last, 0xD7FF)),
        (max(first, 0xE000), last),
        (max(first, 0xDC80) + RAW_BYTE_SHIFT, min(last, 0xDCFF) + RAW_BYTE_SHIFT),
    ]
    return "".join(_members(low, high) for low, high in spans)


def _members(low: int, high: int) -> str:
    if low > high:
        return ""
    # `fancy-regex` drops the backslash before these operators, so each gets a class of its own.
    if chr(low) in _CLASS_OPERATORS:
        return f"[{chr(low)}]" + _members(low + 1, high)
    if chr(high) in _CLASS_OPERATORS:
        return _members(low, high - 1) + f"[{chr(high)}]"
    return _literal(low) + (f"-{_literal(high)}" if high > low else "")


def _anchor(name: str, flags: int) -> str:
    if name.endswith("BOUNDARY"):
        word = f"[{_CATEGORIES['WORD'][bool(flags & re.ASCII)]}]"
        after_word, after_other = ("=", "!") if "_NON_" in name else ("!", "=")
        return f"(?:(?<={word})(?{after_word}{word})|(?<!{word})(?{after_other}{word}))"
    return {
        "AT_BEGINNING": "(?m:^)" if flags & re.MULTILINE else r"\A",
        "AT_BEGINNING_STRING": r"\A",
        "AT_END": "(?m:$)" if flags & re.MULTILINE else r"(?=\n?\z)",
        "AT_END_STRING": r"\z",
    }[name]
