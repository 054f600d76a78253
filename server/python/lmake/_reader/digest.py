"""The text of `LMAKE/config` and `LMAKE/rules`: what lmake understood, for people to read."""

from __future__ import annotations

from typing import Any, Iterator, Mapping

from .translation import DEP_FLAGS, TARGET_FLAGS

_SHOWN_APART = ("deps", "environment", "resources", "job_tokens", "script", "evaluator", "is_python")


def config_text(config: Mapping[str, Any]) -> str:
    return "".join(f"{line}\n" for line in _tree(config))


def rules_text(rules: list[dict[str, Any]]) -> str:
    ordered = sorted(rules, key=lambda rule: (-rule["priority"], rule["recipe"] is not None))
    return "\n".join(config_text({rule["name"]: _rule(rule)}) for rule in ordered)


def _tree(entries: Mapping[str, Any], indent: str = "") -> Iterator[str]:
    for key, value in entries.items():
        if type(value) is not str and isinstance(value, Mapping):
            yield f"{indent}{key} :"
            yield from _tree(value, f"{indent}  ")
        elif "\n" in str(value):
            yield f"{indent}{key} :"
            yield from (f"{indent}  {line}" for line in str(value).splitlines())
        else:
            yield f"{indent}{key} : {value}"


def _rule(rule: dict[str, Any]) -> dict[str, Any]:
    stems, recipe, priority = rule["stems"], rule["recipe"], rule["priority"]
    entries = {
        "kind": "rule" if recipe else "anti-rule",
        "origin": rule["origin"],
        "prio": f"{priority * float('inf') if abs(priority) >= 1e308 else priority:g}",
        "job_name": _pattern(rule["job_name"], stems),
        "stems": {stem["name"]: stem["python_regex"] for stem in stems if stem["name"]},
        "targets": {
            target["key"]: _pattern(target["pattern"], stems) + _flags(target["flags"], TARGET_FLAGS)
            for target in rule["targets"]
        },
    }
    if recipe is None:
        return entries
    flags = {bits: _flags(bits, DEP_FLAGS) for bits in {dep["flags"] for dep in recipe["deps"]}}
    entries["deps"] = {
        dep["key"]: _template(dep["name"], stems) + flags[dep["flags"]] for dep in recipe["deps"]
    }
    entries["env"] = {each["name"]: f"{each['value']}  ({each['tag']})" for each in recipe["environment"]}
    entries["resources"] = {name: _template(amount, stems) for name, amount in recipe["resources"]}
    entries["job_tokens"] = _template(recipe["job_tokens"], stems)
    entries.update({key: value for key, value in recipe.items() if key not in _SHOWN_APART and value})
    if recipe["backend"]:
        entries["backend"] = recipe["backend"]["name"]
    if recipe["evaluator"]:
        entries["formulas"] = recipe["evaluator"]
    entries["cmd"] = recipe["script"]
    return entries


def _flags(bits: int, names: Mapping[str, int]) -> str:
    return f"  ({', '.join(name for name, bit in names.items() if bits & bit)})"


def _template(template: dict[str, Any], stems: list[dict[str, Any]]) -> str:
    return _pattern(template["pieces"], stems) if "pieces" in template else f"formulas[{template['python']}]"


def _pattern(pieces: list[dict[str, Any]], stems: list[dict[str, Any]]) -> str:
    text = ""
    for piece in pieces:
        if "text" in piece:
            text += piece["text"].replace("{", "{{").replace("}", "}}")
        else:
            stem = stems[piece["stem"]]
            star = "*" if stem["star"] else ""
            text += f"{{{stem['name']}{star}}}" if stem["name"] else f"{{{star}:{stem['python_regex']}}}"
    return text
