"""Lists the sources, from a Manifest or from git."""

from __future__ import annotations

import codecs
import os
import posixpath
from typing import Any

import lmake

from ._reader import variables

# Lmakefile.py has left the sources to `auto_sources` as long as `lmake.sources` is this list, and empty.
sources: list[str] = []

_SUBMODULE_MODE = b"160000"
# The server's `makefile/sources.rs` has the same list.
_GIT_VARIABLES = (
    *("PATH", "HOME", "XDG_CONFIG_HOME", "GIT_DIR", "GIT_COMMON_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE"),
    *("GIT_CEILING_DIRECTORIES", "GIT_DISCOVERY_ACROSS_FILESYSTEM", "GIT_CONFIG_GLOBAL", "GIT_CONFIG_SYSTEM"),
    *("GIT_CONFIG_NOSYSTEM", "GIT_CONFIG_COUNT", "GIT_CONFIG_PARAMETERS"),
)
# A git hook sets these for the outer repository; they would mislead git in a submodule.
_REPOSITORY_VARIABLES = ("GIT_DIR", "GIT_COMMON_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE")


class SourcesError(Exception):
    """The sources cannot be listed. Its text is written for the user."""


class NoSourcesError(SourcesError, FileNotFoundError):
    """This way of listing the sources does not apply here."""


def manifest_sources(manifest: str | os.PathLike[str] = "Manifest", **kwds: Any) -> list[str]:
    """Sets `lmake.sources` to the lines of a file, and returns them."""
    try:
        with open(os.path.join(lmake.root_dir, manifest), "rb") as file:
            content = file.read()
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        raise NoSourcesError(f"there is no file {os.fspath(manifest)}") from None
    lmake.sources = names = parse_manifest(content, os.fspath(manifest))
    return names


def git_sources(recurse: bool = True, ignore_missing_submodules: bool = False, **kwds: Any) -> list[str]:
    """Sets `lmake.sources` to the files that git tracks under the root, and returns them."""
    lmake.sources = names = _tracked_files("", recurse, ignore_missing_submodules)
    return names


def auto_sources(**kwds: Any) -> list[str]:
    """`manifest_sources` if there is a Manifest, else `git_sources`."""
    reasons = []
    for method in (manifest_sources, git_sources):
        try:
            return method(**kwds)
        except NoSourcesError as error:
            reasons.append(str(error))
    hint = "consider : git init && git add . ; or list the sources in a file named Manifest, one per line"
    raise NoSourcesError("\n".join(["cannot tell which files are sources", *reasons, hint]))


def parse_manifest(content: bytes, manifest: str) -> list[str]:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16", "replace")
    else:
        text = content.decode("utf-8-sig", "surrogateescape")
    names = []
    for number, line in enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1):
        name = line.strip(" \t\ufeff")
        if name and not name.startswith("#"):
            try:
                names.append(canonical_source(name))
            except ValueError as error:
                raise SourcesError(f"bad source in {manifest}, line {number}\n{error}") from None
    return names


def canonical_source(name: str) -> str:
    """A name from the root; or, with a slash at its end, a directory outside whose files are all sources."""
    if "\0" in name:
        raise ValueError(f"{name!r} holds a NUL character; is the text in UTF-8?")
    canonical = posixpath.relpath(name, lmake.root_dir) if name.startswith("/") else posixpath.normpath(name)
    top = canonical.partition("/")[0]
    if top == ".." and name.endswith("/") and posixpath.normpath(name).strip("/"):
        return posixpath.join(posixpath.normpath(name), "")
    if top in (".", ".."):
        hint = ""
        if top == ".." and not name.endswith("/"):
            hint = "; to take all the files of a directory outside, end its name with a slash"
        raise ValueError(f"{name!r} is not a file inside the repository{hint}")
    return canonical


def _tracked_files(prefix: str, recurse: bool, ignore_missing: bool) -> list[str]:
    names: list[str] = []
    records = (record.partition(b"\t") for record in _git_index(prefix).split(b"\0")[:-1])
    # A file with a merge conflict has several records.
    for path, facts in {path: facts for facts, _, path in records}.items():
        name = prefix + path.decode("utf-8", "surrogateescape")
        if not facts.startswith(_SUBMODULE_MODE):
            names.append(name)
        elif recurse and os.path.exists(os.path.join(lmake.root_dir, name, ".git")):
            names += _tracked_files(name + "/", recurse, ignore_missing)
        elif recurse and not ignore_missing:
            raise SourcesError(
                f"the git submodule {name} is not checked out\n"
                "consider : git submodule update --init --recursive\n"
                "or, in Lmakefile.py : lmake.git_sources(ignore_missing_submodules=True)"
            )
    return names


def _git_index(prefix: str) -> bytes:
    with variables.only(_GIT_VARIABLES):
        import subprocess

        dropped = _REPOSITORY_VARIABLES if prefix else ()
        try:
            # A file system monitor is a daemon, which would outlive the reading.
            git = subprocess.run(
                ["git", "-c", "core.fsmonitor=", "ls-files", "--stage", "-z"],
                cwd=os.path.join(lmake.root_dir, prefix),
                env={name: value for name, value in os.environ.items() if name not in dropped},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                check=False,
            )
        except OSError as error:
            raise NoSourcesError(f"git cannot be run: {error.strerror}") from None
    if git.returncode != 0:
        problem = (
            f"git cannot list {prefix or 'the repository'}: {git.stderr.decode(errors='replace').strip()}"
        )
        raise SourcesError(problem) if prefix else NoSourcesError(problem)
    return git.stdout
