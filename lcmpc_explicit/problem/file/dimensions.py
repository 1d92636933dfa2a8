"""Refuse a time or a frequency whose units show that it is something else.

A plain number may have any dimension, as the 5 in ``"22 uH/5"`` has. So a value that holds one is
refused only if its units make a frequency of a time, or a time of a frequency.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import shown
from lcmpc_explicit.problem.file.syntax import parse, unit_symbol

TIME, FREQUENCY = "s", "Hz"

# Each unit's powers of the second, the volt and the ampere, and what it measures.
_UNITS = {
    "s": ((1, 0, 0), "a time"),
    "Hz": ((-1, 0, 0), "a frequency"),
    "V": ((0, 1, 0), "a voltage"),
    "A": ((0, 0, 1), "a current"),
    "W": ((0, 1, 1), "a power"),
    "Ω": ((0, 1, -1), "a resistance"),
    "F": ((1, -1, 1), "a capacitance"),
    "H": ((1, 1, -1), "an inductance"),
    "S": ((0, -1, 1), "a conductance"),
}
_EXAMPLES = {TIME: '"5 us"', FREQUENCY: '"200 kHz"'}
_KEYS = {
    ("plant", "sample_time"): TIME,
    ("timer", "dead_time"): TIME,
    ("timer", "min_pulse"): TIME,
    ("hardware", "clock"): FREQUENCY,
    ("cycle", "max_switching_frequency"): FREQUENCY,
}


class _Dimension(NamedTuple):
    powers: Floats  # of the units that are written; NaN if they cannot be followed
    is_certain: bool = False  # no plain number has a part in it
    number: float = np.nan  # the value of a lone number, which an exponent needs


_PLAIN, _UNKNOWN = _Dimension(np.zeros(3)), _Dimension(np.full(3, np.nan))


def check_dimensions(document: Mapping[str, Any]) -> None:
    """Check each time and each frequency of a problem file. Other faults are left to its reader."""
    sections = {name: table for name, table in document.items() if isinstance(table, dict)}
    for (section, key), unit in _KEYS.items():
        value = sections.get(section, {}).get(key)
        require_dimension(value, unit, f"[{section}] {key}", sections.get("parameters", {}))


def require_dimension(value: object, unit: str, where: str, parameters: Mapping[str, Any]) -> None:
    """Raise if ``value`` cannot be in this ``unit``, which is `TIME` or `FREQUENCY`."""
    if not isinstance(value, str):
        return
    powers, what = _UNITS[unit]
    # "5 uS" is a common way to write a time, though S is the siemens.
    for siemens in ("s", "S"):
        known: dict[str, _Dimension] = {}
        for name, text in parameters.items():
            known[name] = _dimension(text, known, siemens)
        found = _dimension(value, known, siemens)
        is_inverse = np.allclose(-found.powers, powers)
        if np.allclose(found.powers, powers) or not (found.is_certain or is_inverse):
            return
    actual = (noun for own, noun in _UNITS.values() if np.allclose(found.powers, own))
    names = dict.fromkeys(step.word for step in parse(value) if step.kind == "name")
    origins = [f"{name} = {shown(parameters[name])}" for name in names if name in parameters]
    remedy = f"give it as in {_EXAMPLES[unit]}"
    if is_inverse:
        inverse = f"1/{value.strip()}" if len(parse(value)) == 1 else f"1/({value.strip()})"
        remedy = f'write "{inverse}" for its {"period" if unit == TIME else "frequency"}'
    through = f" (with {', '.join(origins)})" if origins else ""
    raise InputError(
        f"{where} = {shown(value)}: this must be {what}, but its units make it "
        f"{next(actual, 'something else')}{through}; {remedy}"
    )


def _dimension(value: object, known: Mapping[str, _Dimension], siemens: str) -> _Dimension:
    """The dimension of an expression, in which an S stands for the unit ``siemens``."""
    if not isinstance(value, str):
        return _PLAIN
    try:
        steps = parse(value)
    except InputError:
        return _UNKNOWN
    stack: list[_Dimension] = []
    for kind, word, number in steps:
        if kind == "number":
            symbol = unit_symbol(word).replace("S", siemens)
            powers = np.array(_UNITS[symbol][0], float) if symbol else _PLAIN.powers
            stack.append(_Dimension(powers, bool(symbol), number))
        elif kind == "name":
            stack.append(known.get(word, _PLAIN))
        elif kind == "negate":
            stack[-1] = stack[-1]._replace(number=-stack[-1].number)
        elif kind == "call":
            stack[-1] = _power(stack[-1], {"sqrt": 0.5, "abs": 1}.get(word, np.nan))
        else:
            right = stack.pop()
            stack[-1] = _combine(kind, stack[-1], right)
    return stack[0]


@np.errstate(all="ignore")
def _power(base: _Dimension, exponent: float) -> _Dimension:
    if np.isnan(exponent):
        return _UNKNOWN if base.powers.any() else _PLAIN
    return _Dimension(base.powers * exponent, base.is_certain)


@np.errstate(all="ignore")
def _combine(sign: str, left: _Dimension, right: _Dimension) -> _Dimension:
    if sign == "^":
        return _power(left, right.number)
    is_certain = left.is_certain and right.is_certain
    if sign in "*/":
        return _Dimension(left.powers + (1 if sign == "*" else -1) * right.powers, is_certain)
    if np.allclose(left.powers, right.powers):
        return _Dimension(left.powers, left.is_certain or right.is_certain)
    if left.is_certain != right.is_certain:
        return _Dimension((left if left.is_certain else right).powers, True)
    return _UNKNOWN._replace(is_certain=is_certain)  # a sum of unlike units is certainly wrong
