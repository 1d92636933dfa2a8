"""Share a flash budget between an on-or-off regulator's shield and its table, and build both."""

from __future__ import annotations

from collections.abc import Callable

from lcmpc_explicit.controllers.regulator.design.operating import OperatingPoints
from lcmpc_explicit.controllers.regulator.form import Form
from lcmpc_explicit.controllers.regulator.shield.proof import Shield
from lcmpc_explicit.controllers.regulator.shield.search import Layout
from lcmpc_explicit.controllers.regulator.step.flash import flash_budget, require_fit
from lcmpc_explicit.controllers.regulator.switching.flash import fixed_bytes, line_bytes
from lcmpc_explicit.controllers.regulator.switching.regulator import SwitchingRegulator
from lcmpc_explicit.controllers.regulator.switching.tuning import Tuner
from lcmpc_explicit.design import Design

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


class SwitchingForm(Form):
    """The form without a timer."""

    regulator = SwitchingRegulator
    proof_work, tuning_work = (2.5e6, 3), (20e6, 2)

    def __init__(self, design: Design, operating: OperatingPoints, max_bytes: int | None) -> None:
        problem = design.problem
        m, _, n = problem.plant.C.shape
        regions = len(operating.centres)
        self._operating, self._max_bytes = operating, max_bytes
        self._overhead = fixed_bytes(problem, regions) + min(m**m, _EXPECTED_ROWS) * m
        min_lines = _MIN_LINES_PER_AXIS ** (n - 1)
        self._min_cells = regions * _MIN_CELLS_PER_AXIS**n
        table_bytes = 2 * self._min_cells  # two bytes to a cell
        min_bytes = self._overhead + min_lines * line_bytes(problem) + table_bytes
        self.budget = flash_budget(problem, max_bytes, min_bytes)
        self._frequency = _allowed_frequency(design)
        lines = min_lines + int(_SHIELD_SHARE * (self.budget - min_bytes) / line_bytes(problem))
        self.layouts = [Layout(lines)]

    @staticmethod
    def period(design: Design) -> float:
        return 1 / (_allowed_frequency(design) * design.problem.plant.sample_time)

    def tune(self, shield: Shield, jobs: int, say: Callable[[str], object]) -> SwitchingRegulator:
        """A cell takes a byte unless the table has many distinct rows; if so, fewer are tried."""
        problem = self._operating.problem
        n = len(problem.lower)
        free_bytes = self.budget - self._overhead - len(shield.start) * line_bytes(problem)
        cells = min(free_bytes, _CELLS_PER_STATE * n * max(n - 1, 1))
        while True:
            regulator = Tuner(self._operating, shield, self._frequency, cells, jobs, say).tune()
            size = regulator.flash_bytes()
            if size <= self.budget or cells <= self._min_cells:
                break
            cells = max(min(cells // 2, cells - (size - self.budget)), self._min_cells)
        require_fit(size, self._max_bytes)
        return regulator


def _allowed_frequency(design: Design) -> float:
    """The highest switching frequency, in Hz, that the regulator is tuned to reach."""
    return design.problem.max_switching_frequency or max(
        _DEFAULT_FREQUENCY / design.problem.plant.sample_time,
        _CYCLE_MARGIN * design.cycle.switching_frequency,
    )
