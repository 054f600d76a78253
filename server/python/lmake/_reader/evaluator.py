"""The long-lived process that evaluates the f-strings which need Python, and tells which files they read."""

from __future__ import annotations

import functools
import os
import sys
from typing import Any, Callable

import lmake

from .._imports import is_in_repository
from .._script import Script
from . import wire

_AUDITED_READS = ("open", "os.listdir", "os.scandir")
# These raise no audit event.
_PROBES = ("stat", "lstat", "access", "readlink")
_INSTALLATION = tuple(
    os.path.join(directory, "")
    for directory in (os.path.dirname(os.__file__), os.path.dirname(lmake.__file__))
)
_stat = os.stat


class _Formulas:
    """The expressions of one rule."""

    def __init__(self, source: str) -> None:
        self.script = Script()
        namespace: dict[str, Any] = {"script": self.script}
        exec(compile(source, "<f-strings>", "exec", dont_inherit=True), namespace)
        self.script.enter_repository()
        self.formulas: list[tuple[Callable[[], str], str, str, str]] = namespace["formulas"]
        self.environment: dict[str, str | None] = namespace["environment"]
        self.globals = [dict(vars(module)) for module in self.script.rule_modules]

    def prepare(self, job: dict[str, Any]) -> None:
        for module, initial in zip(self.script.rule_modules, self.globals):
            vars(module).clear()
            vars(module).update(initial)
        kinds = ("stems", "targets", "deps") if job["deps"] else ("stems", "targets")
        self.script.set_job({kind: dict(job[kind]) for kind in kinds})
        for module in self.script.rule_modules:
            vars(module).setdefault("deps", {})
        for name, value in self.environment.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


class _Evaluator:
    def __init__(self) -> None:
        self.sources: dict[str, str] = {}
        self.loaded: dict[str, _Formulas] = {}
        self.read: dict[str, None] = {}
        # The modules of the repository that are imported, with their files and what `stat` said of those.
        self.modules: dict[str, tuple[str, object]] = {}
        self.module_count = 0

    def answer(self, query: dict[str, Any]) -> dict[str, Any]:
        rule = query["rule"]
        if query["evaluator"] is not None:
            self.sources[rule] = query["evaluator"]
            self.loaded.pop(rule, None)
        self._forget_edited_modules()
        self.read = {}
        result = self._evaluate(rule, query["expressions"], query["job"])
        self._note_modules()
        # A module is only read once, but every answer may depend on it.
        return {"result": result, "read": [*self.read, *(file for file, _ in self.modules.values())]}

    def note(self, path: object) -> None:
        if isinstance(path, (str, bytes, os.PathLike)):
            name = os.path.abspath(os.fsdecode(path))
            if not name.startswith(_INSTALLATION) and "\0" not in name:
                self.read[name] = None

    def _evaluate(self, rule: str, expressions: list[int], job: dict[str, Any]) -> dict[str, list[str]]:
        where = f"the f-strings of rule {rule}"
        try:
            os.chdir(lmake.root_dir)
            if rule not in self.loaded:
                self.loaded[rule] = _Formulas(self.sources[rule])
            self.loaded[rule].prepare(job)
            values = []
            for index in expressions:
                formula, attribute, file, text = self.loaded[rule].formulas[index]
                where = f"{attribute} in rule {rule} ({file}): {text!r}"
                values.append(formula())
        except BaseException as error:
            read = dict(self.read)
            script = self.loaded[rule].script if rule in self.loaded else Script()
            lines = "".join(script.format_exception(error, our_frames=2)).splitlines()
            self.read = read
            return {"Err": [f"cannot evaluate {where}", *lines]}
        return {"Ok": values}

    def _note_modules(self) -> None:
        if len(sys.modules) == self.module_count:
            return
        self.module_count = len(sys.modules)
        for name, module in list(sys.modules.items()):
            file = getattr(module, "__dict__", {}).get("__file__")
            if file and is_in_repository(file) and not file.startswith(_INSTALLATION):
                self.modules.setdefault(name, (file, _stamp(file)))

    def _forget_edited_modules(self) -> None:
        if any(_stamp(file) != stamp for file, stamp in self.modules.values()):
            for name in self.modules:
                sys.modules.pop(name, None)
            self.modules, self.loaded, self.module_count = {}, {}, 0


def serve() -> None:
    evaluator = _Evaluator()
    with open(os.dup(0), "rb") as queries, open(os.dup(1), "wb") as answers:
        # Whatever an expression reads or prints must stay out of the exchange.
        nowhere = os.open(os.devnull, os.O_RDWR)
        for descriptor in (0, 1, 2):
            os.dup2(nowhere, descriptor)
        _watch_files(evaluator.note)
        _forbid_exit()
        for line in queries:
            answers.write(wire.encode(evaluator.answer(wire.decode(line))))
            answers.flush()


def _stamp(file: str) -> object:
    try:
        status = _stat(file)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _watch_files(note: Callable[[object], None]) -> None:
    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        if event in _AUDITED_READS:
            note("." if arguments[0] is None else arguments[0])

    def probe(function: Callable[..., Any], path: Any, *arguments: Any, **options: Any) -> Any:
        note(path)
        return function(path, *arguments, **options)

    sys.addaudithook(audit)
    for name in _PROBES:
        setattr(os, name, functools.partial(probe, getattr(os, name)))


def _forbid_exit() -> None:
    process, real_exit = os.getpid(), os._exit

    def exit_unless_evaluator(status: int) -> Any:
        if os.getpid() == process:
            raise SystemExit(status)
        real_exit(status)

    os._exit = exit_unless_evaluator
