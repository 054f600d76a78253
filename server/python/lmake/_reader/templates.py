"""Splits the f-strings of a rule into what is known now, what the server fills in, and what needs Python."""

from __future__ import annotations

import functools
import re
from types import CodeType
from typing import Any, Callable, Collection, NamedTuple

from .errors import BadValueError
from .patterns import Piece, StemTable, closing_brace, literal_text
from .serializer import MISSING, Serializer
from .source_text import global_names

_STEM_DEFINITION = re.compile(r"\{\s*(\w+)\s*:(.*)\}", re.DOTALL)


class _Field(NamedTuple):
    """One `{...}`, as the source of an f-string."""

    source: str
    code: CodeType
    # Set if the field is nothing but a name.
    name: str | None


class Place(NamedTuple):
    """Where an f-string was written."""

    attribute: str
    file: str
    module_globals: dict[str, Any]


class _Formula(NamedTuple):
    source: str
    text: str
    place: Place
    job_names: Collection[str]


class Templates:
    """`known` has the pieces that stand for each static stem, and for the targets that have some."""

    def __init__(
        self,
        stems: StemTable,
        known: dict[str, list[Piece]],
        job_names: Collection[str],
        look_up: Callable[[str, dict[str, Any]], Any],
    ) -> None:
        self._stems = stems
        self._known = known
        self._job_names = job_names
        self._look_up = look_up
        self._serializer = Serializer(job_names, look_up)
        self._formulas: list[_Formula] = []
        self._entries: list[str] = []

    def template(self, text: str, place: Place, more_names: Collection[str] = ()) -> dict[str, Any]:
        """The server's `Template`. `more_names` are job values that only this f-string sees."""
        job_names = {*self._job_names, *more_names}
        parts = [self._fold(part, place, job_names) for part in self._split(text)]
        if all(isinstance(part, str) or part.name in self._known for part in parts):
            return {"pieces": self._pieces(parts)}
        source = " ".join(repr(part) if isinstance(part, str) else part.source for part in parts if part)
        self._formulas.append(_Formula(f"lambda: ({source})", text, place, job_names))
        self._entries.append(self._write(self._formulas[-1]))
        while serializer := self._serializer.again():
            self._serializer = serializer
            self._entries = list(map(self._write, self._formulas))
        return {"python": len(self._formulas) - 1}

    def _write(self, formula: _Formula) -> str:
        place = formula.place
        self._serializer.job_names = formula.job_names
        variable = self._serializer.formula(formula.source, place.module_globals)
        self._serializer.finish()
        return f"({variable}, {place.attribute!r}, {place.file!r}, {formula.text!r})"

    def evaluator(self) -> str:
        if not self._formulas:
            return ""
        statements = [
            *self._serializer.statements,
            f"formulas = [{', '.join(self._entries)}]",
            f"environment = {self._serializer.consulted_variables()!r}",
        ]
        return "\n".join(statements) + "\n"

    def _split(self, text: str) -> list[str | _Field]:
        parts: list[str | _Field] = []
        index = 0
        while index < len(text):
            literal, index = literal_text(text, index)
            parts.append(literal)
            if index < len(text):
                field, index = self._defined_stem(text, index) or _next_field(text, index)
                parts.append(field)
        return parts

    def _defined_stem(self, text: str, start: int) -> tuple[_Field, int] | None:
        """A stem may repeat its definition, where an f-string would have a format."""
        end = closing_brace(text, start)
        found = _STEM_DEFINITION.fullmatch(text[start : end + 1]) if end else None
        if end is None or found is None or found[1] not in self._stems.static:
            return None
        name, definition = found[1], self._stems.definitions[found[1]]
        if found[2] == definition:
            return _next_field(f"{{{name}}}", 0)[0], end + 1
        if "{" not in found[2] and not _is_format(found[2]):
            raise BadValueError(f"stem {name} is defined both as {definition!r} and as {found[2]!r}")
        return None

    def _fold(self, part: str | _Field, place: Place, job_names: Collection[str]) -> str | _Field:
        if isinstance(part, str):
            return part
        names = global_names(part.code)
        if any(name in job_names for name in names):
            return part
        values = {name: self._look_up(name, place.module_globals) for name in names}
        if not all(isinstance(value, (str, int, float)) for value in values.values()):
            probe = Serializer(job_names, self._look_up)
            try:
                probe.formula(f"lambda: {part.source}", place.module_globals)
                probe.finish()
            except BadValueError:
                pass  # What cannot be sent to the evaluator may still be evaluated here.
            if probe.needs_job:
                return part
        try:
            return str(
                eval(part.code, {name: value for name, value in values.items() if value is not MISSING})
            )
        except (Exception, SystemExit):
            return part  # It is only an error once a job needs it.

    def _pieces(self, parts: list[str | _Field]) -> list[Piece]:
        pieces: list[Piece] = []
        for part in parts:
            for piece in [{"text": part}] if isinstance(part, str) else self._known[str(part.name)]:
                if "text" in piece and pieces and "text" in pieces[-1]:
                    pieces[-1] = {"text": pieces[-1]["text"] + piece["text"]}
                elif piece.get("text") != "":
                    pieces.append(piece)
        return pieces


def constant_text(template: dict[str, Any]) -> str | None:
    pieces = template.get("pieces")
    if pieces is None or any("stem" in piece for piece in pieces):
        return None
    return "".join(piece["text"] for piece in pieces)


# Many deps name the same few stems.
@functools.lru_cache(maxsize=None)
def _compile(source: str) -> CodeType:
    return compile(source, "<f-string>", "eval", dont_inherit=True)


def _next_field(text: str, start: int) -> tuple[_Field, int]:
    """The field ends at the first closing brace with which Python accepts it."""
    problem = "a { is not closed"
    for brace in re.finditer("}", text[start:]):
        field = text[start : start + brace.end()]
        quote = '"""' if "'''" in field else "'''"
        source = f"rf{quote}{field}{quote}"
        try:
            code = _compile(source)
        except SyntaxError as error:
            problem = error.msg
            continue
        name = field[1:-1].strip()
        return _Field(source, code, name if name.isidentifier() else None), start + brace.end()
    raise BadValueError(f"bad f-string {text!r}: {problem}")


def _is_format(specification: str) -> bool:
    try:
        format("", specification)
    except ValueError:
        return False
    return True
