"""Checks a value of Lmakefile.py, and gives it the form that the server expects."""

from __future__ import annotations

import math
import os
from typing import Any, Iterable, Mapping

from .errors import BadValueError, show_value, suggest

# The server's 32-bit counts, and durations that are safe to add to a date.
LARGEST_COUNT = 2**32 - 1
_LONGEST_TIME = 1e9


def wrong(value: object, expected: str) -> BadValueError:
    return BadValueError(f"expected {expected}, not {show_value(value)}")


def text(value: object) -> str:
    if isinstance(value, os.PathLike):
        value = os.fsdecode(value)
    if not isinstance(value, str):
        raise wrong(value, "a str")
    if "\0" in value:
        raise wrong(value, "a str with no NUL character")
    return str.__str__(value)


def number(value: object) -> float:
    if not isinstance(value, (int, float)) or value != value:
        raise wrong(value, "a number")
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def seconds(value: object) -> float:
    if number(value) < 0:
        raise wrong(value, "a number of seconds, 0 or more")
    return min(number(value), _LONGEST_TIME)


def count(value: object, least: int = 0, most: int = 2**63 - 1) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, int):
        raise wrong(value, "an int")
    if not least <= value <= most:
        raise wrong(value, f"an int of {least} or more" if value < least else f"an int up to {most}")
    return int(value)


def limit(value: object, least: int = 0) -> int:
    """A count where anything huge, infinity included, means no limit."""
    return LARGEST_COUNT if number(value) > LARGEST_COUNT else count(value, least)


def sequence(value: object) -> list[Any]:
    if not isinstance(value, (list, tuple)):
        raise wrong(value, "a list or a tuple")
    return list(value)


def mapping(value: object) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise wrong(value, "a dict")
    return value


def identifier(value: object) -> str:
    if not isinstance(value, str) or not value.isidentifier():
        raise wrong(value, "a Python identifier as the key")
    return value


def choice(value: object, choices: Iterable[str], what: str) -> str:
    """One of the snake_case `choices`, which may be written in CamelCase."""
    word = text(value)
    for candidate in choices:
        if word.lower() in (candidate, candidate.replace("_", "")):
            return candidate
    raise BadValueError(f"unknown {what} {word!r}", suggest(word, choices))


def flagged(value: object, bits: Mapping[str, int]) -> tuple[str, dict[str, bool]]:
    """Splits a name, or a name followed by flags, into the name and the flags that it turns on or off."""
    name, *words = value if isinstance(value, (list, tuple)) and value else [value]
    flags = {}
    for word in map(text, words):
        is_on = not word.startswith("-")
        flags[choice(word if is_on else word[1:], bits, "flag")] = is_on
    return text(name), flags
