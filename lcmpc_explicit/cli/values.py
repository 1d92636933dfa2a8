"""Read the values of flags. Numbers are written as in a problem file."""

from __future__ import annotations

import argparse
import re

import lcmpc_explicit as lc
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.file.dimensions import TIME, require_dimension
from lcmpc_explicit.problem.file.expression import Scope

_BYTES_IN = {"": 1, "k": 1024, "m": 1024**2}  # for each prefix of a size


def number(text: str, flag: str) -> float:
    """One number, such as ``22u``."""
    return float(Scope({}).numbers(text, flag))


def seconds(text: str, flag: str) -> float:
    """A time, such as ``2ms`` or ``1/200kHz``."""
    require_dimension(text, TIME, flag, {})
    return number(text, flag)


def numbers(text: str, flag: str) -> list[float]:
    """Numbers between commas."""
    return [number(part, flag) for part in text.strip().strip("[]").split(",")]


def state(text: str, names: tuple[str, ...]) -> list[float]:
    """The value of ``--state``."""
    values = numbers(text, "--state")
    if len(values) != len(names):
        raise InputError(
            f"--state has {len(values)} values, but the states are {', '.join(names)}; give "
            f"{len(names)}, between commas, with a point for decimals"
        )
    return values


def cells(text: str | None) -> list[int] | int | None:
    """The value of ``--cells``; one number stands for every state."""
    if text is None:
        return None
    if not re.fullmatch(r" *\d{1,18}( *[,x] *\d{1,18})* *", text):
        raise InputError(f"--cells: {text!r} is not whole numbers between commas, such as 512,512")
    counts = [int(part) for part in re.split("[,x]", text)]
    return counts if len(counts) > 1 else counts[0]


def periods(text: str) -> list[int]:
    """The value of ``--periods``."""
    found: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r" *(\d{1,5})(?:\.\.(\d{1,5}))? *", part)
        if not match or int(match[1]) > int(match[2] or match[1]):
            raise InputError(f"--periods: {text!r} is not a range or list, such as 2..13 or 4,6,8")
        found += range(int(match[1]), int(match[2] or match[1]) + 1)
    return found


def size(text: str | None) -> int | None:
    """The value of ``--max-bytes``. Flash is counted in units of 1024, whatever the spelling."""
    if text is None:
        return None
    if not (match := re.fullmatch(r"(\d{1,12}) *(?:([km])i?)?b?", text.strip().lower())):
        raise InputError(f"--max-bytes: {text!r} is not a size, such as 8192 or 8KiB")
    return int(match[1]) * _BYTES_IN[match[2] or ""]


def _assignment(text: str, flag: str, example: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name.strip() and value.strip()):
        raise InputError(f"{flag}: {text!r} is not of the form {example}")
    return name.strip(), value.strip()


def scenario(options: argparse.Namespace) -> lc.Scenario | None:
    """The scenario that the flags describe; None if they describe none."""
    if not (options.set or options.step or options.noise or options.adc_bits is not None):
        return None
    fixed = dict(_assignment(text, "--set", "Is=3") for text in options.set)
    changes = []
    for text in options.step:
        name, rest = _assignment(text, "--step", "Is=3@2ms")
        value, _, time = rest.partition("@")
        if not time:
            raise InputError(f"--step: {text!r} has no time; write it as {name}={value}@2ms")
        changes.append((seconds(time, "the time of --step"), {name: number(value, "--step")}))
    noise = numbers(options.noise, "--noise") if options.noise else None
    return lc.Scenario(
        parameters={name: number(value, "--set") for name, value in fixed.items()},
        changes=changes,
        noise=noise[0] if noise and len(noise) == 1 else noise,
        adc_bits=options.adc_bits,
    )


def tolerances(texts: list[str]) -> dict[str, float]:
    """The values of ``--vary``, as fractions."""
    found = {}
    for text in texts:
        name, value = _assignment(text, "--vary", "L=10%")
        if not value.endswith("%"):
            raise InputError(f"--vary: {text!r} needs a percentage, such as {name}=10%")
        found[name] = number(value[:-1].lstrip("±"), "--vary") / 100
    return found
