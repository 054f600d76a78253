"""Lets the workers of `multiprocessing` find the functions and classes of a job's script.

`pickle` sends these by the name of their module, but a worker cannot import Lmakefile.py. So they go by
their variable in the script, and a worker that is not a fork first runs that script, short of its `cmd`.
"""

from __future__ import annotations

import marshal
from multiprocessing import reduction, spawn

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import CodeType
    from typing import Any

_definitions: dict[str, Any] = {}


class _Call:
    """To unpickle it is to make the call."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self.recipe = function, arguments

    def __reduce__(self) -> Any:
        return self.recipe


def install(code: CodeType, variables: dict[str, Any], worker_name: str) -> None:
    _definitions.update(variables)
    names = {id(value): name for name, value in variables.items() if callable(value) and name[-1].isdigit()}
    names = {key: name for key, name in names.items() if hasattr(variables[name], "__name__")}
    usual_preparation = spawn.get_preparation_data

    def reduce(_pickler: object, value: object) -> Any:
        return (definition, (names[id(value)],)) if id(value) in names else NotImplemented

    def preparation(name: str) -> dict[str, Any]:
        data = usual_preparation(name)
        # A long script is a file, which the worker would run a second time.
        data.pop("init_main_from_path", None)
        # This names nothing of lmake, which the worker may only find once the script has set its path.
        data["lmake"] = _Call(exec, _Call(marshal.loads, marshal.dumps(code)), {"__name__": worker_name})
        return data

    reduction.ForkingPickler.reducer_override = reduce  # type: ignore[method-assign]
    spawn.get_preparation_data = preparation


def definition(name: str) -> Any:
    return _definitions[name]
