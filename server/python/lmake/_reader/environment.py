"""The environment of a rule's jobs."""

from __future__ import annotations

import os
from typing import Dict, NamedTuple

from .._rules import PACKAGE_PARENT, STANDARD_PATH
from . import checks
from .command import PACKAGE_VARIABLE


class Variable(NamedTuple):
    value: str
    tag: str


Variables = Dict[str, Variable]


def parse(name: object, value: object) -> Variable:
    if not checks.text(name) or "=" in str(name):
        raise checks.wrong(name, "the name of a variable")
    tag = "cmd"
    if isinstance(value, (list, tuple)):
        if len(value) not in (1, 2):
            raise checks.wrong(value, "a str, or a str and a tag")
        tag = checks.choice(value[1], ("cmd", "resources", "none"), "tag") if len(value) == 2 else tag
        value = value[0]
    return Variable(str(value) if isinstance(value, (int, float)) else checks.text(value), tag)


def add_python_startup(variables: Variables) -> None:
    # The script finds its support code there, whatever the rule does to PYTHONPATH.
    variables[PACKAGE_VARIABLE] = Variable(PACKAGE_PARENT, "none")
    # Python 3.13 would list the current directory before the script starts. The script unsets this.
    variables.setdefault("PYTHONSAFEPATH", Variable("lmake", "none"))


def add_import_hook(variables: Variables) -> None:
    value, tag = variables.get("PYTHONPATH", Variable("", "cmd"))
    hook = os.path.join(PACKAGE_PARENT, "lmake", "_site")
    variables["PYTHONPATH"] = Variable(f"{hook}:{value}" if value else hook, tag)


def add_rust_toolchain(variables: Variables) -> None:
    """A job's HOME is the repository, where rustup and cargo would find nothing."""
    import shutil

    for name, usual in (("RUSTUP_HOME", "~/.rustup"), ("CARGO_HOME", "~/.cargo"), ("RUSTUP_TOOLCHAIN", "")):
        value = os.environ.get(name) or os.path.expanduser(usual)
        if value:
            variables.setdefault(name, Variable(value, "cmd"))
    program = shutil.which("cargo") or shutil.which("rustc")
    directory = os.path.dirname(program) if program else os.path.join(variables["CARGO_HOME"].value, "bin")
    path = variables.get("PATH", Variable("", "cmd")).value
    if directory not in path.split(":"):
        # Ahead of the system's own toolchain, but behind what the rule put first.
        head, standard, tail = path.partition(STANDARD_PATH)
        path = f"{head}{directory}:{standard}{tail}" if standard else f"{path}:{directory}".lstrip(":")
        variables["PATH"] = Variable(path, "cmd")
