"""Checks of ``[ranges]`` and ``[tolerances]``."""

import re
from collections.abc import Mapping
from types import MappingProxyType

from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import check_count, shaped, shown, suggestion
from lcmpc_explicit.problem.limits import MAX_RANGES, MAX_TOLERANCES
from lcmpc_explicit.problem.text import tidy

_PERCENT = re.compile(r"\s*(?:±|\+/?-)?\s*(\d+\.?\d*|\.\d+)\s*%\s*")


def read_ranges(
    value: object, parameters: Mapping[str, float] | None
) -> Mapping[str, tuple[float, float]]:
    """Return the least and the most of each operating condition."""
    ranges = {}
    for name, ends in _entries(value, "ranges", parameters, MAX_RANGES).items():
        where = f"[ranges] {name}"
        least, most = shaped(ends, where, "the least and the most, as in [10, 14.4]", (2,)).tolist()
        if not least < most:
            raise InputError(
                f"{where}: {least:g} is not below {most:g}; give the least value first"
            )
        ranges[name] = least, most
    return MappingProxyType(ranges)


def read_tolerances(
    value: object, parameters: Mapping[str, float] | None, ranges: Mapping[str, object]
) -> Mapping[str, float]:
    """Return each part's tolerance as a share of its value."""
    tolerances = {}
    for name, given in _entries(value, "tolerances", parameters, MAX_TOLERANCES).items():
        where, share = f"[tolerances] {name}", given
        if name in ranges:
            raise InputError(f"{where}: it has a range too; widen that, and drop the tolerance")
        if isinstance(given, str) and (percent := _PERCENT.fullmatch(given)):
            share = float(f"{percent[1]}e-2")
        if not isinstance(share, float) or not 0 < share < 1:
            raise InputError(
                f"{where}: {shown(given)} is no tolerance; give one above 0 % and below 100 %, "
                'such as "10%" or 0.1'
            )
        tolerances[name] = float(share)
    return MappingProxyType(tolerances)


def require_nominal_within(
    ranges: Mapping[str, tuple[float, float]], parameters: Mapping[str, float]
) -> None:
    """Refuse a range that leaves out its parameter's own value, as a slip in a prefix would."""
    for name, (least, most) in ranges.items():
        if not least <= parameters[name] <= most:
            raise InputError(
                f"[ranges] {name}: {least:g} to {most:g} leaves out its nominal value in "
                f"[parameters], {parameters[name]:g}; change one of the two"
            )


def _entries(
    value: object, section: str, parameters: Mapping[str, float] | None, most: int
) -> dict[str, object]:
    if not isinstance(value, Mapping | None):
        raise InputError(
            f"[{section}] must map names of parameters to values, not be {shown(value)}"
        )
    entries = {tidy(str(name)): given for name, given in (value or {}).items()}
    check_count(len(entries) or 1, f"[{section}]", section, most)
    for name in entries:
        if parameters is None:
            raise InputError(
                f"{section}: this problem was made from arrays and has no parameters; write it as "
                "a problem file"
            )
        if name not in parameters:
            raise InputError(
                f"[{section}]: {shown(name)} is not in [parameters]; {suggestion(name, parameters)}"
            )
    return entries
