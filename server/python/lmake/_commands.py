"""The job commands, as functions. They do without `subprocess`, whose import would slow jobs down."""

from __future__ import annotations

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Iterable, Sequence, Union

    File = Union[str, bytes, os.PathLike[Any]]

_STATES = {b"ok": True, b"error": False, b"unknown": None}


def depend(
    *files: File | Iterable[File],
    error: bool = True,
    required: bool = True,
    essential: bool = True,
    verbose: bool = False,
) -> dict[File, tuple[bool | None, str]] | None:
    """Declares files as read, in parallel.

    With `verbose`, returns `{file: (ok, checksum)}`, where `ok` is `None` for a file not up to date yet.
    """
    names = _flatten(files)
    flags = {"error": error, "required": required, "essential": essential}
    options = [f"--no-{flag}" for flag, is_on in flags.items() if not is_on]
    output = _run(["ldepend", "-0", *options, *(["-v"] if verbose else [])], names) if names else b""
    if not verbose:
        return None
    records = (record.split(b" ", 2) for record in output.split(b"\0")[:-1])
    states = {name: (_STATES[state], checksum.decode()) for state, checksum, name in records}
    return {name: states[os.fsencode(name)] for name in names}


def target(
    *files: File | Iterable[File],
    unlink: bool = False,
    crc: bool | None = None,
    dep: bool | None = None,
    essential: bool | None = None,
    manual_ok: bool | None = None,
    phony: bool | None = None,
    source_ok: bool | None = None,
    stat: bool | None = None,
    write: bool | None = None,
) -> None:
    """Declares files as written, or removed. A flag that is not given stays as the rule has it."""
    flags = {
        "crc": crc,
        "dep": dep,
        "essential": essential,
        "manual-ok": manual_ok,
        "phony": phony,
        "source-ok": source_ok,
        "stat": stat,
        "write": write,
    }
    options = [f"--{flag}" if is_on else f"--no-{flag}" for flag, is_on in flags.items() if is_on is not None]
    names = _flatten(files)
    if names:
        _run(["ltarget", "-0", *options, *(["--unlink"] if unlink else [])], names)


def check_deps() -> None:
    """Stops the job, to run it again later, unless all that it has read so far is up to date."""
    # The job may be killed, and its buffers with it.
    for stream in (sys.stdout, sys.stderr):
        if stream is not None and not stream.closed:
            stream.flush()
    _run(["lcheck_deps"])


def critical_barrier() -> None:
    """Dependencies from here on are only rebuilt once those before are known not to have changed."""
    _run(["lcritical_barrier"])


def _flatten(files: Iterable[File | Iterable[File]]) -> list[File]:
    names: list[File] = []
    for file in files:
        if isinstance(file, (str, bytes, os.PathLike)):
            names.append(file)
        else:
            names += _flatten(file)
    return names


def _run(arguments: list[str], names: Sequence[File] = ()) -> bytes:
    request = b"".join(os.fsencode(name) + b"\0" for name in names)
    if request.count(b"\0") != len(names):
        raise ValueError("a file name cannot hold a NUL character")
    program = os.path.join(os.environ.get("LMAKE_BIN_DIR", ""), arguments[0])
    its_input, our_output = os.pipe()
    our_input, its_output = os.pipe()
    with open(our_output, "wb", buffering=0) as writer, open(our_input, "rb") as reader:
        try:
            actions = [(os.POSIX_SPAWN_DUP2, its_input, 0), (os.POSIX_SPAWN_DUP2, its_output, 1)]
            process = os.posix_spawnp(program, arguments, os.environ, file_actions=actions)
        finally:
            os.close(its_input)
            os.close(its_output)
        try:
            while request:
                request = request[writer.write(request) :]
        except BrokenPipeError:
            pass  # Its exit status tells why it did not listen.
        writer.close()
        output = reader.read()
    if os.waitpid(process, 0)[1] != 0:
        reason = "" if "LMAKE_AUTODEP_ENV" in os.environ else ": it only works inside a job"
        raise RuntimeError(f"{arguments[0]} failed{reason}")
    return output
