"""Lists the sources, from a Manifest or from git."""

from __future__ import annotations

import codecs
import os
import posixpath
from typing import Any

import lmake

from . import _git

# Lmakefile.py has left the sources to `auto_sources` as long as `lmake.sources` is this list, and empty.
sources: list[str] = []
# Those of the files that git has listed which a sparse checkout leaves off the disk.
skipped: list[str] = []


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
    for path, is_submodule, is_skipped in _git_entries(prefix):
        name = prefix + path
        if not is_submodule:
            names.append(name)
            if is_skipped:
                skipped.append(name)
        elif recurse and os.path.exists(os.path.join(lmake.root_dir, name, ".git")):
            names += _tracked_files(name + "/", recurse, ignore_missing)
        elif recurse and not ignore_missing and not is_skipped:
            raise SourcesError(
                f"the git submodule {name} is not checked out\n"
                "consider : git submodule update --init --recursive\n"
                "or, in Lmakefile.py : lmake.git_sources(ignore_missing_submodules=True)"
            )
    return names


def _git_entries(prefix: str) -> list[_git.Entry]:
    try:
        return _git.entries(os.path.join(lmake.root_dir, prefix).rstrip("/") or "/", bool(prefix))
    except OSError as error:
        raise NoSourcesError(f"git cannot be run: {error.strerror}") from None
    except _git.GitError as error:
        what, said = prefix or "the repository", str(error)
    # In any language, git ends this refusal with the command that lifts it.
    command = said.rpartition("\n")[2].strip()
    if "--add safe.directory" in command:
        raise SourcesError(
            f"git refuses to list {what}, which another user owns\n"
            f"consider : if you trust that user, {command}"
        )
    problem = f"git cannot list {what}: {said}"
    raise SourcesError(problem) if prefix else NoSourcesError(problem)
