"""How much flash generated C takes."""

from lcmpc_explicit.design import Design
from lcmpc_explicit.problem import Problem


def index_bytes(largest: int) -> int:
    """The size of the narrowest C integer that holds 0 to ``largest``."""
    return 1 if largest < 2**8 else 2 if largest < 2**16 else 4


def start_rows(problem: Problem) -> tuple[int, int]:
    """How many sets of rows the start test has, and how many rows are in each."""
    if problem.between_samples:
        return len(problem.plant.A), 3 * (2 * len(problem.lower) + len(problem.h))
    return 1, len(problem.h)


def flash_bytes(design: Design, table_bytes: int, basin: bool) -> int:
    """An upper bound on code and constants, for gcc at -Os or -O2 on a Cortex-M4F."""
    plant, (p, n) = design.problem.plant, design.cycle.states.shape
    constants = 4 * p * n * (n + 1) + 4 * plant.u.size
    prediction = 12 * (plant.A.size + plant.b.size) + 300 + 150 * n
    sets, rows = start_rows(design.problem)
    prediction += 2 * sets * rows * (n + 1) + (120 + 80 * n) * (2 if rows else 1)  # the start test
    if basin:  # the basin test on counts
        constants += 4 * p * n * (n + 1) + 100 + 60 * n * n
    if design.problem.timer:  # the compare values, and the function that scales them
        constants += plant.u.size + plant.u.shape[1] + 64
    code = 600 + 300 * n
    return table_bytes + constants + code + (prediction if design.problem.hardware.delay else 0)
