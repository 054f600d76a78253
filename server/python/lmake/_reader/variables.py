"""Records which environment variables are consulted, so that only a change to those means reading again."""

from __future__ import annotations

import contextlib
import os
import sys
from typing import Any, Iterable, Iterator

_SPAWN_EVENTS = frozenset(("subprocess.Popen", "os.system", "os.exec", "os.posix_spawn", "os.spawn"))


class _Record:
    # The interpreter and this package looked at these before recording could start.
    names = {"PYTHONPATH", "PYTHONHOME", "LMAKE_BIN_DIR"}
    is_everything = False


def start() -> None:
    base: Any = type(os.environ)

    class Recording(base):  # type: ignore[misc]
        def __getitem__(self, name: str | bytes) -> Any:
            if isinstance(name, (str, bytes)):
                _Record.names.add(os.fsdecode(name))
            return super().__getitem__(name)

        def __iter__(self) -> Any:
            _Record.is_everything = True
            return super().__iter__()

        def __len__(self) -> Any:
            _Record.is_everything = True
            return super().__len__()

        def __repr__(self) -> Any:
            _Record.is_everything = True
            return super().__repr__()

    # Changing the class also catches those who hold the object already.
    os.environ.__class__ = os.environb.__class__ = Recording
    sys.addaudithook(_notice_spawn)


def consulted() -> list[str] | None:
    return None if _Record.is_everything else sorted(_Record.names)


@contextlib.contextmanager
def only(names: Iterable[str]) -> Iterator[None]:
    """For our own subprocesses, whose result is known to depend on just these variables."""
    before = _Record.names | set(names), _Record.is_everything
    try:
        yield
    finally:
        _Record.names, _Record.is_everything = before


def _notice_spawn(event: str, _arguments: tuple[Any, ...]) -> None:
    if event in _SPAWN_EVENTS:
        _Record.is_everything = True
