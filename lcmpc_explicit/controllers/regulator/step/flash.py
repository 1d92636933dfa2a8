"""What both forms of the regulator take of the flash, and how much they are given."""

from __future__ import annotations

from lcmpc_explicit.errors import NoSolutionError
from lcmpc_explicit.problem import Problem

#: The default flash in bytes, by the number of states. Both tables grow quickly with that number.
_BUDGETS = {1: 2**15, 2: 2**15, 3: 2**17}
_LARGEST_BUDGET = 2**18
#: An upper bound on the bytes of code from gcc at -Os or -O2 for a Cortex-M4F, part by part.
_BASE_CODE = 750
_CODE_PER_STATE = 150
_CODE_PER_RANGE = 60
_CODE_PER_OUTPUT = 200
_CODE_PER_SENSOR = 130
_CODE_PER_GAIN = 14
WORD = 4  # bytes of a gain, and of the two 16-bit ends of one of the shield's runs


def code_bytes(problem: Problem, gains: int) -> int:
    """An upper bound on the code of a step that uses this many gains, and on the switch values."""
    _, ny, n = problem.plant.C.shape
    return (
        _BASE_CODE
        + _CODE_PER_STATE * n
        + _CODE_PER_RANGE * len(problem.ranges)
        + _CODE_PER_OUTPUT * ny
        + _CODE_PER_SENSOR * len(problem.sensors)
        + _CODE_PER_GAIN * gains
        + WORD * problem.plant.u.size
    )


def flash_budget(problem: Problem, max_bytes: int | None, least: int) -> int:
    """The bytes to use, given the ``least`` that the coarsest useful regulator takes."""
    if max_bytes and max_bytes < least:
        raise NoSolutionError(
            f"no regulator fits in {max_bytes} bytes; the least is {least} bytes, code included, "
            "so allow at least that"
        )
    return max_bytes or max(_BUDGETS.get(len(problem.lower), _LARGEST_BUDGET), least)


def require_fit(size: int, max_bytes: int | None) -> None:
    """Refuse a finished regulator that is larger than the user allows."""
    if max_bytes and size > max_bytes:
        raise NoSolutionError(f"no regulator fits in {max_bytes} bytes; allow at least {size}")
