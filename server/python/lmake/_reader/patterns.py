"""Parses target patterns, and numbers the stems of a rule."""

from __future__ import annotations

from typing import Any, Dict, Iterable, List, NamedTuple, Union

from . import regex
from .errors import BadValueError, suggest


class Field(NamedTuple):
    """What stands between braces in a pattern."""

    # A nameless stem is known by its rank among the pattern's nameless stems, static or star.
    key: str | int
    is_star: bool
    regex: str | None


Pattern = List[Union[str, Field]]
Piece = Dict[str, Any]


def literal_text(text: str, start: int) -> tuple[str, int]:
    """The text from `start` to the next field or to the end, with braces undoubled, and where it stops."""
    literal = ""
    while start < len(text):
        character = text[start]
        if character in "{}":
            if text[start : start + 2] == character * 2:
                start += 1
            elif character == "{":
                break
            else:
                raise BadValueError(f"lone }} in {text!r}", "consider : }} for a literal brace")
        literal += character
        start += 1
    return literal, start


def closing_brace(text: str, start: int) -> int | None:
    """Where the brace at `start` is closed. Escaped braces count, unless that leaves it open."""
    for skips_escapes in (False, True):
        depth, index = 0, start
        while index < len(text):
            depth += {"{": 1, "}": -1}.get(text[index], 0)
            if depth == 0:
                return index
            index += 2 if skips_escapes and text[index] == "\\" else 1
    return None


def parse(text: str) -> Pattern:
    pattern: Pattern = []
    ranks = {False: 0, True: 0}
    index = 0
    while index < len(text):
        literal, index = literal_text(text, index)
        if literal:
            pattern.append(literal)
        if index == len(text):
            break
        end = closing_brace(text, index)
        if end is None:
            raise BadValueError(f"a {{ is not closed in {text!r}", "consider : {{ for a literal brace")
        head, colon, definition = text[index + 1 : end].partition(":")
        is_star = head.rstrip().endswith("*")
        name = (head.rstrip()[:-1] if is_star else head).strip()
        if not (name.isidentifier() if name else colon):
            raise BadValueError(
                f"bad stem {text[index : end + 1]} in {text!r}",
                "a stem is {Name}, {Name:regex} or {:regex}, with a * before the colon for a star stem",
            )
        pattern.append(Field(name or ranks[is_star], is_star, definition if colon else None))
        ranks[is_star] += not name
        index = end + 1
    return pattern


def from_root(pattern: Pattern, cwd: str) -> Pattern:
    """Puts `cwd` in front of a pattern that does not start with a slash."""
    first, rest = (pattern[0], pattern[1:]) if pattern and isinstance(pattern[0], str) else ("", pattern)
    *directories, base = (first if first.startswith("/") else f"{cwd}/{first}").split("/")
    kept: list[str] = []
    for directory in directories:
        if directory == "..":
            if not kept:
                raise BadValueError("a target must be inside the repository")
            kept.pop()
        elif directory not in ("", "."):
            kept.append(directory)
    first = "/".join([*kept, base])
    whole: Pattern = [first, *rest] if first else list(rest)
    outline = "".join(part if isinstance(part, str) else "*" for part in whole)
    if any(part in ("", ".", "..") for part in outline.split("/")):
        raise BadValueError(f"{outline!r} is not the plain name of a file")
    return whole


def static_keys(pattern: Pattern) -> list[str | int]:
    return list(dict.fromkeys(part.key for part in pattern if isinstance(part, Field) and not part.is_star))


def show_keys(keys: Iterable[str | int]) -> str:
    return ", ".join(key if isinstance(key, str) else "a nameless one" for key in keys) or "none"


class StemTable:
    """The stems of one rule. Give it every definition, then the static stems, then ask for pieces."""

    def __init__(self, definitions: dict[str, str]) -> None:
        self.definitions: dict[str | int, str] = dict(definitions.items())
        self.static: dict[str | int, int] = {}
        self.stems: list[dict[str, Any]] = []
        self._stars: dict[tuple[str | int, bool, str], int] = {}

    def define(self, pattern: Pattern, shares_nameless: bool) -> None:
        for field in pattern:
            if isinstance(field, str) or field.regex is None:
                continue
            if isinstance(field.key, int) and (field.is_star or not shares_nameless):
                continue
            known = self.definitions.setdefault(field.key, field.regex)
            if known != field.regex:
                stem = f"stem {field.key}" if isinstance(field.key, str) else "a nameless stem"
                raise BadValueError(f"{stem} is defined both as {known!r} and as {field.regex!r}")

    def set_static(self, keys: Iterable[str | int]) -> None:
        for key in keys:
            self.static[key] = self._add(key, self._definition(key), is_star=False)

    def pieces(self, pattern: Pattern) -> list[Piece]:
        return [{"text": part} if isinstance(part, str) else {"stem": self._index(part)} for part in pattern]

    def has_star(self, pieces: list[Piece]) -> bool:
        return any(piece.get("stem", -1) >= len(self.static) for piece in pieces)

    def _index(self, field: Field) -> int:
        definition = self._definition(field.key) if field.regex is None else field.regex
        if not field.is_star and field.key in self.static and definition == self.definitions[field.key]:
            return self.static[field.key]
        star = (field.key, field.is_star, definition)
        if star not in self._stars:
            self._stars[star] = self._add(field.key, definition, is_star=True)
        return self._stars[star]

    def _definition(self, key: str | int) -> str:
        if key not in self.definitions:
            names = [name for name in self.definitions if isinstance(name, str) and not name.startswith("__")]
            hint = f"define it in stems, or in place as {{{key}:.+}}"
            raise BadValueError(f"stem {key} is not defined", hint, *([suggest(key, names)] if names else []))
        return self.definitions[key]

    def _add(self, key: str | int, definition: str, is_star: bool) -> int:
        index = len(self.stems)
        self.stems.append(
            {
                "name": key if isinstance(key, str) else None,
                "star": is_star,
                "python_regex": definition,
                "regex": regex.translate(definition, f"g{index}_"),
            }
        )
        return index
