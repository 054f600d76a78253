"""The serializer's cases for annotations, and for the objects of `typing` that `pickle` cannot take apart."""

from __future__ import annotations

import ast
import sys
import typing
from typing import TYPE_CHECKING, Any, Iterator

from .details import Detail

if TYPE_CHECKING:
    from .serializer import Serializer

_HOMES = ("typing", "typing_extensions", "annotationlib")
_VARIANCES = ("covariant", "contravariant", "infer_variance")
# `dataclass` looks these up in the module, even if annotations are strings.
_FIELD_MARKERS = ("ClassVar", "InitVar", "KW_ONLY")


def rebuild(writer: Serializer, value: Any) -> str | None:
    kind = type(value)
    if kind.__module__ not in _HOMES:
        return None
    arguments: list[Any] = []
    options: dict[str, Any] = {}
    if kind.__name__ == "ForwardRef":
        module = getattr(value, "__forward_module__", None)
        return writer.call(kind, value.__forward_arg__, **({"module": module} if module else {}))
    if kind.__name__ in ("TypeVar", "ParamSpec", "TypeVarTuple"):
        arguments += getattr(value, "__constraints__", ())
        options = {name: True for name in _VARIANCES if getattr(value, f"__{name}__", False)}
        if getattr(value, "__bound__", None) not in (None, type(None)):
            options["bound"] = value.__bound__
        if sys.version_info >= (3, 13) and value.has_default():
            options["default"] = value.__default__
    elif kind.__name__ == "NewType":
        arguments = [value.__supertype__]
    elif kind.__name__ == "TypeAliasType":
        return _alias(writer, value)
    else:
        return None
    variable = writer.define(value, value.__name__, writer.call(kind, value.__name__, *arguments, **options))
    if kind.__name__ == "NewType":
        writer.assign(variable, "__module__", value.__module__)
    return variable


def _alias(writer: Serializer, alias: Any) -> str:
    name, parameters = alias.__name__, alias.__type_params__
    if parameters or type(alias).__module__ != "typing":
        return writer.define(
            alias, name, writer.call(type(alias), name, alias.__value__, type_params=parameters)
        )
    # Its value comes afterwards, as it may hold the alias.
    cell = writer.define(object(), "cell", "script.cell()")
    variable = writer.define(alias, name, f"{writer.load('lmake._classes')}.make_alias({name!r}, {cell})")
    try:
        value = alias.__value__
    except Exception:
        return variable  # It names what only a type checker has.
    writer.assign(cell, "cell_contents", value)
    return variable


def has_annotations(owner: Any) -> bool:
    """Evaluates none of them."""
    if sys.version_info >= (3, 14) and getattr(owner, "__annotate__", None):
        return True
    return bool(annotations_of(owner))


def annotations_of(owner: Any) -> dict[str, Any]:
    if sys.version_info >= (3, 14):
        import annotationlib

        return annotationlib.get_annotations(owner, format=annotationlib.Format.FORWARDREF)
    found = vars(owner).get("__annotations__") if isinstance(owner, type) else owner.__annotations__
    return found if isinstance(found, dict) else {}


def write_annotations(writer: Serializer, variable: str, owner: Any, home: dict[str, Any]) -> None:
    """`home` has the globals of the module that defines `owner`."""
    if has_annotations(owner) and writer.wants(Detail.ANNOTATIONS):
        annotations = annotations_of(owner)
        writer.assign(variable, "__annotations__", annotations)
        for annotation in annotations.values():
            write_quoted_names(writer, annotation, home)
    if getattr(owner, "__type_params__", ()) and writer.wants(Detail.TYPE_PARAMETERS):
        writer.assign(variable, "__type_params__", owner.__type_params__)


def write_quoted_names(writer: Serializer, annotation: Any, home: dict[str, Any]) -> None:
    for text in _quoted(annotation):
        if writer.wants(Detail.QUOTED_NAMES):
            try:
                _write_names(writer, ast.parse(text.strip(), mode="eval").body, home)
            except (SyntaxError, ValueError):
                continue  # An annotation may be any text.


def write_inner_names(writer: Serializer, source: str, home: dict[str, Any]) -> None:
    """For the definitions within a function whose annotations are all strings."""
    function = ast.parse(source).body[0]
    for node in (each for statement in getattr(function, "body", ()) for each in ast.walk(statement)):
        annotations = [getattr(node, "returns", None), node.annotation if isinstance(node, ast.arg) else None]
        if isinstance(node, ast.ClassDef):
            fields = [each.annotation for each in node.body if isinstance(each, ast.AnnAssign)]
            annotations += fields
            for field in fields if node.decorator_list else ():
                writer.publish(home)
                head = field.value if isinstance(field, ast.Subscript) else field
                if getattr(head, "id", getattr(head, "attr", "")) in _FIELD_MARKERS:
                    _write_names(writer, head, home)
        for annotation in filter(None, annotations):
            if writer.wants(Detail.QUOTED_NAMES):
                _write_names(writer, annotation, home)


def _write_names(writer: Serializer, expression: ast.expr, home: dict[str, Any]) -> None:
    writer.publish(home, compile(ast.Expression(expression), "<annotation>", "eval", dont_inherit=True))
    pending: list[ast.AST] = [expression]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Constant):
            write_quoted_names(writer, node.value, home)
        elif not (isinstance(node, ast.Subscript) and "'Literal'" in ast.dump(node.value)):
            pending += ast.iter_child_nodes(node)


def _quoted(annotation: Any) -> Iterator[str]:
    if isinstance(annotation, (str, typing.ForwardRef)):
        yield annotation if isinstance(annotation, str) else annotation.__forward_arg__
    elif typing.get_origin(annotation) not in (None, typing.Literal):
        for argument in getattr(annotation, "__args__", ()):
            yield from _quoted(argument)
