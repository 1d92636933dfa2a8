"""How much flash a regulator takes once it is exported as C."""

from __future__ import annotations

from lcmpc_explicit.controllers.regulator.regulator import POSITIONS, Regulator
from lcmpc_explicit.problem import Problem


def fixed_bytes(problem: Problem, regions: int) -> int:
    """A bound on the code and the gains, for gcc at -Os or -O2 on a Cortex-M4F."""
    (m, ny, n), k = problem.plant.C.shape, len(problem.ranges)
    of_region, of_mode = k * n + n * (3 + n + k + ny) + 2 * ny, (n + ny) * (1 + n + k + k * n)
    code = 750 + 150 * n + 60 * k + 200 * ny + 40 * m + 14 * (of_region + of_mode)
    return (
        code
        + 4 * (regions * of_region + m * of_mode)
        + n * POSITIONS
        + 5 * m * m
        + 4 * problem.plant.u.size
    )


def line_bytes(problem: Problem) -> int:
    """What the shield takes for each line of its cells."""
    m = len(problem.plant.A)
    return 4 * (m + 1) * (m if problem.hardware.delay else 1)


def regulator_bytes(problem: Problem, regulator: Regulator) -> int:
    """A bound on all of it."""
    rows, row_of = regulator.rows
    table = rows.size + row_of.size * (1 if len(rows) <= 2**8 else 2 if len(rows) <= 2**16 else 4)
    shield = len(regulator.shield.start) * line_bytes(problem)
    return fixed_bytes(problem, len(regulator.mode)) + table + shield
