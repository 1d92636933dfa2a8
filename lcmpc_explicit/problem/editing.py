"""The problem that a user has after changing some entries of its file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import tomli_w

from lcmpc_explicit.problem.file.text import parse_toml
from lcmpc_explicit.problem.hardware import Adc, Hardware
from lcmpc_explicit.problem.problem import Problem, changes_of, text_of

#: A section of the file, and a key in it.
Place = tuple[str, str]
# Each of these sections is one setting of a `Problem`. In the others, each key is a setting.
_WHOLE = {name: name for name in ("hardware", "timer", "ranges", "conduction")} | {
    "adc": "hardware"
}


def edited(problem: Problem, entries: Mapping[Place, Any]) -> Problem:
    """Read the file again with these entries, so that all that follows from them does follow.

    An entry of None is dropped. A setting that does not come from a file is replaced instead.
    """
    document = parse_toml(text_of(problem))
    overridden, replaced = changes_of(problem)
    overrides = {name: problem.parameters[name] for name in overridden}
    changes = {setting: getattr(problem, setting) for setting in replaced}
    for (section, key), value in entries.items():
        if section == "parameters":
            overrides.pop(key, None)
        if not _follows_file(problem, section, key):
            setting = _WHOLE.get(section, key)
            before = changes.get(setting, getattr(problem, setting))
            changes[setting] = _with_entry(before, section, key, value)
        elif value is None:
            document.get(section, {}).pop(key, None)
        else:
            document.setdefault(section, {})[key] = value
    if not text_of(problem):
        return problem.replace(**changes)
    return Problem._from_text(tomli_w.dumps(document), problem.name, overrides, changes)


def written(problem: Problem, section: str, key: str) -> Any:
    """An entry as the file has it, with its units; None if it does not come from there."""
    document = parse_toml(text_of(problem)) if _follows_file(problem, section, key) else {}
    return document.get(section, {}).get(key)


def _follows_file(problem: Problem, section: str, key: str) -> bool:
    is_replaced = section != "parameters" and _WHOLE.get(section, key) in changes_of(problem)[1]
    return bool(text_of(problem)) and not is_replaced


def _with_entry(setting: Any, section: str, key: str, value: Any) -> Any:
    if section == "adc":
        return Hardware(**vars(setting) | {"adc": Adc(**vars(setting.adc) | {key: value})})
    if section in ("hardware", "timer"):
        return type(setting)(**vars(setting) | {key: value})
    if section in _WHOLE:
        return {name: one for name, one in {**setting, key: value}.items() if one is not None}
    return value
