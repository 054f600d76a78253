"""The serializer's cases beyond plain data and functions: what is imported, and instances."""

from __future__ import annotations

import copyreg
import enum
import functools
import types
from typing import TYPE_CHECKING, Any, Generic, get_origin

from . import classes, hints, modules
from .details import Detail
from .errors import BadValueError, show_value

if TYPE_CHECKING:
    from .serializer import Serializer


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
    if value is type(None):
        return "type(None)"  # `types` has no name for it before Python 3.10.
    # Not `isinstance`, which takes `list[int]` for a class before Python 3.11.
    if issubclass(type(value), type):
        return classes.rebuild(writer, value)
    origin = get_origin(value)
    if isinstance(origin, type) and issubclass(origin, Generic) and reference(origin) is None:
        writer.require(Detail.TYPE_PARAMETERS)
    if isinstance(value, enum.Enum) and value.name in type(value).__members__:
        return f"{writer.expression(type(value))}[{value.name!r}]"
    if isinstance(value, (staticmethod, classmethod)):
        return writer.call(type(value), value.__func__)
    if isinstance(value, (property, types.DynamicClassAttribute)):
        return writer.call(type(value), value.fget, value.fset, value.fdel)
    if isinstance(value, functools.cached_property):
        return writer.call(type(value), value.func)
    if isinstance(value, types.MethodType):
        return writer.call(types.MethodType, value.__func__, value.__self__)
    if isinstance(value, types.MappingProxyType):
        return writer.call(types.MappingProxyType, dict(value))
    if isinstance(value, (type({}.keys()), type({}.values()), type({}.items()))):
        return writer.expression(list(value))
    if isinstance(value, functools._lru_cache_wrapper):
        cache = writer.call(functools.lru_cache, value.cache_info().maxsize)
        return writer.define(value, "cached", f"{cache}({writer.expression(value.__wrapped__)})")
    return hints.rebuild(writer, value) or _instance(writer, value)


def is_dispatcher(function: types.FunctionType) -> bool:
    return function.__globals__ is vars(functools) and "registry" in vars(function)


def rebuild_dispatcher(writer: Serializer, function: Any) -> str:
    creation = writer.call(functools.singledispatch, function.__wrapped__)
    variable = writer.define(function, function.__name__, creation)

    def register(*case: object) -> str:
        return f"{variable}.register({writer.joined(case)})"

    for case in function.registry.items():
        writer.state(function.__name__, functools.partial(register, *case))
    return variable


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
    variable = writer.define(value, "value", writer.call(maker, *arguments))
    contents = (state, list(items or ()), list(pairs or ()))
    if state is not None or contents[1] or contents[2]:
        writer.restore(variable, value, contents)
    return variable
