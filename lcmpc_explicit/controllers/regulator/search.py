"""Build a regulator within a flash budget: its shield, then its table and gains."""

from __future__ import annotations

from lcmpc_explicit.controllers.regulator.flash import fixed_bytes, line_bytes, regulator_bytes
from lcmpc_explicit.controllers.regulator.operating import Operating
from lcmpc_explicit.controllers.regulator.shielding import build_shield
from lcmpc_explicit.controllers.regulator.stored import CheckedRegulator, RegulatorFigures
from lcmpc_explicit.controllers.regulator.tuning import Tuner
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import NoSolutionError
from lcmpc_explicit.progress import Progress

_BUDGETS = {1: 2**15, 2: 2**15, 3: 2**17}  # bytes, by the number of states
_LARGEST_BUDGET = 2**18
_CELLS_A_STATE = 7000  # more in the table only make tuning slower


def build_regulator(
    design: Design, max_bytes: int | None, jobs: int, progress: Progress
) -> CheckedRegulator:
    """The regulator of a design with ranges or tolerances. No step reads the clock."""
    problem, operating = design.problem, Operating(design.problem)
    (m, _, n), regions = problem.plant.C.shape, len(operating.around)
    fixed = fixed_bytes(problem, regions) + min(m**m, 64) * m
    least_lines, least_cells = 16 ** (n - 1), regions * 3**n
    least = fixed + least_lines * line_bytes(problem) + 2 * least_cells
    budget = max_bytes or max(_BUDGETS.get(n, _LARGEST_BUDGET), least)
    if budget < least:
        raise NoSolutionError(
            f"no regulator fits in {budget} bytes; the least is {least} bytes, code included, so "
            "allow at least that"
        )
    # Without a limit, it switches every five samples or so, or as often as the nominal cycle does.
    frequency = problem.max_switching_frequency or max(
        0.2 / problem.plant.sample_time, 1.05 * design.cycle.switching_frequency
    )
    progress.say("proving the ranges")
    shield, excess, warnings = build_shield(
        operating,
        least_lines + int(0.55 * (budget - least) / line_bytes(problem)),
        1 / (frequency * problem.plant.sample_time),
        progress.say,
    )
    cells = min(
        budget - fixed - len(shield.start) * line_bytes(problem), _CELLS_A_STATE * n * max(n - 1, 1)
    )
    while True:
        regulator, worst = Tuner(operating, shield, frequency, cells, jobs, progress.say).tune()
        if (size := regulator_bytes(problem, regulator)) <= budget or cells <= least_cells:
            break
        cells = max(min(cells // 2, cells - (size - budget)), least_cells)
    if max_bytes and size > max_bytes:
        raise NoSolutionError(f"no regulator fits in {budget} bytes; allow at least {size}")
    steady = worst.mean_error.tolist(), worst.ripple.tolist(), float(worst.frequency)
    return CheckedRegulator(
        regulator, RegulatorFigures(shield.coverage, excess, *steady, size, max_bytes, warnings)
    )
