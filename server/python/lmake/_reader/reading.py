"""Imports Lmakefile.py, or lists the sources, and writes the outcome for the server."""

from __future__ import annotations

import contextlib
import gc
import os
import sys
from typing import Any, Iterable

import lmake

from .. import _sources
from . import checks, variables, wire
from .errors import BadValueError, MakefileError, describe_exception


def read(mode: str, output: str) -> None:
    variables.start()
    path = sys.path[:]
    result: dict[str, Any]
    try:
        result = {"Ok": _describe() if mode == "rules" else lmake.auto_sources()}
    except MakefileError as error:
        result = {"Err": list(error.args)}
    except _sources.SourcesError as error:
        result = {"Err": str(error).splitlines()}
    except BaseException as error:
        sys.path[:] = path  # A file of the repository must not stand in for `traceback`.
        result = {"Err": ["cannot read Lmakefile.py", *describe_exception(error)]}
    with open(output, "wb") as file:
        file.write(
            wire.encode({"result": result, "variables": variables.consulted(), "skipped": _sources.skipped})
        )
    gc.enable()
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            stream.flush()


def _describe() -> dict[str, Any]:
    # These come first, so that no module of the repository can hide one that they need.
    from . import digest
    from .config import check_config, describe_config
    from .translation import translate_rules, translate_unfinished

    lmake.fix_imports()
    sys.path.insert(0, lmake.root_dir)
    gc.enable()
    __import__("Lmakefile")
    gc.disable()
    os.chdir(lmake.root_dir)
    config = check_config()
    rules = translate_rules(lmake.rules, config)
    return {
        "python": sys.executable,
        "config": describe_config(config),
        "rules": rules,
        "unfinished": translate_unfinished(lmake.rules, config),
        "sources": _explicit_sources(),
        "config_text": digest.config_text(config),
        "rules_text": digest.rules_text(rules),
    }


def _explicit_sources() -> list[str] | None:
    sources: object = lmake.sources
    if sources is None or (sources is _sources.sources and not sources):
        return None
    try:
        if isinstance(sources, (str, bytes)) or not isinstance(sources, Iterable):
            raise checks.wrong(sources, "a list or a tuple of names")
        names = [_sources.canonical_source(checks.text(name)) for name in sources]
    except (BadValueError, ValueError) as error:
        raise MakefileError("bad lmake.sources in Lmakefile.py", *error.args) from None
    return sorted(names) if isinstance(sources, (set, frozenset)) else list(dict.fromkeys(names))
