"""Rebuilds, in a job or in the f-string evaluator, the functions that `_reader.serializer` wrote out."""

from __future__ import annotations

import os
import sys

import lmake

from ._imports import fix_imports

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import CellType, CodeType, FunctionType, ModuleType
    from typing import Any, Callable, Sequence
else:
    # Importing `types` would load one more file in every job.
    FunctionType = type(fix_imports)
    CodeType = type(fix_imports.__code__)
    CellType = type((lambda value: lambda: value)(0).__closure__[0])
    ModuleType = type(sys)

_ONLY_PARSE = 0x400
_LAZY_ANNOTATIONS = annotations.compiler_flag
# The `__name__` of a script that the worker of a process pool runs.
_WORKER = "__lmake_worker__"
JOB_DICTS = ("stems", "targets", "deps", "resources")


def compile_function(
    source: str, file: str, free: Sequence[str] = (), owner: str = "", lazy_annotations: bool = False
) -> CodeType:
    """The code of a `def` or a lambda, without evaluating its defaults or annotations.

    `free` are the variables of its closure, and `owner` is the class that its private names belong to.
    """
    flags = _LAZY_ANNOTATIONS if lazy_annotations else 0
    definition: Any = compile(source, file, "exec", _ONLY_PARSE, dont_inherit=True)
    name = getattr(definition.body[0], "name", "<lambda>")
    # Nesting it must not turn its own name, or its class's, into a variable of the closure.
    header = f"def __outer__({', '.join(free)}):\n"
    header += "".join(
        f" global {each}\n" for each in (name, owner) if each.isidentifier() and each not in free
    )
    header += f" class {owner}: pass" if owner else " pass"
    outer: Any = compile(header, file, "exec", _ONLY_PARSE, dont_inherit=True)
    (outer.body[0].body[-1] if owner else outer.body[0]).body[-1:] = definition.body
    code: CodeType = compile(outer, file, "exec", flags, dont_inherit=True)
    while code.co_name != name:
        code = [constant for constant in code.co_consts if isinstance(constant, CodeType)][-1]
    return code


class _PoolWatcher:
    """Brings in `_pools` once the job has imported `multiprocessing`, and not before."""

    def __init__(self, code: CodeType, variables: dict[str, Any]) -> None:
        self.script = code, variables
        if "multiprocessing" in sys.modules:
            self.install()
        else:
            sys.meta_path.insert(0, self)

    def install(self) -> None:
        # The repository may have a module of its own by that name.
        if hasattr(sys.modules["multiprocessing"], "reduction"):
            from ._pools import install

            install(*self.script, _WORKER)

    def find_spec(self, name: str, path: object, target: object = None) -> Any:
        if name != "multiprocessing":
            return None
        others = (each for each in sys.meta_path if each is not self and hasattr(each, "find_spec"))
        spec: Any = next(filter(None, (finder.find_spec(name, None) for finder in others)), None)
        if hasattr(spec and spec.loader, "path"):
            usual = spec.loader.exec_module

            def execute(module: ModuleType) -> None:
                usual(module)
                self.install()

            spec.loader.exec_module = execute
        return spec


class Script:
    """What the statements of a script call."""

    def __init__(self) -> None:
        sys.dont_write_bytecode = True
        fix_imports()
        self.sources: dict[str, str] = {}
        self.rule_modules: list[ModuleType] = []
        self.has_entered_repository = False

    def enter_repository(self) -> None:
        """Comes as late as possible, as from then on every import looks into the repository."""
        if not self.has_entered_repository:
            self.has_entered_repository = True
            sys.path[:0] = [directory for directory in ("", lmake.root_dir) if directory not in sys.path]

    def load(self, name: str, directory: str | None = None) -> ModuleType:
        """Imports a module. `directory`, absolute or from the root, is where Lmakefile.py found it."""
        if directory is not None:
            self.enter_repository()
            directory = os.path.normpath(os.path.join(lmake.root_dir, directory))
            if directory not in sys.path:
                sys.path.insert(0, directory)
        __import__(name)
        return sys.modules[name]

    def module(self, name: str, sees_job: bool = False) -> ModuleType:
        """An empty stand-in for a module that only works while Lmakefile.py is read."""
        module = ModuleType(name)
        vars(module)["__builtins__"] = sys.modules["builtins"]
        if sees_job:
            self.rule_modules.append(module)
        if name.rpartition(".")[2] == "Lmakefile":
            sys.modules[name] = module  # `pickle` finds functions by the name of their module.
        return module

    def publish(self, module: ModuleType) -> None:
        """For a stand-in that `typing`, `dataclasses` or `pickle` will look for by its name."""
        sys.modules.setdefault(module.__name__, module)

    def cell(self) -> CellType:
        return CellType()

    def function(
        self,
        module: ModuleType,
        source: str,
        closure: dict[str, CellType] | None = None,
        owner: str = "",
        lazy_annotations: bool = False,
    ) -> FunctionType:
        cells = closure or {}
        source = source.lstrip("\n")
        file = f"<{module.__name__}, function {len(self.sources) + 1}>"
        self.sources[file] = source
        code = compile_function(source, file, list(cells), owner, lazy_annotations)
        function = FunctionType(
            code, vars(module), None, None, tuple(cells[name] for name in code.co_freevars)
        )
        function.__qualname__ = code.co_name
        return function

    def make_class(self, metaclass: Any, name: str, bases: tuple[type, ...], body: dict[str, Any]) -> Any:
        namespace = metaclass.__prepare__(name, bases)
        for key, value in body.items():
            namespace[key] = value  # An enumeration's namespace watches each assignment.
        return metaclass(name, bases, namespace)

    def restore(self, instance: Any, state: Any, items: Sequence[Any], pairs: Sequence[Any]) -> None:
        """Fills an object in as `pickle` does."""
        for item in items:
            instance.append(item)
        for key, value in pairs:
            instance[key] = value
        if state is None:
            return
        if hasattr(type(instance), "__setstate__"):
            instance.__setstate__(state)
            return
        if isinstance(state, list):
            # That of a frozen dataclass with slots, which was rebuilt without them.
            fields = sys.modules["dataclasses"].fields(instance)
            state = {field.name: value for field, value in zip(fields, state)}
        attributes, slots = state if isinstance(state, tuple) else (state, None)
        if attributes:
            vars(instance).update(attributes)
        for key, value in (slots or {}).items():
            object.__setattr__(instance, key, value)

    def set_job(self, job: dict[str, Any]) -> None:
        values = dict(job)
        for kind in reversed(JOB_DICTS):
            values.update(job.get(kind, ()))
        for module in self.rule_modules:
            vars(module).update(values)

    def run(self, job: dict[str, Any], *steps: tuple[Callable[..., Any], bool]) -> None:
        """Calls each `cmd`, with the result of the one before if it takes one."""
        if os.environ.get("PYTHONSAFEPATH") == "lmake":
            del os.environ["PYTHONSAFEPATH"]
        self.set_job(job)
        caller = sys._getframe(1)
        _PoolWatcher(caller.f_code, caller.f_globals)
        self.enter_repository()
        if caller.f_globals["__name__"] == _WORKER:
            return
        result = None
        try:
            for function, takes_result in steps:
                result = function(result) if takes_result else function()
        except Exception as error:
            sys.exit("".join(self.format_exception(error)).rstrip())
        if result:
            sys.exit(f"cmd returned {result!r}, and a true value means failure")

    def format_exception(self, error: BaseException, our_frames: int = 1) -> list[str]:
        """A traceback without our own frames, and with the source lines of rebuilt functions."""
        path = sys.path[:]
        sys.path[:] = [directory for directory in path if directory not in ("", lmake.root_dir)]
        try:
            import linecache
            import traceback

            for file, source in self.sources.items():
                linecache.cache[file] = (len(source), None, source.splitlines(keepends=True), file)
            frames = error.__traceback__
            for _ in range(our_frames):
                frames = frames and frames.tb_next
            return traceback.format_exception(type(error), error, frames)
        finally:
            sys.path[:] = path
