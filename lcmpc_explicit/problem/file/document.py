"""The sections and keys of a problem file, turned into the arguments of a Problem."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import tomli_w

from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import (
    check_count,
    check_keys,
    integer,
    shaped,
    shown,
    suggestion,
)
from lcmpc_explicit.problem.file.equations import check_name, declared, read_plant, row_signal
from lcmpc_explicit.problem.file.expression import Scope
from lcmpc_explicit.problem.file.ranges import evaluate_ranges
from lcmpc_explicit.problem.file.text import parse_toml
from lcmpc_explicit.problem.hardware import Adc, Hardware
from lcmpc_explicit.problem.limits import MAX_HORIZON, MAX_PARAMETERS
from lcmpc_explicit.problem.settings import cycle_length
from lcmpc_explicit.problem.timer import Timer

# The required keys of each section, then the optional ones.
SECTIONS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "plant": (
        ("states", "inputs", "outputs", "sample_time"),
        ("time", "control_set", "derivatives", "next", "modes", "unidirectional"),
    ),
    "constraints": (("lower", "upper"), ("H", "h", "between_samples")),
    "cycle": (
        ("reference",),
        (
            "period",
            "modes",
            "norm",
            "criterion",
            "max_error",
            "max_ripple",
            "max_switching_frequency",
        ),
    ),
    "mpc": (("horizon", "Q", "R"), ("terminal_set", "P")),
    "table": ((), ("cells", "adaptive")),
    "hardware": ((), ("delay", "measurement_error", "disturbance", "clock")),
    "timer": (("levels",), ("dead_time", "min_pulse", "interleaved")),
    "adc": (("gain", "offset", "bits"), ()),
}
# The user names the keys of these sections.
_OF_NAMES = ("parameters", "ranges", "tolerances", "conduction", "sensors")
# Keys that are not plain numbers.
_WORDS = (
    "norm",
    "criterion",
    "terminal_set",
    "adaptive",
    "between_samples",
    "reference",
    "interleaved",
)
# A file gets no regulator without one of these sections.
_OF_REGULATORS = {"ranges", "tolerances", "sensors", "timer"}
# The defaults of a regulator that has no timer: the fewest samples in a switching period, and the
# horizon. One with a timer reads neither.
_SWITCHING_SAMPLES, _SWITCHING_HORIZON = 5, 8
_DEEPEST = 8  # levels of tables and lists in a document from Python; no problem needs more


def write_document(document: Mapping[str, Any]) -> str:
    """Return the text of the problem file that says what a document from Python does."""
    return tomli_w.dumps(_as_toml(document, ()))


def _as_toml(value: object, place: tuple[str | int, ...]) -> Any:
    """``value`` in the types of TOML. ``place`` holds the keys and indices that lead to it."""
    where = "document" + "".join(f"[{shown(step)}]" for step in place)
    if len(place) > _DEEPEST:
        raise InputError(f"{where} is nested too deeply; check whether it holds itself")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        if keys := [key for key in value if not isinstance(key, str)]:
            raise InputError(f"{where}: the key {shown(keys[0])} is no text; put it in quotes")
        return {str(key): _as_toml(item, (*place, key)) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_toml(item, (*place, index)) for index, item in enumerate(value)]
    if isinstance(value, str | bool | float):
        return value
    if isinstance(value, numbers.Real):
        number = float(shaped(value, where, "a number", ()))
        return int(value) if isinstance(value, numbers.Integral) else number
    remedy = "; to take a default, leave the key out" if value is None else ""
    raise InputError(
        f"{where}: expected a number, text, a list or a dict, not {shown(value)}{remedy}"
    )


def left_out(document: Mapping[str, Any]) -> set[str]:
    """The settings that a file lacks, of those that only a regulator can do without."""
    lacking = {key for key in SECTIONS["mpc"][0] if key not in document.get("mpc", ())}
    has_period = any(key in document.get("cycle", ()) for key in ("period", "modes"))
    return lacking if has_period else lacking | {"period"}


def refuse_lacking(lacking: set[str]) -> None:
    """Raise the error of a file that gets no regulator, for the first setting that it lacks."""
    needed = SECTIONS["mpc"][0]
    if lacking.issuperset(needed):
        raise _missing_section("mpc")
    check_keys({key: None for key in needed if key not in lacking}, "[mpc]", needed)
    cycle_length(None, None)


def _missing_section(name: str) -> InputError:
    needed = ", ".join(SECTIONS[name][0])
    return InputError(f"the section [{name}] is missing; add it, with {needed}")


def _check_layout(document: Mapping[str, Any], may_be_regulator: bool) -> None:
    homes = {key: name for name, keys in SECTIONS.items() for key in keys[0] + keys[1]}

    def check(table: object, where: str, needed: tuple[str, ...], rest: tuple[str, ...]) -> None:
        for key in table if isinstance(table, dict) else ():
            if key in homes and key not in needed + rest:
                raise InputError(f"{where}: {key!r} belongs under [{homes[key]}]; move it there")
        check_keys(table, where, needed, rest)

    if not document:
        raise InputError("the file is empty; `lcmpc examples buck` prints one to start from")
    check(document, "top level", (), ("name", *_OF_NAMES, *SECTIONS))
    for name, keys in SECTIONS.items():
        if name == "mpc" and may_be_regulator:
            check(document.get(name, {}), "[mpc]", (), keys[0] + keys[1])
        elif name in document:
            check(document[name], f"[{name}]", *keys)
        elif name in ("plant", "constraints", "cycle", "mpc"):
            raise _missing_section(name)


def _read_parameters(
    document: Mapping[str, Any], overrides: Mapping[str, float], factors: Mapping[str, float]
) -> Scope:
    """``factors`` multiply the parameters that they name, as a tolerance does."""
    table = document.get("parameters", {})
    if not isinstance(table, dict):
        raise InputError("parameters must be a section; start it with the line [parameters]")
    check_count(len(table) or 1, "[parameters]", "parameters", MAX_PARAMETERS)
    for name in overrides:
        if name not in table:
            raise InputError(f"unknown parameter {shown(name)}; {suggestion(name, table)}")
    barred: dict[str, str] = {}
    for where, names, reason in (
        ("[parameters]", table, "is not defined yet; a parameter may use only those above it"),
        ("[plant] states", declared(document["plant"], "states"), "is a state; use a constant"),
        ("[plant] inputs", declared(document["plant"], "inputs"), "is an input; use a constant"),
    ):
        for name in names:
            check_name(name, where)
            if name in barred:
                raise InputError(
                    f"{where}: {name!r} is already a parameter or a state; rename one of the two"
                )
            barred[name] = reason
    values: dict[str, float] = {}
    scope = Scope(values, barred)
    for name, value in table.items():
        where = f"[parameters] {name}"
        number = scope.numbers(overrides.get(name, value), where)
        values[name] = float(shaped(number, where, "a parameter is no list", ())) * factors.get(
            name, 1
        )
    return scope


def _read_reference(value: object, scope: Scope, ny: int, period: int, step: float) -> Any:
    where = "[cycle] reference"
    rows = value if isinstance(value, list) else [value]
    if len(rows) == 1 and isinstance(rows[0], list):
        rows = rows[0]
    if len(rows) != ny or any(isinstance(row, list) for row in rows):
        return scope.numbers(value, where)
    signal = row_signal(rows, where, ny, "output", scope)
    return signal(step * np.arange(period if signal.varies(period, step) else 1))


def read_document(
    text: str, overrides: Mapping[str, float], changes: Mapping[str, Any]
) -> tuple[dict[str, Any], Mapping[str, float]]:
    """Evaluate a problem file; return the arguments of :class:`Problem`, and the parameters.

    ``overrides`` take the place of parameters, and ``changes`` that of settings.
    """
    document = parse_toml(text)
    may_be_regulator = bool(_OF_REGULATORS & document.keys())
    _check_layout(document, may_be_regulator)
    scope = _read_parameters(document, overrides, {})

    def section(name: str) -> dict[str, Any]:
        return {
            key: value if key in _WORDS else scope.numbers(value, f"[{name}] {key}")
            for key, value in document.get(name, {}).items()
        }

    arguments = section("constraints") | section("cycle") | section("mpc") | section("table")
    adc = Adc(**section("adc")) if "adc" in document else None
    arguments["hardware"] = Hardware(**section("hardware"), adc=adc)
    ranges, arguments["tolerances"] = document.get("ranges"), document.get("tolerances")
    if isinstance(ranges, dict):
        ranges = evaluate_ranges(
            document,
            lambda given, factors: _read_parameters(document, {**overrides, **given}, factors),
        )
    arguments["ranges"], arguments["conduction"] = ranges, document.get("conduction")
    arguments["sensors"] = document.get("sensors")
    arguments["unidirectional"] = document["plant"].get("unidirectional")
    arguments["timer"] = Timer(**section("timer")) if "timer" in document else None
    if "name" in document:
        arguments["name"] = document["name"]
    lacks_period = may_be_regulator and "period" in left_out(document)
    has_timer = "timer" in document
    if lacks_period:
        arguments["period"] = 1 if has_timer else _SWITCHING_SAMPLES
    arguments.setdefault("horizon", 1 if has_timer else _SWITCHING_HORIZON)
    arguments |= changes
    # Both limits are checked before the plant is sampled, which is the only slow step.
    period = cycle_length(arguments.get("period"), arguments.get("modes"))
    integer(arguments["horizon"], "[mpc] horizon", 1, MAX_HORIZON)
    arguments |= read_plant(document["plant"], scope, period)
    arguments.setdefault("Q", np.ones(len(arguments["states"])))
    arguments.setdefault("R", np.ones(len(arguments["inputs"])))
    if lacks_period and not has_timer:  # there is then no cycle to take the frequency from
        frequency = 1 / (_SWITCHING_SAMPLES * arguments["sample_time"])
        arguments.setdefault("max_switching_frequency", frequency)
    if "reference" not in changes:
        ny, step = len(arguments["outputs"]), arguments["sample_time"]
        arguments["reference"] = _read_reference(arguments["reference"], scope, ny, period, step)
    return arguments, scope.values
