"""Translates rule classes into the server's `RuleDescription`, giving each attribute its meaning."""

from __future__ import annotations

import os
import posixpath
import re
import signal
from typing import Any, Iterable, NamedTuple

import lmake

from .._imports import is_in_repository
from .._rules import DIRTY_KEY, AntiRule, DynamicPyRule, HomelessRule, Rule, RustRule
from .._script import JOB_DICTS
from . import checks, command, environment, patterns
from .backends import COUNTED, RemoteBackend, find_backend
from .errors import BadValueError, MakefileError, show_file, show_value, suggest
from .inheritance import Attributes, Entry
from .patterns import Pattern, Piece, StemTable
from .serializer import Serializer
from .templates import Place, Templates, constant_text

# The bits of `TargetFlags` and `DepFlags` in `proto/src/flags.rs`.
TARGET_FLAGS = {
    name: 1 << bit
    for bit, name in enumerate(
        [
            *("crc", "dep", "essential", "incremental", "manual_ok", "match"),
            *("phony", "source_ok", "star", "stat", "warning", "write"),
        ]
    )
}
DEP_FLAGS = {"error": 1, "essential": 2, "required": 4}
_DEFAULT_TARGET_FLAGS = dict.fromkeys(("crc", "dep", "essential", "match", "stat", "write"), True)
_METHODS = ("auto", "none", "ld_preload", "ld_audit", "ptrace")
_SWITCHES = ("allow_stderr", "auto_mkdir", "ignore_stat", "track_listings", "keep_tmp", "force")
_HIGHEST_PRIORITY = 1e308
STDOUT, STDIN = "<stdout>", "<stdin>"


class _Target(NamedTuple):
    key: str
    entry: Entry
    # As written, so from `cwd` unless it starts with a slash.
    pattern: Pattern
    flags: dict[str, bool]


def translate_rules(classes: Iterable[Any], config: dict[str, Any]) -> list[dict[str, Any]]:
    rules: dict[str, dict[str, Any]] = {}
    for cls in dict.fromkeys(_check_classes(classes)):
        rule = _Translation(Attributes(cls), config).rule()
        if rule is None:
            continue
        first = rules.setdefault(rule["name"], rule)
        if first is not rule:
            places = (", line ".join(each["origin"].rsplit(":", 1)) for each in (first, rule))
            raise MakefileError(
                f"two rules are named {rule['name']}",
                *places,
                "consider : giving each its own name attribute",
            )
    return list(rules.values())


def translate_unfinished(classes: Iterable[Any], config: dict[str, Any]) -> list[dict[str, Any]]:
    """The classes that have a matching target but no `cmd`, and that no class with a `cmd` derives from."""
    translations = [_Translation(Attributes(cls), config) for cls in dict.fromkeys(_check_classes(classes))]
    bases = {base for each in translations if each.has_command for base in each.cls.__mro__}
    described = (each.unfinished() for each in translations if each.cls not in bases)
    return [each for each in described if each is not None]


def _check_classes(classes: object) -> list[type]:
    listed: list[Any] = list(classes) if isinstance(classes, Iterable) else [classes]
    for cls in listed:
        if not isinstance(cls, type):
            raise MakefileError("bad lmake.rules in Lmakefile.py", f"expected classes, not {show_value(cls)}")
    return listed


class _Translation:
    def __init__(self, attributes: Attributes, config: dict[str, Any]) -> None:
        self.attributes = attributes
        self.config = config
        self.cls = attributes.cls
        self.is_anti = issubclass(self.cls, AntiRule)
        self.has_command = self.is_anti or bool(attributes.layers("cmd"))
        self.origin = attributes.origin(self.cls)

    def rule(self) -> dict[str, Any] | None:
        """`None` for a class that only serves as a base."""
        virtual = vars(self.cls).get("virtual")
        if virtual:
            return None
        self.targets = self._targets() if self.has_command else []
        if not any(target.flags["match"] for target in self.targets):
            if virtual is None:
                return None
            with self.attributes.blame(Entry(virtual, self.cls, "virtual")):
                raise BadValueError(f"a rule needs {'a matching target' if self.has_command else 'a cmd'}")
        return self._describe()

    def unfinished(self) -> dict[str, Any] | None:
        if vars(self.cls).get("virtual"):
            return None
        try:
            self.targets = self._targets()
            return self._describe() if any(target.flags["match"] for target in self.targets) else None
        except (BadValueError, MakefileError):
            return None  # A base may leave its stems to others.

    def _describe(self) -> dict[str, Any]:
        repository = _sub_repository(self.origin.file)
        self.cwd = self.attributes.get("cwd", lambda value: _directory(value, repository))
        job_name = self._job_name()
        self.stems = self._stem_table(job_name)
        targets = [self._describe_target(target) for target in self.targets]
        with self.attributes.blame(job_name.entry, job_name.key):
            name_pieces = self._pieces(job_name.pattern)
        return {
            "name": self.attributes.name,
            "origin": f"{show_file(self.origin.file)}:{self.origin.line}",
            "priority": self._priority(repository),
            "stems": self.stems.stems,
            "job_name": name_pieces,
            "targets": sorted(targets, key=lambda target: target["flags"] & TARGET_FLAGS["star"]),
            "recipe": self._recipe() if self.has_command and not self.is_anti else None,
        }

    def _priority(self, repository: str) -> float:
        priority = self.attributes.get("prio", checks.number)
        owner = self.attributes.entry("prio").owner
        if self.is_anti and (owner is Rule or vars(owner).get("prio") is None):
            priority = lmake.inf
        if repository and abs(priority) != lmake.inf:
            priority += (repository.count("/") + 1) * self.config["sub_prio_boost"]
        return max(-_HIGHEST_PRIORITY, min(priority, _HIGHEST_PRIORITY))

    def _targets(self) -> list[_Target]:
        first, last = self.attributes.items("targets"), self.attributes.items("post_targets")
        for key, entry in [*first.items(), *last.items()]:
            with self.attributes.blame(entry, key):
                if checks.identifier(key) in first and key in last:
                    raise BadValueError("this key is both in targets and in post_targets")
        for name, entries in (("target", first), ("post_target", last)):
            entry = self.attributes.entry(name)
            if entry.value is not None:
                with self.attributes.blame(entry):
                    if STDOUT in first:
                        raise BadValueError("target and post_target cannot both receive the output")
                entries[STDOUT] = entry
        targets = []
        for key, entry in [*first.items(), *reversed(last.items())]:
            with self.attributes.blame(entry, key):
                text, flags = checks.flagged(entry.value, TARGET_FLAGS)
                targets.append(_Target(key, entry, patterns.parse(text), {**_DEFAULT_TARGET_FLAGS, **flags}))
        # It matches everything, so it would hide what other base classes say of their files.
        return sorted(targets, key=lambda target: target.key == DIRTY_KEY)

    def _job_name(self) -> _Target:
        entry = self.attributes.entry("job_name")
        if entry.value is None:
            matching = (target for target in self.targets if target.flags["match"])
            return min(matching, key=lambda target: self.attributes.mro.index(target.entry.owner))
        with self.attributes.blame(entry):
            return _Target("<name>", entry, patterns.parse(checks.text(entry.value)), {"match": True})

    def _stem_table(self, job_name: _Target) -> StemTable:
        definitions = {}
        entries = self.attributes.items("stems")
        for key, entry in entries.items():
            with self.attributes.blame(entry, key):
                value = entry.value.pattern if isinstance(entry.value, re.Pattern) else entry.value
                definitions[checks.identifier(key)] = checks.text(value)
        stems = StemTable(definitions)
        # An anti-rule has no jobs, so its targets need not agree on anything.
        static = [] if self.is_anti else patterns.static_keys(job_name.pattern)
        for target in [job_name, *self.targets]:
            must_agree = target.flags["match"] and not self.is_anti
            with self.attributes.blame(target.entry, target.key):
                stems.define(target.pattern, shares_nameless=must_agree)
                keys = patterns.static_keys(target.pattern)
                if must_agree and set(keys) != set(static):
                    other = job_name.entry.attribute if job_name.key.startswith("<") else job_name.key
                    raise BadValueError(
                        "all matching targets must have the same static stems",
                        f"this one has {patterns.show_keys(keys)}; {other} has {patterns.show_keys(static)}",
                        "consider : a star stem, as in {Name*}, or the flag -Match",
                    )
        for key in static:
            place = (entries[key], key) if key in entries else (job_name.entry, job_name.key)
            with self.attributes.blame(*place):
                stems.set_static([key])
        return stems

    def _pieces(self, pattern: Pattern) -> list[Piece]:
        return self.stems.pieces(patterns.from_root(pattern, self.cwd))

    def _describe_target(self, target: _Target) -> dict[str, Any]:
        with self.attributes.blame(target.entry, target.key):
            pieces = self._pieces(target.pattern)
            flags = dict(target.flags)
            if self.stems.has_star(pieces):
                if flags.get("star") is False and not self.is_anti:
                    raise BadValueError("a target with a star stem cannot be -Star")
                flags["star"] = True
            if not self.is_anti:
                _check_target_flags(target.key, flags)
        return {"key": target.key, "pattern": pieces, "flags": _bits(flags, TARGET_FLAGS)}

    def _recipe(self) -> dict[str, Any]:
        attributes = self.attributes
        backend = attributes.get("backend", lambda value: find_backend(value, self.config))
        stem_names = [key for key in self.stems.static if isinstance(key, str)]
        names = [*stem_names, *(target.key for target in self.targets if target.key != STDOUT)]
        templates = Templates(self.stems, self._known(), [*names, "stems", "targets"], attributes.look_up)
        deps = self._deps(templates)
        dep_names = [dep["key"] for dep in deps if dep["key"] != STDIN]
        resources = self._resources(templates, [*dep_names, "deps"], backend)
        job_tokens = self._job_tokens(templates, [*dep_names, "deps"])
        amounts = [name for name, _ in resources if backend is None or name in COUNTED]
        names += [*dep_names, *amounts, "mem", "job_tokens"]
        if backend is not None:
            own = self.attributes.items("resources", keeps_none=True)
            defaults = backend.default_resources().items()
            resources += [(key, _constant(text)) for key, text in defaults if key not in own]
        script, is_python = self._script([*names, *JOB_DICTS])
        words = set() if is_python else set(re.findall(r"\w+", script))
        return {
            "deps": deps,
            "cwd": self.cwd,
            "chroot": attributes.optional("chroot", checks.text) or None,
            "environment": self._environment(is_python),
            "homeless": issubclass(self.cls, HomelessRule),
            "interpreter": attributes.get("python" if is_python else "shell", _interpreter),
            "script": script,
            "is_python": is_python,
            "variables": [name for name in dict.fromkeys(names) if name in words],
            "autodep": attributes.get("autodep", lambda value: checks.choice(value, _METHODS, "method")),
            "backend": backend and backend.describe(),
            "resources": resources,
            "job_tokens": job_tokens,
            "n_tokens": attributes.get("n_tokens", _token_count),
            "evaluator": templates.evaluator(),
            "stderr_len": attributes.optional("stderr_len", checks.limit),
            **{switch: attributes.get(switch, bool) for switch in _SWITCHES},
            "jobserver": attributes.entry("jobserver").value is True,
            "timeout": attributes.optional("timeout", checks.seconds) or 0.0,
            "start_delay": attributes.get("start_delay", checks.seconds),
            "kill_sigs": attributes.get("kill_sigs", _signals),
            "cache": attributes.optional("cache", self._cache),
        }

    def _cache(self, value: object) -> dict[str, Any] | None:
        caches = self.config["caches"]
        if checks.text(value) not in caches:
            hint = [suggest(value, map(str, caches))] if caches else []
            raise BadValueError(f"lmake.config.caches has no entry {value!r}", *hint)
        cache = caches[value]
        if cache["tag"] == "none":
            return None
        return {"name": checks.text(value), **{key: cache[key] for key in ("dir", "repo", "size")}}

    def _known(self) -> dict[str, list[Piece]]:
        """What the server can put in an f-string by itself."""
        known = {}
        for target in self.targets:
            pieces = self._pieces(target.pattern)
            prefix, first = f"{self.cwd}/" if self.cwd else "", pieces[0].get("text", "")
            if not self.stems.has_star(pieces) and not target.flags.get("star") and first.startswith(prefix):
                known[target.key] = [{"text": first[len(prefix) :]}, *pieces[1:]] if prefix else pieces
        known.update({str(key): [{"stem": index}] for key, index in self.stems.static.items()})
        return known

    def _place(self, entry: Entry, key: str = "<whole>") -> Place:
        origin = self.attributes.origin(entry.owner)
        attribute = entry.attribute if key.startswith("<") else f"{entry.attribute}[{key!r}]"
        return Place(attribute, show_file(origin.file), origin.module_globals)

    def _deps(self, templates: Templates) -> list[dict[str, Any]]:
        entries = self.attributes.items("deps")
        for key, entry in entries.items():
            if type(key) is not str or not key.isidentifier():
                with self.attributes.blame(entry, key):
                    checks.identifier(key)
        if self.attributes.entry("dep").value is not None:
            entries[STDIN] = self.attributes.entry("dep")
        deps, usual_bits = [], sum(DEP_FLAGS.values())
        for key, entry in entries.items():
            # A rule may list thousands of plain names.
            text = entry.value
            if type(text) is str and text and "{" not in text and "}" not in text and "\0" not in text:
                deps.append({"key": key, "name": _constant(text), "flags": usual_bits})
                continue
            with self.attributes.blame(entry, key):
                text, flags = checks.flagged(entry.value, DEP_FLAGS)
                name = templates.template(text, self._place(entry, key))
            bits = _bits({**dict.fromkeys(DEP_FLAGS, True), **flags}, DEP_FLAGS)
            deps.append({"key": key, "name": name, "flags": bits})
        return deps

    def _resources(
        self, templates: Templates, dep_names: list[str], backend: RemoteBackend | None
    ) -> list[tuple[str, dict[str, Any]]]:
        resources = []
        for key, entry in self.attributes.items("resources", keeps_none=True).items():
            # Left out, `mem` would come back as a share of the machine.
            if entry.value is None and key != "mem":
                continue
            with self.attributes.blame(entry, key):
                text = entry.value if isinstance(entry.value, str) else str(checks.count(entry.value or 0))
                template = templates.template(text, self._place(entry, checks.text(key)), dep_names)
                if backend is not None:
                    backend.check_resource(key)
                amount = constant_text(template) if backend is None or key in ("cpu", "mem") else None
                resources.append((key, template if amount is None else _constant(_amount(amount))))
        return resources

    def _job_tokens(self, templates: Templates, dep_names: list[str]) -> dict[str, Any]:
        entry = self.attributes.entry("job_tokens")
        with self.attributes.blame(entry):
            text = entry.value if isinstance(entry.value, str) else str(checks.number(entry.value))
            template = templates.template(text, self._place(entry), dep_names)
            tokens = constant_text(template)
            return template if tokens is None else _constant(_job_token_count(tokens))

    def _script(self, job_names: list[str]) -> tuple[str, bool]:
        serializer: Serializer | None = Serializer(job_names, self.attributes.look_up)
        while serializer:
            script, serializer = self._write_script(serializer), serializer.again()
        return script

    def _write_script(self, serializer: Serializer) -> tuple[str, bool]:
        layers = self.attributes.layers("cmd")
        is_python = not any(isinstance(layer.value, str) for layer in layers)
        parts: list[str] = []
        for layer in layers:
            with self.attributes.blame(layer):
                value = layer.value.__func__ if isinstance(layer.value, staticmethod) else layer.value
                if not isinstance(value, str) and not callable(value):
                    raise checks.wrong(value, "a str or a function")
                parts.append(
                    command.python_step(serializer, value, is_first=not parts)
                    if is_python
                    else command.shell_step(value)
                )
        with self.attributes.blame(layers[-1]):
            return command.python_script(serializer, parts) if is_python else "\n".join(parts), is_python

    def _environment(self, is_python: bool) -> list[dict[str, str]]:
        variables = {}
        for name, entry in self.attributes.items("env").items():
            with self.attributes.blame(entry, name):
                variables[name] = environment.parse(name, entry.value)
        if issubclass(self.cls, RustRule):
            environment.add_rust_toolchain(variables)
        if issubclass(self.cls, DynamicPyRule):
            environment.add_import_hook(variables)
        if issubclass(self.cls, HomelessRule):
            variables.pop("HOME", None)
        if is_python:
            environment.add_python_startup(variables)
        return [{"name": name, **variable._asdict()} for name, variable in sorted(variables.items())]


def _sub_repository(file: str) -> str:
    """The nearest directory with a Lmakefile.py, from the root."""
    directory = show_file(os.path.dirname(file)) if is_in_repository(file) else "."
    while directory not in ("", "."):
        if os.path.isfile(os.path.join(lmake.root_dir, directory, "Lmakefile.py")):
            return directory
        directory = os.path.dirname(directory)
    return ""


def _directory(value: object, repository: str) -> str:
    path = "" if value is None else checks.text(value)
    path = show_file(path).lstrip("/") if path.startswith("/") else posixpath.join(repository, path)
    path = posixpath.normpath(path)
    if path.partition("/")[0] == "..":
        raise checks.wrong(value, "a directory inside the repository")
    return "" if path == "." else path


def _check_target_flags(key: str, flags: dict[str, bool]) -> None:
    if flags["match"] and not flags["crc"]:
        raise BadValueError("a matching target needs its checksum", "consider : -Match along with -Crc")
    for flag in ("incremental", "phony", "star"):
        if key == STDOUT and flags.get(flag):
            raise BadValueError(
                f"the target that receives the output cannot be {flag}", "consider : an entry of targets"
            )


def _bits(flags: dict[str, bool], bits: dict[str, int]) -> int:
    return sum(bits[flag] for flag, is_on in flags.items() if is_on)


def _constant(text: str) -> dict[str, Any]:
    return {"pieces": [{"text": text}]}


def _amount(text: str) -> str:
    found = re.fullmatch(r"\s*([0-9]{1,18})\s*(?:<\s*([0-9]{1,18})\s*)?", text)
    if found is None or int(found[1]) > int(found[2] or found[1]):
        raise checks.wrong(text, "an int, or 'least<most'")
    return "<".join(filter(None, found.groups()))


def _job_token_count(text: str) -> str:
    try:
        if 0 <= float(text) < 256:
            return f"{float(text):g}"
    except ValueError:
        pass
    raise checks.wrong(text, "a number from 0 up to 255")


def _token_count(value: object) -> float:
    if not 0 < checks.number(value) < lmake.inf:
        raise checks.wrong(value, "a number above 0")
    return checks.number(value)


def _interpreter(value: object) -> list[str]:
    words = [value] if isinstance(value, (str, os.PathLike)) else checks.sequence(value)
    if not words:
        raise checks.wrong(value, "a program and its arguments")
    return [checks.text(word) for word in words]


def _signals(value: object) -> list[int]:
    return [checks.count(number, most=signal.NSIG - 1) for number in checks.sequence(value)]
