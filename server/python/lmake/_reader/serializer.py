"""Writes Python values as statements that rebuild them, with the help of `_script.Script`.

The text holds what the values use and nothing else, and is the same from one reading to the next: a change
in it is what reruns a rule.
"""

from __future__ import annotations
import __future__

import math
import os
import re
import sys
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, Callable, Collection, Iterable

from .._config import DefaultCount
from .._rules import RuleBase
from . import details, hints, modules, objects
from .details import Detail
from .errors import BadValueError
from .source_text import FunctionText, function_text, global_names, nested_codes

MISSING: Any = object()
_REFLECTION = ("eval", "exec", "globals")
_STREAMS = (("sys", "stdin"), ("sys", "stdout"), ("sys", "stderr"), ("os", "environ"), ("os", "environb"))


class _CycleError(Exception):
    """A value is needed to build itself."""


class Serializer:
    """`look_up(name, module_globals)` gives what a global name of a rule's function stands for.

    Which details the code reads is only known at the end. If `again()` then gives another serializer, the
    same values must be written with that one.
    """

    def __init__(
        self,
        job_names: Collection[str],
        look_up: Callable[[str, dict[str, Any]], Any],
        written_details: Collection[Detail] = (),
    ) -> None:
        self.job_names = job_names
        self.look_up = look_up
        self.statements: list[str] = []
        self.codes: list[CodeType] = []
        # Some function reads a job's value, or an attribute of the rule in place of its own global.
        self.needs_job = False
        self._variables: dict[int, str] = {}
        self._stand_ins: dict[int, str] = {}
        # Identities are only unique among live objects.
        self._alive: list[object] = []
        self._in_progress: set[int] = set()
        self._rule_globals: set[int] = set()
        self._done: set[tuple[str, str]] = set()
        self._postponed: list[tuple[str, Callable[[], str]]] = []
        # Objects of which only the attributes that some code names are written.
        self._partial: list[tuple[str, object]] = []
        self._optional: list[tuple[str, dict[str, Any]]] = []
        self._written_details = written_details
        self._withheld: set[Detail] = set()
        self._required: set[Detail] = set()
        self._generic_names: set[str] = set()
        self._sources: list[str] = []
        self._imported: list[object] = []

    def command(self, function: Any) -> str:
        """A `cmd` must see the job's values, so it is never imported, wherever it comes from."""
        if not isinstance(function, FunctionType) or id(function) in self._variables:
            return self.expression(function)
        name = function.__globals__.get("__name__", "")
        if modules.importable_module(name) is None or modules.search_directory(name) is not None:
            self._rule_globals.add(id(function.__globals__))
        return self._function(function)

    def formula(self, source: str, module_globals: dict[str, Any]) -> str:
        """A lambda that we wrote, as if it stood in that module."""
        self._rule_globals.add(id(module_globals))
        function = eval(source, {})
        variable = self.define(
            function, "formula", f"script.function({self._module(module_globals)}, {source!r})"
        )
        self._globals(function.__code__, module_globals, is_helper=False)
        return variable

    def finish(self) -> list[str]:
        while True:
            size = len(self.statements), len(self._done)
            postponed, self._postponed = self._postponed, []
            for what, statement in postponed:
                self.state(what, statement)
            self._named_attributes()
            if size == (len(self.statements), len(self._done)):
                break
        if self._postponed:
            raise BadValueError(f"{self._postponed[0][0]} holds itself, and cannot be sent to a job")
        return self.statements

    def again(self) -> Serializer | None:
        """One that also writes the details which this one has withheld, and which the code may read."""
        if not self._withheld:
            return None
        read = self._required | details.read_by(self.codes, self._imported)
        if self._generic_names and any(
            self._generic_names & details.subscripted_names(source) for source in self._sources
        ):
            read.add(Detail.TYPE_PARAMETERS)
        if read.isdisjoint(self._withheld):
            return None
        return Serializer(self.job_names, self.look_up, {*self._written_details, *read})

    def wants(self, detail: Detail) -> bool:
        if detail not in self._written_details:
            self._withheld.add(detail)
        return detail in self._written_details

    def wants_parameters(self, generic: type) -> bool:
        self._generic_names.add(generic.__name__)
        return self.wants(Detail.TYPE_PARAMETERS)

    def require(self, detail: Detail) -> None:
        self._required.add(detail)

    def define(self, value: object, label: str, expression: str) -> str:
        label = label if label.isidentifier() else "value"
        variable = f"{label}_{len(self._variables) + 1}"
        self._variables[id(value)] = variable
        self._alive.append(value)
        self.statements.append(f"{variable} = {expression}")
        return variable

    def state(self, what: str, statement: Callable[[], str]) -> None:
        """Adds a statement now or, if it needs a value that is being built, at the end."""
        try:
            self.statements.append(statement())
        except _CycleError:
            self._postponed.append((what, statement))
        except BadValueError as error:
            raise BadValueError(*error.args, f"it is reached through {what}") from None

    def assign(self, variable: str, attribute: str, value: object) -> None:
        if (variable, attribute) not in self._done:
            self._done.add((variable, attribute))
            self.state(attribute, lambda: f"{variable}.{attribute} = {self.expression(value)}")

    def assign_if_named(self, variable: str, attributes: dict[str, Any]) -> None:
        if attributes:
            self._optional.append((variable, attributes))

    def restore(self, variable: str, value: object, contents: Any, through_protocol: bool = True) -> None:
        """`contents` are the state, the items and the pairs, as `pickle` has them."""

        def statement() -> str:
            if through_protocol:
                return f"script.restore({variable}, {self.joined(contents)})"
            return f"vars({variable}).update({self.expression(contents[0])})"

        self.state(f"an object of class {type(value).__name__}", statement)

    def publish(self, module_globals: dict[str, Any], code: CodeType | None = None) -> None:
        """Has the job find a module in `sys.modules`, with the globals that `code` names."""
        name = module_globals.get("__name__")
        if name is None:
            return
        if self._is_imported(module_globals):
            self.expression(sys.modules[name])
            return
        module = self._module(module_globals)
        # `Script.module` has done it for Lmakefile.py.
        if name.rpartition(".")[2] != "Lmakefile" and (module, "") not in self._done:
            self._done.add((module, ""))
            self.statements.append(f"script.publish({module})")
        if code:
            self._globals(code, module_globals, is_helper=True)

    def publish_definition(self, definition: Any, module_globals: dict[str, Any]) -> None:
        """Puts a function or a class where `pickle` looks for it."""
        top, _, rest = definition.__qualname__.partition(".")
        found = module_globals.get(top)
        is_in_class = isinstance(found, type) and not issubclass(found, RuleBase) and "<" not in rest
        if (found is definition or is_in_class) and not self._is_imported(module_globals):
            self.publish(module_globals)
            self.assign(self._module(module_globals), top, found)

    def call(self, function: Any, /, *arguments: Any, **options: Any) -> str:
        texts = [*map(self.expression, arguments)]
        texts += (f"{name}={self.expression(value)}" for name, value in options.items())
        return f"{self.expression(function)}({', '.join(texts)})"

    def expression(self, value: Any) -> str:
        kind = type(value)
        if value is None or value is ... or kind in (bool, int, str, bytes, DefaultCount):
            return repr(value)
        if kind is float:
            return repr(value) if math.isfinite(value) else f"float('{value}')"
        if id(value) in self._variables:
            return self._variables[id(value)]
        if id(value) in self._in_progress:
            raise _CycleError
        self._in_progress.add(id(value))
        try:
            return self._compound(value)
        finally:
            self._in_progress.remove(id(value))

    def joined(self, values: Iterable[Any]) -> str:
        return ", ".join(map(self.expression, values))

    def load(self, name: str) -> str:
        directory = modules.search_directory(name)
        return f"script.load({name!r})" if directory is None else f"script.load({name!r}, {directory!r})"

    def _compound(self, value: Any) -> str:
        kind = type(value)
        if kind is list:
            return f"[{self.joined(value)}]"
        if kind is tuple:
            return f"({self.joined(value)}{',' if len(value) == 1 else ''})"
        if kind is dict:
            pairs = (f"{self.expression(key)}: {self.expression(item)}" for key, item in list(value.items()))
            return f"{{{', '.join(pairs)}}}"
        if kind in (set, frozenset):
            return f"{kind.__name__}([{self.joined(sorted(value, key=stable_key))}])"
        if isinstance(value, ModuleType):
            return self._module_object(value)
        for module, name in _STREAMS:
            if value is getattr(sys.modules[module], name):
                return f"{self.load(module)}.{name}"
        reference = objects.reference(value)
        if reference is not None:
            self._imported.append(value)
            return f"{self.load(reference[0])}.{reference[1]}"
        if kind is FunctionType:
            is_dispatcher = objects.is_dispatcher(value)
            return objects.rebuild_dispatcher(self, value) if is_dispatcher else self._function(value)
        if issubclass(kind, type) and issubclass(value, RuleBase):
            variable = self.define(value, "rule", f"type({value.__name__!r}, (), {{}})")
            self._partial.append((variable, value))
            return variable
        return objects.rebuild(self, value)

    def _module_object(self, module: ModuleType) -> str:
        if modules.importable_module(module.__name__) is module:
            variable = self.define(module, "module", self.load(module.__name__))
            self._imported.append(module)
        else:
            variable = self._module(vars(module))
        if all(variable != known for known, _ in self._partial):
            self._partial.append((variable, module))
        return variable

    def _sees_job(self, module_globals: dict[str, Any]) -> bool:
        return id(module_globals) in self._rule_globals or modules.defines_rules(module_globals)

    def _is_imported(self, module_globals: dict[str, Any]) -> bool:
        home = modules.importable_module(module_globals.get("__name__"))
        return home is not None and vars(home) is module_globals and not self._sees_job(module_globals)

    def _module(self, module_globals: dict[str, Any]) -> str:
        """The stand-in for a module whose functions are written out."""
        if id(module_globals) not in self._stand_ins:
            name = str(module_globals.get("__name__", "Lmakefile"))
            options = ", sees_job=True" if self._sees_job(module_globals) else ""
            variable = self.define(object(), name.rpartition(".")[2], f"script.module({name!r}{options})")
            self._stand_ins[id(module_globals)] = variable
        return self._stand_ins[id(module_globals)]

    def _function(self, function: FunctionType) -> str:
        code, module_globals = function.__code__, function.__globals__
        is_imported = self._is_imported(module_globals)
        module = self.load(module_globals["__name__"]) if is_imported else self._module(module_globals)
        cells = dict(zip(code.co_freevars, function.__closure__ or ()))
        text = function_text(code)
        self._sources.append(text.source)
        arguments = [module, *_text_arguments(text, code)]
        if cells:
            pairs = (f"{name!r}: {self._cell(name, cell)}" for name, cell in cells.items())
            arguments.append(f"closure={{{', '.join(pairs)}}}")
        variable = self.define(function, code.co_name, f"script.function({', '.join(arguments)})")
        self._partial.append((variable, function))
        if function.__name__ != code.co_name:
            self.assign(variable, "__name__", function.__name__)
        for attribute in ("__defaults__", "__kwdefaults__"):
            if getattr(function, attribute):
                self.assign(variable, attribute, getattr(function, attribute))
        for cell in cells.values():
            if _content(cell) is not MISSING:
                self.assign(self._variables[id(cell)], "cell_contents", cell.cell_contents)
        if not is_imported:
            self._globals(code, module_globals, is_helper=True)
            if code.co_flags & __future__.annotations.compiler_flag and len(list(nested_codes(code))) > 1:
                hints.write_inner_names(self, text.source, module_globals)
        self._function_details(variable, function)
        return variable

    def _function_details(self, variable: str, function: FunctionType) -> None:
        code, wrapped = function.__code__, vars(function).get("__wrapped__")
        hints.write_annotations(self, variable, function, getattr(wrapped or function, "__globals__", {}))
        if wrapped and self.wants(Detail.ANNOTATIONS):
            self.assign(variable, "__wrapped__", wrapped)
        own_docstring = FunctionType(code, {}, closure=function.__closure__).__doc__
        if function.__doc__ != own_docstring and self.wants(Detail.DOCSTRINGS):
            self.assign(variable, "__doc__", function.__doc__)
        home = getattr(sys.modules.get(function.__module__), "__dict__", {})
        # A method is pickled as an attribute of its object.
        owner, _, name = function.__qualname__.rpartition(".")
        is_static = isinstance(getattr(home.get(owner), "__dict__", {}).get(name), staticmethod)
        is_pickled = (is_static or not owner) and self.wants(Detail.PICKLING)
        usual = {"__qualname__": code.co_name, "__module__": function.__globals__.get("__name__")}
        for attribute, value in usual.items():
            if getattr(function, attribute) != value and (is_pickled or self.wants(Detail.QUALIFIED_NAMES)):
                self.assign(variable, attribute, getattr(function, attribute))
        if is_pickled:
            self.publish_definition(function, home)

    def _cell(self, name: str, cell: CellType) -> str:
        return self._variables.get(id(cell)) or self.define(cell, name, "script.cell()")

    def _globals(self, code: CodeType, module_globals: dict[str, Any], is_helper: bool) -> None:
        self.codes += nested_codes(code)
        module, sees_job = self._module(module_globals), self._sees_job(module_globals)
        for name in global_names(code):
            if sees_job and (name in self.job_names or name in _REFLECTION):
                self.needs_job = True
                if name in self.job_names:
                    continue
            own = module_globals.get(name, MISSING)
            value = self.look_up(name, module_globals) if sees_job else own
            self.needs_job |= is_helper and value is not own
            if value is not MISSING and name != "__builtins__":
                self.assign(module, name, value)

    def _named_attributes(self) -> None:
        names = sorted({name for code in self.codes for name in code.co_names})
        for variable, owner in list(self._partial):
            is_imported = id(owner) in self._variables and isinstance(owner, ModuleType)
            for name in names:
                if isinstance(owner, type):
                    value = MISSING if name.startswith("__") else getattr(owner, name, MISSING)
                else:
                    value = vars(owner).get(name, MISSING)
                if value is MISSING:
                    continue
                if not is_imported:
                    self.assign(variable, name, value)
                elif isinstance(value, ModuleType) and value.__name__ == f"{vars(owner)['__name__']}.{name}":
                    self._submodule(variable, name, value)
        for variable, attributes in list(self._optional):
            for name in names:
                if name in attributes:
                    self.assign(variable, name, attributes[name])

    def _submodule(self, package: str, name: str, module: ModuleType) -> None:
        """Importing a package does not import its modules."""
        if modules.importable_module(module.__name__) is module:
            self.expression(module)
        else:
            self.assign(package, name, module)

    def consulted_variables(self) -> dict[str, str | None]:
        """The environment variables that the code seems to read, as they are now."""
        if not any(name in code.co_names for code in self.codes for name in ("environ", "getenv")):
            return {}
        constants = {each for code in self.codes for each in code.co_consts if isinstance(each, str)}
        return {name: os.environ.get(name) for name in sorted(constants) if name.isidentifier()}


def stable_key(value: Any) -> str:
    """Orders the members of a set in the same way whatever the hash seed and the addresses."""
    if isinstance(value, (set, frozenset)):
        return repr(sorted(map(stable_key, value)))
    if isinstance(value, tuple):
        return repr(list(map(stable_key, value)))
    if isinstance(value, (str, bytes, int, float)):
        return repr(value)
    return re.sub(r" at 0x[0-9a-f]+", "", repr(value) + repr(getattr(value, "__dict__", "")))


def _content(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return MISSING


def _text_arguments(text: FunctionText, code: CodeType) -> list[str]:
    """The source is kept readable, as `lshow -s` shows it."""
    quotes = [quote for quote in ("'''", '"""') if quote not in text.source]
    arguments = [f"r{quotes[0]}\n{text.source}\n{quotes[0]}" if quotes else repr(text.source)]
    if text.owner:
        arguments.append(f"owner={text.owner!r}")
    if code.co_flags & __future__.annotations.compiler_flag:
        arguments.append("lazy_annotations=True")
    return arguments
