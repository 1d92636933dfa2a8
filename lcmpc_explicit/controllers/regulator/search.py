"""Build a regulator within a flash budget: its shield, then its table and gains."""

from __future__ import annotations

from lcmpc_explicit.controllers.regulator.flash import fixed_bytes, line_bytes, regulator_bytes
from lcmpc_explicit.controllers.regulator.operating import OperatingPoints
from lcmpc_explicit.controllers.regulator.shielding import build_shield
from lcmpc_explicit.controllers.regulator.stored import CheckedRegulator, RegulatorFigures
from lcmpc_explicit.controllers.regulator.tuning import Tuner
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import NoSolutionError
from lcmpc_explicit.progress import Progress

#: The default flash in bytes, by the number of states. Both tables grow quickly with that number.
_BUDGETS = {1: 2**15, 2: 2**15, 3: 2**17}
_LARGEST_BUDGET = 2**18
#: The coarsest useful regulator has this many lines of the shield, and cells of the table, along
#: each axis.
_MIN_LINES_PER_AXIS = 16
_MIN_CELLS_PER_AXIS = 3
#: Flash is set aside for this many distinct rows of the table, before their number is known.
_EXPECTED_ROWS = 64
#: The shield gets this share of the flash above the minimum, and the table gets the rest.
_SHIELD_SHARE = 0.55
#: More cells than this in the table only make tuning slower.
_CELLS_PER_STATE = 7000
#: Without a limit, the regulator may switch at this share of the sample rate, or at this multiple
#: of the nominal cycle's frequency if that is higher.
_DEFAULT_FREQUENCY = 0.2
_CYCLE_MARGIN = 1.05


def build_regulator(
    design: Design, max_bytes: int | None, jobs: int, progress: Progress
) -> CheckedRegulator:
    """Build the regulator of a design that has ranges or tolerances.

    Nothing here depends on elapsed time, so the result does not depend on the machine's speed.
    """
    problem = design.problem
    operating = OperatingPoints(problem)
    m, _, n = problem.plant.C.shape
    regions = len(operating.centres)
    overhead = fixed_bytes(problem, regions) + min(m**m, _EXPECTED_ROWS) * m
    min_lines = _MIN_LINES_PER_AXIS ** (n - 1)
    min_cells = regions * _MIN_CELLS_PER_AXIS**n
    min_bytes = overhead + min_lines * line_bytes(problem) + 2 * min_cells  # two bytes to a cell
    budget = max_bytes or max(_BUDGETS.get(n, _LARGEST_BUDGET), min_bytes)
    if budget < min_bytes:
        raise NoSolutionError(
            f"no regulator fits in {budget} bytes; the least is {min_bytes} bytes, code included, "
            "so allow at least that"
        )

    progress.say("proving the ranges")
    frequency = _allowed_frequency(design)
    period = 1 / (frequency * problem.plant.sample_time)
    lines = min_lines + int(_SHIELD_SHARE * (budget - min_bytes) / line_bytes(problem))
    shield, excess, warnings = build_shield(operating, lines, period, progress.say)

    # A cell takes one byte unless the table has many distinct rows. If so, tune again with fewer.
    free_bytes = budget - overhead - len(shield.start) * line_bytes(problem)
    cells = min(free_bytes, _CELLS_PER_STATE * n * max(n - 1, 1))
    while True:
        regulator, worst = Tuner(operating, shield, frequency, cells, jobs, progress.say).tune()
        size = regulator_bytes(problem, regulator)
        if size <= budget or cells <= min_cells:
            break
        cells = max(min(cells // 2, cells - (size - budget)), min_cells)
    if max_bytes and size > max_bytes:
        raise NoSolutionError(f"no regulator fits in {budget} bytes; allow at least {size}")
    figures = RegulatorFigures(
        coverage=shield.coverage,
        excess=excess,
        mean_error=worst.mean_error.tolist(),
        ripple=worst.ripple.tolist(),
        switching_frequency=float(worst.frequency),
        bytes=size,
        max_bytes=max_bytes,
        shield_warnings=warnings,
    )
    return CheckedRegulator(regulator, figures)


def _allowed_frequency(design: Design) -> float:
    """The highest switching frequency, in Hz, that the regulator is tuned to reach."""
    return design.problem.max_switching_frequency or max(
        _DEFAULT_FREQUENCY / design.problem.plant.sample_time,
        _CYCLE_MARGIN * design.cycle.switching_frequency,
    )
