"""The serializer's cases for classes. One that Python generated is generated again."""

from __future__ import annotations

import collections
import contextlib
import enum
import functools
import sys
import types
from typing import TYPE_CHECKING, Any, Generic

from . import hints
from .details import Detail

if TYPE_CHECKING:
    from .serializer import Serializer

# Python fills these in by itself, or they tell where the class stands in its file, or they are details.
_NOT_COPIED = {
    *("__dict__", "__weakref__", "__doc__", "__firstlineno__", "__static_attributes__", "__slotnames__"),
    *("__annotations__", "__annotate__", "__annotate_func__", "__annotations_cache__"),
    *("__orig_bases__", "__parameters__", "__type_params__"),
    *("__abstractmethods__", "_abc_impl", "__dataclass_fields__", "__dataclass_params__"),
}
_METHOD_TYPES = (types.FunctionType, staticmethod, classmethod, property, functools.cached_property)
_FIELD_OPTIONS = ("default", "default_factory", "init", "repr", "hash", "compare", "kw_only")
_DATACLASS_OPTIONS = ("init", "repr", "eq", "order", "unsafe_hash", "frozen")
_KEY_SETS = ("__required_keys__", "__optional_keys__", "__readonly_keys__", "__mutable_keys__")
_ENUM_TEXTS = ("__str__", "__repr__", "__format__")


def rebuild(writer: Serializer, cls: Any) -> str:
    own = {name: value for name, value in vars(cls).items() if not _is_generated(cls, name, value)}
    if type(cls).__name__ == "_TypedDictMeta":
        variable = _typed_dict(writer, cls)
    elif _is_named_tuple(cls):
        variable = _named_tuple(writer, cls, own)
    elif issubclass(cls, enum.Enum):
        variable = _enumeration(writer, cls, own)
    else:
        variable = _ordinary(writer, cls, own)
    _write_details(writer, variable, cls)
    return variable


def _write_details(writer: Serializer, variable: str, cls: Any) -> None:
    home = getattr(sys.modules.get(cls.__module__), "__dict__", {})
    hints.write_annotations(writer, variable, cls, home)
    is_dataclass = "__dataclass_params__" in vars(cls)
    if is_dataclass:
        _write_field_details(writer, variable, cls, home)
    if isinstance(vars(cls).get("__doc__"), str) and writer.wants(Detail.DOCSTRINGS):
        writer.assign(variable, "__doc__", cls.__doc__)
    is_pickled = writer.wants(Detail.PICKLING)
    # The `repr` of a dataclass shows the qualified name.
    is_shown = is_pickled or (is_dataclass and cls.__dataclass_params__.repr)
    if cls.__qualname__ != cls.__name__ and (is_shown or writer.wants(Detail.QUALIFIED_NAMES)):
        writer.assign(variable, "__qualname__", cls.__qualname__)
    is_made_elsewhere = issubclass(cls, enum.Enum) or _is_named_tuple(cls)
    is_looked_up = is_pickled or (hints.has_annotations(cls) and writer.wants(Detail.QUOTED_NAMES))
    if is_made_elsewhere and (is_looked_up or writer.wants(Detail.QUALIFIED_NAMES)):
        writer.assign(variable, "__module__", cls.__module__)
    if is_pickled:
        writer.publish_definition(cls, home)


def _ordinary(writer: Serializer, cls: Any, own: dict[str, Any]) -> str:
    # Data comes afterwards, as it may hold instances of the class.
    body = {name: value for name, value in own.items() if _shapes_class(name, value)}
    later = {name: value for name, value in own.items() if name not in body}
    is_checked = getattr(cls, "_is_runtime_protocol", False) and vars(cls).get("_is_protocol")
    if is_checked and hints.has_annotations(cls):
        body["__annotations__"] = dict.fromkeys(hints.annotations_of(cls), object)
    start = _start_of_creation(writer, cls)
    if "__dataclass_params__" in vars(cls):
        creation = _dataclass_creation(writer, cls, start, body)
    else:
        creation = f"{start}, {writer.expression(body)})"
    variable = writer.define(cls, cls.__name__, creation)
    for name, value in later.items():
        writer.assign(variable, name, value)
    return variable


def _start_of_creation(writer: Serializer, cls: Any) -> str:
    """A call that still lacks the body of the class."""
    if "__orig_bases__" in vars(cls) and writer.wants_parameters(cls):
        maker, bases = f"{writer.load('lmake._classes')}.make_generic", cls.__orig_bases__
    else:
        maker, bases = "script.make_class", tuple(base for base in cls.__bases__ if base is not Generic)
    return f"{maker}({writer.joined([type(cls), cls.__name__, bases])}"


def _typed_dict(writer: Serializer, cls: Any) -> str:
    maker = f"{writer.load(type(cls).__module__)}.TypedDict"
    variable = writer.define(cls, cls.__name__, f"{maker}({cls.__name__!r}, {{}}, total={cls.__total__!r})")
    for name in ("__module__", *_KEY_SETS):
        if vars(cls).get(name):
            writer.assign(variable, name, vars(cls)[name])
    _write_parameters(writer, variable, cls)
    return variable


def _is_named_tuple(cls: Any) -> bool:
    return "_fields" in vars(cls) and [base for base in cls.__bases__ if base is not Generic] == [tuple]


def _named_tuple(writer: Serializer, cls: Any, own: dict[str, Any]) -> str:
    options: dict[str, Any] = {"defaults": tuple(cls._field_defaults.values())}
    if any(name.startswith("_") for name in cls._fields):
        options["rename"] = True
    creation = writer.call(collections.namedtuple, cls.__name__, cls._fields, **options)
    variable = writer.define(cls, cls.__name__, creation)
    for name, value in own.items():
        if isinstance(value, _METHOD_TYPES) and not (
            name == "__class_getitem__" and Generic in cls.__bases__
        ):
            writer.assign(variable, name, value)
    writer.assign_if_named(variable, {name: own[name] for name in _public(own) if name not in cls._fields})
    _write_parameters(writer, variable, cls)
    if hints.has_annotations(cls) and writer.wants(Detail.ANNOTATIONS):
        writer.assign(f"{variable}.__new__", "__annotations__", hints.annotations_of(cls))
    return variable


def _write_parameters(writer: Serializer, variable: str, cls: Any) -> None:
    """For a class that takes `[...]` as its built-in base does."""
    if vars(cls).get("__parameters__") and writer.wants(Detail.TYPE_PARAMETERS):
        writer.assign(variable, "__parameters__", cls.__parameters__)


def _enumeration(writer: Serializer, cls: Any, own: dict[str, Any]) -> str:
    body = {name: value for name, value in own.items() if isinstance(value, _METHOD_TYPES)}
    body.pop("_new_member_", None)
    members = cls.__members__
    is_replayed = _values_make_members(cls)
    if is_replayed:
        body.update({name: member.value for name, member in members.items()})
        creation = f"{_start_of_creation(writer, cls)}, {writer.expression(body)})"
    else:
        parts = {name: (member._value_, _data(member)) for name, member in members.items()}
        arguments = writer.joined([type(cls), cls.__name__, cls.__bases__, body, cls._member_type_, parts])
        creation = f"{writer.load('lmake._classes')}.make_enumeration({arguments})"
    variable = writer.define(cls, cls.__name__, creation)
    set_again = {name for code in _initializers(cls) for name in code.co_names}
    for member in {member._name_: member for member in members.values()}.values():
        text, attributes = f"{variable}[{member._name_!r}]", _attributes(member)
        if is_replayed:
            writer.assign_if_named(text, {name: attributes[name] for name in attributes.keys() - set_again})
        elif attributes:
            writer.restore(text, member, (attributes, [], []), through_protocol=False)
    others = _public(vars(cls)) - members.keys() - body.keys()
    writer.assign_if_named(variable, {name: vars(cls)[name] for name in others})
    for name, value in _enumeration_settings(cls, body).items():
        writer.assign(variable, name, value)
    return variable


def _values_make_members(cls: Any) -> bool:
    """Not if `__new__` or a data type took other arguments, of which nothing is left."""
    members = cls.__members__.values()
    if any("_value_" in code.co_names for code in _initializers(cls)):
        return False
    if "__new_member__" in vars(cls):
        is_bare = all(not _attributes(each) and _data(each) in ((), (each._value_,)) for each in members)
        return is_bare and not _initializers(cls)
    is_built_in = cls._member_type_.__module__ == "builtins" or issubclass(cls, tuple)
    return is_built_in and not _is_written_by_user(getattr(cls, "__new_member__", cls._member_type_.__new__))


def _initializers(cls: Any) -> list[types.CodeType]:
    found = (vars(base).get("__init__") for base in cls.__mro__)
    return [each.__code__ for each in found if each and _is_written_by_user(each)]


def _data(member: Any) -> tuple[Any, ...]:
    """The arguments that make a member the `int`, the `str` or the like that it also is."""
    arguments = getattr(type(member)._member_type_, "__getnewargs__", None)
    return tuple(arguments(member)) if arguments else ()


def _attributes(member: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(member).items() if not name[0] == name[-1] == "_"}


def _enumeration_settings(cls: Any, body: dict[str, Any]) -> dict[str, Any]:
    """Such as `__str__ = str.__str__`, which only a class without them tells from what `enum` has set."""
    names = [name for name in (*_ENUM_TEXTS, "_boundary_") if name in vars(cls) and name not in body]
    if "_boundary_" in names and not issubclass(cls, enum.Flag):
        names.remove("_boundary_")
    if names:
        with contextlib.suppress(Exception):
            plain = types.new_class(cls.__name__, cls.__bases__)
            return {name: vars(cls)[name] for name in names if getattr(plain, name) is not getattr(cls, name)}
    return {}


def _dataclass_creation(writer: Serializer, cls: Any, start: str, body: dict[str, Any]) -> str:
    dataclasses = sys.modules["dataclasses"]
    fields, kinds = cls.__dataclass_fields__, {}
    inherited = {name for base in cls.__mro__[1:] for name in _real_fields(base)}
    for name, field in fields.items():
        if field._field_type is dataclasses._FIELD:
            kinds[name] = object
        elif field._field_type is dataclasses._FIELD_INITVAR:
            kinds[name] = dataclasses.InitVar
        elif name in inherited:
            kinds[name] = sys.modules["typing"].ClassVar
    body = {name: value for name, value in body.items() if name != "__slots__"}
    if body.get("__hash__", True) is None:
        del body["__hash__"]
    body["__annotations__"] = kinds
    pairs = [f"{name!r}: {writer.expression(value)}" for name, value in body.items()]
    for name in kinds:
        options = {option: getattr(fields[name], option, dataclasses.MISSING) for option in _FIELD_OPTIONS}
        given = {option: value for option, value in options.items() if value is not dataclasses.MISSING}
        pairs.append(f"{name!r}: {writer.call(dataclasses.field, **given)}")
    parameters = {option: getattr(cls.__dataclass_params__, option) for option in _DATACLASS_OPTIONS}
    layout = _layout(cls)
    if layout and writer.wants(Detail.LAYOUT):
        parameters.update(layout)
    return f"{writer.call(dataclasses.dataclass, **parameters)}({start}, {{{', '.join(pairs)}}}))"


def _real_fields(cls: Any) -> list[str]:
    dataclasses = sys.modules["dataclasses"]
    return [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []


def _layout(cls: Any) -> dict[str, bool]:
    options = {}
    if sys.version_info >= (3, 10):
        slots = vars(cls).get("__slots__")
        if slots is not None and set(slots) <= {*_real_fields(cls), "__weakref__"}:
            options["slots"] = True
            if "__weakref__" in slots and sys.version_info >= (3, 11):
                options["weakref_slot"] = True
        if "__match_args__" not in vars(cls):
            options["match_args"] = False
    return options


def _write_field_details(writer: Serializer, variable: str, cls: Any, home: dict[str, Any]) -> None:
    for name in _real_fields(cls):
        field, text = cls.__dataclass_fields__[name], f"{variable}.__dataclass_fields__[{name!r}]"
        if writer.wants(Detail.FIELD_TYPES):
            writer.assign(text, "type", field.type)
            hints.write_quoted_names(writer, field.type, home)
        for attribute in ("metadata", "doc"):
            if getattr(field, attribute, None) and writer.wants(Detail.FIELD_METADATA):
                writer.assign(text, attribute, getattr(field, attribute))
    initializer = vars(cls).get("__init__")
    if initializer and _is_generated(cls, "__init__", initializer):
        hints.write_annotations(writer, f"{variable}.__init__", initializer, home)


def _public(names: Any) -> set[str]:
    return {name for name in names if not name[0] == name[-1] == "_" and not name.startswith("_field")}


def _shapes_class(name: str, value: object) -> bool:
    return name.startswith("__") or hasattr(type(value), "__get__")


def _is_written_by_user(function: object) -> bool:
    if not isinstance(function, types.FunctionType):
        return False
    is_standard = function.__globals__.get("__name__") in ("enum", "collections", "dataclasses")
    return not is_standard and not function.__code__.co_filename.startswith("<")


def _is_generated(cls: Any, name: str, value: Any) -> bool:
    """Whether making the class again also makes this attribute again."""
    if name in _NOT_COPIED or isinstance(value, (types.MemberDescriptorType, types.GetSetDescriptorType)):
        return True
    is_enum = issubclass(cls, enum.Enum)
    if not (is_enum or "_fields" in vars(cls) or "__dataclass_params__" in vars(cls)):
        return False
    function = getattr(value, "__func__", value)
    function = getattr(function, "__wrapped__", function)
    if isinstance(function, types.FunctionType):
        return not _is_written_by_user(function)
    return is_enum and (name in cls.__members__ or not isinstance(value, _METHOD_TYPES))
