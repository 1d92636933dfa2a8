"""How much flash a regulator takes once it is exported as C."""

from __future__ import annotations

from lcmpc_explicit.codegen.flash import index_bytes
from lcmpc_explicit.controllers.regulator.regulator import POSITIONS, Regulator
from lcmpc_explicit.problem import Problem

#: An upper bound on the bytes of code from gcc at -Os or -O2 for a Cortex-M4F, part by part.
_BASE_CODE = 750
_CODE_PER_STATE = 150
_CODE_PER_RANGE = 60
_CODE_PER_OUTPUT = 200
_CODE_PER_MODE = 40
_CODE_PER_GAIN = 14
_WORD = 4  # bytes of a gain, and of the two 16-bit ends of one of the shield's runs


def fixed_bytes(problem: Problem, regions: int) -> int:
    """An upper bound on the code and the gains, which do not depend on the numbers of cells."""
    m, ny, n = problem.plant.C.shape
    k = len(problem.ranges)
    region_gains = k * n + n * (3 + n + k + ny) + 2 * ny
    mode_gains = (n + ny) * (1 + n + k + k * n)
    code = (
        _BASE_CODE
        + _CODE_PER_STATE * n
        + _CODE_PER_RANGE * k
        + _CODE_PER_OUTPUT * ny
        + _CODE_PER_MODE * m
        + _CODE_PER_GAIN * (region_gains + mode_gains)
    )
    gains = _WORD * (regions * region_gains + m * mode_gains)
    cell_of = n * POSITIONS
    substitutes = m * m
    bucket_increments = _WORD * m * m
    inputs = _WORD * problem.plant.u.size
    return code + gains + cell_of + substitutes + bucket_increments + inputs


def line_bytes(problem: Problem) -> int:
    """The bytes for one line of the shield: a run for each mode, and one for the starts."""
    m = len(problem.plant.A)
    return _WORD * (m + 1) * (m if problem.hardware.delay else 1)


def regulator_bytes(problem: Problem, regulator: Regulator) -> int:
    """An upper bound on the flash of the whole regulator."""
    rows, row_of = regulator.rows
    table = rows.size + row_of.size * index_bytes(len(rows) - 1)
    shield = len(regulator.shield.start) * line_bytes(problem)
    return fixed_bytes(problem, len(regulator.mode)) + table + shield
