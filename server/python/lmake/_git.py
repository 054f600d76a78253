"""Asks git what it tracks under a directory, in a hook as well as outside one."""

from __future__ import annotations

import os
from typing import NamedTuple

from ._reader import variables

# The server's `makefile/sources.rs` has the same two lists. git gives these to a hook, for the repository and
# the directory that the hook starts in.
_REPOSITORY_VARIABLES = ("GIT_DIR", "GIT_COMMON_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE")
_OTHER_VARIABLES = (
    *("PATH", "HOME", "XDG_CONFIG_HOME", "SUDO_UID", "GIT_CEILING_DIRECTORIES"),
    *("GIT_DISCOVERY_ACROSS_FILESYSTEM", "GIT_CONFIG_GLOBAL", "GIT_CONFIG_SYSTEM", "GIT_CONFIG_NOSYSTEM"),
    *("GIT_CONFIG_COUNT", "GIT_CONFIG_PARAMETERS"),
)


class GitError(Exception):
    """git has failed. Its text is what git said."""


class Entry(NamedTuple):
    name: str
    is_submodule: bool
    # A sparse checkout does not have it on disk.
    is_skipped: bool


class _Checkout(NamedTuple):
    git_directory: str
    top: str


def entries(directory: str, is_submodule: bool) -> list[Entry]:
    settings = {} if is_submodule else _settings(directory)
    listing = _git(directory, settings, "ls-files", "--stage", "-t", "-z")
    records = (record.partition("\t") for record in listing.split("\0")[:-1])
    # A file with a merge conflict has several records.
    found = {name: facts for facts, _, name in records}
    return [Entry(name, facts[2:8] == "160000", facts[0] == "S") for name, facts in found.items()]


def _settings(root: str) -> dict[str, str]:
    """The repository variables as they must be for a git that starts in `root`."""
    given = {name: os.environ[name] for name in _REPOSITORY_VARIABLES if os.environ.get(name)}
    if not given:
        return {}
    index = given.pop("GIT_INDEX_FILE", None)
    found = _checkout(root, {})
    named = _named_checkout(root, given) if given else None
    if named and (found is None or _overrides(named, found)):
        checkout, settings = named, {"GIT_DIR": named.git_directory, "GIT_WORK_TREE": named.top}
        if "GIT_COMMON_DIR" in given:
            settings["GIT_COMMON_DIR"] = os.path.join(named.top, given["GIT_COMMON_DIR"])
    elif found:
        checkout, settings = found, {}
    else:
        return {}
    if index and _is_index_of(checkout, index, given.get("GIT_DIR", "")):
        settings["GIT_INDEX_FILE"] = os.path.join(checkout.top, index)
    return settings


def _named_checkout(root: str, given: dict[str, str]) -> _Checkout | None:
    """What the variables name, if it holds the root. They may be relative to where lmake was started."""
    starts = [root, os.environ.get("PWD", root)]
    if "GIT_WORK_TREE" in given or _is_under_git():
        starts.reverse()
    checkouts = (_checkout(start, given) for start in dict.fromkeys(starts))
    return next((each for each in checkouts if each and _holds(each.top, root)), None)


def _overrides(named: _Checkout, found: _Checkout) -> bool:
    """Whether the variables are meant for the root, which git would find in a checkout without them."""
    work_tree = os.environ.get("GIT_WORK_TREE", "")
    if named.git_directory == found.git_directory:
        # Otherwise the top is merely the current directory, which a hook may have changed.
        return os.path.isabs(work_tree)
    if named.top == found.top:
        return bool(work_tree)
    return _holds(found.top, named.top) and (os.path.isabs(work_tree) or not _is_under_git())


def _is_index_of(checkout: _Checkout, index: str, git_directory: str) -> bool:
    """A hook may build in another repository than its own."""
    place = os.path.dirname(os.path.join(checkout.top, index))
    for directory in (place, git_directory):
        if os.path.isabs(directory) and os.path.isfile(os.path.join(directory, "HEAD")):
            return os.path.realpath(directory) == checkout.git_directory
    return os.path.isdir(place)


def _is_under_git() -> bool:
    return "GIT_PREFIX" in os.environ


def _holds(directory: str, name: str) -> bool:
    return os.path.join(name, "").startswith(os.path.join(directory, ""))


def _checkout(directory: str, settings: dict[str, str]) -> _Checkout | None:
    try:
        answer = _git(directory, settings, "rev-parse", "--absolute-git-dir", "--show-toplevel")
    except (GitError, OSError):
        return None
    git_directory, _, top = answer[:-1].partition("\n/")
    return _Checkout(git_directory, f"/{top}") if top else None


def _git(directory: str, settings: dict[str, str], *arguments: str) -> str:
    with variables.only((*_REPOSITORY_VARIABLES, *_OTHER_VARIABLES)):
        import subprocess

        kept = {name: value for name, value in os.environ.items() if name not in _REPOSITORY_VARIABLES}
        # A file system monitor is a daemon, which would outlive the reading.
        git = subprocess.run(
            ["git", "-c", "core.fsmonitor=", *arguments],
            cwd=directory,
            env={**kept, **settings},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=False,
        )
    if git.returncode != 0:
        raise GitError(git.stderr.decode(errors="replace").strip())
    return git.stdout.decode("utf-8", "surrogateescape")
