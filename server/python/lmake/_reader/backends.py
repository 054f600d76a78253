"""Checks what a remote backend is given, by `lmake.config.backends` and by the rules that use it."""

from __future__ import annotations

from typing import Any, Callable

from . import checks
from .config import section
from .errors import BadValueError, suggest

#: A job finds these in variables. The other resources are text, which only the batch system reads.
COUNTED = ("cpu", "mem", "gpu", "gpus")
_LICENCES = ("licence", "licences", "license", "licenses")
_TEXTS = {"slurm": ("partition", "account", "qos", "gres", "constraint", "reservation", *_LICENCES)}
_DEFAULTS = {"margin": 0, "max_jobs": 200, "retries": 3}
_SETTINGS: dict[str, Callable[[Any], Any]] = {
    "address": checks.text,
    "margin": checks.seconds,
    "max_jobs": lambda value: checks.limit(value, least=1),
    "retries": checks.limit,
}


def _text_or_count(value: object) -> str:
    return checks.text(value) if isinstance(value, str) else str(checks.count(value))


class RemoteBackend:
    """Its settings are only checked once a rule uses it."""

    def __init__(self, name: str, config: dict[str, Any]) -> None:
        self.name = name
        self.resources = (*COUNTED, *_TEXTS[name])
        checkers = {**_SETTINGS, **dict.fromkeys(self.resources, _text_or_count)}
        given = config["backends"].get(name, {})
        self._settings = section(f"config.backends.{name}", given, _DEFAULTS, checkers)

    def check_resource(self, key: str) -> None:
        if key not in self.resources:
            raise BadValueError(
                f"the {self.name} backend has no resource {key}", suggest(key, self.resources)
            )

    def default_resources(self) -> dict[str, str]:
        return {key: self._settings[key] for key in self.resources if self._settings[key] is not None}

    def describe(self) -> dict[str, Any]:
        """The server's `RemoteBackend`."""
        settings = {key: self._settings[key] for key in _SETTINGS}
        return {"name": self.name, **settings, "text_resources": _TEXTS[self.name]}


def find_backend(value: object, config: dict[str, Any]) -> RemoteBackend | None:
    """`None` for the local one."""
    name = checks.choice(value, ("local", *_TEXTS), "backend")
    return None if name == "local" else RemoteBackend(name, config)
