"""The stateless controllers, ``nearest``, ``certified`` and ``tree``: one answer for each cell."""

import math
from collections.abc import Callable

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.law import Status
from lcmpc_explicit.controllers.nominal.law import NominalLaw, ellipsoid_constants
from lcmpc_explicit.controllers.nominal.margins import level_unit
from lcmpc_explicit.controllers.paged import Paged
from lcmpc_explicit.design import Design
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.kernels import kernel

_CERTIFIED, _UNCERTIFIED, _OUTSIDE, _INVALID, _ = map(int, Status)


def lookup_constants(grid: Grid) -> tuple[tuple[int, ...], Floats, Floats]:
    """The first arguments of `locate`: cell counts, the box, and the float32 origin and scale."""
    origin, _, scale = grid.locator
    return grid.cells, np.array([grid.lower, grid.upper]), np.array([origin, scale])


@kernel
def locate(
    cells: tuple[int, ...], box: Floats, scaling: Floats, p: int, x: Floats, phase: Ints, out: Ints
) -> None:
    """The cell of each state, found as the exported C finds it, or minus the status."""
    for s in range(len(x)):
        cell, inside, finite = 0, True, 0 <= phase[s] < p
        for i in range(len(cells)):
            inside &= (x[s, i] >= box[0, i]) & (x[s, i] <= box[1, i])
            finite &= math.isfinite(x[s, i])
            position = (np.float32(x[s, i]) - scaling[0, i]) * scaling[1, i] if inside else 0
            cell = cell * cells[i] + min(max(int(position), 0), cells[i] - 1)
        out[s] = -_INVALID if not finite else cell if inside else -_OUTSIDE


@kernel
def _answer(
    cells: tuple[int, ...],
    box: Floats,
    scaling: Floats,
    answers: Ints,
    ellipsoid: Floats,
    basin: float,
    x: Floats,
    phase: Ints,
) -> tuple[Ints, Ints]:
    n, mode, status = len(cells), np.empty(len(x), np.int64), np.empty(len(x), np.int8)
    locate(cells, box, scaling, len(answers), x, phase, mode)
    for s in range(len(x)):
        if mode[s] < 0:
            mode[s], status[s] = -1, -mode[s]
            continue
        j = phase[s]
        code = np.int64(answers[j, mode[s]])
        # See `encode`: the lowest bit says "proven", and a code below 2 has no mode (OUTSIDE).
        mode[s], status[s] = (code >> 1) - 1, _UNCERTIFIED - (code & 1) + (code < 2)
        if basin > 0 and status[s] == _UNCERTIFIED:
            value = np.float32(0)
            for i in range(n):
                total = np.float32(0)
                for k in range(i, n):
                    total += ellipsoid[j, i, k] * (np.float32(x[s, k]) - ellipsoid[j, n, k])
                value += total * total
            if value <= basin:
                status[s] = _CERTIFIED
    return mode, status


@kernel
def _answer_one(
    cells: tuple[int, ...],
    box: Floats,
    scaling: Floats,
    answers: Ints,
    ellipsoid: Floats,
    basin: float,
    x: Floats,
    phase: int,
) -> tuple[int, int]:
    mode, status = _answer(cells, box, scaling, answers, ellipsoid, basin, x, np.full(1, phase))
    return mode[0], status[0]


class CellLaw(NominalLaw):
    """Looks up one byte a cell (see `encode`); the basin can raise UNCERTIFIED to CERTIFIED."""

    def __init__(
        self,
        kind: str,
        design: Design,
        grid: Grid,
        answers: Paged | Ints,
        start_costs: Callable[[Floats, Ints], Floats],
        basin: float = 0.0,
        integer_basin: bool = True,
    ) -> None:
        self.kind, self.design, self.grid = kind, design, grid
        self._start_costs, self.integer_basin = start_costs, integer_basin
        self.basin = float(np.float32(basin / level_unit(design) ** 2))  # as the test compares it
        ellipsoid = ellipsoid_constants(design)
        self._paged = answers if isinstance(answers, Paged) else None
        self._answers = answers.values if isinstance(answers, Paged) else answers
        self._constants = (*lookup_constants(grid), self._answers, ellipsoid, self.basin)

    def start_costs(self, x: Floats, phase: Ints) -> Floats:
        return self._start_costs(x, phase)

    def answers(self) -> Ints:
        """Every cell's answer, shape (p, cells)."""
        return self._paged.whole() if self._paged else self._answers

    def decide(self, x: Floats, phase: Ints, memory: Ints | None = None) -> tuple[Ints, Ints]:
        """Modes and statuses for states (M, n) and phases (M,)."""
        mode, status = _answer(*self._constants, x, phase)
        if self._paged and self._paged.partial:
            # A chunk that is not loaded yet reads as OUTSIDE.
            asked, cell = np.flatnonzero(status == _OUTSIDE), np.empty(len(x), np.int64)
            locate(*self._constants[:3], len(self._answers), x, phase, cell)
            asked = asked[cell[asked] >= 0]
            self._paged.fetch(phase[asked], self.grid.unflatten(cell[asked]))
            mode[asked], status[asked] = _answer(*self._constants, x[asked], phase[asked])
        return mode, status

    def decide_one(self, x: Floats, phase: int) -> tuple[int, int]:
        """The same for one state (1, n), with less overhead."""
        answer = _answer_one(*self._constants, x, phase)
        if answer[1] == _OUTSIDE and self._paged and self._paged.partial:
            mode, status = self.decide(x, np.array([phase]))
            return int(mode[0]), int(status[0])
        return answer
