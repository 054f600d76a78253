"""The base classes of rules. They only hold defaults: `_reader.translation` gives them their meaning."""

from __future__ import annotations

import os
import sys
from typing import Any, NamedTuple

import lmake

from . import pdict

PACKAGE_PARENT = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
BIN_DIR = os.environ.get("LMAKE_BIN_DIR")
STANDARD_PATH = "/usr/local/bin:/usr/local/sbin:/usr/bin:/usr/sbin:/bin:/sbin"
_DEFAULT_ENVIRONMENT = {
    "HOME": lmake.root_dir,
    "PATH": f"{BIN_DIR}:{STANDARD_PATH}" if BIN_DIR else STANDARD_PATH,
    "PYTHONPATH": PACKAGE_PARENT,
}
DIRTY_KEY = "__dirty__"
_UNTRACKED = ("-Match", "-Dep", "-Crc", "-Essential", "Incremental", "ManualOk")


class Origin(NamedTuple):
    file: str
    line: int
    module_globals: dict[str, Any]


rules: list[type] = []
origins: dict[type, Origin] = {}


class RuleBase:
    combine: Any = {"stems", "targets", "post_targets", "deps", "env", "resources", "cmd"}
    stems: Any = pdict(__dir__=".+/|", __file__=".+", __base__="[^/]+")
    targets: Any = pdict()
    post_targets: Any = pdict()
    target: Any = None
    post_target: Any = None
    job_name: Any = None
    cwd: Any = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        frame = sys._getframe(1)
        while frame.f_back and frame.f_code.co_name in ("__init_subclass__", "__new__", "new_class"):
            frame = frame.f_back
        if frame.f_globals is globals():
            return
        origins[cls] = Origin(os.path.abspath(frame.f_code.co_filename), frame.f_lineno, frame.f_globals)
        if isinstance(lmake.rules, list):
            lmake.rules.append(cls)
        else:
            lmake.rules = [*lmake.rules, cls]


class AntiRule(RuleBase):
    """Says that the files which match its targets cannot be built."""

    prio: Any = lmake.inf


class Rule(RuleBase):
    """Says how to build the files which match its targets."""

    prio: Any = 0
    deps: Any = pdict()
    dep: Any = None
    cmd: Any = None
    env: Any = pdict(_DEFAULT_ENVIRONMENT)
    environ: Any = env
    resources: Any = pdict(cpu=1)
    python: Any = (sys.executable,)
    shell: Any = ("/bin/bash",)
    allow_stderr: Any = False
    auto_mkdir: Any = False
    autodep: Any = "auto"
    backend: Any = "local"
    cache: Any = None
    chroot: Any = None
    force: Any = False
    ignore_stat: Any = False
    job_tokens: Any = 1
    # With no value, so that it hides no variable or attribute of the user's that has this name.
    jobserver: Any
    keep_tmp: Any = False
    kill_sigs: Any = ()
    n_tokens: Any = 1
    start_delay: Any = 0
    stderr_len: Any = None
    timeout: Any = None
    track_listings: Any = True


class _EnvironmentAdditions(pdict):
    """Lets `PyRule.env['PATH']` work, without `PyRule` overriding what another base class sets."""

    def __missing__(self, name: str) -> Any:
        return Rule.env[name]


class PyRule(Rule):
    """For jobs that start Python: `.pyc` files are neither dependencies nor stray writes."""

    post_targets = pdict(__pyc__=("/{*:.+/|}__pycache__/{*:[^/]+}", *_UNTRACKED))
    # Python would take a `.pyc` file for fresh after an edit of the same size in the same second.
    env = environ = _EnvironmentAdditions(PYTHONDONTWRITEBYTECODE="1")


class DynamicPyRule(PyRule):
    """Every Python that the job starts calls `fix_imports()`, whatever the rule's `PYTHONPATH`."""


class RustRule(Rule):
    """For jobs that run `cargo` or `rustc`, with the toolchain of the user who runs lmake."""

    allow_stderr = True


class GitRule(Rule):
    """What the job does in `.git` is not tracked."""

    post_targets = pdict(__git__=("/{*:.+/|}.git{*:/.+|}", *_UNTRACKED))


class HomelessRule(Rule):
    """`HOME` is the job's own temporary directory."""


class DirtyRule(Rule):
    """The job may write files that are not its targets."""

    post_targets = pdict({DIRTY_KEY: ("/{*:(?s:.+)}", "-Match", "-Essential", "Incremental", "ManualOk")})


# What `None` brings an attribute back to, even if Lmakefile.py changes these classes.
DEFAULTS = {
    name: value.copy() if isinstance(value, (dict, set)) else value
    for name, value in {**vars(RuleBase), **vars(Rule)}.items()
    if not name.startswith("__")
}
