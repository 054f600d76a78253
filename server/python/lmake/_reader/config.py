"""Checks `lmake.config`, and fills in its defaults."""

from __future__ import annotations

import contextlib
from typing import Any, Callable, Iterator, Mapping

import lmake

from .._config import DefaultCount, default_config
from . import checks
from .errors import BadValueError, MakefileError, suggest


def _color(value: object) -> list[list[int]]:
    pair = checks.sequence(value)
    if len(pair) != 2 or any(not isinstance(color, (list, tuple)) or len(color) != 3 for color in pair):
        raise checks.wrong(value, "two (red, green, blue) triples, for a light then a dark background")
    return [[checks.count(level, most=255) for level in color] for color in pair]


_SETTINGS: dict[str, Callable[[Any], Any]] = {
    "heartbeat": checks.seconds,
    "idle_timeout": checks.seconds,
    "link_support": lambda value: checks.choice(value, ("none", "file", "full"), "level"),
    "max_dep_depth": lambda value: checks.limit(value, least=1),
    "max_error_lines": checks.limit,
    "path_max": lambda value: checks.limit(value, least=1),
    "sub_prio_boost": checks.number,
    "trace_size": checks.count,
    "track_outside": lambda value: checks.choice(value, ("none", "programs", "all"), "level"),
    "watch": bool,
}
_CONSOLE: dict[str, Callable[[Any], Any]] = {
    "date_precision": lambda value: checks.count(value, most=9),
    "host_length": lambda value: checks.count(value, most=255),
    "has_exec_time": bool,
}
_CACHE: dict[str, Callable[[Any], Any]] = {
    "tag": lambda value: checks.choice(value, ("none", "dir"), "tag"),
    "repo": str,
    "dir": checks.text,
    "size": checks.count,
}


def check_config() -> dict[str, Any]:
    """`lmake.config` with the same shape, and the two admin directories."""
    defaults = default_config()
    sections: dict[str, Callable[[Any], Any]] = {
        "console": lambda value: section("config.console", value, defaults.console, _CONSOLE),
        "colors": lambda value: section(
            "config.colors", value, defaults.colors, dict.fromkeys(defaults.colors, _color)
        ),
        "backends": lambda value: _backends(value, defaults.backends.local),
        "caches": _caches,
    }
    config = section("config", lmake.config, defaults, {**_SETTINGS, **sections})
    for name in ("local_admin_dir", "remote_admin_dir"):
        with _setting(name):
            config[name] = checks.text(getattr(lmake, name) or "LMAKE")
    return config


def describe_config(config: dict[str, Any]) -> dict[str, Any]:
    """The server's `Config`."""
    local = config["backends"]["local"]
    resources = {name: int(amount) for name, amount in local.items() if name not in ("margin", "address")}
    return {
        **{name: config[name] for name in _SETTINGS if name != "sub_prio_boost"},
        "console": {**config["console"], "colors": config["colors"]},
        "local_admin_dir": config["local_admin_dir"],
        "remote_admin_dir": config["remote_admin_dir"],
        "local": {
            "resources": resources,
            "cpu_is_default": isinstance(local["cpu"], DefaultCount),
            "margin": local["margin"],
        },
    }


@contextlib.contextmanager
def _setting(path: str) -> Iterator[None]:
    try:
        yield
    except BadValueError as error:
        raise MakefileError(f"bad lmake.{path} in Lmakefile.py", *error.args) from None


def section(
    path: str, given: object, defaults: Mapping[str, Any], checkers: Mapping[str, Callable[[Any], Any]]
) -> dict[str, Any]:
    with _setting(path):
        values = checks.mapping(given)
    for key in values:
        if key not in checkers:
            raise MakefileError(f"unknown key lmake.{path}.{key} in Lmakefile.py", suggest(key, checkers))
    checked = {}
    for key, check in checkers.items():
        value = defaults.get(key) if values.get(key) is None else values[key]
        with _setting(f"{path}.{key}"):
            checked[key] = None if value is None else check(value)
    return checked


def _amount(value: object) -> int:
    if isinstance(value, DefaultCount):
        return value
    return checks.count(int(value) if isinstance(value, str) and value.isdecimal() else value)


def _backends(given: object, defaults: Mapping[str, Any]) -> dict[str, Any]:
    backends = {}
    for name, settings in {"local": {}, **checks.mapping(given)}.items():
        with _setting(f"config.backends.{name}"):
            backends[checks.choice(name, ("local", "slurm", "sge"), "backend")] = checks.mapping(
                settings or {}
            )
    with _setting("config.backends.local"):
        resources = dict.fromkeys(map(checks.text, {**defaults, **backends["local"]}), _amount)
    checkers: dict[str, Any] = {**resources, "margin": checks.seconds, "address": checks.text}
    local = section("config.backends.local", backends["local"], defaults, checkers)
    return {**backends, "local": {key: value for key, value in local.items() if value is not None}}


def _caches(given: object) -> dict[str, Any]:
    caches = {}
    for name, settings in checks.mapping(given).items():
        if settings is not None:
            path = f"config.caches.{name}"
            cache = caches[name] = section(path, settings, {"tag": "", "repo": lmake.root_dir}, _CACHE)
            for key, meaning in (("dir", "the path of a directory"), ("size", "a number of bytes above 0")):
                if cache["tag"] == "dir" and not cache[key]:
                    with _setting(f"{path}.{key}"):
                        raise checks.wrong(cache[key], f"{meaning}, as the tag is 'dir'")
    return caches
