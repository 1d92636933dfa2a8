"""A remedy is a few entries of the problem file and flags of `lcmpc build`, exactly as printed."""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats
from lcmpc_explicit.problem import Problem, sensors_of
from lcmpc_explicit.problem.editing import Place, written
from lcmpc_explicit.problem.hardware import rails
from lcmpc_explicit.problem.views import is_unidirectional
from lcmpc_explicit.text import round_up

#: An ADC that is moved reaches this share of its channel's range past each end of that range.
_HEADROOM = 0.05
#: A sensor's ADC may fall short by this share, which a proof loses near a limit anyway.
_SHORTFALL = 0.02


@dataclass(frozen=True)
class Remedy:
    """``cause`` says what was wrong if it works. An entry of None is dropped from the file."""

    entries: Mapping[Place, Any] = field(default_factory=dict)
    cause: str = ""
    flags: Mapping[str, Any] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.entries or self.flags)

    def __or__(self, other: Remedy) -> Remedy:
        """Both remedies. Where they differ, the second one holds."""
        causes = dict.fromkeys(one.cause for one in (self, other) if one and one.cause)
        entries, flags = {**self.entries, **other.entries}, {**self.flags, **other.flags}
        return Remedy(entries, ", and ".join(causes), flags)

    def __str__(self) -> str:
        steps = []
        for (section, key), value in self.entries.items():
            name = key if re.fullmatch(r"[\w-]+", key, re.ASCII) else f'"{key}"'
            text = json.dumps(_short(value), ensure_ascii=False)
            steps.append(
                f"drop {name} from [{section}]"
                if value is None
                else f"set {name} = {text} in [{section}]"
            )
        steps += [f"build with {flag} {value}" for flag, value in self.flags.items()]
        return " and ".join(filter(None, (", ".join(steps[:-1]), *steps[-1:])))


def _short(value: Any) -> Any:
    """The same value, without the point in a whole number."""
    if isinstance(value, list):
        return list(map(_short, value))
    return int(value) if isinstance(value, float) and value == int(value) < 1e15 else value


def rounded(value: float) -> float:
    """To the three digits that a remedy states."""
    return float(f"{value:.3g}")


def with_numbers(problem: Problem, place: Place, old: Floats, new: Floats) -> Remedy:
    """Change a list from ``old`` to ``new``. Its other items stay as the file has them."""
    if np.array_equal(old, new):
        return Remedy()
    items = written(problem, *place)
    items = items if isinstance(items, list) and len(items) == len(old) else old.tolist()
    pairs = zip(items, old, new.tolist(), strict=True)
    return Remedy({place: [item if was == now else now for item, was, now in pairs]})


def with_smaller(problem: Problem, key: str, most: Floats, cause: str) -> Remedy:
    """Bring the ``measurement_error`` or the ``disturbance`` down to ``most``."""
    old = getattr(problem.hardware, key)
    new = np.where(old > most, list(map(rounded, most)), old)
    return Remedy(with_numbers(problem, ("hardware", key), old, new).entries, cause)


def with_ranges(problem: Problem, ranges: Mapping[str, list[float]], cause: str) -> Remedy:
    """Other ranges. A nominal value that one of them leaves out moves to its nearest end."""
    entries: dict[Place, Any] = {}
    for name, ends in ranges.items():
        entries["ranges", name] = least, most = sorted(ends)
        if not least <= problem.parameters[name] <= most:
            entries["parameters", name] = min(max(problem.parameters[name], least), most)
    return Remedy(entries, cause)


def with_limits(problem: Problem, lower: Floats, upper: Floats, cause: str) -> Remedy:
    """Other limits, rounded outwards, and an ADC that reaches them."""
    lower = np.where(lower == problem.lower, lower, -_round_up(-lower, upper - lower))
    upper = np.where(upper == problem.upper, upper, _round_up(upper, upper - lower))
    limits = with_numbers(problem, ("constraints", "lower"), problem.lower, lower)
    limits |= with_numbers(problem, ("constraints", "upper"), problem.upper, upper)
    return Remedy((limits | _with_adc(problem, lower, upper)).entries, cause)


def state_readings(problem: Problem, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The least and the most (c,) that the nominal plant's channels read within these limits."""
    lower = np.where(is_unidirectional(problem), 0, lower)
    corners = np.array([*itertools.product(*zip(lower, upper, strict=True), [1])])
    readings = sensors_of(problem) @ corners.T
    return readings.min(axis=(0, 2)), readings.max(axis=(0, 2))


def falls_short(problem: Problem, lower: Floats, upper: Floats) -> Bools:
    """Which channels (c,) of the ADC do not reach these limits."""
    least, most = state_readings(problem, lower, upper)
    if not (adc := problem.hardware.adc):
        return np.zeros(len(least), bool)
    low, high = rails(adc)
    allowed = _SHORTFALL * (most - least) if problem.sensors else adc.gain * (1 + 1e-6)
    return (least < most) & (np.maximum(low - least, most - high) > allowed)


def _with_adc(problem: Problem, lower: Floats, upper: Floats) -> Remedy:
    """Move each channel that falls short of these limits, and coarsen it only if need be."""
    if not (adc := problem.hardware.adc):
        return Remedy()
    least, most = state_readings(problem, lower, upper)
    is_short, room = falls_short(problem, lower, upper), _HEADROOM * (most - least)
    counts = 2.0**adc.bits - 1
    needed = np.maximum(adc.gain, (most - least + 2 * room) / counts)
    gain = np.where(is_short & (needed > adc.gain), _round_up(needed, needed), adc.gain)
    offset = _round_up(
        np.clip(adc.offset, most + room - gain * counts, least - room), most - least + gain
    )
    offset = np.where(is_short, offset, adc.offset)
    gains = with_numbers(problem, ("adc", "gain"), adc.gain, gain)
    return gains | with_numbers(problem, ("adc", "offset"), adc.offset, offset)


def _round_up(values: Floats, sizes: Floats) -> Floats:
    """Round up to the third digit of ``sizes``."""
    pairs = zip(values, sizes, strict=True)
    return np.array([round_up(value, 3, size=size, slack=5e-7) for value, size in pairs])
