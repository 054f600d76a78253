"""The serializer's cases beyond plain data and functions: what is imported, classes, and their instances."""

from __future__ import annotations

import copyreg
import enum
import functools
import sys
import types
from typing import TYPE_CHECKING, Any, Generic

from . import modules
from .errors import BadValueError, show_value

if TYPE_CHECKING:
    from .serializer import Serializer

# Python fills these in by itself, or they tell where the class stands in its file.
_NOT_COPIED = {
    *("__dict__", "__weakref__", "__doc__", "__firstlineno__", "__static_attributes__", "__slotnames__"),
    *("__annotations__", "__orig_bases__", "__parameters__", "__type_params__"),
    *("__abstractmethods__", "_abc_impl", "__dataclass_fields__", "__dataclass_params__"),
}
_METHOD_TYPES = (types.FunctionType, staticmethod, classmethod, property, functools.cached_property)
_FIELD_OPTIONS = ("default", "default_factory", "init", "repr", "hash", "compare", "kw_only")
_DATACLASS_OPTIONS = ("init", "repr", "eq", "order", "unsafe_hash", "frozen")


def reference(value: Any) -> tuple[str, str] | None:
    """The module from which a job can import the value, and its name there."""
    if callable(value):
        module_name, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
        found: Any = modules.importable_module(module_name) if isinstance(name, str) else None
        if found is not None:
            for part in str(name).split("."):
                found = getattr(found, part, None)
            if found is value:
                return str(module_name), str(name)
    if isinstance(value, enum.Enum):
        return None
    # Such as `random.choice`, which is a method of a hidden object, or the type of `None`.
    home = "types" if isinstance(value, type) else type(getattr(value, "__self__", value)).__module__
    module = modules.importable_module(home)
    if module is not None and modules.search_directory(home) is None and not home.startswith("lmake"):
        for name, candidate in vars(module).items():
            if candidate is value and not name.startswith("_"):
                return home, name
    return None


def rebuild(writer: Serializer, value: Any) -> str:
    if isinstance(value, type):
        return _class(writer, value)
    if isinstance(value, enum.Enum) and value.name in type(value).__members__:
        return f"{writer.expression(type(value))}[{value.name!r}]"
    if isinstance(value, (staticmethod, classmethod)):
        return _call(writer, type(value), value.__func__)
    if isinstance(value, property):
        return _call(writer, type(value), value.fget, value.fset, value.fdel)
    if isinstance(value, functools.cached_property):
        return _call(writer, type(value), value.func)
    if isinstance(value, types.MethodType):
        return _call(writer, types.MethodType, value.__func__, value.__self__)
    if isinstance(value, types.MappingProxyType):
        return _call(writer, types.MappingProxyType, dict(value))
    if isinstance(value, (type({}.keys()), type({}.values()), type({}.items()))):
        return writer.expression(list(value))
    if isinstance(value, functools._lru_cache_wrapper):
        cache = _call(writer, functools.lru_cache, value.cache_info().maxsize)
        return writer.define(value, "cached", f"{cache}({writer.expression(value.__wrapped__)})")
    return _instance(writer, value)


def _call(writer: Serializer, function: Any, *arguments: Any, **options: Any) -> str:
    texts = [*map(writer.expression, arguments)]
    texts += (f"{name}={writer.expression(value)}" for name, value in options.items())
    return f"{writer.expression(function)}({', '.join(texts)})"


def _instance(writer: Serializer, value: Any) -> str:
    """Follows the protocol of `pickle`, whose own bytes would vary with the hash seed."""
    try:
        reducer = copyreg.dispatch_table.get(type(value))
        recipe: Any = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(recipe, str):
            raise TypeError("it cannot be imported")
        parts: list[Any] = [*recipe, None, None, None]
    except Exception as error:
        raise BadValueError(
            f"{show_value(value)} cannot be sent to a job: {error}",
            "consider : making it inside the function",
        ) from None
    maker, arguments, state, items, pairs = parts[:5]
    if isinstance(value, (set, frozenset)):
        arguments = (set(value),)
    variable = writer.define(value, "value", _call(writer, maker, *arguments))
    contents = (state, list(items or ()), list(pairs or ()))
    if state is not None or contents[1] or contents[2]:
        what = f"an object of class {type(value).__name__}"
        writer.state(what, lambda: f"script.restore({variable}, {writer.joined(contents)})")
    return variable


def _class(writer: Serializer, cls: Any) -> str:
    own = {name: value for name, value in vars(cls).items() if not _is_generated(cls, name, value)}
    if "_fields" in vars(cls) and cls.__bases__ == (tuple,):
        defaults = tuple(cls._field_defaults.values())
        maker = sys.modules["collections"].namedtuple
        creation = _call(writer, maker, cls.__name__, cls._fields, defaults=defaults)
        later = {name: value for name, value in own.items() if isinstance(value, _METHOD_TYPES)}
    else:
        # Data comes afterwards, as it may hold instances of the class.
        body = {name: value for name, value in own.items() if _shapes_class(name, value)}
        later = {name: value for name, value in own.items() if name not in body}
        if issubclass(cls, enum.Enum):
            body = {name: value for name, value in body.items() if isinstance(value, _METHOD_TYPES)}
            body.update({name: member.value for name, member in cls.__members__.items()})
            later = {}
        creation = _class_creation(writer, cls, body)
    variable = writer.define(cls, cls.__name__, creation)
    for name, value in later.items():
        writer.assign(variable, name, value)
    return variable


def _class_creation(writer: Serializer, cls: Any, body: dict[str, Any]) -> str:
    bases = tuple(base for base in cls.__bases__ if base is not Generic)
    start = f"script.make_class({writer.joined([type(cls), cls.__name__, bases])}"
    if "__dataclass_params__" not in vars(cls):
        return f"{start}, {writer.expression(body)})"
    dataclasses = sys.modules["dataclasses"]
    fields = _dataclass_fields(cls)
    body = {name: value for name, value in body.items() if name != "__slots__"}
    if body.get("__hash__", True) is None:
        del body["__hash__"]
    body["__annotations__"] = dict.fromkeys(fields, object)
    pairs = [f"{name!r}: {writer.expression(value)}" for name, value in body.items()]
    for name, field in fields.items():
        options = {option: getattr(field, option, dataclasses.MISSING) for option in _FIELD_OPTIONS}
        given = {option: value for option, value in options.items() if value is not dataclasses.MISSING}
        pairs.append(f"{name!r}: {_call(writer, dataclasses.field, **given)}")
    parameters = {option: getattr(cls.__dataclass_params__, option) for option in _DATACLASS_OPTIONS}
    return f"{_call(writer, dataclasses.dataclass, **parameters)}({start}, {{{', '.join(pairs)}}}))"


def _dataclass_fields(cls: Any) -> dict[str, Any]:
    return {field.name: field for field in sys.modules["dataclasses"].fields(cls)}


def _shapes_class(name: str, value: object) -> bool:
    return name.startswith("__") or hasattr(type(value), "__get__")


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
        home = function.__globals__.get("__name__")
        return function.__code__.co_filename.startswith("<") or home in ("enum", "collections", "dataclasses")
    return is_enum and (name in cls.__members__ or not isinstance(value, _METHOD_TYPES))
