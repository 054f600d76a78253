"""Checks what a remote backend is given, by `lmake.config.backends` and by the rules that use it."""

from __future__ import annotations

from typing import Any, Callable

from . import checks
from .config import section
from .errors import BadValueError, suggest

#: A job finds these in variables. The other resources are text, which only the batch system reads.
COUNTED = ("cpu", "mem", "gpu", "gpus")
_LICENCES = ("licence", "licences", "license", "licenses")
_TEXTS = {
    "slurm": ("partition", "account", "qos", "gres", "constraint", "reservation", *_LICENCES),
    "sge": ("tmp", "hard", "soft"),
}
#: Those whose sites define resources of their own.
_TAKE_ANY_RESOURCE = ("sge",)
_DEFAULTS = {"margin": 0, "max_jobs": 200, "retries": 3, "max_file_delay": 120}
_SETTINGS: dict[str, Callable[[Any], Any]] = {
    "address": checks.text,
    "margin": checks.seconds,
    "max_file_delay": checks.seconds,
    "max_jobs": lambda value: checks.limit(value, least=1),
    "retries": checks.limit,
}
_NO_LIMIT = 2**32 - 1


def _text_or_count(value: object) -> str:
    return checks.text(value) if isinstance(value, str) else str(checks.count(value))


def _tag_prefix(value: object) -> str:
    """Grid Engine wants a letter first, and gives a meaning to most punctuation."""
    word = "".join(each if each.isascii() and each.isalnum() else "_" for each in checks.text(value))[:64]
    return word if word[:1].isalpha() else f"lmake{word}"


_OWN_SETTINGS: dict[str, dict[str, Callable[[Any], Any]]] = {
    "slurm": {},
    "sge": {
        **dict.fromkeys(("bin", "root", "cell", "cluster"), checks.text),
        **dict.fromkeys(("cpu_resource", "mem_resource", "tmp_resource"), checks.text),
        "default_prio": lambda value: str(checks.count(value, least=-1023, most=1024)),
        "n_max_queued_jobs": lambda value: checks.limit(value, least=1),
        "repo_key": _tag_prefix,
    },
}
_VARIABLES = {"root": "SGE_ROOT", "cell": "SGE_CELL", "cluster": "SGE_CLUSTER_NAME"}


class RemoteBackend:
    """Its settings are only checked once a rule uses it."""

    def __init__(self, name: str, config: dict[str, Any]) -> None:
        self.name = name
        self.resources = (*COUNTED, *_TEXTS[name])
        checkers = {**_SETTINGS, **_OWN_SETTINGS[name], **dict.fromkeys(self.resources, _text_or_count)}
        given = config["backends"].get(name, {})
        self._settings = section(f"config.backends.{name}", given, _DEFAULTS, checkers)

    def check_resource(self, key: str) -> None:
        if key not in self.resources and self.name not in _TAKE_ANY_RESOURCE:
            raise BadValueError(
                f"the {self.name} backend has no resource {key}", suggest(key, self.resources)
            )

    def default_resources(self) -> dict[str, str]:
        return {key: self._settings[key] for key in self.resources if self._settings[key] is not None}

    def describe(self) -> dict[str, Any]:
        """The server's `RemoteBackend`."""
        own = {key: self._settings[key] for key in _OWN_SETTINGS[self.name]}
        own = {key: value for key, value in own.items() if value not in (None, "")}
        return {
            "name": self.name,
            **{key: self._settings[key] for key in _SETTINGS},
            "counted_resources": COUNTED,
            "max_waiting": own.pop("n_max_queued_jobs", _NO_LIMIT),
            "tag_prefix": own.pop("repo_key", "lmake"),
            "programs": own.pop("bin", None),
            "variables": [(name, own.pop(key)) for key, name in _VARIABLES.items() if key in own],
            "options": list(own.items()),
        }


def find_backend(value: object, config: dict[str, Any]) -> RemoteBackend | None:
    """`None` for the local one."""
    name = checks.choice(value, ("local", *_TEXTS), "backend")
    return None if name == "local" else RemoteBackend(name, config)
