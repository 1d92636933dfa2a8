"""Read and check ``[ranges]`` and ``[tolerances]``."""

import graphlib
import itertools
import re
from collections.abc import Callable, Collection, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import shaped, shown, suggestion
from lcmpc_explicit.problem.file.expression import Scope
from lcmpc_explicit.problem.file.syntax import parse
from lcmpc_explicit.problem.file.text import named_entries, tidy
from lcmpc_explicit.problem.limits import MAX_RANGES, MAX_TOLERANCES

_PERCENT = re.compile(r"\s*(?:±|\+/?-)?\s*(\d+\.?\d*|\.\d+)\s*%\s*")
_MOST_POINTS = 257  # at which the ends of a range that depends on others are evaluated, about
# The parameters' values, if some are given other values and some are multiplied by factors.
_ScopeAt = Callable[[Mapping[str, float], Mapping[str, float]], Scope]


def varying_in(written: Any, parameters: Mapping[str, Any], varying: Collection[str]) -> list[str]:
    """Those of ``varying`` on which expressions depend, directly or through ``parameters``."""
    reached = set(_names(written))
    for name in reversed(list(parameters)):  # a parameter uses only those above it
        if name in reached:
            reached.update(_names(parameters[name]))
    return [name for name in varying if name in reached]


def _names(written: Any) -> list[str]:
    """The names in an expression, or in nested lists of them."""
    if isinstance(written, list):
        return [name for entry in written for name in _names(entry)]
    steps = parse(written) if isinstance(written, str) else []
    return [step.word for step in steps if step.kind == "name"]


def evaluate_ranges(document: Mapping[str, Any], scope_at: _ScopeAt) -> dict[str, Any]:
    """The ends of each range of a file, as numbers.

    An end that depends on other ranges or on tolerances is taken at its furthest over a grid of
    their values, which can miss a peak between its points. A range's own name stands for its
    nominal value.
    """
    nominal, written = scope_at({}, {}), {tidy(k): v for k, v in document["ranges"].items()}
    ends = {name: nominal.numbers(one, f"[ranges] {name}") for name, one in written.items()}
    tolerances = read_tolerances(document.get("tolerances"), nominal.values, ends)
    definitions = {k: v for k, v in document.get("parameters", {}).items() if k not in ends}
    uses = {
        name: varying_in(one, definitions, [k for k in (*ends, *tolerances) if k != name])
        for name, one in written.items()
    }
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise InputError(
            f"[ranges]: the ends of {' and '.join(error.args[1][1:])} depend on each other; write "
            "one of them in numbers"
        ) from None
    for name in filter(uses.get, order):
        spans = {k: (1 - t, 1 + t) for k, t in tolerances.items()} | dict(
            read_ranges({k: ends[k] for k in uses[name] if k in ends}, nominal.values)
        )
        count, found = max(2, int(_MOST_POINTS ** (1 / len(uses[name])))), []
        for values in itertools.product(*(np.linspace(*spans[k], count) for k in uses[name])):
            point = dict(zip(uses[name], map(float, values), strict=True))
            factors = {k: point.pop(k) for k in uses[name] if k in tolerances}
            found.append(scope_at(point, factors).numbers(written[name], f"[ranges] {name}"))
        read_ranges({name: ends[name]}, nominal.values)  # the nominal ends must be in order
        ends[name] = [np.min(found), np.max(found)]
    return ends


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
    meaning = f"of parameters to values, not be {shown(value)}"
    entries = named_entries(value, f"[{section}]", section, most, meaning)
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
